"""Dividing the tensors on a cut by sample, and joining them again. Autograd carries gradients through both."""

from collections.abc import Sequence

import torch
from torch import Tensor

from splitrt._errors import InputError
from splitrt._types.outline import LayerOutline

Tensors = Sequence[Tensor]


def sample_axis(shape: Sequence[int], other_shape: Sequence[int], samples: tuple[int, int]) -> int | None:
    """From a tensor's shapes in two batches of so many `samples`. None if it has none, and ValueError if in doubt."""
    found = [axis for axis, lengths in enumerate(zip(shape, other_shape, strict=True)) if lengths == samples]
    if len(found) > 1:
        raise ValueError("several axes are as long as the batch")
    return found[0] if found else None


def count_samples(tensors: Tensors, layer: LayerOutline) -> int | None:
    """How many samples are in what left `layer`. None if it is not of the form that was found to be divisible."""
    axes = layer.sample_axes
    if axes is None or len(tensors) != len(axes):
        return None
    if any(tensor.ndim != len(spec.shape) for tensor, spec in zip(tensors, layer.output, strict=False)):
        return None
    sizes = {tensor.shape[axis] for tensor, axis in zip(tensors, axes, strict=True) if axis is not None}
    return sizes.pop() if len(sizes) == 1 else None


def divide(tensors: Tensors, layer: LayerOutline, most: int) -> list[Tensors]:
    """Up to `most` micro-batches of nearly equal size. A tensor that all samples share goes into each."""
    samples = count_samples(tensors, layer) if most > 1 else None
    if samples is None or samples < 2:
        return [tensors]
    assert layer.sample_axes
    count = min(most, samples)
    sizes = [(samples + number) // count for number in range(count)]
    columns = [
        [tensor] * count if axis is None else tensor.split_with_sizes(sizes, axis)
        for tensor, axis in zip(tensors, layer.sample_axes, strict=True)
    ]
    return list(zip(*columns, strict=True))


def join(micro_batches: Sequence[Tensors], layer: LayerOutline) -> Tensors:
    """The whole batch's tensors. The first copy of a shared one stands for all, and gets all its gradient."""
    if len(micro_batches) == 1:
        return micro_batches[0]
    if all(count_samples(micro_batch, layer) for micro_batch in micro_batches):
        assert layer.sample_axes
        columns = list(zip(zip(*micro_batches, strict=True), layer.sample_axes, strict=True))
        if all(_fit_together(column, axis) for column, axis in columns):
            return [column[0] if axis is None else torch.cat(column, axis) for column, axis in columns]
    raise InputError(
        f"The micro-batches that left layer {layer.name} do not fit together, though they did when the model was cut. "
        "Set plan.pipeline = false."
    )


def detached(tensors: Tensors) -> Tensors:
    """The same memory as leaves of a new graph, which collect the gradients."""
    return [tensor.detach().requires_grad_(tensor.requires_grad) for tensor in tensors]


def _fit_together(column: Tensors, axis: int | None) -> bool:
    first = column[0]
    if axis is not None:
        return len({(*each.shape[:axis], *each.shape[axis + 1 :]) for each in column}) == 1
    return all(
        each.shape == first.shape and bool(((each == first) | (each.isnan() & first.isnan())).all())
        for each in column[1:]
    )
