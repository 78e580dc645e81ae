"""From samples to a batch with the run's class numbers."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from splitrt._data.classes import renumbering
from splitrt._data.collate import Collate, Collator
from splitrt._data.loader import collate_of, loader_of
from splitrt._data.seeds import seeded
from splitrt._data.view import View
from splitrt._job.settings import TrainSettings


class Batch(NamedTuple):
    """What a DataLoader gives, and the number of samples that went into it."""

    data: Any
    size: int


class BatchReader:
    """Collates one dataset's samples under a seed, and renumbers their labels where its classes are not the run's."""

    def __init__(
        self, dataset: Any, train: TrainSettings, owner: str, classes: list[str] | None, collate: Collate | None
    ) -> None:
        if (loader := loader_of(dataset)) is not None:
            collate = collate_of(loader, collate, owner)
        self._collator = Collator(collate, stack_lists=train.step is None, owner=owner)
        self._owner = owner
        #: The rows whose files were found deleted. Only the readers of `data.reload` go on after that.
        self.gone: set[int] = set()
        self._renumber = renumbering(dataset, classes, owner)

    @property
    def stacked_numbers(self) -> int:
        return self._collator.stacked_numbers

    def takes_whole_batches(self, view: View) -> bool:
        return view.is_arrays and self._collator.is_default

    def read(self, view: View, indices: np.ndarray, seed: int) -> Batch:
        view.require(indices, self._owner)
        if self.takes_whole_batches(view):
            return self._renumbered(view.take(indices), len(indices))
        with seeded(seed):
            return self._collate(*self._fetch(view, view.rows(indices)))

    def fetch(self, view: View, indices: np.ndarray, seed: int) -> Any:
        """The samples as they are before collating."""
        with seeded(seed):
            return self._fetch(view, view.rows(indices))[0]

    def collate(self, samples: Any, numbers: Sequence[int], seed: int) -> Batch:
        with seeded(seed):
            return self._collate(samples, numbers)

    def _fetch(self, view: View, rows: list[int]) -> tuple[Any, list[int]]:
        """The samples, and the rows that they are."""
        return view.fetch(rows, self._owner), rows

    def _collate(self, samples: Any, numbers: Sequence[int]) -> Batch:
        if self._renumber and not self._collator.is_default and isinstance(samples, list):
            # The user's collate may move the labels anywhere, or mix them, so it must get the run's.
            return Batch(self._collator([self._renumber(sample) for sample in samples], numbers), len(numbers))
        return self._renumbered(self._collator(samples, numbers), len(numbers))

    def _renumbered(self, data: Any, size: int) -> Batch:
        return Batch(self._renumber(data) if self._renumber else data, size)
