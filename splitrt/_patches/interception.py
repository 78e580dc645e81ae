"""Catching calls that torch's own hooks can see but cannot prevent."""

import inspect
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import torch.utils.checkpoint
from torch import nn
from torch.autograd import Function

from splitrt._patches.replacing import Namespace, rebound, replaced

#: Gets the module, what would have been called, and the arguments.
CallHandler = Callable[[nn.Module, Callable[..., Any], tuple[Any, ...], dict[str, Any]], Any]
#: Gets what would have been called, and the arguments.
ApplyHandler = Callable[[Callable[..., Any], tuple[Any, ...], dict[str, Any]], Any]
#: Gets the checkpointed function with its arguments bound, and whether the checkpoint is of the reentrant kind.
CheckpointHandler = Callable[[Callable[[], Any], bool], Any]

_checkpoint = torch.utils.checkpoint.checkpoint
_CHECKPOINT_OPTIONS = {*inspect.signature(_checkpoint).parameters, "preserve_rng_state"} - {"args", "kwargs"}


def _handled(
    handler: CallHandler, module: nn.Module, original: Callable[..., Any], /, *args: Any, **kwargs: Any
) -> Any:
    return handler(module, original, args, kwargs)


@contextmanager
def intercepting_forward(modules: Iterable[nn.Module], handler: CallHandler) -> Iterator[None]:
    """In place of the forward method, so that hooks still run, and `model.forward(x)` is caught too."""
    bindings = []
    for module in modules:
        stand_in = partial(_handled, handler, module, module.forward)
        stand_in.__wrapped__ = module.forward  # type: ignore[attr-defined]  # Callers inspect its signature.
        bindings.append((vars(module), "forward", stand_in))
    with rebound(bindings):
        yield


@contextmanager
def intercepting_calls(modules: Sequence[nn.Module], handler: CallHandler) -> Iterator[None]:
    """In place of the whole call, so that a module's hooks run only with the module itself."""
    owners = {module: next(kind for kind in type(module).__mro__ if "__call__" in vars(kind)) for module in modules}

    def dispatcher(original: Callable[..., Any]) -> Callable[..., Any]:
        def call(self: nn.Module, /, *args: Any, **kwargs: Any) -> Any:
            bound = partial(original, self)
            return handler(self, bound, args, kwargs) if self in owners else bound(*args, **kwargs)

        return call

    with ExitStack() as stack:
        plain = [module for module, owner in owners.items() if owner is nn.Module]
        stack.enter_context(
            rebound([(vars(each), "_call_impl", partial(_handled, handler, each, each._call_impl)) for each in plain])
        )
        # The blocks of transformers have a __call__ of their own, in which they checkpoint themselves.
        for owner in set(owners.values()) - {nn.Module}:
            stack.enter_context(replaced(owner, "__call__", dispatcher(vars(owner)["__call__"])))
        yield


class FunctionPatch:
    """Catches `apply` of every `autograd.Function`, which no `__torch_function__` gets to see."""

    def __init__(self, namespaces: Iterable[Namespace]) -> None:
        """`namespaces` may hold an `apply` that was bound beforehand, as by `reverse = Reverse.apply`."""
        self._aliases: list[tuple[Namespace, str, Any]] = [
            (namespace, name, value)
            for namespace in namespaces
            for name, value in namespace.items()
            if inspect.isroutine(value) and _is_function(getattr(value, "__self__", None)) and value.__name__ == "apply"
        ]

    @contextmanager
    def handled_by(self, handler: ApplyHandler) -> Iterator[None]:
        original = vars(Function)["apply"]

        def apply(kind: type, /, *args: Any, **kwargs: Any) -> Any:
            return handler(original.__get__(None, kind), args, kwargs)

        aliases = [(namespace, name, partial(apply, bound.__self__)) for namespace, name, bound in self._aliases]
        with replaced(Function, "apply", classmethod(apply)), rebound(aliases):
            yield


def _is_function(kind: Any) -> bool:
    return isinstance(kind, type) and issubclass(kind, Function)


class CheckpointPatch:
    """Catches activation checkpointing, which would run a helper's layers again in the client's backward pass."""

    def __init__(self, namespaces: Iterable[Namespace]) -> None:
        self._aliases = [
            (namespace, name)
            for namespace in (vars(torch.utils.checkpoint), *namespaces)
            for name, value in namespace.items()
            if value is _checkpoint
        ]

    @contextmanager
    def handled_by(self, handler: CheckpointHandler) -> Iterator[None]:
        def stand_in(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
            own = {key: value for key, value in kwargs.items() if key not in _CHECKPOINT_OPTIONS}
            return handler(partial(function, *args, **own), kwargs.get("use_reentrant") is not False)

        with rebound((namespace, name, stand_in) for namespace, name in self._aliases):
            yield


def checkpointed(function: Callable[..., Any], args: Sequence[Any], kwargs: dict[str, Any], *, reentrant: bool) -> Any:
    return _checkpoint(partial(function, **kwargs), *args, use_reentrant=reentrant)
