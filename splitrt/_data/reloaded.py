"""Data that may change at any moment, under `data.reload`: telling that it has, and surviving it."""

import contextlib
import zlib
from collections.abc import Iterator
from typing import Any

from msgspec.structs import replace

from splitrt._data.batches import Batch, Batches
from splitrt._data.contents import fingerprint, plain_label
from splitrt._data.naming import listed_names
from splitrt._data.seeds import without_chance
from splitrt._data.stream import Stream
from splitrt._data.view import View, spread
from splitrt._errors import InputError
from splitrt._types.figures import Figures

_GLANCED_SAMPLES = 8


class UnreadableError(InputError):
    """A batch cannot be read, as when a file was deleted since it was listed, or is half written."""


@contextlib.contextmanager
def _reading() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise UnreadableError(str(error)) from error


class ReloadedBatches(Batches):
    """A client's batches for one round."""

    has_failed = False

    def get(self, round_number: int, index: int, count: int | None = None) -> Batch:
        self.has_failed = True
        with _reading():
            batch = super().get(round_number, index, count)
        self.has_failed = False
        return batch


class HeldOutPass(Iterator[Batch]):
    """One reading of held-out batches. If they `may_change`, its figures tell which samples they were taken on."""

    def __init__(self, batches: Iterator[Batch], *, may_change: bool) -> None:
        self._batches, self._may_change, self._checksum = batches, may_change, 0

    def __next__(self) -> Batch:
        if not self._may_change:
            return next(self._batches)
        with _reading():
            batch = next(self._batches, None)
        if batch is None:
            raise StopIteration
        self._checksum = zlib.crc32(fingerprint(batch.data), self._checksum)
        return batch

    def marked(self, figures: Figures) -> Figures:
        return replace(figures, checksum=self._checksum) if self._may_change else figures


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
