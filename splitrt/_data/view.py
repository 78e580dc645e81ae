"""Seeing through Subsets, and taking many samples at once from datasets that are arrays."""

from typing import Any

import numpy as np
import torch
from torch.utils.data import Subset, TensorDataset

from splitrt._data.arrays import ArrayDataset


def _behaves_as(dataset: Any, kind: Any) -> bool:
    """A subclass with its own __getitem__ may transform the samples, so no shortcut may go round it."""
    return getattr(type(dataset), "__getitem__", None) is kind.__getitem__


class View:
    """A dataset as the rows that it takes from the dataset beneath all its Subsets."""

    def __init__(self, dataset: Any) -> None:
        self.rows = np.arange(len(dataset))
        while _behaves_as(dataset, Subset):
            self.rows = np.asarray(dataset.indices, dtype=np.int64)[self.rows]
            dataset = dataset.dataset
            self.rows[self.rows < 0] += len(dataset)
        self.base = dataset

    def take(self, indices: np.ndarray) -> tuple[torch.Tensor, torch.Tensor] | None:
        """These samples as one batch, or None if they must be read one at a time."""
        if _behaves_as(self.base, ArrayDataset):
            return self.base.take(self.rows[indices])
        if self._is_tensor_pair():
            rows = torch.from_numpy(self.rows[indices])
            inputs, targets = (tensor.index_select(0, rows.to(tensor.device)) for tensor in self.base.tensors)
            return inputs, targets
        return None

    def targets(self) -> list[Any]:
        """Every sample's target, without reading the inputs where the dataset lists them."""
        listed: Any = self.base.tensors[1] if self._is_tensor_pair() else getattr(self.base, "targets", None)
        if not hasattr(listed, "__len__") or len(listed) != len(self.base):
            return [self.base[row][1] for row in self.rows.tolist()]
        listed = listed.tolist() if hasattr(listed, "tolist") else listed
        return [listed[row] for row in self.rows.tolist()]

    def _is_tensor_pair(self) -> bool:
        return _behaves_as(self.base, TensorDataset) and len(self.base.tensors) == 2
