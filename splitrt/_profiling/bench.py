"""Trains a run of layers on made-up values just as a round would, and notes the time as it passes each layer."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import torch
from msgspec.structs import replace
from torch import Tensor

from splitrt._clock import Clock
from splitrt._data.contents import tensor_shapes
from splitrt._errors import InputError
from splitrt._hardware.allocator import release_memory
from splitrt._hardware.device import synchronize
from splitrt._job.code import Code
from splitrt._kernels.deferred import DeferredGradients, deferring
from splitrt._model.batch.describe import spec_of
from splitrt._model.batch.synthesize import make_tensor, synthesize
from splitrt._model.checks.plain_model import copy_of
from splitrt._model.layer import Outcome
from splitrt._model.parts.packing import layout_tensor, layout_text
from splitrt._model.parts.part import as_received
from splitrt._model.parts.skeleton import Skeleton
from splitrt._profiling.cold import cool_down
from splitrt._training.fedavg import is_finite
from splitrt._training.gradient_rules import gradient_rules
from splitrt._training.objective import Objective
from splitrt._training.part_optimizer import PartOptimizer
from splitrt._tree import size_bytes, tensors
from splitrt._types.outline import LayerOutline


@dataclass
class Pass:
    """One batch's times. The lists have an entry per layer."""

    forward_ms: list[float] = field(default_factory=list)
    backward_ms: list[float] = field(default_factory=list)
    #: Of `backward_ms`, what was put off until the input gradient was ready.
    deferred_ms: list[float] = field(default_factory=list)
    update_ms: float = 0.0
    #: What the forward and the backward task took beyond their layers, on average.
    task_ms: float = 0.0

    @property
    def total_ms(self) -> float:
        return sum(self.forward_ms) + sum(self.backward_ms) + self.update_ms + 2 * self.task_ms


def made_up_output(layer: LayerOutline, generator: torch.Generator, device: torch.device) -> list[Tensor]:
    values = [make_tensor(spec, generator, device) for spec in layer.output]
    return values if layer.layout is None else [*values, layout_tensor(layer.layout)]


def _output_for_own_batch(skeleton: Skeleton, start: int) -> LayerOutline:
    """The layer before `start`. A client's own batch may have other shapes than the outline's, which the loss sees."""
    outline, layer = skeleton.outline, skeleton.outline.layers[start - 1]
    if skeleton.stand_in is None or tensor_shapes(skeleton.stand_in) == tensor_shapes(synthesize(outline.example)):
        return layer
    values = skeleton.full_batch()
    first, _ = outline.helper_range()
    for span in pairwise([0, *outline.edges(min(first, start), start)]):  # One at a time, as memory may be short.
        (part,) = skeleton.parts([span], skeleton.made_up_state(outline.names(*span)), "cpu", adopt=True)
        values = as_received(part(values, 0))
    if layer.layout is None:
        return replace(layer, output=list(map(spec_of, values)))
    return replace(layer, output=list(map(spec_of, values[:-1])), layout=layout_text(values[-1]))


