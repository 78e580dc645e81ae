"""A run of layers with its own copy of their state."""

import random
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from splitrt._errors import InputError
from splitrt._partition.packing import UnpackableError, layout_tensor, layout_text, pack, unpack
from splitrt._partition.slots import Slots, State
from splitrt._partition.steps import Step
from splitrt._types.outline import LayerOutline, Outline


@dataclass
class Copy:
    """What the parts that were made together have in common."""

    tensors: State
    device: torch.device
    #: The batch under way. A late layer that reads the inputs finds them here, so they never pass the helper.
    inputs: Any = None


class Part:
    def __init__(
        self, outline: Outline, steps: Sequence[Step], slots: Slots, copy: Copy, start: int, stop: int
    ) -> None:
        self.start, self.stop = start, stop
        self._layers, self._steps, self._slots, self.copy = outline.layers, steps, slots, copy
        self._names = outline.names(start, stop)
        self._bound = self._names + [name for layer in outline.layers[start:stop] for name in layer.constants]
        self._buffers = [name for name in self._bound if not isinstance(copy.tensors[name], nn.Parameter)]
        self._keeps_inputs = any(step.reads_inputs for step in steps[stop:])
        self._generators = [torch.default_generator]
        if copy.device.type == "cuda":
            torch.cuda.init()
            self._generators.append(torch.cuda.default_generators[copy.device.index or 0])

    @property
    def state(self) -> State:
        """The live parameters and persistent buffers."""
        return {name: self.copy.tensors[name] for name in self._names}

    def trained(self) -> dict[str, nn.Parameter]:
        return {
            name: held for name, held in self.state.items() if isinstance(held, nn.Parameter) and held.requires_grad
        }

    def __call__(self, values: Any, seed: int | None, after_layer: Callable[[list[Any]], None] | None = None) -> Any:
        """Run the layers forward. Without a `seed`, random layers draw from the generators as they stand."""
        copy = self.copy
        if self.start == 0:
            inputs, values = values, []
            copy.inputs = inputs if self._keeps_inputs else None
        else:
            inputs, values = copy.inputs, self._enter(values, self._layers[self.start - 1])
        with self._slots.holding({name: copy.tensors[name] for name in self._bound}):
            for index in range(self.start, self.stop):
                if seed is not None:
                    self._seed(seed, index)
                values = run_step(self._steps[index], values, inputs)
                if after_layer is not None:
                    after_layer(values)
            for name in self._buffers:
                # A module may assign a new tensor to a buffer instead of changing it in place.
                if (held := self._slots[name]) is not copy.tensors[name] and held is not None:
                    copy.tensors[name] = held.detach()
        return values[0] if self.stop == len(self._steps) else self._leave(values, self._layers[self.stop - 1])

    def _seed(self, seed: int, index: int) -> None:
        # The CPU generator keeps only the low 32 bits, so the high ones are folded in.
        mixed = (seed * 0x9E3779B97F4A7C15 + (index + 1) * 0xBF58476D1CE4E5B9) % 2**64
        mixed = (mixed ^ mixed >> 32) % 2**32
        for generator in self._generators:
            generator.manual_seed(mixed)
        if self._layers[index].python_random:
            random.seed(mixed)
            np.random.seed(mixed)

    def _enter(self, received: Sequence[Tensor], before: LayerOutline) -> list[Any]:
        # Autograd forbids overwriting a leaf, as an in-place ReLU after the cut would.
        values = [tensor.clone() for tensor in received] if before.overwritten else list(received)
        if self.copy.device.type == "cpu" and all(spec.dtype != "bfloat16" for spec in before.output):
            # From a GPU under mixed precision. Autograd narrows their gradients again.
            values = [tensor.float() if tensor.dtype == torch.bfloat16 else tensor for tensor in values]
        if before.layout is None:
            return values
        return unpack(values[:-1], layout_text(values[-1]), self.copy.device)

    def _leave(self, values: list[Any], last: LayerOutline) -> tuple[Tensor, ...]:
        try:
            return leaving_tensors(values, last)
        except UnpackableError as error:
            raise InputError(
                f"Layer {last.name} returned another kind of value than when the model was cut: {error}. "
                "Make it return the same kinds for every batch, or cut elsewhere with plan.cuts."
            ) from error


def leaving_tensors(values: list[Any], layer: LayerOutline) -> tuple[Tensor, ...]:
    if layer.layout is not None:
        found, layout = pack(values)
        return (*found, layout_tensor(layout))
    for value in values:
        if not isinstance(value, Tensor):
            raise UnpackableError(f"a {type(value).__name__} in place of a tensor")
    return tuple(values)


def is_batch_of_one(error: Exception) -> bool:
    """Whether this is BatchNorm's refusal to train on a single sample."""
    return "more than 1 value per channel" in str(error)


def run_step(step: Step, values: list[Any], inputs: Any) -> list[Any]:
    try:
        return step.run(values, inputs)
    except ValueError as error:
        if not is_batch_of_one(error):
            raise
        raise InputError(
            f"A batch of one sample reached BatchNorm in layer {step.name}, which cannot train on one value per "
            "channel. Choose a train.batch_size that leaves no last batch of one, add or remove a sample, "
            "or use GroupNorm."
        ) from error


def backward(outputs: Sequence[Tensor], gradients: Sequence[Tensor | None]) -> None:
    """Carry the gradients that came back across a cut through the part that made `outputs`."""
    pairs = [pair for pair in zip(outputs, gradients, strict=True) if pair[0].requires_grad and pair[1] is not None]
    if pairs:
        _Inject.apply([gradient for _, gradient in pairs], *(output for output, _ in pairs)).backward()


class _Inject(torch.autograd.Function):
    """Hands given gradients to autograd. Passing them to Tensor.backward would import sympy, which takes 30 MB."""

    @staticmethod
    def forward(context: Any, gradients: list[Tensor], *outputs: Tensor) -> Tensor:
        context.gradients = gradients
        return outputs[0].new_zeros((), dtype=torch.float32)

    @staticmethod
    def backward(context: Any, *_: Tensor) -> tuple[Tensor | None, ...]:
        return None, *context.gradients
