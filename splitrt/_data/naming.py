"""The class names that a dataset lists, and whether its labels still index them."""

import contextlib
import enum
import os
from collections import defaultdict
from collections.abc import Iterable, Mapping, Set
from typing import Any

import numpy as np
from torch.utils.data import ConcatDataset, Subset

from splitrt._data.contents import label_key, label_of, plain_label
from splitrt._data.loader import Sampled
from splitrt._data.seeds import seeded
from splitrt._data.stream import Stream, is_stream
from splitrt._data.view import View, behaves_as, spread
from splitrt._job.names import plain_name

#: Where datasets keep their names, by common convention: in the order of their numbers, or in a dict with them.
_ATTRIBUTES = ("classes", "class_to_idx", "classes_", "class_names", "idx_to_class", "label2id", "id2label")
#: About so many samples are read to compare their labels with the listed ones.
_COMPARED = 32
_LIBRARIES = ("torch", "torchvision", "splitrt", "datasets")


class Labels(enum.Enum):
    """What a dataset's labels are to the names that it lists."""

    INDICES = enum.auto()
    #: A target_transform or a wrapper has given them other numbers, which must stand.
    MAPPED = enum.auto()
    UNCLEAR = enum.auto()


def listed_names(dataset: Any) -> list[str] | None:
    """The class names in the order of their numbers, as in torchvision's `classes` or Hugging Face's ClassLabel."""
    lists = (_in_order(getattr(dataset, attribute, None)) for attribute in _ATTRIBUTES)
    names = next(filter(None, lists), None)
    features = getattr(dataset, "features", None)
    if names is None and isinstance(features, Mapping):
        names = _in_order(getattr(features.get(label_key(features)), "names", None))
    if names is None and isinstance(dataset, Subset | Stream | Sampled):
        return listed_names(dataset.dataset)
    if names is None and isinstance(dataset, ConcatDataset):
        first, *others = map(listed_names, dataset.datasets)
        return first if all(other == first for other in others) else None
    numbers = getattr(dataset, "class_to_idx", None)
    if names and isinstance(numbers, Mapping) and (_in_order(numbers) or [])[: len(names)] != names:
        return None  # It numbers its classes in a way of its own, which must stand.
    return names and [plain_name(name) for name in names]


def _in_order(names: Any) -> list[str] | None:
    if isinstance(names, Mapping):
        pairs = [*names.items(), *(pair[::-1] for pair in names.items())]
        by_number = {number: name for number, name in pairs if isinstance(number, int | np.integer)}
        names = [by_number.get(number) for number in range(len(names))]
    is_unordered = isinstance(names, Set) and not isinstance(names, type({}.keys()))
    if is_unordered or isinstance(names, str | bytes) or not hasattr(names, "__len__") or not np.iterable(names):
        return None
    words = []
    for name in names:
        if not isinstance(name, str | bytes):
            return None
        words.append(name.decode(errors="backslashreplace") if isinstance(name, bytes) else str(name))
    return words or None


def labels_of(dataset: Any, names: list[str]) -> Labels:
    """`names` are those that it lists. What is wrong with a sample is reported where it is trained on."""
    with contextlib.suppress(Exception), seeded(0):
        return _judge(dataset, names)
    return Labels.INDICES


