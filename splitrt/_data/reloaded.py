"""Data that may change at any moment, under `data.reload`: telling that it has, and surviving it."""

import contextlib
import errno
import itertools
import os
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from msgspec.structs import replace

from splitrt._data.batches import Batch, Batches, test_batches
from splitrt._data.contents import fingerprint, plain_label
from splitrt._data.naming import listed_names
from splitrt._data.partition import generator
from splitrt._data.reader import BatchReader
from splitrt._data.seeds import derive_seed, without_chance
from splitrt._data.stream import Stream
from splitrt._data.view import View, spread
from splitrt._errors import InputError
from splitrt._types.figures import Figures

_GLANCED_SAMPLES = 8


class UnreadableError(InputError):
    """A batch cannot be read, as when a file is half written, or most were deleted since they were listed."""


@contextlib.contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise UnreadableError(str(error)) from error


class _AllGoneError(InputError):
    """Every sample of a batch has lost its file."""


class _ForgivingReader(BatchReader):
    """Does without the samples whose files were deleted since they were listed, as from a rolling window of images.

    No other error is passed over, since it may be a mistake that hides a whole kind of samples.
    """

    def _fetch(self, view: View, rows: list[int]) -> tuple[Any, list[int]]:
        while left := [row for row in rows if row not in self.gone]:
            try:
                return super()._fetch(view, self._in_place_of(rows, left))
            except InputError as error:
                gone = [row for row in left if self._is_gone(view, row)] if _is_missing_file(error) else []
                self.gone.update(gone)
                if not gone or len(self.gone) > view.length / 2:
                    raise
        raise _AllGoneError(f"{self._owner}: the files of sample {rows[0]} and the rest of its batch are gone.")

    def _in_place_of(self, rows: list[int], left: list[int]) -> list[int]:
        """The batch keeps its size, which the model or the collate may need."""
        return list(itertools.islice(itertools.cycle(left), len(rows)))

    def _is_gone(self, view: View, row: int) -> bool:
        try:
            view.fetch([row], self._owner)
        except InputError as error:
            return _is_missing_file(error)
        return False


class _HeldOutReader(_ForgivingReader):
    """No sample counts twice, so a batch gets smaller, and may be empty."""

    def read(self, view: View, indices: np.ndarray, seed: int) -> Batch:
        try:
            return super().read(view, indices, seed)
        except _AllGoneError:
            return Batch(None, 0)

    def _in_place_of(self, rows: list[int], left: list[int]) -> list[int]:
        return left


def _is_missing_file(error: InputError) -> bool:
    """Compiled decoders, such as torchvision's, say it only in words."""
    return isinstance(error.__cause__, FileNotFoundError) or os.strerror(errno.ENOENT) in str(error)


class ReloadedBatches(Batches):
    """A client's batches for one round. Another of them stands in for one whose files are all gone."""

    _reader_kind = _ForgivingReader
    has_failed = False

    def get(self, round_number: int, index: int, count: int | None = None) -> Batch:
        self.has_failed = True
        with _reading():
            try:
                batch = super().get(round_number, index, count)
            except _AllGoneError as error:
                for other in generator(derive_seed(round_number, index)).permutation(count or len(self.sizes())):
                    with contextlib.suppress(_AllGoneError):
                        batch = super().get(round_number, int(other), count)
                        break
                else:
                    raise error
        self.has_failed = False
        return batch


class HeldOutPass(Iterator[Batch]):
    """One reading of held-out batches. If they `may_change`, its figures tell which samples they were taken on.

    A helper awaits every batch that was counted. So for each whose files are all gone, the last one comes once more,
    with a size of 0.
    """

    def __init__(self, *arguments: Any, may_change: bool) -> None:
        """The `arguments` are those of `test_batches`."""
        batches = test_batches(*arguments, reader_kind=_HeldOutReader if may_change else BatchReader)
        self._batches = self._watched(batches) if may_change else batches
        self._may_change, self._checksum = may_change, 0

    def __next__(self) -> Batch:
        return next(self._batches)

    def marked(self, figures: Figures) -> Figures:
        return replace(figures, checksum=self._checksum) if self._may_change else figures

    def _watched(self, batches: Iterator[Batch]) -> Iterator[Batch]:
        empty, last = 0, None
        with _reading():
            for batch in batches:
                empty += not batch.size
                if batch.size:
                    self._checksum = zlib.crc32(fingerprint(batch.data), self._checksum)
                    yield (last := batch)
        if empty and last is None:
            raise UnreadableError("The files of all held-out samples are gone.")
        yield from [Batch(last and last.data, 0)] * empty


def glance(dataset: Any) -> int:
    """A checksum of the class names, the listed labels and a few samples. Reading all would take as long as a round."""
    checksum = zlib.crc32(ascii(listed_names(dataset)).encode())
    if isinstance(dataset, Stream):
        return checksum
    # What is wrong with a sample is reported where it is trained on.
    with contextlib.suppress(Exception), without_chance(dataset) as read:
        labels = [plain_label(label) for label in View(dataset).listed_targets() or ()]
        checksum = zlib.crc32(fingerprint(labels), checksum)
        for row in spread(len(dataset), _GLANCED_SAMPLES):
            checksum = zlib.crc32(fingerprint(read(row)), checksum)
    return checksum
