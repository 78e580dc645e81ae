"""Stacking samples into a batch, and saying which sample is at fault when they do not stack."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch.utils.data import default_collate

from splitrt._errors import InputError


def collate(samples: list[Any], numbers: Sequence[int], owner: str) -> tuple[Any, Any]:
    """Inputs and targets as tensors, or tuples and dicts of them. `numbers` name the samples in messages."""
    for number, sample in zip(numbers, samples, strict=True):
        if not isinstance(sample, tuple | list) or len(sample) != 2:
            raise InputError(
                f"{owner}, sample {number}: it is {_form(sample)}, not a pair (input, target). "
                "Put several inputs in a tuple or a dict."
            )
    try:
        return _stack([sample[0] for sample in samples]), _stack([sample[1] for sample in samples])
    except (RuntimeError, TypeError, ValueError, KeyError) as error:
        forms = [_form(sample) for sample in samples]
        usual = max(forms, key=forms.count)
        for number, form in zip(numbers, forms, strict=True):
            if form != usual:
                raise InputError(
                    f"{owner}, sample {number}: it is {form}, but sample {numbers[forms.index(usual)]} is {usual}. "
                    "Resize or pad all samples to one shape."
                ) from error
        raise InputError(
            f"{owner}, sample {numbers[0]}: {usual} cannot be made into a batch. Samples may hold only tensors, arrays "
            "and numbers: convert images with ToTensor(), and text or class names to numbers."
        ) from error


def _stack(values: list[Any]) -> Any:
    first = values[0]
    if isinstance(first, Mapping):
        if any(not isinstance(value, Mapping) or value.keys() != first.keys() for value in values):
            raise KeyError("the keys differ")
        return {key: _stack([value[key] for value in values]) for key in first}
    if _is_number_list(first):
        return torch.tensor(values)
    if isinstance(first, tuple | list):
        return tuple(_stack(list(column)) for column in zip(*values, strict=True))
    stacked = default_collate(values)
    if not isinstance(stacked, torch.Tensor):
        raise TypeError(f"{type(first).__name__} is not a number")
    return stacked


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
        return f"({', '.join(map(_form, value))})" if len(value) <= 8 else f"a list of {len(value)}"
    return type(value).__name__
