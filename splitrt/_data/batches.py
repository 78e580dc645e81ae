"""A client's batches. Any one can be asked for at any time, so that a redone round sees the same data."""

import copy
import functools
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from splitrt._data.collate import Collate
from splitrt._data.partition import generator
from splitrt._data.reader import Batch, BatchReader
from splitrt._data.seeds import derive_seed
from splitrt._data.stream import BRIEF, Stream, is_stream
from splitrt._data.survey import BatchSurvey, Sighting, sightings, survey
from splitrt._data.view import View
from splitrt._errors import InputError
from splitrt._job.settings import TrainSettings
from splitrt._limits import BATCHES, check_count

__all__ = ["Batch", "BatchSurvey", "Batches", "test_batches"]


class _Stretch(NamedTuple):
    """Samples that follow each other in one pass."""

    epoch: int
    start: int
    size: int


class _IndexedSource:
    """The batches of a dataset with a length and an index."""

    def __init__(self, dataset: Any, reader: BatchReader, train: TrainSettings, client: str) -> None:
        self.samples = self.pass_length = len(dataset)
        self.warnings: list[str] = []
        self._view, self._reader, self._train, self._client = View(dataset), reader, train, client
        self._order = functools.lru_cache(maxsize=2)(self._draw_order)

    def read(self, stretches: list[_Stretch], seed: int) -> Batch:
        indices = np.concatenate([self._order(epoch)[start : start + size] for epoch, start, size in stretches])
        return self._reader.read(self._view, indices, seed)

    def example(self) -> Batch:
        return self._make(np.arange(self._train.batch_size) % self.samples)

    def survey(self) -> BatchSurvey:
        if self._reader.takes_whole_batches(self._view):
            three, two = np.split(np.arange(5) % self.samples, [3])
            return BatchSurvey(self.example(), [self._make(three), self._make(two)], 1.0)
        return survey(self._spread_batches(), self._train.batch_size, self._make)

    def _spread_batches(self) -> Iterator[tuple[Batch, list[Sighting]]]:
        """The batches of the first pass: both its ends, where sorted data has its extremes, then others at random."""
        size, seed = self._train.batch_size, derive_seed(self._train.seed)
        starts = np.arange(0, self.samples - (size - 1 if self._train.drop_last else 0), size)
        for start in itertools.chain(starts[:1], starts[1:][-1:], generator(seed).permutation(starts[1:-1])):
            indices = self._order(0)[start : start + size]
            samples = self._reader.fetch(self._view, indices, derive_seed(seed, int(start)))
            seen = sightings(samples, indices.tolist())
            yield self._reader.collate(samples, self._view.rows(indices), seed), seen

    def _make(self, indices: Any) -> Batch:
        return self._reader.read(self._view, np.asarray(indices), derive_seed(self._train.seed))

    def _draw_order(self, epoch: int) -> np.ndarray:
        if not self._train.shuffle:
            return np.arange(self.samples)
        return generator(derive_seed(self._train.seed, self._client, epoch)).permutation(self.samples)


