"""A client's batches. Any one can be asked for at any time, so that a redone round sees the same data."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from splitrt._data.classes import Renumbering, class_names
from splitrt._data.collate import collate
from splitrt._data.partition import generator
from splitrt._data.seeds import derive_seed, seeded
from splitrt._data.view import View
from splitrt._errors import InputError
from splitrt._job.code import describe_failure
from splitrt._job.settings import TrainSettings


class Batch(NamedTuple):
    inputs: Any
    targets: Any
    size: int


class _Reader:
    """From sample numbers to a batch with the run's class numbers."""

    def __init__(self, dataset: Any, owner: str, classes: list[str] | None) -> None:
        self._view = View(dataset)
        self._owner = owner
        own = class_names(dataset)
        self._renumber = Renumbering(own, classes, owner) if own and classes and own != classes else None

    def read(self, indices: np.ndarray, seed: int) -> Batch:
        pair = self._view.take(indices)
        if pair is None:
            rows = self._view.rows[indices].tolist()
            with seeded(seed):
                pair = collate([self._sample(row) for row in rows], rows, self._owner)
        inputs, targets = pair
        return Batch(inputs, self._renumber(targets) if self._renumber else targets, len(indices))

    def _sample(self, row: int) -> Any:
        try:
            return self._view.base[row]
        except Exception as error:
            raise InputError(f"{self._owner}, sample {row}: {describe_failure(error)}") from error


class Batches:
    def __init__(self, dataset: Any, train: TrainSettings, client: str, classes: list[str] | None = None) -> None:
        self.samples = len(dataset)
        self._reader = _Reader(dataset, client, classes)
        self._train = train
        self._client = client
        self._per_epoch = -(-self.samples // train.batch_size)
        self._order = functools.lru_cache(maxsize=2)(self._draw_order)

    def sizes(self) -> list[int]:
        """The size of each batch in a round."""
        train = self._train
        if self.samples and train.batches_per_round:
            return [min(train.batch_size, self.samples)] * train.batches_per_round
        starts = range(0, self.samples, train.batch_size)
        return [min(train.batch_size, self.samples - start) for start in starts] * train.local_epochs

    def get(self, round_number: int, index: int) -> Batch:
        """Batch `index` of a round. Rounds count from 1."""
        self._require_samples()
        train = self._train
        count = train.batches_per_round or self._per_epoch * train.local_epochs
        if not 0 <= index < count:
            raise IndexError(f"a round of {self._client} has {count} batches, so no batch {index}")
        so_far = (round_number - 1) * count + index
        if train.batches_per_round:
            # One endless pass, so that short rounds reach all the data in time.
            size = min(train.batch_size, self.samples)
            epoch, start = divmod(so_far * size, self.samples)
            indices = self._order(epoch)[start : start + size]
            if len(indices) < size:
                indices = np.concatenate([indices, self._order(epoch + 1)[: size - len(indices)]])
        else:
            epoch, step = divmod(so_far, self._per_epoch)
            indices = self._order(epoch)[step * train.batch_size : (step + 1) * train.batch_size]
        return self._reader.read(indices, derive_seed(train.seed, self._client, round_number, index))

    def example(self) -> Batch:
        """A full batch, in which samples repeat if there are too few."""
        self._require_samples()
        return self._reader.read(np.arange(self._train.batch_size) % self.samples, derive_seed(self._train.seed))

    def _draw_order(self, epoch: int) -> np.ndarray:
        if not self._train.shuffle:
            return np.arange(self.samples)
        return generator(derive_seed(self._train.seed, self._client, epoch)).permutation(self.samples)

    def _require_samples(self) -> None:
        if not self.samples:
            raise InputError(f"{self._client} has no samples. Check its --data, and its share under data.partition.")


def test_batches(dataset: Any, batch_size: int, classes: list[str] | None) -> Iterator[Batch]:
    """The held-out samples, in order."""
    reader = _Reader(dataset, "data.test", classes)
    for start in range(0, len(dataset), batch_size):
        yield reader.read(np.arange(start, min(start + batch_size, len(dataset))), derive_seed("test", start))


test_batches.__test__ = False  # type: ignore[attr-defined]  # pytest would collect it wherever it is imported.
