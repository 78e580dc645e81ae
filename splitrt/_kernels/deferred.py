"""Putting off weight gradients, so that the input gradient can leave first.

    with deferring() as later:
        part.backward(outputs, gradients)
    send(input_gradients)
    later.run()
    optimizer.step()

Only layers that `install_kernels` has prepared put anything off, and only inside `deferring()`.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

import torch
from torch import Tensor

from splitrt._errors import InputError
from splitrt._kernels.kernel import Kernel
from splitrt._patches.computing import backward_fills_all_leaves, has_gradient_hooks
from splitrt._patches.tensors import version_of


@dataclass
class _Owed:
    """What one layer has yet to compute, from any number of backward passes."""

    kernel: Kernel
    weight: Tensor
    bias: Tensor | None
    gradients: list[Tensor] = field(default_factory=list)
    inputs: list[Tensor] = field(default_factory=list)
    versions: list[tuple[Tensor, int]] = field(default_factory=list)

    @property
    def kept_bytes(self) -> int:
        return sum(tensor.nbytes for tensor in (*self.gradients, *self.inputs))

    def check_unchanged(self) -> None:
        if any(version_of(tensor) != version for tensor, version in self.versions):
            raise InputError(
                "The model changed a layer's input or gradient in place before the gradient of that layer's weights "
                "was computed. Change a copy instead, or set plan.pipeline = false."
            )

    def settle(self) -> None:
        self.check_unchanged()
        # One product over all micro-batches reads and writes the weight's gradient only once.
        gradient, inputs = _joined(self.gradients), _joined(self.inputs)
        of_weight, of_bias = self.kernel.weight_gradients(gradient, inputs, self.weight, self.bias is not None)
        _accumulate(self.weight, of_weight)
        if self.bias is not None and of_bias is not None:
            _accumulate(self.bias, of_bias)


class DeferredGradients:
    """The weight gradients that backward passes have put off. It keeps their layers' inputs and gradients alive."""

    def __init__(self) -> None:
        self._owed: dict[object, _Owed] = {}

    def __len__(self) -> int:
        return len(self._owed)

    def put_off(self, kernel: Kernel, gradient: Tensor, inputs: Tensor, weight: Tensor, bias: Tensor | None) -> None:
        key = kernel, id(weight), id(bias), inputs.shape[1:]
        owed = self._owed.setdefault(key, _Owed(kernel, weight, bias))
        owed.gradients.append(gradient)
        owed.inputs.append(inputs.detach())
        owed.versions += [(tensor, version_of(tensor)) for tensor in (gradient, owed.inputs[-1])]

    def run(self) -> None:
        """Add all of them to their parameters' `grad`. Call it before anything reads those, or steps the weights."""
        while self._owed:
            self.run_one()

    @torch.no_grad()
    def run_where_maps_are_large(self) -> None:
        """Leave only layers with more weights than kept values, which cost less in one product with other batches."""
        for key in [key for key, owed in self._owed.items() if owed.kept_bytes >= owed.weight.nbytes]:
            self._owed.pop(key).settle()

    def take_over(self, other: "DeferredGradients", targets: Mapping[Tensor, tuple[Tensor, float]]) -> None:
        """Owe what `other` owes. `targets` has, for each of its parameters, the one that gets it, and a factor."""
        for owed in other._owed.values():
            owed.check_unchanged()
            (weight, factor), bias = targets[owed.weight], None if owed.bias is None else targets[owed.bias][0]
            for gradient, inputs in zip(owed.gradients, owed.inputs, strict=True):
                self.put_off(owed.kernel, gradient * factor, inputs, weight, bias)
        other.forget()

    def forget(self) -> None:
        self._owed.clear()

    @torch.no_grad()
    def run_one(self) -> Tensor:
        """Compute those of the layer that has waited longest, and return its weight."""
        owed = self._owed.pop(next(iter(self._owed)))
        owed.settle()
        return owed.weight


_collecting: ContextVar[DeferredGradients | None] = ContextVar("collecting", default=None)


@contextmanager
def deferring(later: DeferredGradients | None = None) -> Iterator[DeferredGradients]:
    """Backward passes in here leave weight gradients to the result. Pass an earlier result to add to it."""
    later = DeferredGradients() if later is None else later
    token = _collecting.set(later)
    try:
        # A GPU's backward pass would run on a thread of autograd's, which does not see the variable.
        with torch.autograd.set_multithreading_enabled(False):
            yield later
    finally:
        _collecting.reset(token)


def collector_for(*parameters: Tensor | None) -> DeferredGradients | None:
    """Where the backward pass under way may leave the gradients of these, or None if they are due now."""
    later = _collecting.get()
    if later is None or not backward_fills_all_leaves():
        return None
    can_wait = all(each is None or (each.is_leaf and not has_gradient_hooks(each)) for each in parameters)
    return later if can_wait else None


def _joined(pieces: list[Tensor]) -> Tensor:
    return pieces[0] if len(pieces) == 1 else torch.cat(pieces)


def _accumulate(parameter: Tensor, gradient: Tensor) -> None:
    if parameter.grad is not None:
        # Not into the old one: it may be sparse, or share its memory with a gradient that is crossing a cut.
        gradient = gradient.add_(parameter.grad)
    if gradient.stride() != parameter.stride():
        gradient = torch.empty_like(parameter).copy_(gradient)
    parameter.grad = gradient