class _StreamSource:
    """The batches of an IterableDataset, in its own order."""

    def __init__(self, stream: Stream, reader: BatchReader, train: TrainSettings, client: str) -> None:
        self._stream, self._reader, self._train, self._client = stream, reader, train, client
        self.warnings: list[str] = []
        if train.shuffle:
            stream.reshuffle_each_pass()
        if not train.batches_per_round:
            self.samples = stream.length("Set train.batches_per_round, or give it a __len__ that is true.")
        else:
            stream.measure(BRIEF)
            known = stream.stated_length() if stream.count is None else stream.count
            self.samples = train.batches_per_round * train.batch_size if known is None else known
            if known is None:
                self.warnings.append(
                    f"The stream of {client} showed no end, so its weight in the average is the "
                    f"{self.samples:,} samples of one round. Give it a __len__ for another weight."
                )
        if not stream.repeats:
            self.warnings.append(
                f"The stream of {client} gives other samples each time that it is opened, so a redone or resumed "
                "round will not see the same data. Seed its random generator."
            )

    @property
    def pass_length(self) -> int | None:
        """None while a stream that is read in fixed rounds has shown no end."""
        return self._stream.count if self._train.batches_per_round else self.samples

    def read(self, stretches: list[_Stretch], seed: int) -> Batch | None:
        """None if the stream has only now shown where it ends, so that the stretches must be worked out again."""
        length = self.pass_length
        samples: list[Any] = []
        numbers: list[int] = []
        for stretch in stretches:
            found = _read_stretch(self._stream, stretch, length, self._client)
            if len(found) < stretch.size:
                return None
            samples += found
            numbers += range(stretch.start, stretch.start + stretch.size)
        return self._reader.collate(samples, numbers, seed)

    def example(self) -> Batch:
        size = self._train.batch_size
        head = list(enumerate(self._stream.read(0, 0, size)))
        return self._make(list(itertools.islice(itertools.cycle(head), size)))

    def survey(self) -> BatchSurvey:
        return survey(self._first_batches(), self._train.batch_size, self._make)

    def _first_batches(self) -> Iterator[tuple[Batch, list[Sighting]]]:
        size = self._train.batch_size
        for start in itertools.count(0, size):
            samples = self._stream.read(0, start, size)
            if len(samples) < (size if self._train.drop_last else 1):
                return
            numbered = list(enumerate(samples, start))
            yield self._make(numbered), sightings(samples, numbered)

    def _make(self, numbered: list[tuple[int, Any]]) -> Batch:
        # Copies, as a collate may change its samples, and these are used again.
        samples = [copy.copy(sample) for _, sample in numbered]
        return self._reader.collate(samples, [number for number, _ in numbered], derive_seed(self._train.seed))


def _read_stretch(stream: Stream, stretch: _Stretch, length: int | None, owner: str) -> list[Any]:
    """A stretch of a stream, which must end at `length` if that is known."""
    is_last = stretch.start + stretch.size == length
    samples = stream.read(stretch.epoch, stretch.start, stretch.size + is_last)
    if length is not None and len(samples) != stretch.size:
        raise InputError(
            f"{owner}: pass {stretch.epoch + 1} of the stream has {'more' if len(samples) > stretch.size else 'fewer'} "
            f"than the {length:,} samples that its first pass or its __len__ gave. Make every pass equally long."
        )
    return samples


def _as_stream(dataset: Any, owner: str, seed: int) -> Stream:
    return dataset if isinstance(dataset, Stream) else Stream(dataset, owner, derive_seed(seed, owner))


