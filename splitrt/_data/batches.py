"""A client's batches. Any one can be asked for at any time, so that a redone round sees the same data."""

import bisect
import copy
import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from splitrt._data.collate import Collate
from splitrt._data.loader import Sampled, has_own_batches, loader_of, samples_of, with_settings_of
from splitrt._data.partition import generator
from splitrt._data.reader import Batch, BatchReader
from splitrt._data.seeds import derive_seed
from splitrt._data.stream import BRIEF, Stream, is_stream
from splitrt._data.survey import BatchSurvey, Sighting, sightings, survey
from splitrt._data.view import View
from splitrt._errors import InputError
from splitrt._job.settings import TrainSettings
from splitrt._limits import BATCHES, check_count

__all__ = ["Batch", "BatchSurvey", "Batches", "held_out_rows", "test_batches"]

#: Before training, some passes of a sampler are drawn to see whether they suit the job: more of them if they are short.
_LEAST_PASSES, _MOST_PASSES, _TRIED_SAMPLES = 2, 32, 50_000


class _Stretch(NamedTuple):
    """Samples that follow each other in one pass."""

    epoch: int
    start: int
    size: int


class _IndexedSource:
    """The batches of a dataset with a length and an index."""

    def __init__(self, dataset: Any, reader: BatchReader, train: TrainSettings, client: str) -> None:
        self._view, self._reader, self._train, self._client = View(samples_of(dataset)), reader, train, client
        self._dataset = dataset
        self._order = functools.lru_cache(maxsize=2)(self._draw_order)
        self.samples = self.pass_length = self._count()
        #: The samples in the largest batch.
        self.full_size = min(train.batch_size, self.samples)

    def read(self, stretches: list[_Stretch], seed: int) -> Batch:
        indices = np.concatenate([self._order(epoch)[start : start + size] for epoch, start, size in stretches])
        return self._reader.read(self._view, indices, seed)

    def example(self) -> Batch:
        return self._make(self._order(0)[: self.full_size])

    def survey(self, size: int) -> BatchSurvey:
        if self._reader.takes_whole_batches(self._view):
            three, two = np.split(np.resize(self._order(0), 5), [3])
            largest = self._make(np.resize(self._order(0), size)) if size > self.full_size else self.example()
            return BatchSurvey(largest, [self._make(three), self._make(two)], 1.0)
        return survey(self._spread_batches(), size, self._make)

    def _spread_batches(self) -> Iterator[tuple[Batch, list[Sighting]]]:
        """The batches of the first pass: both its ends, where sorted data has its extremes, then others at random."""
        batches, seed = self._first_pass(), derive_seed(self._train.seed)
        steps = np.arange(len(batches))
        for step in itertools.chain(steps[:1], steps[1:][-1:], generator(seed).permutation(steps[1:-1])):
            indices = batches[step]
            samples = self._reader.fetch(self._view, indices, derive_seed(seed, int(step)))
            seen = sightings(samples, indices.tolist())
            yield self._reader.collate(samples, self._view.rows(indices), seed), seen

    def _first_pass(self) -> Sequence[np.ndarray]:
        order, size = self._order(0), self.full_size
        return [
            order[start : start + size] for start in range(0, self.samples - (size - 1) * self._train.drop_last, size)
        ]

    def _make(self, indices: Any) -> Batch:
        return self._reader.read(self._view, np.asarray(indices), derive_seed(self._train.seed))

    def _count(self) -> int:
        return len(self._dataset)

    def _draw_order(self, epoch: int) -> np.ndarray:
        if not self._train.shuffle:
            return np.arange(self.samples)
        return generator(derive_seed(self._train.seed, self._client, epoch)).permutation(self.samples)


