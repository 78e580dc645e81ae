"""Rows of figures, for a terminal, a notebook or a spreadsheet. Text in them stays text in each."""

import csv
import html
import io
import re

Cell = str | int | float | None

_FORMULA_STARTS = ("=", "+", "-", "@")
_PLAIN_NUMBER = re.compile(r"[+-]?[0-9]*\.?[0-9]+([eE][+-]?[0-9]+)?")


class Rows(list[dict[str, Cell]]):
    """A list of dicts, as `pandas.DataFrame` and `csv.DictWriter` take it, that shows itself as a table."""

    def __str__(self) -> str:
        lines = self._as_text()
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)

    def _repr_html_(self) -> str:
        headings, *rows = self._as_text()
        body = "".join(_html_row("td", row) for row in rows)
        # The class names keep a notebook from reading dollar signs as mathematics.
        opening = '<table class="tex2jax_ignore mathjax_ignore">'
        return f"{opening}<thead>{_html_row('th', headings)}</thead><tbody>{body}</tbody></table>"

    def _as_text(self) -> list[list[str]]:
        columns = _columns(self)
        return [columns, *([_shown(row.get(name)) for name in columns] for row in self)]


def as_csv(rows: Rows) -> bytes:
    columns = _columns(rows)
    text = io.StringIO()
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(map(_never_a_formula, columns))
    writer.writerows([_never_a_formula(row.get(name)) for name in columns] for row in rows)
    return text.getvalue().encode(errors="replace")


def _columns(rows: Rows) -> list[str]:
    return list(dict.fromkeys(name for row in rows for name in row))


def _never_a_formula(cell: Cell) -> Cell:
    is_risky = isinstance(cell, str) and cell.lstrip().startswith(_FORMULA_STARTS) and not _PLAIN_NUMBER.fullmatch(cell)
    return f"'{cell}" if is_risky else cell


def _shown(cell: Cell) -> str:
    if isinstance(cell, float):
        return f"{cell:.0f}" if 1e3 <= abs(cell) < 1e12 else f"{cell:.4g}"
    return "" if cell is None else str(cell)


def _html_row(tag: str, cells: list[str]) -> str:
    return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"
