"""A run of layers with its own copy of their state."""

import random
import weakref
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from splitrt._errors import InputError
from splitrt._model.building.tensor_slots import Attributes, Slots, State
from splitrt._model.finders.pending import Pending, resolved
from splitrt._model.layer import BatchInFlight, Layer, SkippedBatchError
from splitrt._model.parts.packing import UnpackableError, layout_tensor, layout_text, pack, unpack
from splitrt._model.parts.random_draws import Draws
from splitrt._patches.modes import autocast_dtype
from splitrt._patches.placement import OnDevice
from splitrt._patches.tensors import parameter_like
from splitrt._types.outline import LayerOutline, Outline

#: Odd multipliers that spread a batch's seed and a layer's number over 64 bits, as in SplitMix64.
_SEED_MIXER, _LAYER_MIXER = 0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9


class SharedState:
    """What the parts that were made together have in common: their tensors, and the batch under way."""

    def __init__(self, device: torch.device, draws: Draws | None = None, flight: BatchInFlight | None = None) -> None:
        self.device, self.draws = device, draws or Draws()
        self.tensors: State = {}
        self.attributes: Attributes = {}
        self.flight = flight or BatchInFlight(device)
        if flight is None:
            # A suspended step is never collected by itself, and would keep its activations for ever.
            weakref.finalize(self, self.flight.end).atexit = False

    @cached_property
    def assignable(self) -> list[str]:
        """A module may assign a new tensor to these, instead of changing them in place."""
        return [name for name, tensor in self.tensors.items() if not tensor.requires_grad]


class Part:
    """`layers[start:stop]`. The part with the first layer takes a batch, and that with the last gives an `Outcome`."""

    def __init__(
        self, outline: Outline, layers: Sequence[Layer], slots: Slots, copy: SharedState, start: int, stop: int
    ) -> None:
        self.start, self.stop = start, stop
        self._outline, self._layers, self._slots, self._copy = outline, layers, slots, copy
        self._names = outline.names(start, stop)
        self._assignable = copy.assignable
        self._generators = [torch.default_generator]
        if copy.device.type == "cuda":
            torch.cuda.init()
            self._generators.append(torch.cuda.default_generators[copy.device.index or 0])

    @property
    def layers(self) -> Sequence[LayerOutline]:
        """Those of the whole model."""
        return self._outline.layers

    def section(self, start: int, stop: int) -> "Part":
        """Some of this part's layers, with the very same tensors."""
        return Part(self._outline, self._layers, self._slots, self._copy, start, stop)

    def with_own_flight(self) -> "Part":
        """This part with the very same tensors, for a further batch that is under way at the same time."""
        copy = SharedState(self._copy.device, self._copy.draws)
        copy.tensors, copy.attributes = self._copy.tensors, self._copy.attributes
        return Part(self._outline, self._layers, self._slots, copy, self.start, self.stop)

    def snapshot(self) -> "Part":
        """This part with a copy of all that can change, so that its backward pass can follow later batches."""
        return self._twin(self.start, self.stop, self._copy.attributes, lambda held: held.detach().clone())

    def throwaway_first_layer(self) -> "Part":
        """It begins this part's next batch, and what it does to buffers and attributes is lost.

        Trained weights are too large to copy. They get a version count of their own, so that constraining one in
        place does not spoil the backward pass of another batch.
        """
        attributes = dict(self._copy.attributes)
        return self._twin(0, 1, attributes, lambda held: held.data if held.requires_grad else held.detach().clone())

    def _twin(self, start: int, stop: int, attributes: Attributes, values_of: Callable[[Tensor], Tensor]) -> "Part":
        """Any layers, for the batch that this part has under way, with other tensors in place of all but the frozen."""
        copy = SharedState(self._copy.device, self._copy.draws, self._copy.flight)
        copy.tensors, copy.attributes = dict(self._copy.tensors), attributes
        names = {name for layer in self.layers[start:stop] for name in (*layer.state, *layer.constants)}
        for name in names.difference(self._outline.frozen):
            held = copy.tensors[name]
            copy.tensors[name] = values_of(held)
            if isinstance(held, nn.Parameter):
                copy.tensors[name] = parameter_like(held, copy.tensors[name], requires_grad=held.requires_grad)
        return Part(self._outline, self._layers, self._slots, copy, start, stop)

    def take_changes(self, snapshot: "Part") -> None:
        """While the snapshot ran, a module may have assigned new buffers, or constrained its own weights."""
        for own, copied in zip(self.trained().values(), snapshot.trained().values(), strict=True):
            own.data.copy_(copied.data)
        self._copy.tensors.update({name: snapshot.tensors[name] for name in self._assignable})

    def take_gradients(self, snapshot: "Part") -> None:
        for own, copied in zip(self.trained().values(), snapshot.trained().values(), strict=True):
            if copied.grad is not None:
                own.grad = copied.grad if own.grad is None else own.grad + copied.grad

    @property
    def state(self) -> State:
        """The live parameters and persistent buffers."""
        return {name: self._copy.tensors[name] for name in self._names}

    @property
    def tensors(self) -> State:
        """The state and the constants of this part, and of those that were made with it."""
        return self._copy.tensors

    def trained(self) -> dict[str, nn.Parameter]:
        return {
            name: held for name, held in self.state.items() if isinstance(held, nn.Parameter) and held.requires_grad
        }

    def __call__(self, values: Any, seed: int | None, after_layer: Callable[[list[Any]], None] | None = None) -> Any:
        """Run the layers forward. Without a `seed`, random layers draw from the generators as they stand.

        A first part gives the `Outcome` at once if the step passes the batch over without calling the model.
        """
        flight, outlines = self._copy.flight, self._outline.layers
        if self.start == 0:
            flight.begin(values)
        values = [] if self.start == 0 else self._enter(values, outlines[self.start - 1])
        with self.holding():
            for index in range(self.start, self.stop):
                with self._copy.draws.layer(index, partial(self._seed, seed, index)), self._placement(index):
                    try:
                        values = run_layer(self._layers[index], values, flight)
                    except SkippedBatchError as skipped:
                        flight.end()
                        return skipped.outcome
                if after_layer is not None:
                    after_layer(values)
        if self.stop < len(self._layers):
            return self._leave(values, outlines[self.stop - 1])
        flight.end()
        for name in self._assignable:  # The step may have assigned a result before it was known.
            if isinstance(held := self._copy.tensors[name], Pending):
                self._copy.tensors[name] = resolved(held).detach()
        return values[0]

    def backward(self, outputs: Sequence[Tensor], gradients: Sequence[Tensor | None]) -> None:
        """Carry the gradients that came back across a cut through this part, which made `outputs`."""
        with self.holding():  # Hooks read the model's tensors, and checkpointed code runs again.
            backward(outputs, gradients)

    def backward_from(self, loss: Tensor, *, retain_graph: bool = False) -> None:
        if loss.requires_grad:
            with self.holding():
                loss.backward(retain_graph=retain_graph or self._outline.shares_graph)

    def _seed(self, seed: int | None, index: int) -> None:
        if seed is not None:
            seed_layer(self._generators, seed, index, python_too=self._outline.layers[index].python_random)

    def holding(self) -> AbstractContextManager[None]:
        """Every call puts all of `tensors` into the model. Around the calls of many sections, this does it once."""
        return self._slots.holding(self._copy.tensors, self._assignable, self._copy.attributes)

    def _placement(self, index: int) -> AbstractContextManager[Any]:
        """Modules run as they are where they can. The code around them may make tensors on the CPU."""
        device, is_end = self._copy.device, index in (0, len(self._layers) - 1)
        is_loose_code = is_end or not self._layers[index].modules
        if self._outline.layers[index].names_device or (device.type != "cpu" and is_loose_code):
            return OnDevice(device, hides_meta=True)
        return nullcontext()

    def _enter(self, received: Sequence[Tensor], before: LayerOutline) -> list[Any]:
        device = self._copy.device
        # Autograd forbids overwriting a leaf, as an in-place ReLU after the cut would.
        values = [tensor.clone() for tensor in received] if before.overwritten else list(received)
        if autocast_dtype(device) is None and all(spec.dtype != "bfloat16" for spec in before.output):
            # From a device under mixed precision. Autograd narrows their gradients again.
            values = [tensor.float() if tensor.dtype == torch.bfloat16 else tensor for tensor in values]
        if before.layout is None:
            return values
        return unpack(values[:-1], layout_text(values[-1]), device)

    def _leave(self, values: list[Any], last: LayerOutline) -> tuple[Tensor, ...]:
        try:
            return leaving_tensors(values, last)
        except UnpackableError as error:
            raise InputError(
                f"Layer {last.name} returned another kind of value than when the model was cut: {error}. "
                "Make it return the same kinds for every batch, or cut elsewhere with plan.cuts."
            ) from error


