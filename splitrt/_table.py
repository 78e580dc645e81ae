"""Rows of figures, for a terminal, a notebook or a spreadsheet. Text in them stays text in each."""

import csv
import html
import io
import re
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, TypeGuard

from splitrt._words import printable

if TYPE_CHECKING:
    from rich.table import Table

Cell = str | int | float | None

_PLAIN_NUMBER = re.compile(r"[+-]?[0-9]*\.?[0-9]+([eE][+-]?[0-9]+)?")


class Rows(list[dict[str, Cell]]):
    """A list of dicts, as `pandas.DataFrame` and `csv.DictWriter` take it, that shows itself as a table."""

    def __str__(self) -> str:
        from rich.console import Console

        (headings, *rows), text = self._as_text(), io.StringIO()
        Console(file=text, width=10_000, force_terminal=False, force_jupyter=False).print(text_table(headings, rows))
        return "\n".join(map(str.rstrip, text.getvalue().splitlines()))

    def _repr_html_(self) -> str:
        headings, *rows = self._as_text()
        body = "".join(_html_row("td", row) for row in rows)
        # The class names keep a notebook from reading dollar signs as mathematics.
        opening = '<table class="tex2jax_ignore mathjax_ignore">'
        return f"{opening}<thead>{_html_row('th', headings)}</thead><tbody>{body}</tbody></table>"

    def _as_text(self) -> list[list[str]]:
        columns = _columns(self)
        return [columns, *([_shown(row.get(name)) for name in columns] for row in self)]


def text_table(headings: Sequence[str], rows: Iterable[Sequence[Any]], text_columns: int | None = None) -> "Table":
    """For rich to print. Any columns after the first `text_columns` hold figures, and are aligned to the right."""
    from rich.table import Table
    from rich.text import Text

    table = Table(box=None, pad_edge=False)
    for index, heading in enumerate(headings):
        if text_columns is None or index < text_columns:
            table.add_column(Text(printable(heading)), overflow="fold")
        else:
            table.add_column(Text(printable(heading)), justify="right", no_wrap=True)
    for row in rows:
        table.add_row(*(Text(printable(cell)) if isinstance(cell, str) else cell for cell in row))
    return table


def as_csv(rows: Sequence[dict[str, Cell]], first_columns: Sequence[str] = ()) -> bytes:
    """`first_columns` are there even without any row."""
    columns = list(dict.fromkeys([*first_columns, *_columns(rows)]))
    text = io.StringIO()
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
    for line in (columns, *(map(row.get, columns) for row in rows)):
        writer.writerow(never_a_formula(cell) if _is_text(cell) else cell for cell in line)
    return text.getvalue().encode(errors="replace")


def never_a_formula(text: str) -> str:
    """The apostrophe keeps a spreadsheet from running it."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text


def _is_text(cell: Cell) -> TypeGuard[str]:
    """A sweep's label such as "-0.5" is a number to a spreadsheet too."""
    return isinstance(cell, str) and not _PLAIN_NUMBER.fullmatch(cell)


def _columns(rows: Sequence[dict[str, Cell]]) -> list[str]:
    return list(dict.fromkeys(name for row in rows for name in row))


def _shown(cell: Cell) -> str:
    if isinstance(cell, float):
        return f"{cell:.0f}" if 1e3 <= abs(cell) < 1e12 else f"{cell:.4g}"
    return "" if cell is None else str(cell)


def _html_row(tag: str, cells: list[str]) -> str:
    return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"
