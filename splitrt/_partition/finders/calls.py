"""Layers for a step whose code cannot be traced: the submodules that it calls.

The first layer runs the step until it needs a value. Each further layer makes the calls of its own modules, and the
last lets the step finish. What crosses a cut is the calls that are still to be made, and the results still needed.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

from torch import Tensor, nn

from splitrt._errors import InputError
from splitrt._partition.finders.operations import OPERATIONS
from splitrt._partition.finders.pending import DeferredCall, PendingCalls, resolved, run_call, unknown
from splitrt._partition.layer import BatchInFlight, Layer, Outcome, Step
from splitrt._partition.packing import pack
from splitrt._partition.suspension import SuspendedStep
from splitrt._patches.interception import CheckpointPatch, FunctionPatch, checkpointed, intercepting_calls
from splitrt._patches.replacing import Namespace
from splitrt._types.outline import CallsRoute


def call_layers(model: nn.Module, step: Step, route: CallsRoute, sources: Sequence[Namespace]) -> list[Layer]:
    """`sources` are the globals of the files that the step runs."""
    client = _ClientSide(model, step, route, sources)
    layers = [Layer(f"before {route.label}", client.begin, reads_batch=True)]
    targets = [(path, model.get_submodule(path)) for path in route.returns]
    for number, paths in enumerate(route.groups, 1):
        modules = [model.get_submodule(path) for path in paths]
        layers.append(Layer(" + ".join(paths), partial(_make_calls, number, targets, route), modules))
    return [*layers, Layer(f"after {route.label}", client.finish, reads_batch=True)]


class _ClientSide:
    """The first and the last layer, which are the step's own code."""

    def __init__(self, model: nn.Module, step: Step, route: CallsRoute, sources: Sequence[Namespace]) -> None:
        self._model, self._step, self._route = model, step, route
        layers = {path: layer for layer, paths in enumerate(route.groups, 1) for path in paths}
        self._places = {
            model.get_submodule(path): (path, layers.get(path), place) for place, path in enumerate(route.returns)
        }
        self._functions = FunctionPatch([*sources, *map(vars, model.modules())])
        self._checkpoints = CheckpointPatch(sources)

    def begin(self, _: list[Any], flight: BatchInFlight) -> list[Any]:
        calls = PendingCalls(flight.device)
        flight.step = SuspendedStep(partial(self._run, flight.batch, calls), partial(self._intercepting, calls))
        handover = flight.step.start()
        flight.handed = handover.staying
        return flight.enter([[tuple(call) for call in handover.travelling], {}, handover.wanted])

    def finish(self, values: list[Any], flight: BatchInFlight) -> list[Any]:
        known = dict(values[1])
        for call in flight.handed:
            known[call.results[0]] = run_call(call, OPERATIONS[call.target], known)
        assert flight.step
        return [flight.step.finish(known)]

    def _run(self, batch: Any, calls: PendingCalls) -> Outcome:
        outcome = self._step(self._model, batch)
        if not calls.has_waited:
            calls.wait()
        return resolved(outcome)

    @contextmanager
    def _intercepting(self, calls: PendingCalls) -> Iterator[None]:
        def put_off(module: nn.Module, call: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
            path, layer, place = self._places[module]
            if layer is None and not unknown([args, kwargs]):
                return call(*args, **kwargs)
            return calls.put_off_module(path, layer, place, self._route.returns[path], args, kwargs)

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


def _make_calls(
    number: int, targets: list[tuple[str, nn.Module]], route: CallsRoute, values: list[Any], flight: BatchInFlight
) -> list[Any]:
    listed, results, wanted = values
    calls, known = [DeferredCall(*fields) for fields in listed], dict(results)
    for call in calls:
        if call.layer != number:
            continue
        if isinstance(call.target, str):
            found = [run_call(call, OPERATIONS[call.target], known)]
        else:
            found = _call_module(call, *targets[call.target], route, known)
        known.update(zip(call.results, found, strict=True))
    later = [call for call in calls if call.layer > number]
    needed = set(wanted).union(*(call.needs for call in later))
    return [[tuple(call) for call in later], {key: known[key] for key in known if key in needed}, wanted]


def _call_module(
    call: DeferredCall, path: str, module: nn.Module, route: CallsRoute, known: dict[int, Tensor]
) -> list[Tensor]:
    def run(*args: Any, **kwargs: Any) -> Any:
        if call.checkpoint is None:
            return module(*args, **kwargs)
        return checkpointed(module, args, kwargs, reentrant=call.checkpoint)

    found, layout = pack([run_call(call, run, known)])
    if layout != route.returns[path].layout:
        raise InputError(
            f"For this batch, {path} returns another kind of value than when the model was cut. "
            "Make it return the same kinds for every batch, and what varies as tensors."
        )
    return found
