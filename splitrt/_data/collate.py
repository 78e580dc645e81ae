"""Making samples into a batch as a DataLoader does, and saying which sample is at fault when they do not stack."""

from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch.utils.data import default_collate

from splitrt._errors import InputError
from splitrt._job.code import describe_failure
from splitrt._tree import flatten, unflatten

Collate = Callable[[Any], Any]
_LONGEST_SHOWN = 8


class Collator:
    """The job's `data.collate`, or else torch's default.

    With `stack_lists` and no collate, a Python list of numbers becomes one tensor, where torch would give a tensor per
    position.
    """

    def __init__(self, own: Collate | None, stack_lists: bool, owner: str) -> None:
        self.is_default = own in (None, default_collate)
        #: The most numbers of one sample's list that were made into a tensor so far.
        self.stacked_numbers = 0
        self._own = None if self.is_default else own
        self._stack_lists = stack_lists and own is None
        self._owner = owner

    def __call__(self, samples: Any, numbers: Sequence[int]) -> Any:
        """`numbers` name the samples in messages."""
        if self._own is not None:
            try:
                return self._own(samples)
            except Exception as error:
                raise InputError(
                    f"{self._owner}: data.collate fails on the batch that starts with sample {numbers[0]}: "
                    f"{describe_failure(error).rstrip('.')}. It gets a list of samples, as a DataLoader's collate_fn."
                ) from error
        try:
            stack = self._stack_lists and isinstance(samples, list)
            return default_collate(_map_lists(samples, self._stack) if stack else samples)
        except (RuntimeError, TypeError, ValueError, LookupError) as error:
            raise InputError(f"{self._owner}, {_why_not(samples, numbers)}") from error

    def _stack(self, lists: list[Any]) -> list[Any]:
        stacked = torch.tensor(lists)  # All at once, so that one float among integers decides the type for the batch.
        self.stacked_numbers = max(self.stacked_numbers, stacked[0].numel())
        return list(stacked)


def collate_blank_lists(samples: list[Any]) -> Any:
    """A DataLoader's batch, with zeros and ones in place of the numbers in lists.

    Each position becomes a tensor of its own, so a description of the true numbers would give them away.
    """

    def blank(value: Any, row: int) -> Any:
        return [blank(item, row) for item in value] if isinstance(value, list) else type(value)(row % 2)

    return default_collate(_map_lists(samples, lambda lists: [blank(each, row) for row, each in enumerate(lists)]))


def _map_lists(values: list[Any], change: Callable[[list[Any]], list[Any]], *, are_samples: bool = True) -> list[Any]:
    """The samples with their lists of numbers replaced. `change` gets all samples' lists for one field at a time."""
    first = values[0]
    if _is_number_list(first) and not (are_samples and len(first) == 2):  # Such a sample is a pair.
        return change(values)
    if not isinstance(first, Mapping | tuple | list):  # A DataLoader opens nothing else.
        return values
    changed = {}
    for key in flatten(first) or ():
        column = [value[key] for value in values]
        converted = _map_lists(column, change, are_samples=False)
        if converted is not column:
            changed[key] = converted
    if not changed:
        return values
    return [unflatten(each, {key: column[row] for key, column in changed.items()}) for row, each in enumerate(values)]


def _why_not(samples: Any, numbers: Sequence[int]) -> str:
    if not isinstance(samples, list) or len(samples) != len(numbers):
        return f"sample {numbers[0]}: __getitems__ gave {_form(samples)}, not a list of samples. Set data.collate."
    forms = [_form(sample) for sample in samples]
    usual = max(forms, key=forms.count)
    for number, form in zip(numbers, forms, strict=True):
        if form != usual:
            return (
                f"sample {number}: it is {form}, but sample {numbers[forms.index(usual)]} is {usual}. "
                "Set data.collate to a function that pads a list of samples into a batch, or give all one shape."
            )
    return (
        f"sample {numbers[0]}: {usual} cannot be made into a batch. A DataLoader stacks only tensors, arrays, numbers "
        "and text of one shape: convert images with ToTensor(), or set data.collate to a function that makes the batch."
    )


def _is_number_list(value: Any) -> bool:
    """As a tokenizer gives. A tuple of numbers is several inputs instead."""
    return (
        isinstance(value, list)
        and bool(value)
        and all(isinstance(item, Real) or _is_number_list(item) for item in value)
    )


def _form(value: Any) -> str:
    if isinstance(value, torch.Tensor | np.ndarray):
        return f"{str(value.dtype).removeprefix('torch.')}{list(value.shape)}"
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key}: {_form(item)}" for key, item in value.items()) + "}"
    if isinstance(value, tuple | list):
        return f"({', '.join(map(_form, value))})" if len(value) <= _LONGEST_SHOWN else f"a list of {len(value)}"
    return type(value).__name__
