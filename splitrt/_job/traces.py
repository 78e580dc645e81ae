"""A link's trace, as a spreadsheet saves it: seconds since the first round began, and Mbit/s."""

import csv
import re
from pathlib import Path

from splitrt import _limits as limits
from splitrt._errors import InputError
from splitrt._files import read_text
from splitrt._job.settings import Trace
from splitrt._numerals import possible_marks, usual_mark

_MOST_MBIT, _LEAST_MBIT, _MOST_S = 1e6, 1e-6, 1e9
_NUMBER = re.compile(r"[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][+-]?[0-9]+)?")
_OTHER_UNIT = re.compile(
    r"(?<![A-Za-z])((?i:([kg]i?)?b(its?/|ps|/s|yte)|[kg]i?bit|mi?byte|mib/|ms\b|millisec|minute|hour)|MB(/s|ps))"
    r"|^[^|]*[(\[_](min|h)\b"
)


def read_trace(path: Path) -> Trace:
    rows = _rows(path)
    # Headings and titles are the rows before the first number.
    first = next((index for index, (_, cells) in enumerate(rows) if any(map(_NUMBER.fullmatch, cells))), None)
    if first is None:
        raise InputError(f"{path} has no rows of numbers. Save it as CSV, with two columns: seconds and Mbit/s.")
    for place, cells in rows[:first][-1:]:
        if _OTHER_UNIT.search("|".join(cells[:2])) or (len(cells) > 1 and re.search("(?i)bit|bps|rate", cells[0])):
            raise InputError(f"{place}: the first column must be in seconds, and the second in Mbit/s. Change them.")
    limits.check_count(len(rows) - first, limits.TRACE_ROWS, "rows", path, "Average over longer steps.")

    trace: Trace = []
    for place, cells in rows[first:]:
        if [index for index, cell in enumerate(cells) if _NUMBER.fullmatch(cell)] != [0, 1]:  # A note may follow.
            raise InputError(f"{place}: a row must be two plain numbers, seconds and Mbit/s. Correct or remove it.")
        seconds, mbit = (float(cell.replace(",", ".")) for cell in cells[:2])
        if not 0 <= seconds <= _MOST_S or (trace and seconds <= trace[-1][0]):
            raise InputError(f"{place}: the seconds must count from the first round, and rise from row to row.")
        if mbit and not _LEAST_MBIT <= mbit <= _MOST_MBIT:
            raise InputError(f"{place}: the rate must be from 0.000001 to 1,000,000 Mbit/s, or 0 for an outage.")
        trace.append((seconds, mbit))
    if not trace[-1][1]:
        raise InputError(f"{rows[-1][0]}: this outage would never end, as the last rate holds. Add a row after it.")
    return trace


def _rows(path: Path) -> list[tuple[str, list[str]]]:
    """Each row's place for messages, and its filled cells."""
    shorten = "Keep only the two columns, and average over longer steps."
    # Only headings can hold what an older code page spells otherwise.
    lines = read_text(path, if_too_large=shorten, errors="replace").splitlines()

    def split_at(mark: str) -> list[list[str]]:
        return [[cell.strip() for cell in row if cell.strip()] for row in csv.reader(lines, delimiter=mark)]

    def pairs_of_numbers(mark: str) -> int:
        return sum(len(cells) > 1 and all(map(_NUMBER.fullmatch, cells[:2])) for cells in split_at(mark))

    try:
        delimiter = max(",;\t", key=pairs_of_numbers)  # Headings and notes may hold any of them.
        read = split_at(delimiter)
    except csv.Error as error:
        raise InputError(f"{path} is not a CSV file: {error}. Save it as one.") from None
    rows = [
        (f"{path}, row {number} ({' | '.join(cells)[:60]!r})", cells) for number, cells in enumerate(read, 1) if cells
    ]

    # The mark that does not go with the delimiter may group thousands, unless some number shows that it does not.
    mark = "." if usual_mark(delimiter) == "," else ","
    marked = [(place, cell) for place, cells in rows for cell in cells if mark in cell and _NUMBER.fullmatch(cell)]
    if marked and all(len(possible_marks(cell)) == 2 for _, cell in marked):
        place, cell = marked[0]
        raise InputError(f"{place}: {cell} could be a fraction or thousands. Save the numbers without grouping.")
    return rows
