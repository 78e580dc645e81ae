"""Finding the table of layers on one sheet of a workbook. What could be read in two ways is refused, by its cell."""

import itertools
import math
import re
import statistics
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

from splitrt import _limits as limits
from splitrt._errors import InputError
from splitrt._planning.workbook import headings
from splitrt._planning.workbook.cells import Cells, cell_name
from splitrt._planning.workbook.headings import Layout

Row = tuple[float, ...]

#: With fewer rows, numbers count up or add up by mere chance.
_TELLING_ROWS = 4
#: The most rows of totals, means and the like that are looked for below a table.
_SUMMARY_ROWS = 5
#: A total may have been rounded, or be the sum of figures that were rounded later.
_ROUNDING = 0.01
#: Far above any real time or size, and low enough for a fleet file.
_LARGEST = 1e12
_DECIMAL_COMMA = re.compile(r"\d+,\d+")
#: These could also have a comma to mark the thousands.
_THOUSANDS = re.compile(r"[1-9]\d{0,2},\d{3}")


class LayerTable(NamedTuple):
    """One sheet's figures, with a row for each layer, in the layout's order of columns and in its unit."""

    rows: list[Row]
    #: Each layer's number or name with the cell that holds it, if the sheet has such a column.
    labels: list[tuple[float | str, str]]
    #: The cells of the figures, such as "B2:D26".
    span: str
    #: What the user should know about how the sheet was read.
    remarks: list[str]


def _has_decimal_commas(cells: Cells) -> bool:
    """Whether some number, saved as text, has a comma that can only be a decimal one."""
    texts = (cell.strip() for row in cells.values() for cell in row.values() if isinstance(cell, str))
    return any(_DECIMAL_COMMA.fullmatch(text) and not _THOUSANDS.fullmatch(text) for text in texts)


def _number_in(cell: Any, decimal_commas: bool) -> float | None:
    if isinstance(cell, str):
        cell = cell.strip().replace("\N{FULLWIDTH FULL STOP}", ".")
        if decimal_commas and _DECIMAL_COMMA.fullmatch(cell):
            cell = cell.replace(",", ".")
    try:
        return None if isinstance(cell, bool) else float(cell)
    except (TypeError, ValueError, OverflowError):
        return None