class Batches:
    """The batches that a DataLoader would give one client, round after round, with each one's randomness seeded."""

    def __init__(
        self,
        dataset: Any,
        train: TrainSettings,
        client: str,
        classes: list[str] | None = None,
        collate: Collate | None = None,
    ) -> None:
        self._train = train
        self._client = client
        self._reader = BatchReader(dataset, train, client, classes, collate)
        self._source: _IndexedSource | _StreamSource
        if is_stream(dataset):
            self._source = _StreamSource(_as_stream(dataset, client, train.seed), self._reader, train, client)
        else:
            self._source = _IndexedSource(dataset, self._reader, train, client)
        #: The length of the dataset, which is the client's weight in the average.
        self.samples = self._source.samples
        #: Sentences on what the user may not expect of this data.
        self.warnings = self._source.warnings
        if self.samples and not self._has_batches():
            self.warnings.append(self._all_dropped())

    @property
    def stacked_lists(self) -> list[str]:
        """Where the batches read so far have one tensor for a list of numbers, unlike a DataLoader's."""
        return self._reader.stacked_lists

    def sizes(self) -> list[int]:
        """The size of each batch in a round. There are none if the client has too few samples."""
        train = self._train
        if not self._has_batches():
            return []
        if train.batches_per_round:
            return [min(train.batch_size, self._source.pass_length or train.batch_size)] * train.batches_per_round
        batches, fix = self._per_pass(self.samples) * train.local_epochs, "Set train.batches_per_round."
        check_count(batches, BATCHES, "batches in a round", self._client, fix)
        starts = range(0, self._per_pass(self.samples) * train.batch_size, train.batch_size)
        return [min(train.batch_size, self.samples - start) for start in starts] * train.local_epochs

    def get(self, round_number: int, index: int, count: int | None = None) -> Batch:
        """Batch `index` of a round, as if every round had `count`: by default, the job's. Rounds count from 1."""
        self._require_batches()
        train = self._train
        count = count or train.batches_per_round or self._per_pass(self.samples) * train.local_epochs
        if not 0 <= index < count:
            raise IndexError(f"a round of {self._client} has {count} batches, so no batch {index}")
        seed = derive_seed(train.seed, self._client, round_number, index)
        batch = self._source.read(self._stretches((round_number - 1) * count + index), seed)
        return self.get(round_number, index, count) if batch is None else batch

    def example(self) -> Batch:
        """A full batch, in which samples repeat if there are too few."""
        self._require_batches()
        return self._source.example()

    def survey(self) -> BatchSurvey:
        """The shapes that really occur, as far as a few seconds of reading show them."""
        self._require_batches()
        return self._source.survey()

    def _stretches(self, so_far: int) -> list[_Stretch]:
        """Where the batch lies that comes after `so_far` others in the run."""
        train, length = self._train, self._source.pass_length
        if length is None:
            return [_Stretch(0, so_far * train.batch_size, train.batch_size)]
        if not train.batches_per_round or train.drop_last:
            epoch, step = divmod(so_far, self._per_pass(length))
            start = step * train.batch_size
            return [_Stretch(epoch, start, min(train.batch_size, length - start))]
        # One pass runs into the next, so that short rounds reach all the data in time.
        size = min(train.batch_size, length)
        epoch, start = divmod(so_far * size, length)
        over = start + size - length
        if over <= 0:
            return [_Stretch(epoch, start, size)]
        return [_Stretch(epoch, start, size - over), _Stretch(epoch + 1, 0, over)]

    def _per_pass(self, length: int) -> int:
        full, rest = divmod(length, self._train.batch_size)
        return full + (rest > 0 and not self._train.drop_last)

    def _has_batches(self) -> bool:
        return self._per_pass(self.samples) > 0

    def _require_batches(self) -> None:
        if not self.samples:
            raise InputError(f"{self._client} has no samples. Check its --data, and its share under data.partition.")
        if not self._has_batches():
            raise InputError(self._all_dropped())

    def _all_dropped(self) -> str:
        return (
            f"{self._client} has {self.samples} samples, fewer than a batch of {self._train.batch_size}, so "
            "train.drop_last leaves it nothing to train on. Lower train.batch_size, or turn drop_last off."
        )


def test_batches(
    dataset: Any,
    train: TrainSettings,
    classes: list[str] | None,
    collate: Collate | None = None,
    owner: str = "data.test",
) -> Iterator[Batch]:
    """Held-out samples, in order and to the last one. `owner` names them in messages."""
    reader = BatchReader(dataset, train, owner, classes, collate)
    source = _as_stream(dataset, owner, train.seed) if is_stream(dataset) else View(dataset)
    length = len(source if isinstance(source, Stream) else dataset)
    for start in range(0, length, train.batch_size):
        stop, seed = min(start + train.batch_size, length), derive_seed("test", start)
        if isinstance(source, Stream):
            samples = _read_stretch(source, _Stretch(0, start, stop - start), length, owner)
            yield reader.collate(samples, range(start, stop), seed)
        else:
            yield reader.read(source, np.arange(start, stop), seed)


test_batches.__test__ = False  # type: ignore[attr-defined]  # pytest would collect it wherever it is imported.