def seed_layer(generators: Sequence[torch.Generator], seed: int, index: int, *, python_too: bool) -> None:
    """Each layer draws from a seed of its own, so that what it draws does not depend on the cuts."""
    mixed = (seed * _SEED_MIXER + (index + 1) * _LAYER_MIXER) % 2**64
    mixed = (mixed ^ mixed >> 32) % 2**32  # The CPU generator keeps only the low 32 bits.
    for generator in generators:
        generator.manual_seed(mixed)
    if python_too:
        random.seed(mixed)
        np.random.seed(mixed)


def leaving_tensors(values: list[Any], layer: LayerOutline) -> tuple[Tensor, ...]:
    if layer.layout is not None:
        found, layout = pack(values)
        return (*found, layout_tensor(layout))
    for value in values:
        if not isinstance(value, Tensor):
            raise UnpackableError(f"a {type(value).__name__} in place of a tensor")
    return tuple(values)


def as_received(sent: Sequence[Tensor]) -> tuple[Tensor, ...]:
    """What the other side of a cut gets: the values, and nothing else of the tensors."""
    return tuple(
        tensor.detach().clone(memory_format=torch.contiguous_format).requires_grad_(tensor.requires_grad)
        for tensor in sent
    )


def is_batch_of_one(error: Exception) -> bool:
    """Whether this is BatchNorm's refusal to train on a single sample."""
    return "more than 1 value per channel" in str(error)


def run_layer(layer: Layer, values: list[Any], flight: BatchInFlight) -> list[Any]:
    try:
        return layer.run(values, flight)
    except ValueError as error:
        if not is_batch_of_one(error):
            raise
        raise InputError(
            f"A batch of one sample reached BatchNorm in layer {layer.name}, which cannot train on one value per "
            "channel. Set train.drop_last = true, choose a train.batch_size that leaves no last batch of one, "
            "or use GroupNorm."
        ) from error


def backward(outputs: Sequence[Tensor], gradients: Sequence[Tensor | None]) -> None:
    """Hand autograd the gradients of `outputs`, where they have any."""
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
