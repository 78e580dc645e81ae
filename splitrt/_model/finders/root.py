"""Layers for a step that calls one module once. The step waits in that call while the module's own layers run."""

from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import nn
from torch.overrides import TorchFunctionMode

from splitrt._data.seeds import seeded
from splitrt._errors import InputError
from splitrt._model.batch.describe import UndescribableError, structure_of
from splitrt._model.checks.plain_model import copy_of
from splitrt._model.cuts.private_tensors import Provenance
from splitrt._model.finders.graph import graph_layers
from splitrt._model.finders.sequence import block_layers, child_layers, is_plain_sequence
from splitrt._model.finders.trace import trace
from splitrt._model.layer import BatchInFlight, Layer, SkippedBatchError, Step
from splitrt._model.parts.suspended_step import AUTOCAST_ADVICE, SuspendedStep, suspend
from splitrt._patches.interception import intercepting_forward
from splitrt._patches.modes import autocast_dtype
from splitrt._patches.wrappers import Unwrapped
from splitrt._tree import tensors
from splitrt._types.batch import ValueSpec
from splitrt._types.outline import RootRoute

#: With so many seeds, a branch that a step takes one time in ten is missed one time in 1,000.
_SEEDS = 66


def count_parameters(module: nn.Module) -> int:
    return sum(parameter.numel() for parameter in module.parameters())


class _Following(TorchFunctionMode):
    """Tells `provenance` of every operation."""

    def __init__(self, provenance: Provenance) -> None:
        super().__init__()
        self._provenance = provenance

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        self._provenance.note(func, args, list(tensors([args, kwargs])), list(tensors(result)))
        return result


def find_root(model: nn.Module, step: Step, batch: Any, provenance: Provenance) -> RootRoute | None:
    """The outermost module that holds most of the parameters, if the step calls it exactly once."""
    total = count_parameters(model)
    paths = {
        module: path
        for path, module in model.named_modules()
        if 2 * count_parameters(module) > total and not isinstance(module, Unwrapped)
    }
    counts: Counter[nn.Module] = Counter()
    arguments: dict[nn.Module, Any] = {}
    are_public: dict[nn.Module, list[bool]] = {}

    def count(module: nn.Module, forward: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        counts[module] += 1
        arguments[module] = [args, kwargs]
        are_public[module] = [provenance.is_public(tensor) for tensor in tensors([args, kwargs])]
        with seeded(0):  # The generators are to show what the step itself draws.
            return forward(*args, **kwargs)

    with intercepting_forward(paths, count), _Following(provenance):
        step(model, batch)
    root = next((module for module in paths if counts[module]), None)
    if root is None or counts[root] > 1:
        return None
    public = are_public[root]
    try:
        return RootRoute(paths[root], structure_of(arguments[root]), public)
    except UndescribableError:
        return RootRoute(paths[root], ValueSpec(None), public)  # Blocks need no description, and a trace will fail.


def seed_of_other_calls(model: nn.Module, step: Step, batch: Any, route: RootRoute) -> int | None:
    """A seed with which a random step does not call the root exactly once. To save time, the root runs only once."""
    outputs: list[Any] = []
    calls = 0

    def answer(module: nn.Module, forward: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        nonlocal calls
        calls += 1
        if not outputs:
            outputs.append(copy_of(forward(*args, **kwargs)))
        return outputs[0]

    for seed in range(_SEEDS):
        calls, skipped = 0, False
        # That output may not suit every draw.
        with seeded(seed), intercepting_forward([model.get_submodule(route.root)], answer), suppress(Exception):
            skipped = step(model, copy_of(batch)).skipped
        if calls > 1 or not (calls or skipped):
            return seed
    return None


def root_layers(model: nn.Module, step: Step, route: RootRoute, blocks: Any = None) -> list[Layer]:
    root = model.get_submodule(route.root)
    traced = blocks is None and not (is_plain_sequence(root) and route.opened == [""])
    if traced:
        layers = graph_layers(*trace(root, route))
    else:
        layers = child_layers(root) if blocks is None else block_layers(model, blocks)
    if not layers:
        return layers
    if blocks is None and route.root not in ("", "_orig_mod", "module"):
        layers = [replace(layer, name=f"{route.root}.{layer.name}") for layer in layers]
    name = route.root or "the model"

    def begin(run_first: Callable[..., list[Any]], values: list[Any], flight: BatchInFlight) -> list[Any]:
        wait = partial(_wait, flight.device, autocast_dtype(flight.device))
        flight.step = SuspendedStep(partial(step, model, flight.batch), partial(intercepting_forward, [root], wait))
        flight.handed = flight.step.start()
        if flight.step.ended:
            if flight.handed.skipped:
                raise SkippedBatchError(flight.handed)
            raise InputError(f"For this batch, the step does not call {name}. Make it do so for every batch.")
        if traced and structure_of(flight.handed) != route.arguments:
            raise InputError(
                f"For this batch, the step gives {name} other arguments than those that it was cut with. "
                "Pass whatever changes from batch to batch as a tensor."
            )
        flight.enter(flight.handed)
        return run_first(values, flight)

    def finish(run_last: Callable[..., list[Any]], values: list[Any], flight: BatchInFlight) -> list[Any]:
        (output,) = run_last(values, flight)
        assert flight.step
        outcome = flight.step.finish(output)
        if not flight.step.ended:
            raise InputError(f"For this batch, the step calls {name} twice. Make it call it alike for every batch.")
        return [outcome]

    layers[0] = replace(layers[0], run=partial(begin, layers[0].run), reads_batch=True)
    layers[-1] = replace(layers[-1], run=partial(finish, layers[-1].run), reads_batch=True)
    return layers


def _wait(
    device: torch.device, autocast: torch.dtype | None, module: nn.Module, forward: Any, args: Any, kwargs: Any
) -> Any:
    """`autocast` is the job's, under which every part runs."""
    if autocast_dtype(device) not in (autocast, None):
        raise InputError(
            f"The step runs the model under torch.autocast, which would not reach the helper. {AUTOCAST_ADVICE}"
        )
    return suspend([args, kwargs])
