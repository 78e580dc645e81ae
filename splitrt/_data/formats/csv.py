"""A CSV file with a row for each sample: one column has the label, and others the features.

NumPy reads a block of rows at a time. A block that it refuses is read again by the `csv` module, cell by cell, which
takes what else spreadsheets write or finds the cell to blame. A client's errors go to the coordinator, so no message
quotes a cell.
"""

import contextlib
import csv
import itertools
import logging
import math
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from msgspec import Meta

from splitrt._data.arrays import ArrayDataset, ReaderOptions
from splitrt._data.classes import in_order
from splitrt._data.formats.csv_headings import Headings, find_headings
from splitrt._errors import InputError
from splitrt._files import NOT_UNICODE, text_lines
from splitrt._job.names import plain_name
from splitrt._numerals import number, possible_marks, usual_mark
from splitrt._types.data_stats import MOST_CLASSES

log = logging.getLogger("splitrt")

_BLOCK_CELLS = 20_000
#: A column that rises by even steps through so many rows is taken for a time or an id.
_RISING_ROWS = 20
_LARGEST = float(np.finfo(np.float32).max)
#: What spreadsheets, pandas and R write for no value. "none" and "null" are not among them, as classes have such names.
_MISSING = re.compile(r"|NA|(?i:-?nan|n/a|<na>)|#N/A|#NV|#.*[!?]")
_PLAIN = re.compile(r" *[-+]?[0-9]+[.,]?[0-9]*([eE][-+]?[0-9]+)? *")
_TRUTH = {"false": 0.0, "true": 1.0}
_SWAP_MARKS = str.maketrans(".,", ",.")

#: The features and then the label of some rows. Unless it is a number to predict, the label indexes the names.
_Block = tuple[np.ndarray, list[str]]


class CsvOptions(ReaderOptions, frozen=True, kw_only=True, forbid_unknown_fields=True):
    label: str
    features: Annotated[list[str], Meta(min_length=1)] | None
    ignore: list[str] | str
    regression: bool
    holdout: Annotated[float, Meta(ge=0, lt=1)]
    skip_missing: bool
    decimal: Literal[".", ","] | None
    growing: bool


class CsvDataset(ArrayDataset):
    #: The features' names, in their order. None while a growing file has no headings.
    columns: list[str] | None = None
    #: Whether both splits would give these same rows.
    is_undivided = False


def read(path: Path, split: str, options: CsvOptions) -> CsvDataset:
    if options.size or options.channels:
        raise InputError("size and channels are for images. Leave them out for a CSV file.")
    file, holdout = (path / f"{split}.csv", 0.0) if path.is_dir() else (path, options.holdout)
    try:
        dataset = _Reading(file, options, options.decimal).dataset(split, holdout)
    except _OtherMarkError as error:
        dataset = _Reading(file, options, _shown_mark(file, options, str(error))).dataset(split, holdout)
    dataset.is_undivided = file == path and not holdout
    return dataset


class _OtherMarkError(ValueError):
    """At this place is a number that the delimiter's usual decimal mark may not explain."""


class _BadCellError(ValueError):
    """What is wrong with a cell, and the fix."""


class _MissingError(_BadCellError):
    def __init__(self) -> None:
        super().__init__("has no value. Fill it in, or set data.args.skip_missing = true to leave such rows out.")


