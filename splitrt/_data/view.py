"""Seeing through Subsets, and taking many samples at once from datasets that allow it."""

from typing import Any

import numpy as np
import torch
from torch.utils.data import Subset, TensorDataset

from splitrt._data.arrays import ArrayDataset
from splitrt._data.contents import LABEL_KEYS, label_key
from splitrt._errors import InputError
from splitrt._job.code import describe_failure


def behaves_as(dataset: Any, kind: Any) -> bool:
    """A subclass with its own way to get samples may transform them, so no shortcut may go round it."""
    return all(
        getattr(type(dataset), name, None) is getattr(kind, name, None) for name in ("__getitem__", "__getitems__")
    )


def spread(count: int, most: int) -> list[int]:
    """At most that many rows, evenly spaced from the first to the last."""
    return np.linspace(0, count - 1, min(count, most)).astype(int).tolist()


class View:
    """A dataset as the rows that it takes from the dataset beneath all its Subsets."""

    def __init__(self, dataset: Any) -> None:
        self._rows = np.arange(len(dataset))
        while behaves_as(dataset, Subset):
            self._rows = np.asarray(dataset.indices, dtype=np.int64)[self._rows]
            dataset = dataset.dataset
            self._rows[self._rows < 0] += len(dataset)
        self.base, self._first_length = dataset, len(dataset)

    @property
    def length(self) -> int:
        return len(self._rows)

    @property
    def is_arrays(self) -> bool:
        """Whether `take` works, and so all samples have one shape."""
        return behaves_as(self.base, ArrayDataset) or behaves_as(self.base, TensorDataset)

    def rows(self, indices: np.ndarray) -> list[int]:
        """The numbers of these samples in the dataset that the user made."""
        return self._rows[indices].tolist()

    def require(self, indices: np.ndarray, owner: str) -> None:
        """Refuse samples that the dataset has lost since this view was made."""
        length = len(self.base)
        is_gone = indices.max() >= len(self._rows)
        if is_gone or (length < self._first_length and self._rows[indices].max() >= length):
            raise InputError(
                f"{owner}: a sample is asked for beyond the {length:,} that the dataset has now. Remove samples "
                "only between rounds, and let a sampler give only those that there are."
            )

    def take(self, indices: np.ndarray) -> list[torch.Tensor]:
        """These samples of arrays, as the default collate would stack them."""
        if behaves_as(self.base, ArrayDataset):
            return list(self.base.take(self._rows[indices]))
        rows = torch.from_numpy(self._rows[indices])
        return [tensor.index_select(0, rows.to(tensor.device)) for tensor in self.base.tensors]

    def fetch(self, rows: list[int], owner: str) -> Any:
        """What a DataLoader would hand to its collate."""
        fetch_many = getattr(type(self.base), "__getitems__", None)
        # Subset's own would go round the __getitem__ of a subclass.
        if fetch_many is None or fetch_many is Subset.__getitems__:
            return [self._sample(row, owner) for row in rows]
        try:
            return self.base.__getitems__(rows)
        except Exception as error:
            raise InputError(f"{owner}, the batch from sample {rows[0]}: {describe_failure(error)}") from error

    def _sample(self, row: int, owner: str) -> Any:
        try:
            return self.base[row]
        except Exception as error:
            raise InputError(f"{owner}, sample {row}: {describe_failure(error)}") from error

    def targets(self) -> list[Any]:
        """Every sample's target, without reading the inputs where the dataset lists them."""
        listed = self.listed_targets()
        return [_target(self.base[row]) for row in self._rows.tolist()] if listed is None else listed

    def listed_targets(self) -> list[Any] | None:
        listed = self._target_column()
        if not hasattr(listed, "__len__") or len(listed) != len(self.base):
            return None
        listed = listed.tolist() if hasattr(listed, "tolist") else listed
        return [listed[row] for row in self._rows.tolist()]

    def _target_column(self) -> Any:
        base = self.base
        if behaves_as(base, TensorDataset) and len(base.tensors) == 2:
            return base.tensors[1]
        if hasattr(base, "column_names") and hasattr(base, "with_format"):  # A Hugging Face Dataset.
            key = label_key(dict.fromkeys(base.column_names))
            return None if key is None else base.with_format(None)[key][:]
        return getattr(base, "targets", None)


def _target(sample: Any) -> Any:
    key = label_key(sample)
    if key is None:
        raise InputError(
            'data.partition = "dirichlet" cannot tell which part of a sample is its class. Give the dataset a list '
            f"`targets`, or return pairs (input, label), or dicts with one of the keys {', '.join(LABEL_KEYS)}."
        )
    return sample[key]
