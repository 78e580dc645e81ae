"""One numbering of the classes for all clients, even where a client has only some of them."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import torch
from torch.utils.data import ConcatDataset, Subset

from splitrt._data.contents import LABEL_KEYS, label_key, replaced
from splitrt._data.stream import Stream
from splitrt._errors import InputError
from splitrt._job.names import plain_name
from splitrt._words import did_you_mean


def class_names(dataset: Any) -> list[str] | None:
    """The names that the dataset's labels index, from `classes` as in torchvision, or Hugging Face's ClassLabel."""
    names = getattr(dataset, "classes", None)
    features = getattr(dataset, "features", None)
    if names is None and isinstance(features, Mapping):
        names = getattr(features.get(label_key(features)), "names", None)
    if names is None and isinstance(dataset, Subset | Stream):
        return class_names(dataset.dataset)
    if names is None and isinstance(dataset, ConcatDataset):
        first, *others = map(class_names, dataset.datasets)
        return first if all(other == first for other in others) else None
    if not isinstance(names, list | tuple) or not names or not all(isinstance(name, str) for name in names):
        return None
    numbers = getattr(dataset, "class_to_idx", None)
    if isinstance(numbers, dict) and any(numbers.get(name) != index for index, name in enumerate(names)):
        return None  # It numbers its classes in a way of its own, which must stand.
    return [plain_name(name) for name in names]


def agree(lists: Iterable[list[str]]) -> list[str]:
    """The list that all have, or else their sorted union."""
    distinct = {tuple(names) for names in lists}
    return list(distinct.pop()) if len(distinct) == 1 else sorted({name for names in distinct for name in names})


class Renumbering:
    """From a dataset's own labels to the run's."""

    def __init__(self, own: list[str], classes: list[str], owner: str) -> None:
        numbers = {name: number for number, name in enumerate(classes)}
        for name in own:
            if name not in numbers:
                raise InputError(
                    f"{owner} has the class {name!r}, which is not among the run's classes."
                    f"{did_you_mean(name, classes)} Rename it, or list every class in data.classes."
                )
        self._numbers = torch.tensor([numbers[name] for name in own])
        self._owner = owner

    def __call__(self, row: Any) -> Any:
        """A sample or a batch with the run's labels."""
        key = label_key(row)
        if key is None:
            raise InputError(
                f"{self._owner} lists other classes than the run, and it is unclear which part of a sample is the "
                "label to renumber. Give every client the same `classes` list, or return pairs (input, label), "
                f"or dicts with one of the keys {', '.join(LABEL_KEYS)}."
            )
        labels = row[key]
        if isinstance(labels, int | np.integer | np.ndarray):
            renumbered = self._renumber(torch.as_tensor(labels))
            return replaced(row, {key: renumbered.numpy() if isinstance(labels, np.ndarray) else int(renumbered)})
        return replaced(row, {key: self._renumber(labels)})

    def _renumber(self, targets: Any) -> torch.Tensor:
        if not isinstance(targets, torch.Tensor) or targets.is_floating_point() or targets.dtype == torch.bool:
            raise InputError(
                f"{self._owner} lists other classes than the run, and its targets are not class numbers, so they "
                "cannot be renumbered. Give every client the same `classes` list."
            )
        count = len(self._numbers)
        if (targets >= count).any():
            raise InputError(
                f"{self._owner} has the label {int(targets.max())}, but names only {count} classes. "
                "Each label must be an index into the dataset's `classes`."
            )
        # Negative labels are the loss's business: -100 means "ignore".
        return torch.where(targets < 0, targets.long(), self._numbers[targets.long().clamp(min=0)])
