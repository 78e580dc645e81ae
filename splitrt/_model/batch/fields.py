"""The fields of a batch: what each is called, what it holds, and whether a helper may get it as it is."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from splitrt._errors import InputError
from splitrt._types.batch import Example, SequenceSpec, Spec, TensorSpec, ValueSpec, children
from splitrt._words import did_you_mean

#: The entries of `privacy.may_cross`.
MayCross = Sequence[str | int]
_Path = tuple[str | int, ...]


class Field(NamedTuple):
    """One tensor or plain value of a batch."""

    #: As `privacy.may_cross` names it.
    name: str | int
    spec: TensorSpec | ValueSpec
    #: It is a mask or a length, or the job has released it.
    may_cross: bool
    #: It is one class for each sample, beside the batch's input.
    is_label: bool


def batch_fields(example: Example, may_cross: MayCross = ()) -> list[Field]:
    """Every tensor and plain value of a batch, depth first."""
    found = list(_leaves(example.batch, (), example.samples))
    tensors = {path: spec for path, _, spec in found if isinstance(spec, TensorSpec)}
    harmless = _masks_and_lengths(example, tensors)
    labels = [path for path, spec in tensors.items() if _is_one_class_each(spec, example.samples)]
    are_all_single = len(tensors) == len(found) and all(
        math.prod(each.shape) == example.samples for each in tensors.values()
    )
    if are_all_single and (len(labels) > 1 or labels == list(tensors)[:1]):  # As in a recommender, whose input is ids.
        labels = labels[1:]
    top = [key for key, _ in children(example.batch)]
    names = {path: _names(path, top) for path, _, _ in found}
    known = sorted({name for each in names.values() for name in each})
    for name in map(str, may_cross):
        if name not in known:
            advice = did_you_mean(name, known) or f" It has {', '.join(dict.fromkeys(str(each[1]) for each in found))}."
            raise InputError(f"privacy.may_cross: a batch has no field {name!r}.{advice}")
    return [
        Field(name, spec, path in harmless or not names[path].isdisjoint(map(str, may_cross)), path in labels)
        for path, name, spec in found
    ]


def as_setting(names: Sequence[str | int]) -> str:
    listed = ", ".join(str(name) if isinstance(name, int) else f'"{name}"' for name in names)
    return f"privacy.may_cross = [{listed}]"


def in_batch(names: Sequence[str | int]) -> str:
    ways = (
        name.replace(".", "][") if re.fullmatch(r"[\d.]+", str(name)) and isinstance(name, str) else repr(name)
        for name in names
    )
    return " and ".join(f"batch[{way}]" for way in ways) or "the batch"


def _leaves(
    spec: Spec, path: _Path, samples: int, name: str | int = 0
) -> Iterator[tuple[_Path, str | int, TensorSpec | ValueSpec]]:
    if isinstance(spec, TensorSpec | ValueSpec):
        yield path, name, spec
    is_by_sample = bool(path) and isinstance(spec, SequenceSpec) and len(spec.items) == samples
    for key, item in children(spec):
        own = key if isinstance(key, str) or not path else name if is_by_sample else ".".join(map(str, (*path, key)))
        yield from _leaves(item, (*path, key), samples, own)


def _names(path: _Path, top: list[str | int]) -> set[str]:
    """What `may_cross` may call a field: its position in the batch, a key on the way to it, or a path like "0.1"."""
    ways = (".".join(map(str, path[:depth])) for depth in range(1, len(path) + 1))
    return {str(top.index(path[0]) if path else 0), *ways, *(key for key in path if isinstance(key, str))}


def _is_one_class_each(spec: TensorSpec, samples: int) -> bool:
    is_whole = "int" in spec.dtype or spec.dtype == "bool"
    return (spec.sums_to_one and len(spec.shape) == 2) or (is_whole and math.prod(spec.shape) == samples)


def _masks_and_lengths(example: Example, tensors: dict[_Path, TensorSpec]) -> set[_Path]:
    """The masks and lengths that come with the input. The last item of a list is taken for the targets."""
    items = len(example.batch.items) if isinstance(example.batch, SequenceSpec) else 0
    inputs = {path: spec for path, spec in tensors.items() if items < 2 or path[0] != items - 1}
    sequences = [spec.shape[:2] for spec in inputs.values() if not spec.marks_padding]
    # Outside the input of a pair, a key `mask` may as well hold the labels of a segmentation.
    found = [
        path for path, spec in inputs.items() if path and _is_mask_or_length(path[-1], spec, sequences, items == 2)
    ]
    return set(found[1:] if len(found) == len(inputs) else found)


def _is_mask_or_length(key: str | int, spec: TensorSpec, sequences: list[tuple[int, ...]], trusts_name: bool) -> bool:
    """An input with a key goes by the key's last word. One without must look like the padding mask of another."""
    if isinstance(key, int):
        return spec.marks_padding and spec.shape in sequences
    word = "".join(re.findall(r"[A-Z]?[a-z]+|[A-Z]+", key)[-1:]).lower()
    if word in ("length", "lengths", "len", "lens"):
        return "int" in spec.dtype and math.prod(spec.shape[1:]) == 1
    return word in ("mask", "masks") and (trusts_name or spec.marks_padding or bool(re.search("att|pad", key)))
