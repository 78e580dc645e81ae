"""Lets common idioms through that torch.fx stumbles over, or records wrongly without a word."""

import builtins
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, NoReturn

import numpy as np
import torch
from torch import fx, nn
from torch.nn.utils import rnn

from splitrt._patches.interception import CheckpointPatch, FunctionPatch
from splitrt._patches.replacing import rebound, replaced, source_namespaces
from splitrt._tree import leaves

_FACTORIES = ("zeros", "ones", "empty", "rand", "randn", "randint", "randperm")
#: Recorded as one call, as their own code cannot be traced.
_WHOLE = (np.prod, rnn.pack_padded_sequence, rnn.pad_packed_sequence)


def length(value: Any) -> Any:
    if isinstance(value, fx.Proxy):
        return value.tracer.create_proxy("call_function", builtins.len, (value,), {})
    return builtins.len(value)


def _has_proxy(tree: Any) -> bool:
    return any(True for _ in leaves(tree, fx.Proxy))


def _recorded(function: Callable[..., Any], tracer: fx.Tracer) -> Callable[..., Any]:
    """By itself, fx misses a proxy in torch.zeros(batch, 8), and takes torch.rand(8) for a constant."""

    def record(*args: Any, **kwargs: Any) -> Any:
        if _has_proxy((args, kwargs)) or function.__name__.startswith("rand"):
            # Of a shape, math.prod gives a plain int, which can cross a cut.
            plain = function.__name__ == "prod" and len(args) == 1 and not kwargs
            return math.prod(*args) if plain else tracer.create_proxy("call_function", function, args, kwargs)
        return function(*args, **kwargs)

    return record


def _recorded_type(kind: type, tracer: fx.Tracer) -> type:
    """Stands in for int or float, which must return real numbers, in calls and in isinstance."""
    record = _recorded(kind, tracer)
    methods = {
        "__call__": lambda _, *args, **kwargs: record(*args, **kwargs),
        "__instancecheck__": lambda _, value: isinstance(value, kind),
    }
    return type("Recorded", (type,), methods)(kind.__name__, (kind,), {})


def _refuse_checkpoint(region: Callable[[], Any], reentrant: bool) -> NoReturn:
    raise RuntimeError("it uses activation checkpointing")


@contextmanager
def traceable(opened: Sequence[nn.Module], tracer: fx.Tracer, casts: tuple[type, ...]) -> Iterator[None]:
    """For tracing the code of `opened`. Afterwards, whatever that code assigned to those modules is undone."""
    holders = [holder for module in opened for holder in (vars(module), module._buffers)]
    copies = [dict(holder) for holder in holders]
    sources = source_namespaces(opened)
    stand_ins = {"len": length} | {kind.__name__: _recorded_type(kind, tracer) for kind in casts}
    bindings = [(source, name, stand_ins[name]) for source in sources for name in stand_ins.keys() - source.keys()]
    bindings += [
        (source, name, _recorded(value, tracer))
        for source in (vars(np), vars(rnn), *sources)
        for name, value in source.items()
        if any(value is function for function in _WHOLE)
    ]

    def record_apply(apply: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        # By itself, fx would trace the forward method of an autograd.Function, and lose its backward.
        return _recorded(apply, tracer)(*args, **kwargs)

    try:
        with ExitStack() as stack:
            stack.enter_context(rebound(bindings))
            stack.enter_context(FunctionPatch([*sources, *map(vars, opened)]).handled_by(record_apply))
            stack.enter_context(CheckpointPatch(sources).handled_by(_refuse_checkpoint))
            # A device's parameters are on the meta device while it traces. A part puts its own in place of the CPU.
            nn.Parameter.device = torch.device("cpu")
            stack.callback(delattr, nn.Parameter, "device")
            for name in _FACTORIES:
                stack.enter_context(replaced(torch, name, _recorded(getattr(torch, name), tracer)))
            yield
    finally:
        for holder, copy in zip(holders, copies, strict=True):
            holder.clear()
            holder.update(copy)