def _judge(dataset: Any, names: list[str]) -> Labels:
    if isinstance(dataset, Stream | Sampled) or behaves_as(dataset, Subset):
        if listed_names(dataset.dataset) == names:
            return _judge(dataset.dataset, names)
    elif behaves_as(dataset, ConcatDataset) and all(listed_names(each) == names for each in dataset.datasets):
        found = {_judge(each, names) for each in dataset.datasets}
        return found.pop() if len(found) == 1 else Labels.UNCLEAR
    if _maps_numbers(getattr(dataset, "target_transform", None), len(names)) or _was_relabelled(dataset, names):
        return Labels.MAPPED
    held = [each for each in getattr(dataset, "__dict__", {}).values() if _is_dataset(each)]
    is_own_code = is_stream(dataset) or type(dataset).__getitem__.__module__.partition(".")[0] not in _LIBRARIES
    inner = next((each for each in held if is_own_code and listed_names(each) == names), None)
    if inner is not None and (within := _judge(inner, names)) is not Labels.INDICES:
        return within
    if is_stream(dataset):
        return Labels.INDICES
    if inner is not None and hasattr(dataset, "indices"):
        inner = Subset(inner, dataset.indices)
    listed = View(dataset).listed_targets()
    if inner is not None and len(inner) == len(dataset):
        found_by_inner = _compare(dataset, _some_labels(inner, View(inner).listed_targets()), names)
        if found_by_inner is not Labels.UNCLEAR or listed is None:
            return found_by_inner
    if listed is not None and _are_beyond(map(plain_label, listed), names):
        return Labels.MAPPED
    if not is_own_code:
        return Labels.INDICES
    if listed is not None:
        return _compare(dataset, _some_labels(dataset, listed), names)
    if _are_beyond(_some_labels(dataset, None).values(), names):
        return Labels.MAPPED
    return Labels.INDICES if inner is None else Labels.UNCLEAR


def _maps_numbers(transform: Any, count: int) -> bool:
    """Whether a target_transform renumbers labels. A lookup table counts even if it changes none of this dataset's."""
    try:
        if transform is None or not isinstance(plain_label(transform(0)), int | float):
            return False
    except Exception:  # It takes something else than numbers.
        return False
    try:
        return any(plain_label(transform(number)) != number for number in range(count + 2))
    except Exception:
        return True


def _was_relabelled(dataset: Any, names: list[str]) -> bool:
    """Whether one of torchvision's folders has had its list of files and labels rewritten."""
    if not any(kind.__name__ == "DatasetFolder" for kind in type(dataset).__mro__):
        return False
    root, folders = str(dataset.root), dict(enumerate(dataset.classes))
    paths = ((str(file).removeprefix(root).lstrip(os.sep), label) for file, label in dataset.samples)
    pairs = {(path.partition(os.sep)[0], label) for path, label in paths}
    return any(plain_name(folder) in names and folders.get(label) != folder for folder, label in pairs)


def _is_dataset(value: Any) -> bool:
    return hasattr(type(value), "__getitem__") and not isinstance(value, str | list | tuple | Mapping | np.ndarray)


def _some_labels(dataset: Any, listed: list[Any] | None) -> dict[int, Any]:
    """By row. Where they are listed, there are several of each class, as far as their number allows."""
    if listed is None:
        return {row: label_of(dataset[row]) for row in spread(len(dataset), _COMPARED)}
    by_class = defaultdict(list)
    for row, label in enumerate(map(plain_label, listed)):
        if isinstance(label, int):
            by_class[label].append(row)
    each = max(2, _COMPARED // max(len(by_class), 1))
    classes = sorted(by_class)[:: -(-len(by_class) // _COMPARED) or 1]
    return {row: label for label in classes for row in by_class[label][:: -(-len(by_class[label]) // each)]}


def _compare(dataset: Any, indices: dict[int, Any], names: list[str]) -> Labels:
    """`indices` are the labels that some rows have if nothing has mapped them."""
    pairs = [(index, label_of(dataset[row])) for row, index in indices.items()]
    numbers = {pair for pair in pairs if all(isinstance(each, int) and each >= 0 for each in pair)}
    if all(index == label for index, label in numbers):
        return Labels.INDICES
    is_function = len(dict(numbers)) == len(numbers)
    return Labels.MAPPED if is_function or _are_beyond((label for _, label in numbers), names) else Labels.UNCLEAR


def _are_beyond(labels: Iterable[Any], names: list[str]) -> bool:
    return any(isinstance(label, int) and label >= len(names) for label in labels)
