"""Testbed workbooks: a sheet of per-layer times for each device, and a sheet `memory` of per-layer sizes."""

import re
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from splitrt import _limits as limits
from splitrt._errors import InputError
from splitrt._planning.workbook.cells import read_cells
from splitrt._planning.workbook.headings import SIZES, TIMES
from splitrt._planning.workbook.table import LayerTable, Row, SheetReader
from splitrt._types.profiles import ClientProfile, Cuts, FleetProfile, HelperProfile, LayerProfile, Times
from splitrt._words import did_you_mean

_MEMORY = "memory"
#: A sheet of such a name may hold any numbers without being taken for a faulty device.
_NOTES = re.compile(
    r"(notes?|read ?me|about|info|summary|overview|totals?|charts?|legend|comments?)\b.*", re.IGNORECASE
)


class Workbook(NamedTuple):
    """The layers of a model, and their times on each device of a testbed."""

    layers: list[LayerProfile]
    #: By sheet: each layer's forward, backward and weight update in ms, or why they cannot be read.
    devices: dict[str, list[Row] | InputError]
    #: Sentences on what was left out, or read by a rule that the user may not expect.
    remarks: list[str]

    def sheet(self, name: str) -> list[Row]:
        for title, rows in self.devices.items():
            if title.casefold() == name.strip().casefold():
                if isinstance(rows, InputError):
                    raise rows
                return rows
        hint = did_you_mean(name, self.devices)
        raise InputError(
            f"The workbook has no sheet {name!r} of times.{hint} Its devices are {', '.join(self.devices)}."
        )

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
    """A fault on a device's sheet is raised only when that device is used."""
    sheets = {title: cells for title, cells in read_cells(path).items() if cells}
    title = next((title for title in sheets if title.casefold() == _MEMORY), None)
    if title is None:
        raise InputError(f"{path} has no sheet {_MEMORY}, with each layer's activation and weights in KB.")
    memory = SheetReader(sheets.pop(title), SIZES, f"{path}, sheet {title}").read()
    layers = [
        LayerProfile(f"layer{number}", round(activation * 1024), round((activation + weights) * 1024))
        for number, (activation, weights) in enumerate(memory.rows, 1)
    ]
    book = Workbook(layers, {}, memory.remarks)
    earlier = {_MEMORY: memory}
    for title, cells in sheets.items():
        reader = SheetReader(cells, TIMES, f"{path}, sheet {title}")
        try:
            table = reader.read()
            for other_title, other in earlier.items():
                _check_same_layers(table, other, f"{path}: sheet {title}", other_title)
        except InputError as error:
            if reader.looks_like_a_table(len(layers)) and not _NOTES.fullmatch(title):
                book.devices[title] = error
            else:
                book.remarks.append(f"{path}: sheet {title} has no table of the layers' times, and is left out.")
            continue
        book.devices[title] = table.rows
        book.remarks.extend(table.remarks)
        if table.labels and not any(other.labels for other in earlier.values()):
            earlier[title] = table
    return book


def _check_same_layers(table: LayerTable, other: LayerTable, where: str, other_title: str) -> None:
    if len(table.rows) != len(other.rows):
        raise InputError(
            f"{where} has {len(table.rows)} layers, in {table.span}, but sheet {other_title} has {len(other.rows)}, "
            f"in {other.span}. Give every sheet one row for each layer."
        )
    own, others = ([label for label, _ in each.labels] for each in (table, other))
    are_numbers = all(isinstance(label, float) for label in own + others)
    # Names may be spelt differently on each sheet. Only the same ones in another order show a mistake.
    if are_numbers or set(own) == set(others):
        for (label, cell), (other_label, other_cell) in zip(table.labels, other.labels, strict=False):
            if label != other_label:
                raise InputError(
                    f"{where} has another layer in cell {cell} than sheet {other_title} has in {other_cell}. "
                    "Give every sheet the same layers, in the same order."
                )


def to_fleet(
    book: Workbook,
    clients: Sequence[tuple[str, int, float]],
    helpers: Sequence[tuple[str, int]],
    client_bytes: float,
    helper_bytes: float,
) -> FleetProfile:
    """`clients` are (sheet, count, Mbit/s) and `helpers` (sheet, count). Devices are numbered within their sheet."""
    limits.check_count(sum(count for _, count, _ in clients), limits.CLIENTS, "clients", "The fleet")
    limits.check_count(sum(count for _, count in helpers), limits.HELPERS, "helpers", "The fleet")
    devices = sum(count for _, count, _ in clients) + sum(count for _, count in helpers)
    limits.check_count(2 * devices * len(book.layers), limits.JSON_VALUES, "times", "The fleet", "Use fewer devices.")
    counts: dict[str, int] = {}

    def named(sheet: str) -> str:
        counts[sheet] = counts.get(sheet, 0) + 1
        return f"{sheet}-{counts[sheet] - 1}"

    return FleetProfile(
        layers=book.layers,
        clients=[book.client(s, named(s), client_bytes, mbit) for s, count, mbit in clients for _ in range(count)],
        helpers=[book.helper(s, named(s), helper_bytes) for s, count in helpers for _ in range(count)],
    )
