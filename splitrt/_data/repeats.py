"""Finding the rows of a dataset that hold one and the same sample."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch.utils.data import ConcatDataset

from splitrt._data.contents import fingerprint, without_label
from splitrt._data.formats.folder import ImageFolder
from splitrt._data.seeds import reseed, seeded
from splitrt._data.view import View, behaves_as

_AT_ONCE = 256


class Repeats:
    """Reads each sample once, however many Subsets and ConcatDatasets give it again."""

    def __init__(self, dataset: Any, label_in: Callable[[Any], int]) -> None:
        self._label_in = label_in
        #: For each dataset at the bottom, by id: its samples' labels, and digests of their inputs.
        self._read: dict[int, tuple[list[int], list[bytes]]] = {}
        places = self._places(dataset)
        #: Each row's label.
        self.labels = [self._read[source][0][row] for source, row in places]
        #: For each row, the first that is taken from the same row of the same dataset.
        self.first_use = _firsts(places)
        # Datasets with the same list of labels are taken for the same samples under other transforms.
        twins: dict[tuple[int, ...], int] = {}
        twin = {source: twins.setdefault(tuple(labels), source) for source, (labels, _) in self._read.items()}
        same_row = _firsts([(twin[source], row) for source, row in places])
        same_input = _firsts([self._read[twin[source]][1][row] for source, row in places])
        # Equal inputs with different labels are different samples, as in a table with few columns.
        labels = np.array(self.labels)
        is_mixed = np.isin(same_input, same_input[labels != labels[same_input]])
        #: For each row, the first that holds the same sample in any way.
        self.first_copy = np.where(is_mixed, same_row, same_input)

    def _places(self, dataset: Any) -> list[tuple[int, int]]:
        """For each row, the id of the dataset that it comes from, and its row there."""
        view = View(dataset)
        base, rows = view.base, view.rows(np.arange(len(dataset)))
        if behaves_as(base, ConcatDataset):
            places = [place for part in base.datasets for place in self._places(part)]
            return [places[row] for row in rows]
        if id(base) not in self._read:
            with seeded(0):
                found = [(self._label_in(sample), fingerprint(without_label(sample))) for sample in _samples(base)]
            self._read[id(base)] = [label for label, _ in found], [digest for _, digest in found]
        return [(id(base), row) for row in rows]


def _samples(dataset: Any) -> Iterator[Any]:
    view = View(dataset)
    if behaves_as(dataset, ImageFolder):  # Decoding would take far longer.
        yield from ((file.read_bytes(), label) for file, label in zip(dataset.files, dataset.targets, strict=True))
    elif view.is_arrays:
        for start in range(0, len(dataset), _AT_ONCE):
            *inputs, labels = view.take(np.arange(start, min(start + _AT_ONCE, len(dataset))))
            as_bytes = [each.detach().cpu().reshape(len(each), -1).contiguous().view(torch.uint8) for each in inputs]
            yield from zip(*(each.numpy() for each in as_bytes), labels.tolist(), strict=True)
    else:
        for row in range(len(dataset)):
            reseed(0)  # Two copies then get the same augmentation.
            yield dataset[row]


def _firsts(values: list[Any]) -> np.ndarray:
    """For each value, the place of the first that equals it."""
    seen: dict[Any, int] = {}
    return np.array([seen.setdefault(value, place) for place, value in enumerate(values)], dtype=np.int64)