class _Reading:
    """One pass through the file. `mark` is its decimal mark, if that is known."""

    def __init__(self, file: Path, options: CsvOptions, mark: str | None) -> None:
        self._file, self._options, self._known_mark = file, options, mark
        self._skipped = 0
        #: The columns that have had a gap, or a number that NumPy cannot read. It lets Python convert their cells.
        self._irregular: set[int] = set()
        self._spellings: dict[str, str] = {}

    def dataset(self, split: str, holdout: float) -> CsvDataset:
        options, classes = self._options, defaultdict[str, int](itertools.count().__next__)
        inputs, labels, rows = bytearray(), bytearray(), 0  # These grow in place, where joining arrays would copy.
        # Each row has its own draw, so it stays on its side as the file grows.
        draws = np.random.RandomState(1)
        if not self.begin():
            return CsvDataset(np.empty((0, 0), np.float32), np.empty(0, np.int64), None, None)
        columns = self._headings.feature_names
        mean, std = _per_feature("mean", options.mean, 0, columns), _per_feature("std", options.std, 1, columns)
        for values, names in self._blocks():
            if not rows and len(values) >= _RISING_ROWS and options.features is None:
                steps = np.diff(values[:, :-1], axis=0)
                self._headings.refuse_counters(np.median(steps, 0) < 1.5 * steps.min(0))
            rows += len(values)
            if holdout:
                values = values[(draws.random_sample(len(values)) < holdout) == (split == "test")]
            inputs += ((values[:, :-1] - mean) / std).astype(np.float32).tobytes()
            if options.regression:
                labels += values[:, -1].astype(np.float32).tobytes()
            else:
                labels += np.array([classes[name] for name in names], np.int64)[values[:, -1].astype(int)].tobytes()
            if len(classes) > MOST_CLASSES:
                break
        # The coordinator learns the classes' names, so prices or ids must not pass for those.
        if len(classes) > min(MOST_CLASSES, max(100, rows // 2)):
            raise InputError(
                f"{self._file}: the column {options.label!r} has too many different values to be classes. If it is a "
                "number to predict, set data.args.regression = true. Else name the right column in data.args.label."
            )
        if self._skipped:
            log.info("Left out %s of the rows of %s, for missing values.", f"{self._skipped:,}", self._file)
        ordered = in_order(classes)
        targets: np.ndarray
        if options.regression:
            targets = np.frombuffer(labels, np.float32).reshape(-1, 1)
        else:
            targets = np.argsort([classes[name] for name in ordered])[np.frombuffer(labels, np.int64)]
        kept = slice(None) if options.limit is None else options.keep(len(targets))
        features = np.frombuffer(inputs, np.float32).reshape(-1, len(columns))
        dataset = CsvDataset(features[kept], targets[kept], ordered or None, None)
        dataset.columns = columns
        return dataset

    def begin(self) -> Headings | None:
        """Read as far as the headings. None if a growing file has no line yet."""
        options, lines = self._options, text_lines(self._file)
        if options.growing:  # A line without its end may be cut off in the middle of a number.
            lines = itertools.takewhile(lambda line: line.endswith("\n"), lines)
        if (first := next(lines, "")) == "" and options.growing:
            return None
        ignore = [options.ignore] if isinstance(options.ignore, str) else options.ignore
        self._headings, self._lines = find_headings(
            self._file, itertools.chain([first], lines), options.label, options.features, ignore
        )
        #: How many lines have been read.
        self._line = self._headings.line
        self._mark = self._known_mark or usual_mark(self._headings.delimiter)
        return self._headings

    def rows(self, block: list[str], count: float = math.inf) -> Iterator[tuple[str, list[str]]]:
        """The place and the cells of each sample that begins in the next `count` lines, of which `block` was taken."""
        headings, before, width = self._headings, self._line, len(self._headings.names)
        lines = itertools.chain(block, self._lines)
        reader = csv.reader(lines, delimiter=headings.delimiter, skipinitialspace=True, strict=True)
        while reader.line_num < count:
            place = f"{self._file}, line {self._line + 1}"
            try:
                cells = next(reader, None)
            except csv.Error as error:
                raise InputError(f"{place} cannot be read ({error}). Check its quotes, or remove it.") from None
            if cells is None:
                return
            self._line = before + reader.line_num
            # A logger writes the headings again when it restarts.
            if not "".join(cells).strip() or headings.are_repeated(cells):
                continue
            if len(cells) < width or "".join(cells[width:]).strip():
                hint = " A cell that holds a comma needs quotes." * (headings.delimiter == "," and len(cells) > width)
                raise InputError(
                    f"{place} has {len(cells)} cell{'s' * (len(cells) > 1)}, and the headings in line {headings.line} "
                    f"have {width}. Correct or remove it.{hint}"
                )
            for column in headings.stray(width):
                if cells[column].strip():
                    raise InputError(
                        f"{place} has a value in column {column + 1}, which has no heading. Give it one, or list the "
                        "columns to read in data.args.features."
                    )
            yield place, cells

    def _blocks(self) -> Iterator[_Block]:
        while block := list(itertools.islice(self._lines, _RISING_ROWS + _BLOCK_CELLS // len(self._headings.names))):
            found = None
            with contextlib.suppress(ValueError):  # NumPy's quotes the cell, so no later error may have it as a cause.
                found = self._at_once(block)
            yield found or self._cell_by_cell(block)

    def _at_once(self, block: list[str]) -> _Block:
        """Gives what `_cell_by_cell` would, or raises ValueError."""
        headings, options, filled = self._headings, self._options, [line for line in block if line != "\n"]
        text, swap = "".join(filled), _SWAP_MARKS if self._mark == "," else {}
        # A quoted cell may go on in the next block, and NumPy does not see quotes that follow a space.
        if not filled or filled[-1].count('"') % 2 or ('"' in text and ' "' in text):
            raise ValueError

        def irregular(cell: str) -> float:
            try:
                return float(cell.replace("_", "?"))
            except ValueError:
                return math.nan if _MISSING.fullmatch(cell) else self._number(cell.translate(swap))

        used = [*headings.features, headings.label]
        width = max(len(headings.names), filled[0].count(headings.delimiter) + 1)
        cells = defaultdict[str, int](itertools.count().__next__)
        converters: dict = dict.fromkeys(set(range(width)).difference(used), len)
        converters |= dict.fromkeys(self._irregular, irregular)
        if not options.regression:
            converters[headings.label] = cells.__getitem__
        values = np.loadtxt(
            text.translate(swap).split("\n") if swap else filled,
            delimiter=headings.delimiter.translate(swap),
            quotechar='"',
            comments=None,
            converters=converters,
            ndmin=2,
            encoding=None,
        )
        if values.shape != (len(filled), width) or values[:, headings.stray(width)].any():
            raise ValueError
        values, labels = values[:, used], [cell.translate(swap) for cell in cells]
        if (abs(values) > _LARGEST).any():
            raise ValueError
        lacking = np.isnan(values).any(1)
        lacking |= np.isin(values[:, -1], [place for place, cell in enumerate(labels) if _MISSING.fullmatch(cell)])
        if lacking.any():
            if not options.skip_missing:
                raise ValueError
            values = values[~lacking]
            if labels:
                kept, values[:, -1] = np.unique(values[:, -1], return_inverse=True)
                labels = [labels[int(place)] for place in kept]
        if headings.names[headings.label] in map(plain_name, labels):  # Repeated headings may all be numbers.
            raise ValueError
        names = [*map(self._class, labels)]
        self._line, self._skipped = self._line + len(block), self._skipped + int(lacking.sum())
        return values, names

    def _cell_by_cell(self, block: list[str]) -> _Block:
        headings, samples = self._headings, []
        classes = defaultdict[str, int](itertools.count().__next__)
        for place, cells in self.rows(block, len(block)):
            sample: list[float] = []
            try:
                for column in (*headings.features, headings.label):
                    if column == headings.label and not self._options.regression:
                        sample.append(classes[self._class(cells[column])])
                        break
                    if not _PLAIN.fullmatch(cells[column]):
                        self._irregular.add(column)
                    sample.append(self._number(cells[column]))
                samples.append(sample)
            except _OtherMarkError:
                raise _OtherMarkError(f"{place}, column {headings.names[column]!r}") from None
            except _BadCellError as error:
                if not (isinstance(error, _MissingError) and self._options.skip_missing):
                    fix = f" {headings.how_to_drop([column])}" * (column != headings.label)
                    raise InputError(f"{place}, column {headings.names[column]!r} {error}{fix}") from None
                self._skipped += 1
        return np.array(samples, float).reshape(-1, len(headings.features) + 1), list(classes)

    def _number(self, cell: str) -> float:
        if (value := self._value(cell)) is None and (value := _TRUTH.get(cell.strip().lower())) is None:
            raise _BadCellError("is not a number. Write a plain one, such as -1.5, without a unit.")
        if abs(value) > _LARGEST:
            raise _BadCellError("is infinite, or too large for float32. Correct it, or remove the row.")
        return value

    def _class(self, cell: str) -> str:
        name = plain_name(cell)
        if (value := self._value(name)) is not None and not name.isalpha():
            if not value.is_integer():
                raise _BadCellError(
                    "is no whole number, and so no class. To predict a number, set data.args.regression = true."
                )
            return str(int(value))
        if NOT_UNICODE in name or re.search(r"[\0\n]", name):
            raise _BadCellError("has a line break, or is not valid UTF-8. Correct it, or save the file as CSV UTF-8.")
        if name.lower() in _TRUTH:  # A spreadsheet saves True as TRUE.
            return name.lower()
        if len(name) > 1 and self._spellings.setdefault(name.lower(), name) != name:
            raise _BadCellError("differs from an earlier label only in its capitals. Spell both alike, or rename one.")
        return name

    def _value(self, cell: str) -> float | None:
        other = "." if self._mark == "," else ","
        value = number(cell, self._mark)
        if other in cell and (marks := possible_marks(cell)):
            if not self._known_mark:
                raise _OtherMarkError
            if self._mark not in marks:
                raise _BadCellError(f"has the decimal mark {other!r}, and the file {self._mark!r}. Use only one.")
        if (value is None and _MISSING.fullmatch(cell.strip())) or (value is not None and math.isnan(value)):
            raise _MissingError
        return value


def _shown_mark(file: Path, options: CsvOptions, doubtful: str) -> str:
    """That of the first number which can be read in only one way."""
    reading = _Reading(file, options, None)
    if headings := reading.begin():
        for _, cells in reading.rows([]):
            for column in (*headings.features, headings.label):
                if len(marks := possible_marks(cells[column])) == 1:
                    return marks[0]
    raise InputError(
        f"{doubtful} could be a fraction or thousands, like 1.234 and 1,234, and no number in the file shows which. "
        'Set data.args.decimal to "." or ",", or save the numbers without grouping.'
    )


def _per_feature(name: str, given: float | list[float] | None, default: float, columns: list[str]) -> np.ndarray:
    values = np.atleast_1d(default if given is None else given)
    if len(values) not in (1, len(columns)) or not np.isfinite(values).all():
        raise InputError(f"{name} must be one number, or one for each of the {len(columns)} features. Correct it.")
    return values
