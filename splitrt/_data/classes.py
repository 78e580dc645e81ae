"""One numbering of the classes for all clients, even where a client has only some of them."""

import re
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
import torch

from splitrt._data.contents import LABEL_KEYS, label_key
from splitrt._data.naming import Labels, labels_of, listed_names
from splitrt._errors import InputError
from splitrt._tree import unflatten
from splitrt._words import did_you_mean


def class_names(dataset: Any) -> list[str] | None:
    """The names that the dataset's labels index. None if it lists none, or has mapped its labels itself."""
    names = listed_names(dataset)
    return names if names and labels_of(dataset, names) is not Labels.MAPPED else None


def agree(lists: Iterable[list[str]]) -> list[str]:
    """The longest list if that keeps everyone's numbers, or else the sorted union."""
    lists = list(lists)
    longest = max(lists, key=len, default=[])
    if all(names == longest[: len(names)] for names in lists):
        return list(longest)
    union = {name for names in lists for name in names}
    # Folders named by numbers are listed as torchvision lists them, with 10 before 2.
    return in_order(union) if all(names == in_order(names) for names in lists) else sorted(union)


def in_order(names: Collection[str]) -> list[str]:
    """Whole numbers go by their value, so that the labels from 0 to 11 keep their numbers."""
    are_numbers = all(re.fullmatch("-?[0-9]+", name) for name in names)
    return sorted(sorted(names), key=int) if are_numbers else sorted(names)


def further_classes(classes: list[str], lists: Iterable[list[str] | None]) -> list[str]:
    """The names that are not among `classes`, in the order in which they get the next numbers."""
    return sorted({name for names in lists for name in names or ()}.difference(classes))


def renumbering(dataset: Any, classes: list[str] | None, owner: str) -> "Renumbering | None":
    """What brings the dataset's labels to the run's `classes`. None if they are to stay as they are."""
    own = listed_names(dataset) if classes else None
    if not own or not classes or own == classes[: len(own)]:
        return None
    labels = labels_of(dataset, own)
    if labels is Labels.UNCLEAR:
        raise InputError(
            f"{owner} lists other classes than the run, and it is unclear whether its labels still index them. If they "
            "do, give the dataset a list `targets` with each sample's label. If not, remove its `classes`."
        )
    return Renumbering(own, classes, owner) if labels is Labels.INDICES else None


class Renumbering:
    """From a dataset's own labels to the run's."""

    def __init__(self, own: list[str], classes: list[str], owner: str) -> None:
        numbers = {name: number for number, name in enumerate(classes)}
        for name in own:
            if name not in numbers:
                raise InputError(
                    f"{owner} has the class {name!r}, which is not among the run's classes."
                    f"{did_you_mean(name, classes)} Rename it, or list every class in data.classes. If its labels "
                    "are the run's numbers already, remove the dataset's `classes`."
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
            return unflatten(row, {key: renumbered.numpy() if isinstance(labels, np.ndarray) else int(renumbered)})
        return unflatten(row, {key: self._renumber(labels)})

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
