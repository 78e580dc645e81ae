"""Testbed workbooks: a sheet of per-layer times for each device, and a sheet `memory` of per-layer sizes."""

import math
import warnings
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

from splitrt._errors import InputError
from splitrt._types.profiles import ClientProfile, Cuts, FleetProfile, HelperProfile, LayerProfile, Times
from splitrt._words import did_you_mean

#: Forward, backward and weight update, in ms.
Row = tuple[float, ...]
_MEMORY = "memory"


class Workbook(NamedTuple):
    """The layers of a model, and their times on each device of a testbed."""

    layers: list[LayerProfile]
    #: By sheet.
    devices: dict[str, list[Row]]

    def sheet(self, name: str) -> list[Row]:
        for title, rows in self.devices.items():
            if title.casefold() == name.strip().casefold():
                return rows
        hint = did_you_mean(name, self.devices)
        raise InputError(f"The workbook has no sheet {name!r}.{hint} Its devices are {', '.join(self.devices)}.")

    def is_measured(self, sheet: str) -> bool:
        return any(any(row) for row in self.sheet(sheet))

    def _measured(self, sheet: str) -> list[Row]:
        if not self.is_measured(sheet):
            raise InputError(f"The sheet {sheet} holds only zeros, so that device was not measured. Leave it out.")
        return self.sheet(sheet)

    def helper(self, sheet: str, name: str, memory_bytes: float) -> HelperProfile:
        forward, backward = _times(self._measured(sheet))
        return HelperProfile(name=name, memory_bytes=memory_bytes, forward_ms=forward, backward_ms=backward)

    def client(self, sheet: str, name: str, memory_bytes: float, mbit: float) -> ClientProfile:
        """A row of zeros was not measured by itself. It belongs to a block, whose total stands on another row."""
        rows = self._measured(sheet)
        forward, backward = _times(rows)
        client = ClientProfile(
            name=name, memory_bytes=memory_bytes, up_mbit=mbit, down_mbit=mbit, forward_ms=forward, backward_ms=backward
        )
        if not all(any(row) for row in rows):
            client.allowed_cuts = _measured_cuts(rows)
        return client


def _measured_cuts(rows: list[Row]) -> list[Cuts]:
    """The cuts at which no row of zeros passes for free work."""
    # A block ends on the row with its total. Zeros at the very end count only together with the block before them.
    ends = [index + 1 for index, row in enumerate(rows) if any(row)]
    firsts, seconds = ends, ends[:-1]
    start, stop = max(pairwise(ends), key=lambda block: block[1] - block[0], default=(0, 0))
    if stop - start > 3:
        # The longest stretch of zeros is the middle of the model, which the device never ran. It stays on the helper.
        firsts = [end for end in ends if end <= start]
        seconds = [end for end in seconds if end >= stop] or [stop - 1]
    return [(a, b) for a in firsts for b in seconds if a < b]


def _times(rows: list[Row]) -> tuple[Times, Times]:
    # One batch has no other place for the weight update than the backward pass.
    return [row[0] for row in rows], [row[1] + row[2] for row in rows]


def read_workbook(path: Path) -> Workbook:
    sheets = {title.strip(): rows for title, rows in _cells(path).items() if any(_filled(row) for row in rows)}
    title = next((title for title in sheets if title.casefold() == _MEMORY), None)
    if title is None:
        raise InputError(f"{path} has no sheet {_MEMORY}, with each layer's activation and weights in KB.")
    sizes = _numbers(sheets.pop(title), 2, f"{path}, sheet {title}")
    layers = [
        LayerProfile(f"layer{number}", round(activation * 1024), round((activation + weights) * 1024))
        for number, (activation, weights) in enumerate(sizes, 1)
    ]
    devices = {title: _numbers(rows, 3, f"{path}, sheet {title}") for title, rows in sheets.items()}
    for title, rows in devices.items():
        if len(rows) != len(layers):
            raise InputError(f"{path}: sheet {title} has {len(rows)} layers, but sheet {_MEMORY} has {len(layers)}.")
    return Workbook(layers, devices)


def _cells(path: Path) -> dict[str, list[Sequence[Any]]]:
    try:
        import openpyxl
    except ImportError:
        raise InputError("Reading a workbook needs openpyxl. Install it: pip install openpyxl") from None
    try:
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")
            book = openpyxl.load_workbook(file, data_only=True)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror or error}.") from None
    except Exception:  # openpyxl passes on whatever its zip and XML readers raise.
        raise InputError(f"{path} is not an Excel workbook. Save it as .xlsx.") from None
    return {sheet.title: list(sheet.iter_rows(values_only=True)) for sheet in book.worksheets}


def _filled(row: Sequence[Any]) -> list[int]:
    return [column for column, cell in enumerate(row) if cell is not None and str(cell).strip()]


def _numbers(cells: list[Sequence[Any]], width: int, where: str) -> list[Row]:
    """The table's rows, without empty rows and columns around it, or a heading above it."""
    rows: list[Row] = []
    left = min(columns[0] for row in cells if (columns := _filled(row)))
    for number, row in enumerate(cells, 1):
        wanted = [*row[left:], *[None] * width][:width]
        values = [_number(cell) for cell in wanted]
        if not _filled(wanted) or (not rows and values.count(None) == width):
            continue
        for column, (cell, value) in enumerate(zip(wanted, values, strict=True), left + 1):
            if value is None:
                found = "is empty" if cell is None else f"holds {cell!r}"
                raise InputError(f"{where}: row {number}, column {column} {found}. It needs a number of 0 or more.")
        rows.append(tuple(value or 0.0 for value in values))
    return rows


def _number(cell: Any) -> float | None:
    try:
        value = float(cell)
    except (TypeError, ValueError):
        return None
    return value if 0 <= value < math.inf else None


def to_fleet(
    book: Workbook,
    clients: Sequence[tuple[str, int, float]],
    helpers: Sequence[tuple[str, int]],
    client_bytes: float,
    helper_bytes: float,
) -> FleetProfile:
    """`clients` are (sheet, count, Mbit/s) and `helpers` (sheet, count). Devices are numbered within their sheet."""
    counts: dict[str, int] = {}

    def named(sheet: str) -> str:
        counts[sheet] = counts.get(sheet, 0) + 1
        return f"{sheet}-{counts[sheet] - 1}"

    return FleetProfile(
        layers=book.layers,
        clients=[book.client(s, named(s), client_bytes, mbit) for s, count, mbit in clients for _ in range(count)],
        helpers=[book.helper(s, named(s), helper_bytes) for s, count in helpers for _ in range(count)],
    )