class _SampledSource(_IndexedSource):
    """The batches of an indexed dataset, in the order of a DataLoader's sampler."""

    def __init__(self, dataset: Sampled, reader: BatchReader, train: TrainSettings, client: str) -> None:
        seed = derive_seed(train.seed, client)
        self._pass = functools.lru_cache(maxsize=3)(lambda epoch: dataset.draw(epoch, seed))
        super().__init__(dataset, reader, train, client)
        self.full_size = 0
        for epoch in range(min(max(_LEAST_PASSES, _TRIED_SAMPLES // max(self.samples, 1)), _MOST_PASSES)):
            self._order(epoch)
            self.full_size = max([self.full_size, *map(len, self._pass(epoch))])

    def _count(self) -> int:
        return sum(map(len, self._pass(0)))

    def _draw_order(self, epoch: int) -> np.ndarray:
        order = np.concatenate([np.zeros(0, np.int64), *self._pass(epoch)])
        self._check_pass(epoch, len(order))
        return order

    def _check_pass(self, epoch: int, samples: int) -> None:
        if samples != self.samples:
            raise InputError(
                f"{self._client}: the DataLoader's sampler gives {self.samples:,} samples in its first pass, and "
                f"{samples:,} in pass {epoch + 1}. Make every pass equally long."
            )


class _BatchedSource(_SampledSource):
    """The batches of a DataLoader's own batch_sampler, which may be of any sizes up to the job's."""

    def __init__(self, dataset: Sampled, reader: BatchReader, train: TrainSettings, client: str) -> None:
        super().__init__(dataset, reader, train, client)
        #: The number of each pass's first batch, as far as they are known.
        self._firsts = [0]

    @functools.cached_property
    def sizes(self) -> list[int]:
        """The size of each batch in the first pass."""
        return [len(rows) for rows in self._pass(0)]

    def stretch(self, so_far: int) -> _Stretch:
        if self._train.batches_per_round:
            while self._firsts[-1] <= so_far:
                self._firsts.append(self._firsts[-1] + len(self._pass(len(self._firsts) - 1)))
            epoch = bisect.bisect_right(self._firsts, so_far) - 1
            step = so_far - self._firsts[epoch]
        else:
            epoch, step = divmod(so_far, len(self.sizes))
        self._order(epoch)
        return _Stretch(epoch, step, 1)

    def read(self, stretches: list[_Stretch], seed: int) -> Batch:
        """These batches differ in size, so a stretch's start is a batch's number, and not a sample's."""
        ((epoch, step, _),) = stretches
        return self._reader.read(self._view, self._pass(epoch)[step], seed)

    def example(self) -> Batch:
        return self._make(max(self._pass(0), key=len))

    def _first_pass(self) -> Sequence[np.ndarray]:
        return self._pass(0)

    def _check_pass(self, epoch: int, samples: int) -> None:
        batches, train = self._pass(epoch), self._train
        if (largest := max(map(len, batches), default=0)) > train.batch_size:
            raise InputError(
                f"{self._client}: the DataLoader's batch_sampler gives a batch of {largest}, and train.batch_size is "
                f"{train.batch_size}. Set train.batch_size to the most that it can give."
            )
        if len(batches) != len(self.sizes) and not train.batches_per_round:
            raise InputError(
                f"{self._client}: the DataLoader's batch_sampler gives {len(self.sizes):,} batches in its first "
                f"pass, and {len(batches):,} in pass {epoch + 1}. Set train.batches_per_round."
            )


class _StreamSource:
    """The batches of an IterableDataset, in its own order."""

    def __init__(self, stream: Stream, reader: BatchReader, train: TrainSettings, client: str) -> None:
        self._stream, self._reader, self._train, self._client = stream, reader, train, client
        #: It showed no end and states no length, so `samples` are those of one round.
        self.is_endless = False
        if train.shuffle:
            stream.reshuffle_each_pass()
        if not train.batches_per_round:
            self.samples = stream.length("Set train.batches_per_round, or give it a __len__ that is true.")
        else:
            stream.measure(BRIEF)
            known = stream.stated_length() if stream.count is None else stream.count
            self.samples = train.batches_per_round * train.batch_size if known is None else known
            self.is_endless = known is None
        self.full_size = min(train.batch_size, self.samples)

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
        return self._make(list(enumerate(self._stream.read(0, 0, self.full_size))))

    def survey(self, size: int) -> BatchSurvey:
        return survey(self._first_batches(), size, self._make)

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

    _reader_kind = BatchReader

    def __init__(
        self,
        dataset: Any,
        train: TrainSettings,
        client: str,
        classes: list[str] | None = None,
        collate: Collate | None = None,
        earlier_sizes: Sequence[tuple[int, int]] = (),
    ) -> None:
        """`earlier_sizes` has the run's first rounds as (how many, batch size), if they had other sizes."""
        if (loader := loader_of(dataset)) is not None:
            train = with_settings_of(loader, train, client)
        self._train = train
        self._client, self._earlier_sizes = client, earlier_sizes
        self._is_made_anew = isinstance(dataset, Sampled | Stream) and dataset.first_pass > 0
        self._reader = self._reader_kind(dataset, train, client, classes, collate)
        self._source: _IndexedSource | _StreamSource
        if is_stream(dataset):
            self._source = _StreamSource(_as_stream(dataset, client, train.seed), self._reader, train, client)
        elif loader is not None:
            kind = _BatchedSource if has_own_batches(loader) else _SampledSource
            self._source = kind(dataset, self._reader, train, client)
        else:
            self._source = _IndexedSource(dataset, self._reader, train, client)
        #: The samples in a pass, which are the client's weight in the average.
        self.samples = self._source.samples
        self.is_endless = isinstance(self._source, _StreamSource) and self._source.is_endless
        #: Why a client that has samples sits the run out.
        self.warnings = [self._all_dropped()] if self.samples and not self._has_batches() else []

    @property
    def stacked_numbers(self) -> int:
        """The longest list of numbers that a batch so far has as one tensor, unlike a DataLoader's."""
        return self._reader.stacked_numbers

    @property
    def gone_samples(self) -> int:
        return len(self._reader.gone)

    def sizes(self) -> list[int]:
        """The size of each batch in a round. There are none if the client has too few samples."""
        train = self._train
        if not self._has_batches():
            return []
        if train.batches_per_round:
            return [self._source.full_size] * train.batches_per_round
        batches, fix = self._per_pass(self.samples) * train.local_epochs, "Set train.batches_per_round."
        check_count(batches, BATCHES, "batches in a round", self._client, fix)
        if isinstance(self._source, _BatchedSource):
            return self._source.sizes * train.local_epochs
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
        batch = self._source.read(self._stretches(self._passed(self._before(round_number, count)) + index), seed)
        return self.get(round_number, index, count) if batch is None else batch

    def example(self) -> Batch:
        """A batch of the largest size."""
        self._require_batches()
        return self._source.example()

    def survey(self, *, may_grow: bool = False) -> BatchSurvey:
        """The shapes that really occur, as far as a few seconds of reading show them.

        Data that `may_grow`, and has too few samples for a full batch, repeats them to make one.
        """
        self._require_batches()
        is_filled = may_grow and self.samples < self._train.batch_size
        return self._source.survey(self._train.batch_size if is_filled else self._source.full_size)

    def _before(self, round_number: int, count: int) -> int:
        """The earlier rounds' batches. Those of another size count by their samples, rounded down to whole batches.

        Rounds of whole passes begin with a pass at any size, and a batch_sampler's batches are its own.
        """
        train, length = self._train, self._source.pass_length
        is_by_size = train.batches_per_round and not isinstance(self._source, _BatchedSource)
        stages = [*(self._earlier_sizes if is_by_size else ()), (0, train.batch_size)]
        so_far = 0
        for (rounds, size), (_, next_size) in itertools.pairwise(stages):
            so_far += rounds * (train.batches_per_round or 0)
            if length and train.drop_last:
                epoch, step = divmod(so_far, length // size) if size <= length else (0, 0)
                so_far = epoch * (length // next_size) + step * size // next_size
            else:
                so_far = so_far * min(size, length or size) // min(next_size, length or next_size)
        return so_far + max(0, round_number - 1 - sum(rounds for rounds, _ in stages)) * count

    def _passed(self, in_earlier_rounds: int) -> int:
        """The batches to pass over. A loader or a stream that is new has no earlier passes to be played through."""
        if not self._is_made_anew:
            return in_earlier_rounds
        length = self._source.pass_length
        return in_earlier_rounds % self._per_pass(length) if length else 0

    def _stretches(self, so_far: int) -> list[_Stretch]:
        """Where the batch lies that comes after `so_far` others in the run."""
        train, length = self._train, self._source.pass_length
        if isinstance(self._source, _BatchedSource):
            return [self._source.stretch(so_far)]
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
        if isinstance(self._source, _BatchedSource):
            return len(self._source.sizes)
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
            "drop_last leaves it nothing to train on. Lower train.batch_size, or turn drop_last off."
        )


def held_out_rows(dataset: Any, train: TrainSettings, owner: str = "data.test") -> list[Any]:
    """The rows of each held-out batch, by the dataset's length as it is now. None is larger than the job's batches."""
    size = train.batch_size
    if isinstance(dataset, Sampled):
        drawn = dataset.draw(0, derive_seed("test"))
        return [rows[start : start + size] for rows in drawn for start in range(0, len(rows), size)]
    length = len(_as_stream(dataset, owner, train.seed) if is_stream(dataset) else dataset)
    return [range(start, min(start + size, length)) for start in range(0, length, size)]


def test_batches(
    dataset: Any,
    train: TrainSettings,
    classes: list[str] | None,
    collate: Collate | None = None,
    owner: str = "data.test",
    rows: list[Any] | None = None,
    *,
    reader_kind: type[BatchReader] = BatchReader,
) -> Iterator[Batch]:
    """Held-out samples, in order and to the last one. `owner` names them in messages. `rows` were counted earlier."""
    reader = reader_kind(dataset, train, owner, classes, collate)
    source = _as_stream(dataset, owner, train.seed) if is_stream(dataset) else View(samples_of(dataset))
    rows = held_out_rows(source if isinstance(source, Stream) else dataset, train, owner) if rows is None else rows
    for each in rows:
        seed = derive_seed("test", int(each[0]))
        if isinstance(source, Stream):
            samples = _read_stretch(source, _Stretch(0, each.start, len(each)), rows[-1].stop, owner)
            yield reader.collate(samples, each, seed)
        else:
            yield reader.read(source, np.asarray(each), seed)


test_batches.__test__ = False  # type: ignore[attr-defined]  # pytest would collect it wherever it is imported.
