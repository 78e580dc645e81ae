"""The headings of a CSV file, and which of its columns a job reads."""

import contextlib
import csv
import itertools
import json
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from splitrt._errors import InputError
from splitrt._files import NOT_UNICODE
from splitrt._job.names import plain_name
from splitrt._numerals import possible_marks
from splitrt._words import did_you_mean

#: Titles, a logger's preamble and a spreadsheet's `sep=` may come before the headings.
_FIRST_LINES = 100
#: As pandas names its index when it reads its own file back.
_UNNAMED = re.compile(r"(Unnamed: [0-9.]+)?")
_TIME_OR_ID = re.compile(r"(?i)(.*[_ ])?(timestamp|datetime|id)([_ ].*)?|(time|date|index)([_ ]*\W?[mnuµ]?s\W?)?")
#: Its line, its delimiter and its cells.
_Row = tuple[int, str, list[str]]


@dataclass
class Headings:
    file: Path
    delimiter: str
    #: Their line, from 1.
    line: int
    #: As far as the last column that has one.
    names: list[str]
    label: int
    features: list[int]
    #: The job's `ignore`, or None if it lists the features.
    ignored: list[str] | None
    #: Those without a heading among the features. Before all headings, such a column numbers the rows.
    unnamed: list[int] = field(default_factory=list)

    @property
    def feature_names(self) -> list[str]:
        return [self.names[column] for column in self.features]

    def stray(self, width: int) -> list[int]:
        """The columns of so wide a row in which a value would be lost unawares."""
        return [*self.unnamed, *range(len(self.names), width)]

    def are_repeated(self, cells: list[str]) -> bool:
        return self.names[self.label] in "".join(cells[self.label : self.label + 1]) and _names(cells) == self.names

    def how_to_drop(self, columns: list[int]) -> str:
        if self.ignored is None:
            return "To do without the column, take it out of data.args.features."
        ignore = json.dumps([*self.ignored, *(self.names[column] for column in columns)], ensure_ascii=False)
        return f"To do without the column, set data.args.ignore = {ignore}."

    def refuse_counters(self, are_counters: Iterable[object]) -> None:
        """By feature. A model would learn when a row was recorded, which tells it nothing about later ones."""
        if columns := list(itertools.compress(self.features, are_counters)):
            raise InputError(
                f"{self.file}: the column {self.names[columns[0]]!r} looks like a time or an id. "
                f"{self.how_to_drop(columns)} To train on it, list all features in data.args.features."
            )


def find_headings(
    file: Path, lines: Iterator[str], label: str, features: list[str] | None, ignore: list[str]
) -> tuple[Headings, Iterator[str]]:
    """They are the first row that has the label's column, which also settles the delimiter. And the lines after it."""
    first, label = list(itertools.islice(lines, _FIRST_LINES)), plain_name(label)
    rows = list(_rows(first, label.casefold()))
    found = [row for row in rows if label.casefold() in map(str.casefold, row[2]) and not _is_sample(row, rows)]
    if not found:
        words = [name for *_, names in rows if not any(map(possible_marks, names)) for name in names]  # No sample's.
        raise InputError(
            f"{file} has no column {label!r}.{_hint(label, words)} Name the label's column in data.args.label. The "
            "file must be CSV, with a row of headings, and commas, semicolons or tabs between the cells."
        )
    line, delimiter, names = min(found, key=lambda row: row[0])
    if label not in names:
        label = next(name for name in names if name.casefold() == label.casefold())
    if features is None:
        left_out = {label, *map(plain_name, ignore)}
        wanted = [name for name in names if name not in left_out and not _UNNAMED.fullmatch(name)]
    else:
        wanted = [*map(plain_name, features)]
    places: dict[str, list[int]] = {}
    for column, name in enumerate(names):
        places.setdefault(name, []).append(column)
    for setting, listed in (("features", features or []), ("ignore", ignore)):
        if absent := [name for name in map(plain_name, listed) if name not in places]:
            raise InputError(
                f"{file}, line {line} has no column {absent[0]!r}.{_hint(absent[0], names)} "
                f"Add it, or correct data.args.{setting}."
            )
    for name in (*wanted, label):
        if len(places[name]) > 1:
            raise InputError(f"{file}, line {line} has several columns named {name!r}. Rename all but one.")
    if not wanted or label in wanted or (features and ignore):
        raise InputError(
            f"{file} must have features beside the label {label!r}. Either list them in data.args.features, without "
            "the label, or list the other columns in data.args.ignore."
        )
    columns = [places[name][0] for name in wanted]
    headings = Headings(file, delimiter, line, names, places[label][0], columns, None if features else ignore)
    if features is None:
        headings.unnamed = [column for column in places.get("", ()) if any(names[:column])]
        headings.refuse_counters(map(_TIME_OR_ID.fullmatch, wanted))
    return headings, itertools.chain(first[line:], lines)


def _is_sample(row: _Row, rows: list[_Row]) -> bool:
    """Were `label` a class's name, that row's cells would pass for headings, which the coordinator is told."""
    line, delimiter, cells = row
    is_below = any(other[0] < line and other[1] == delimiter and len(other[2]) >= len(cells) for other in rows)
    return is_below and any(map(possible_marks, cells))


def _rows(lines: list[str], label: str) -> Iterator[_Row]:
    """For each delimiter, the rows of several cells as far as the first with the label."""
    for delimiter in ",;\t|":
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        with contextlib.suppress(csv.Error):
            for names in map(_names, reader):
                if len(names) > 1:
                    yield reader.line_num, delimiter, names
                    if label in map(str.casefold, names):
                        break


def _names(cells: list[str]) -> list[str]:
    names = [plain_name(cell) for cell in cells]
    while names and not names[-1]:
        names.pop()
    return names


def _hint(name: str, names: list[str]) -> str:
    if not name.isascii() and any(NOT_UNICODE in each for each in names):
        return " Its headings are not valid UTF-8, so save it as CSV UTF-8."
    return did_you_mean(name, names)
