"""Layers for a step whose code cannot be traced: the submodules that it calls.

The first layer runs the step until it needs a value. Each further layer makes the calls of its own modules, and the
last lets the step finish. What crosses a cut is the calls that are still to be made, and the results still needed.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from functools import partial
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor, nn

from splitrt._data.seeds import seeded
from splitrt._errors import InputError
from splitrt._model.building.tensor_slots import Slots, Snapshot
from splitrt._model.finders.pending import (
    FETCH,
    HEAD,
    DeferredCall,
    Fetching,
    PendingCalls,
    resolved,
    run_call,
    unknown,
)
from splitrt._model.helper_operations import OPERATIONS
from splitrt._model.layer import BatchInFlight, Layer, Outcome, Step
from splitrt._model.parts.packing import pack
from splitrt._model.parts.sliced_head import log_partition
from splitrt._model.parts.suspended_step import SuspendedStep
from splitrt._patches.interception import CheckpointPatch, FunctionPatch, checkpointed, intercepting_calls
from splitrt._patches.replacing import Namespace, rebound
from splitrt._tree import map_leaves, tensors
from splitrt._types.outline import CallsRoute

_META = torch.device("meta")
#: Calls whose shapes are remembered. Batches may come in any number of shapes.
_MOST_FORESEEN = 10_000


def call_layers(model: nn.Module, step: Step, route: CallsRoute, sources: Sequence[Namespace]) -> list[Layer]:
    """`sources` are the globals of the files that the step runs."""
    caller = _Caller(model, route)
    client = _ClientSide(model, step, route, sources, caller)
    layers = [Layer(f"before {route.label}", client.begin, reads_batch=True)]
    for number, paths in enumerate(route.groups, 1):
        modules = [model.get_submodule(path) for path in paths]
        layers.append(Layer(" + ".join(paths), partial(_make_calls, number, caller), modules))
    late = [model.get_submodule(path) for path in route.late]
    return [*layers, Layer(f"after {route.label}", client.finish, late, reads_batch=True)]


class _Caller:
    """Makes the calls that were put off."""

    def __init__(self, model: nn.Module, route: CallsRoute) -> None:
        self._model, self._route = model, route
        self._targets = [(path, model.get_submodule(path)) for path in route.returns]
        self._modes = [_modes(module) for _, module in self._targets]
        self._foreseen: dict[str, list[Tensor]] = {}
        self.is_foreseeing = False

    def changed_modes(self, place: int) -> list[bool] | None:
        now = None if self._route.is_stack else _modes(self._targets[place][1])
        return None if now == self._modes[place] else now

    def results(self, call: DeferredCall, known: dict[int, Tensor], device: torch.device) -> list[Tensor]:
        if call.target == FETCH:
            assert self._route.weights[call.args[0]] == call.layer
            return [attrgetter(call.args[0])(self._model)]
        if call.target == HEAD:
            assert self._route.head
            assert self._route.head.is_offloaded
            head = self._model.get_submodule(self._route.head.path)
            return list(run_call(call, lambda hidden: log_partition(hidden, head.weight, head.bias), known, device))
        if isinstance(call.target, str):
            return list(tensors(run_call(call, OPERATIONS[call.target], known, device)))
        path, module = self._targets[call.target]

        def run(*args: Any, **kwargs: Any) -> Any:
            if call.checkpoint is None:
                return module(*args, **kwargs)
            return checkpointed(module, args, kwargs, reentrant=call.checkpoint)

        modes = call.training or (self.changed_modes(call.target) and self._modes[call.target])
        with rebound(
            (vars(inner), "training", mode) for inner, mode in zip(module.modules(), modes or (), strict=False)
        ):
            found, layout = pack([run_call(call, run, known, device)])
        if layout != self._route.returns[path].layout:
            raise InputError(
                f"For this batch, {path} returns another kind of value than when the model was cut. "
                "Make it return the same kinds for every batch, and what varies as tensors."
            )
        return found

    def foresee(self, call: DeferredCall, shells: dict[int, Tensor]) -> list[Tensor]:
        """The call's results on the meta device, which takes neither weights nor values."""
        args, kwargs = map_leaves(_shell, call.arguments(shells))
        found, layout = pack([args, kwargs])
        key = repr((call.target, layout, [(each.shape, each.dtype) for each in found]))
        if key not in self._foreseen:
            if len(self._foreseen) >= _MOST_FORESEEN:
                self._foreseen.clear()
            bare = DeferredCall(call.layer, call.target, args, kwargs, call.results, with_grad=False)
            with self._on_meta(nn.Module() if isinstance(call.target, str) else self._targets[call.target][1]):
                self._foreseen[key] = self.results(bare, {}, _META)
        return self._foreseen[key]

    @contextmanager
    def _on_meta(self, module: nn.Module) -> Iterator[None]:
        slots, snapshot = Slots(module), Snapshot(module)
        self.is_foreseeing = True
        try:
            with seeded(0), slots.holding({name: _shell(slots[name]) for name in slots.names}):
                yield
        finally:
            self.is_foreseeing = False
            snapshot.restore()