class SheetReader:
    """Reads one sheet: by its headings where it has some, and else by the order of its columns."""

    def __init__(self, cells: Cells, layout: Layout, where: str) -> None:
        self._cells, self._layout, self._where = cells, layout, where
        self._needed = " and ".join(", ".join(layout.columns).rsplit(", ", 1))
        self._remarks: list[str] = []
        self._decimal_commas = _has_decimal_commas(cells)
        self._numbers = {row: self._numbers_in(row) for row in cells}
        #: 0 if there are no headings.
        self._heading_row = self._find_heading_row()
        self._headings = cells.get(self._heading_row, {})
        below = [row for row in cells if row > self._heading_row]
        self._with_numbers = [row for row in below if self._numbers[row]]

    def looks_like_a_table(self, layers: int) -> bool:
        """Whether it was meant to hold measurements, however faulty they are. Else it holds notes."""
        rows_of_numbers = sum(len(self._numbers[row]) > 1 for row in self._with_numbers)
        return len(self._named_in(self._heading_row)) > 1 or rows_of_numbers > layers / 2

    def read(self) -> LayerTable:
        if not self._with_numbers:
            raise InputError(f"{self._where} has no numbers. It needs a row for each layer, with {self._needed}.")
        limits.check_count(len(self._with_numbers), limits.LAYERS, "rows of numbers", self._where)
        label_column, columns = self._find_columns()
        rows = self._table_rows(label_column, columns)
        rows = self._without_summaries(rows, label_column, columns)
        rows = self._in_order(rows, label_column)
        factors = [self._unit_factor(column, min(rows)) for column in columns]
        figures = [
            tuple(factor * self._figure(row, column) for factor, column in zip(factors, columns, strict=True))
            for row in rows
        ]
        if label_column is None:
            self._refuse_unlabelled_extras(rows, columns)
        span = f"{cell_name(min(rows), min(columns))}:{cell_name(max(rows), max(columns))}"
        return LayerTable(figures, self._labels(rows, label_column, columns), span, self._remarks)

    # The columns.

    def _numbers_in(self, row: int) -> dict[int, float]:
        found = {column: _number_in(cell, self._decimal_commas) for column, cell in self._cells[row].items()}
        return {column: number for column, number in found.items() if number is not None}

    def _named_in(self, row: int) -> set[str]:
        """The needed columns that a row has headings for. A title that lists several in one cell names none."""
        named = (headings.columns_named(cell, self._layout) for cell in self._cells.get(row, {}).values())
        return {names[0] for names in named if len(names) == 1}

    def _find_heading_row(self) -> int:
        """The row that names most of the columns. Failing that, the last row of words above the figures."""
        words = [row for row in self._cells if len(self._cells[row]) > 1 and len(self._numbers[row]) < 2]
        first = next((row for row in self._cells if len(self._numbers[row]) > 1), 0)
        best = max(words, key=lambda row: len(self._named_in(row)), default=0)
        if len(self._named_in(best)) > 1:
            # Headings below a whole table belong to something else, such as a legend.
            rows_above = sum(row < best and len(numbers) > 1 for row, numbers in self._numbers.items())
            if rows_above <= sum(row > best and len(numbers) > 1 for row, numbers in self._numbers.items()):
                return best
        above = [row for row in words if row < first and not self._numbers[row]]
        return max(above, key=lambda row: (len(self._named_in(row)), row), default=0)

    def _find_columns(self) -> tuple[int | None, list[int]]:
        """That of the layers' numbers, if there is one, and those that the layout needs."""
        counts = Counter(column for row in self._with_numbers for column in self._numbers[row])
        numeric = sorted(column for column, count in counts.items() if 2 * count >= len(self._with_numbers))
        named = self._named_columns()
        label_column = next((each for each in numeric if headings.is_layer_heading(self._headings.get(each))), None)
        if len(named) == len(self._layout.columns):
            numbering = (each for each in numeric if each not in named.values() and self._is_numbering(each))
            return label_column or next(numbering, None), [named[name] for name in self._layout.columns]
        others = [column for column, cell in self._headings.items() if headings.is_other_measure(cell, self._layout)]
        return self._by_position([each for each in numeric if each not in (label_column, *others)], label_column, named)

    def _named_columns(self) -> dict[str, int]:
        named: dict[str, int] = {}
        for column, cell in self._headings.items():
            holds_numbers = any(column in self._numbers[row] for row in self._with_numbers)
            if not holds_numbers or headings.is_other_measure(cell, self._layout):
                continue
            for name in headings.columns_named(cell, self._layout):
                if name in named:
                    twins = " and ".join(cell_name(self._heading_row, each) for each in (named[name], column))
                    raise InputError(f"{self._where}: cells {twins} both head the column {name}. Rename or remove one.")
                named[name] = column
        return named

    def _by_position(
        self, numeric: list[int], label_column: int | None, named: dict[str, int]
    ) -> tuple[int | None, list[int]]:
        names, top = list(self._layout.columns), self._heading_row or self._with_numbers[0]
        fix = f"Head the columns {self._needed}."
        if len(numeric) > len(names) and self._adds_up(numeric[-1], numeric[-1 - len(names) : -1]):
            numeric = numeric[:-1]
        if label_column is None and numeric and numeric[0] not in named.values() and self._is_numbering(numeric[0]):
            if len(numeric) > len(names):
                label_column, *numeric = numeric
            elif len(self._with_numbers) >= _TELLING_ROWS and self._numbers[self._with_numbers[0]].get(numeric[0]) in (
                0,
                1,
            ):
                raise self._at(top, numeric[0], f"begins a column that counts up, as layer numbers do. {fix}")
        columns, extra = numeric[: len(names)], numeric[len(names) :]
        if len(columns) < len(names):
            self._refuse_missing(columns, named)
        # Whatever stands apart from the table, beyond an empty column, is no part of it.
        is_apart = extra and not any(extra[0] - 1 in self._cells[row] for row in self._with_numbers)
        if extra and (not is_apart or columns[-1] - columns[0] >= len(names)):
            raise self._at(
                top, extra[0], f"begins one column of numbers too many, so it is unclear which is which. {fix}"
            )
        for name, column in zip(names, columns, strict=True):
            if named.get(name, column) != column:
                unknown = next(each for each in columns if each not in named.values())
                raise self._at(top, unknown, f"has a heading that is not understood. {fix}")
        if unknown_cells := [cell_name(top, each) for each in columns if each not in named.values() and self._headings]:
            self._remarks.append(
                f"{self._where}: the headings in {', '.join(unknown_cells)} are not understood, so the columns are "
                f"read as {self._needed}, in that order."
            )
        return label_column, columns

    def _refuse_missing(self, columns: list[int], named: dict[str, int]) -> None:
        if named:
            missing = next(name for name in self._layout.columns if name not in named)
            for column, cell in self._headings.items():
                if headings.columns_named(cell, self._layout) == [missing]:
                    self._figure(self._with_numbers[0], column)
                    fix = f"Give the column {missing} in {self._layout.unit}, and head it so."
                    raise self._at(self._heading_row, column, f"holds {cell!r}, which is another measure. {fix}")
            problem = f"begins headings without one for {missing}. Add that column, with zeros if it does not apply."
            raise self._at(self._heading_row, min(self._headings), problem)
        row = self._with_numbers[0]
        start = min(columns or self._numbers[row])
        column = next(each for each in itertools.count(start) if each not in columns)
        raise self._at(row, column, f"should begin a column of numbers. The sheet needs {self._needed}.")

    def _is_numbering(self, column: int) -> bool:
        """Whether it counts from 0 or 1, in any order."""
        numbers = sorted(self._numbers[row][column] for row in self._with_numbers if column in self._numbers[row])
        return numbers[0] in (0, 1) and all(after == before + 1 for before, after in itertools.pairwise(numbers))

    def _adds_up(self, column: int, parts: list[int]) -> bool:
        rows = [self._numbers[row] for row in self._with_numbers]
        return all(_is_close(row.get(column, 0), sum(row.get(part, 0) for part in parts)) for row in rows)

    def _unit_factor(self, column: int, first_row: int) -> float:
        """From the column's heading, or from a row of units below it."""
        above = [row for row in self._cells if row < first_row]
        own = [row for row in above if row >= self._heading_row > 0]
        factors: set[float] = set()
        for row in own:
            factors |= headings.units_in(
                self._cells[row].get(column), self._layout, is_heading=row == self._heading_row
            )
        if len(factors) > 1:
            raise self._at(self._heading_row, column, "heads a column with two units. Keep one.")
        if factors:
            return factors.pop()
        for row in above:
            for place, cell in self._cells[row].items():
                is_heading = row in own and place in self._headings
                if not is_heading and headings.units_in_title(cell, self._layout) - {1.0}:
                    problem = f"speaks of another unit than {self._layout.unit}."
                    raise self._at(row, place, f"{problem} Put the unit in each heading, in brackets.")
        return 1.0

    # The rows.

    def _table_rows(self, label_column: int | None, columns: list[int]) -> list[int]:
        """From the first row with a figure to the last. Words above and below are titles and footnotes."""
        with_figures = [row for row in self._with_numbers if self._numbers[row].keys() & {label_column, *columns}]
        within = [row for row in self._cells if with_figures[0] <= row <= with_figures[-1]]
        return [row for row in within if self._cells[row].keys() & set(columns) or label_column in self._numbers[row]]

    def _without_summaries(self, rows: list[int], label_column: int | None, columns: list[int]) -> list[int]:
        """Leave out totals, subtotals, means and the like."""
        named = {row: found for row in rows if (found := self._statistic(row, label_column))}
        plain = [row for row in rows if row not in named]
        if not plain:
            raise self._at(rows[0], columns[0], "belongs to a summary, and no row of a layer is there. Add those.")
        kept: list[int] = []
        section: list[int] = []
        for row in rows:
            if row in named:
                column, statistic = named[row]
                is_inside = plain[0] < row < plain[-1]
                groups = (section, kept) if is_inside else (section, kept, plain)
                if any(self._holds(row, statistic, group, columns) for group in groups if len(group) > is_inside):
                    section = []
                    continue
                is_total = headings.is_total(self._cells[row][column])
                if is_total and not is_inside:  # It was typed in before the figures last changed.
                    continue
                # Layers can be called "max" or "sum", and the total of a measured block follows rows of zeros.
                ends_block = kept and not any(self._numbers[kept[-1]].get(each) for each in columns)
                if not is_inside or (is_total and not ends_block):
                    problem = f"holds {self._cells[row][column]!r}, but its row is not that of the others."
                    raise self._at(row, column, f"{problem} Remove the row, or rename it if it is a layer.")
            kept.append(row)
            section.append(row)
        if label_column is None:
            return kept
        unnumbered = [row for row in (kept[0], kept[-1]) if label_column not in self._numbers[row]]
        return [row for row in kept if not (row in unnumbered and self._is_sum_of_rest(row, kept, columns))]

    def _statistic(self, row: int, label_column: int | None) -> tuple[int, Callable[[Sequence[float]], float]] | None:
        """The cell of a row that calls it a summary, and what it should then hold. A numbered row is a layer."""
        for column, cell in self._cells[row].items():
            statistic = headings.statistic_named(cell)
            if statistic and (label_column not in self._numbers[row] or headings.is_total(cell)):
                return column, statistic
        return None

    def _holds(
        self, row: int, statistic: Callable[[Sequence[float]], float], group: Iterable[int], columns: list[int]
    ) -> bool:
        """Whether each figure that a row has is this statistic of the group's."""
        own = {column: self._numbers[row][column] for column in columns if column in self._numbers[row]}
        others = [self._numbers[each] for each in group]
        return all(
            _is_close(figure, statistic([other.get(column, 0.0) for other in others])) for column, figure in own.items()
        )

    def _is_sum_of_rest(self, row: int, rows: list[int], columns: list[int]) -> bool:
        rest = [each for each in rows if each != row]
        measured = sum(any(self._numbers[each].get(column) for column in columns) for each in rest)
        return measured > 1 and self._holds(row, sum, rest, columns)

    def _refuse_unlabelled_extras(self, rows: list[int], columns: list[int]) -> None:
        if len(rows) < _TELLING_ROWS:
            return
        fix = "Write that beside it. If it is a layer, number the layers in a column headed layer."
        # Totals stand on top, or among the last few rows.
        for row in (rows[0], *rows[_TELLING_ROWS - 1 :][-_SUMMARY_ROWS:]):
            layers = rows[1:] if row == rows[0] else rows[: rows.index(row)]
            if self._is_sum_of_rest(row, layers, columns):
                raise self._at(row, columns[0], f"begins a row that is the sum of the others. {fix}")
            firsts = [self._numbers[each][columns[0]] for each in layers]
            # Among layers that are much alike, any one is near the mean.
            are_unlike = len(layers) > _TELLING_ROWS and max(firsts) > 2 * min(firsts)
            if row == rows[-1] and are_unlike and self._holds(row, statistics.fmean, layers, columns):
                raise self._at(row, columns[0], f"begins a row that is the mean of the others. {fix}")
        # As pandas writes a table that has no headings.
        first = [self._numbers[rows[0]][column] for column in columns]
        if not self._headings and first == list(range(len(columns))):
            problem = "begins a row that counts the columns, which may be their headings."
            raise self._at(rows[0], columns[0], f"{problem} Head the columns {self._needed}.")

    def _in_order(self, rows: list[int], label_column: int | None) -> list[int]:
        """The sheet may have been sorted by a time."""
        if label_column is None:
            return rows
        by_number: dict[float, int] = {}
        for row in rows:
            number = self._numbers[row].get(label_column)
            if number is None or not math.isfinite(number):
                raise self._at(row, label_column, "has no layer number. Give it one, or write total there.")
            if by_number.setdefault(number, row) != row:
                twin = cell_name(by_number[number], label_column)
                raise self._at(row, label_column, f"has the layer number {number:g}, as {twin} does. Correct one.")
        return [by_number[number] for number in sorted(by_number)]

    def _labels(self, rows: list[int], label_column: int | None, columns: list[int]) -> list[tuple[float | str, str]]:
        if label_column is not None:
            first = self._numbers[rows[0]][label_column]  # One sheet may count from 0 and another from 1.
            return [(self._numbers[row][label_column] - first, cell_name(row, label_column)) for row in rows]
        for column in self._cells[rows[0]]:
            names = [self._cells[row].get(column) for row in rows]
            if column not in columns and all(isinstance(name, str) for name in names):
                return [(str(name).strip(), cell_name(row, column)) for name, row in zip(names, rows, strict=True)]
        return []

    def _figure(self, row: int, column: int) -> float:
        number = self._numbers[row].get(column)
        if number is not None and 0 <= number <= _LARGEST:
            return number
        cell = self._cells[row].get(column)
        found = "is empty" if cell is None else f"holds {cell!r:.60}"
        hint = " A formula has a value only once a spreadsheet has saved the file." if cell is None else ""
        raise InputError(
            f"{self._where}: row {row}, column {column} {found}. Cell {cell_name(row, column)} needs a number from 0 "
            f"to {_LARGEST:g}, with no unit and no mark for thousands.{hint}"
        )

    def _at(self, row: int, column: int, problem: str) -> InputError:
        return InputError(f"{self._where}: cell {cell_name(row, column)} {problem}")


def _is_close(stated: float, exact: float) -> bool:
    is_rounded = exact > 10 and stated == round(exact, 0)
    return is_rounded or math.isclose(stated, exact, rel_tol=_ROUNDING)
