"""Finding the rows of a dataset that hold one and the same sample."""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch.utils.data import ConcatDataset

from splitrt._data.contents import fingerprint, leaves, without_label
from splitrt._data.formats.folder import ImageFolder
from splitrt._data.seeds import without_chance
from splitrt._data.view import View, behaves_as, spread
from splitrt._errors import InputError

_AT_ONCE = 256
_READ_TWICE = 64
#: Whether a dataset is a table of categories is judged by so many rows, if they have no more columns than this.
_TABLE_ROWS = _TABLE_COLUMNS = 512
#: Rows are taken to be equal by chance if independent columns would give this many equal pairs.
_CHANCE_PAIRS = 0.01
#: A class was repeated on purpose if it has so many different rows, and their numbers of copies share a factor.
_EVENLY_REPEATED = 8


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
        is_apart = np.isin(same_input, same_input[labels != labels[same_input]])
        same_pair = _firsts(list(zip(same_input.tolist(), self.labels, strict=True)))
        if _is_repeated_evenly(same_pair[np.unique(same_row)], labels):
            is_apart[:] = False
        elif (same_input != same_row).any() and _is_table(dataset, np.unique(same_input)):
            is_apart[:] = True
        #: For each row, the first that holds the same sample in any way.
        self.first_copy = np.where(is_apart, same_row, same_pair)

    def _places(self, dataset: Any) -> list[tuple[int, int]]:
        """For each row, the id of the dataset that it comes from, and its row there."""
        view = View(dataset)
        base, rows = view.base, view.rows(np.arange(len(dataset)))
        if behaves_as(base, ConcatDataset):
            places = [place for part in base.datasets for place in self._places(part)]
            return [places[row] for row in rows]
        if id(base) not in self._read:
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
        with without_chance(dataset) as read:  # Two copies then get the same augmentation.
            if any(fingerprint(read(row)) != fingerprint(read(row)) for row in spread(len(dataset), _READ_TWICE)):
                raise InputError(
                    "a sample differs each time it is read, even with all generators seeded, so privacy.label_epsilon "
                    "cannot find its copies, which would each spend ε again. Take the dataset's random numbers from "
                    "torch or NumPy, or augment in data.collate."
                )
            yield from map(read, range(len(dataset)))


def _is_repeated_evenly(firsts: np.ndarray, labels: np.ndarray) -> bool:
    """Whether all rows of some class come twice, or all thrice, or the like."""
    distinct, copies = np.unique(firsts, return_counts=True)
    by_class = (copies[labels[distinct] == label] for label in np.unique(labels))
    return any(len(each) >= _EVENLY_REPEATED and np.gcd.reduce(each) > 1 for each in by_class)


def _is_table(dataset: Any, distinct: np.ndarray) -> bool:
    """Whether the inputs are so few categories that different samples have equal ones."""
    rows = []
    with without_chance(dataset) as read:
        for row in distinct[spread(len(distinct), _TABLE_ROWS)].tolist():
            parts = leaves(without_label(read(row)))
            flat = [part.to_dense().flatten() if isinstance(part, torch.Tensor) else np.ravel(part) for part in parts]
            if sum(map(len, flat)) > _TABLE_COLUMNS:
                return False
            rows.append([repr(value) for part in flat for value in part.tolist()])
    columns = [Counter(column).values() for column in zip(*rows, strict=False)]
    if any(len(counts) > max(2, len(rows) / 2) for counts in columns):  # A measurement or an id tells samples apart.
        return False
    chance = math.prod(sum((count / len(rows)) ** 2 for count in counts) for counts in columns)
    return chance * len(dataset) ** 2 / 2 > _CHANCE_PAIRS


def _firsts(values: list[Any]) -> np.ndarray:
    """For each value, the place of the first that equals it."""
    seen: dict[Any, int] = {}
    return np.array([seen.setdefault(value, place) for place, value in enumerate(values)], dtype=np.int64)
