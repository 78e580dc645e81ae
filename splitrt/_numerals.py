"""Numbers as spreadsheets write them: with a decimal point or comma, and perhaps with their thousands grouped."""

import re

_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9][0-9]{{0,2}}([{other}'’ \xa0\u202f][0-9]{{3}})+([{mark}][0-9]*)?")
    for mark, other in (".,", ",.")
}


def usual_mark(delimiter: str) -> str:
    """The decimal mark that goes with a CSV file's delimiter."""
    return "," if delimiter == ";" else "."


def number(cell: str, mark: str) -> float | None:
    """The cell's value if `mark` is the decimal mark. None if it is no number then."""
    cell = cell.strip().replace("\N{MINUS SIGN}", "-")
    if "_" not in cell and ("," if mark == "." else ".") not in cell:  # Python reads 2024_01 as a number.
        try:
            return float(cell.replace(",", "."))
        except ValueError:
            pass
    return float(re.sub(rf"[^-0-9{mark}]", "", cell).replace(",", ".")) if _GROUPED[mark].fullmatch(cell) else None


def possible_marks(cell: str) -> list[str]:
    """The decimal marks with which it is a number: one for 1.5, and both for 15 and for 1.500."""
    return [mark for mark in ".," if number(cell, mark) is not None]