class Bench:
    """A run of layers with made-up weights, ready to be timed."""

    def __init__(
        self,
        skeleton: Skeleton,
        objective: Objective,
        device: torch.device,
        clock: Clock,
        start: int,
        stop: int,
        *,
        defers: bool = False,
    ) -> None:
        self._defers = defers
        self._outline, self._objective, self._device, self._clock = skeleton.outline, objective, device, clock
        self._generator = torch.Generator().manual_seed(0)
        # A layer that takes a value by another way than the cut needs those before it to have run, though not timed.
        outline = skeleton.outline
        sources = [first for first, second in outline.side_channels if first < start <= second < stop]
        prelude = [(0, max(sources) + 1)] if sources else []
        state = skeleton.made_up_state(name for span in [*prelude, (start, stop)] for name in outline.names(*span))
        with self._stretch() as now_ms:
            *self._prelude, self._part = skeleton.parts([*prelude, (start, stop)], state, device)
            self._optimizer = objective.optimizer(self._part.trained().values())
            self._stepper = self._make_stepper()
            self.install_ms = now_ms()
        del state
        for group in self._optimizer.param_groups if self._optimizer else ():
            group["lr"] = 1e-9  # Real steps along made-up gradients would drive the values to infinity.
        self._batch = skeleton.full_batch(device)
        self._before = _output_for_own_batch(skeleton, start) if start else None
        frozen = set(skeleton.outline.frozen)
        self._updated = [tensor.detach() for name, tensor in self._part.state.items() if name not in frozen]
        self.weight_bytes = sum(map(size_bytes, self._updated))

        trained = self._part.trained()
        #: By each weight's id, the first of these layers that uses it.
        self._owners = {
            id(trained[name]): index
            for index, layer in reversed(list(enumerate(outline.layers[start:stop])))
            for name in layer.state
            if name in trained
        }

    def _make_stepper(self) -> PartOptimizer:
        """A user's own rule is left out: it may count its calls, or refuse made-up gradients."""
        train, trained = replace(self._objective.train, gradient_rule=None), self._part.trained()
        rules = gradient_rules(train, Code(None))
        for rule in rules:
            rule.start(1, trained)
        return PartOptimizer(trained, self._optimizer, rules, train)

    @contextmanager
    def _stretch(self, *, rested: bool = False) -> Iterator[Callable[[], float]]:
        def now_ms() -> float:
            synchronize(self._device)
            return self._clock.elapsed_ms()

        synchronize(self._device)
        cool_down(self._clock, rested=rested)
        self._clock.begin()
        try:
            yield now_ms
        finally:
            self._clock.end()

    def _entering(self) -> Any:
        if self._before is None:
            return copy_of(self._batch)
        with self._objective.autocast(self._device):
            for part in self._prelude:
                # The last of these may end where no cut can be, and what it would hand on is not needed.
                with suppress(InputError):
                    part(copy_of(self._batch), 0)
        return made_up_output(self._before, self._generator, self._device)

    def warm_up(self) -> None:
        """The first call of any layer is slow. Nobody times this one, so it need not go by the device's clock."""
        clock, self._clock = self._clock, Clock()
        try:
            self.run()
        finally:
            self._clock = clock

    def run(self, *, by_layer: bool = True, rested: bool = False) -> Pass:
        """One forward, one backward and one step. Unless `by_layer`, all the time goes to the first layer.

        If `rested`, each of the three follows a wait, as a task does.
        """
        count = self._part.stop - self._part.start
        result = Pass([0.0] * count, [0.0] * count, [0.0] * count)
        entering = self._entering()
        ends_ms: list[float] = []
        reached_ms: dict[int, float] = {}
        seen: set[Any] = set()

        def after_layer(values: list[Any]) -> None:
            index = len(ends_ms)
            values = [value.loss if isinstance(value, Outcome) else value for value in values]

            def reached(_: Any) -> None:
                reached_ms.setdefault(index, now_ms())

            # Autograd works backwards through the operations, so a layer's turn starts with one that made its output.
            for node in {tensor.grad_fn for tensor in tensors(values) if tensor.grad_fn} - seen:
                seen.add(node)
                node.register_prehook(reached)
            ends_ms.append(now_ms())

        with self._stretch(rested=rested) as now_ms, self._objective.autocast(self._device):
            leaving = self._part(entering, 0, after_layer if by_layer else None)
            forward_ms = now_ms()
        is_last = isinstance(leaving, Outcome)
        leaving = [leaving.loss] if is_last else leaving
        seen.clear()
        marks_ms = [0.0, *(ends_ms or [forward_ms])]
        for index in range(len(marks_ms) - 1):
            result.forward_ms[index] = marks_ms[index + 1] - marks_ms[index]
        result.task_ms = (forward_ms - marks_ms[-1]) / 2

        roots = [tensor for tensor in leaving if tensor.requires_grad]
        if not roots:
            return result
        gradients = [torch.full_like(root, 1.0 if is_last else 1e-3) for root in roots]
        # A clock may count only its own thread's time, so the hooks must not run on another.
        with self._stretch(rested=rested) as now_ms, torch.autograd.set_multithreading_enabled(False):
            later = DeferredGradients()
            with deferring(later) if self._defers else nullcontext():
                self._part.backward(roots, gradients)
            del roots, leaving, gradients, entering
            until_ms = mark_ms = now_ms()
            while later:
                weight = later.run_one()
                index = self._owners.get(id(weight), 0) if by_layer else 0
                if by_layer or not later:
                    result.deferred_ms[index] += (ended_ms := now_ms()) - mark_ms
                    mark_ms = ended_ms
        for index, began_ms in reversed((reached_ms or {0: 0.0}).items()):
            result.backward_ms[index], until_ms = until_ms - began_ms, began_ms
        result.task_ms += until_ms / 2
        result.backward_ms = [sum(pair) for pair in zip(result.backward_ms, result.deferred_ms, strict=True)]

        if self._optimizer is not None:
            with self._stretch(rested=rested) as now_ms:
                clips = self._objective.train.clip_grad_norm is not None
                self._stepper.step(math.sqrt(self._stepper.squared_norm()) if clips else None)
                result.update_ms = now_ms()
        return result

    def fresh_pass_ms(self) -> float:
        """A pass like the first of a round, which gets its memory from the system and makes the optimizer's state."""
        if self._optimizer is not None:
            self._optimizer.state.clear()
        release_memory(self._device)
        return self.run().total_ms

    def collect_ms(self, *, averaging: bool) -> float:
        """The time to check one copy's weights at the end of a round and add them to an average, as a helper does."""
        del self._optimizer, self._stepper
        with self._stretch() as now_ms:
            for tensor in self._updated if averaging else ():
                if is_finite(tensor) and tensor.is_floating_point():
                    tensor.add_(tensor, alpha=0.0)
            return now_ms()