def _modes(module: nn.Module) -> list[bool]:
    return [inner.training for inner in module.modules()]


def _shell(tensor: Tensor) -> Tensor:
    return torch.empty(tensor.shape, dtype=tensor.dtype, device=_META)


class _ClientSide:
    """The first and the last layer, which are the step's own code."""

    def __init__(
        self, model: nn.Module, step: Step, route: CallsRoute, sources: Sequence[Namespace], caller: _Caller
    ) -> None:
        self._model, self._step, self._route, self._caller = model, step, route, caller
        layers = {path: layer for layer, paths in enumerate(route.groups, 1) for path in paths}
        self._places = {
            model.get_submodule(path): (path, layers.get(path), place) for place, path in enumerate(route.returns)
        }
        self._functions = FunctionPatch([*sources, *map(vars, model.modules())])
        self._checkpoints = CheckpointPatch(sources)

    def begin(self, _: list[Any], flight: BatchInFlight) -> list[Any]:
        calls = PendingCalls(flight.device, self._route, self._caller.foresee)
        flight.step = SuspendedStep(partial(self._run, flight.batch, calls), partial(self._intercepting, calls))
        handover = flight.step.start()
        flight.handed = handover.staying
        return flight.enter([[tuple(call) for call in handover.travelling], {}, handover.wanted])

    def finish(self, values: list[Any], flight: BatchInFlight) -> list[Any]:
        known = dict(values[1])
        for call in flight.handed:
            known.update(zip(call.results, self._caller.results(call, known, flight.device), strict=True))
        assert flight.step
        return [flight.step.finish(known)]

    def _run(self, batch: Any, calls: PendingCalls) -> Outcome:
        weights = {name: attrgetter(name)(self._model) for name in self._route.weights}
        with Fetching(calls, weights) if weights else nullcontext():
            outcome = self._step(self._model, batch)
        if not calls.has_waited:
            calls.wait()
        return resolved(outcome)

    @contextmanager
    def _intercepting(self, calls: PendingCalls) -> Iterator[None]:
        def put_off(module: nn.Module, call: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
            path, layer, place = self._places[module]
            if self._caller.is_foreseeing or (layer is None and not unknown([args, kwargs])):
                return call(*args, **kwargs)
            return calls.put_off_module(path, layer, place, self._caller.changed_modes(place), args, kwargs)

        def apply_to_values(apply: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
            args, kwargs = resolved((args, kwargs))
            return apply(*args, **kwargs)

        def checkpoint_each_call(region: Callable[[], Any], reentrant: bool) -> Any:
            outer, calls.checkpoint = calls.checkpoint, reentrant
            try:
                return region()
            finally:
                calls.checkpoint = outer

        with ExitStack() as stack:
            stack.enter_context(intercepting_calls(list(self._places), put_off))
            stack.enter_context(self._functions.handled_by(apply_to_values))
            if self._route.checkpointed and not calls.has_waited:
                stack.enter_context(self._checkpoints.handled_by(checkpoint_each_call))
            yield


def _make_calls(number: int, caller: _Caller, values: list[Any], flight: BatchInFlight) -> list[Any]:
    listed, results, wanted = values
    calls, known = [DeferredCall(*fields) for fields in listed], dict(results)
    for call in calls:
        if call.layer == number:
            known.update(zip(call.results, caller.results(call, known, flight.device), strict=True))
    later = [call for call in calls if call.layer > number]
    needed = set(wanted).union(*(call.needs for call in later))
    return [[tuple(call) for call in later], {key: known[key] for key in known if key in needed}, wanted]
