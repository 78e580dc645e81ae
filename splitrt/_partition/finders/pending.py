"""Calls that a step has made but that have not run yet, and the tensors that stand for their results.

The step goes on with those tensors for as long as it only hands them to further such calls. When it needs a value, it
is suspended, and the whole list of calls travels through the layers as plain data.
"""

import weakref
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from splitrt._errors import InputError
from splitrt._partition.example import dtype_named
from splitrt._partition.finders.operations import (
    DEVICE_QUERIES,
    LAYOUT_QUERIES,
    SHAPE_QUERIES,
    function_name,
    operation_name,
    overwrites,
)
from splitrt._partition.packing import Reference, is_packable, unpack
from splitrt._partition.suspension import suspend
from splitrt._patches.tensors import empty_subclass
from splitrt._tree import leaves, map_leaves, tensors
from splitrt._types.outline import Returns


class DeferredCall(NamedTuple):
    """One call of a module or an operation, with a `Reference` for each argument that an earlier call gives."""

    layer: int
    #: The module's place among the route's `returns`, or the operation's name.
    target: int | str
    args: list[Any]
    kwargs: dict[str, Any]
    results: list[int]
    with_grad: bool
    #: Under activation checkpointing, whether that is of the reentrant kind.
    checkpoint: bool | None = None

    @property
    def needs(self) -> set[int]:
        return {reference.number for reference in leaves([self.args, self.kwargs], Reference)}

    def arguments(self, known: dict[int, Tensor]) -> tuple[list[Any], dict[str, Any]]:
        return map_leaves(lambda reference: known[reference.number], (self.args, self.kwargs), Reference)


class Handover(NamedTuple):
    """What a step leaves to be done while it waits."""

    #: The calls for the layers to make, and which of their results must come back.
    travelling: list[DeferredCall]
    wanted: list[int]
    #: Operations on those results, for the client.
    staying: list[DeferredCall]


class Pending(Tensor):
    """Stands for a result of a call that was put off. Once that is known, every operation gets it instead."""

    _calls: "PendingCalls"
    _number: int
    _layer: int
    #: Where they can be told beforehand.
    _known_shape: torch.Size | None
    _known_dtype: torch.dtype | None
    _value: Tensor | None

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        waiting = unknown([args, kwargs])
        if waiting:
            name, first = function_name(func), waiting[0]
            if name in DEVICE_QUERIES | LAYOUT_QUERIES:
                return getattr(torch.empty(0, device=first._calls.device), name)
            if name in SHAPE_QUERIES and first._known_shape is not None:
                return func(torch.empty(first._known_shape, device="meta"), *args[1:], **kwargs)
            if name == "dtype" and first._known_dtype is not None:
                return first._known_dtype
            operation = operation_name(func, args, kwargs) if type(args) is tuple else None
            if operation and (args[0] is first or not overwrites(operation)):
                return first._calls.put_off_operation(operation, args, kwargs)
        args, kwargs = resolved((args, kwargs))
        return func(*args, **kwargs)


def unknown(tree: Any) -> list[Pending]:
    return [each for each in leaves(tree, Pending) if each._value is None]


def resolved(tree: Any) -> Any:
    """`tree` with real tensors in place of pending ones. The step is suspended here if they are not known yet."""

    def value(pending: Pending) -> Tensor:
        if pending._value is None:
            pending._calls.wait()
        assert pending._value is not None
        return pending._value

    return map_leaves(value, tree, Pending) if any(True for _ in leaves(tree, Pending)) else tree


class PendingCalls:
    """The calls that one batch's step has put off."""

    def __init__(self, device: torch.device) -> None:
        self.device = device
        self.has_waited = False
        #: Set while the step is inside a checkpointed region.
        self.checkpoint: bool | None = None
        self._calls: list[DeferredCall] = []
        #: Only weakly, as a result that the step has let go of need not come back to the client.
        self._held: weakref.WeakValueDictionary[int, Pending] = weakref.WeakValueDictionary()
        self._count = 0

    def put_off_module(
        self, path: str, layer: int | None, place: int, returns: Returns, args: Sequence[Any], kwargs: dict[str, Any]
    ) -> Any:
        """Without a `layer`, the call is made in the first that has its arguments."""
        earliest = max((each._layer for each in unknown([args, kwargs])), default=1)
        layer = layer or earliest
        if self.has_waited or layer < earliest:
            raise InputError(
                f"For this batch, the step calls {path} in another order than when the model was cut. Make it call "
                "its modules alike for every batch, or move the code that differs into a submodule."
            )
        first = next(tensors([args, kwargs]), None)
        shape = first._known_shape if isinstance(first, Pending) else None if first is None else first.shape
        results = [
            self._pending(layer, shape if keeps_shape else None, dtype_named(dtype))
            for dtype, keeps_shape in zip(returns.dtypes, returns.keeps_shape, strict=True)
        ]
        # What cannot cross a cut is left out, such as a cache for generating text. The rehearsal shows if it is needed.
        args = [value if is_packable(value) else None for value in args]
        kwargs = {key: value if is_packable(value) else None for key, value in kwargs.items()}
        self._add(layer, place, args, kwargs, results, self.checkpoint)
        return unpack(results, returns.layout, self.device)[0]

    def put_off_operation(self, name: str, args: Sequence[Any], kwargs: dict[str, Any]) -> Pending:
        layer = max(each._layer for each in unknown([args, kwargs]))
        result = self._pending(layer, None, None)
        self._add(layer, name, args, kwargs, [result], None)
        return result

    def _pending(self, layer: int, shape: torch.Size | None, dtype: torch.dtype | None) -> Pending:
        pending = empty_subclass(Pending)
        pending._calls, pending._number, pending._layer = self, self._count, layer
        pending._known_shape, pending._known_dtype, pending._value = shape, dtype, None
        self._held[self._count] = pending
        self._count += 1
        return pending

    def _add(
        self,
        layer: int,
        target: int | str,
        args: Sequence[Any],
        kwargs: dict[str, Any],
        results: list[Pending],
        checkpoint: bool | None,
    ) -> None:
        def argument(tensor: Tensor) -> Any:
            if isinstance(tensor, Pending):
                return Reference(tensor._number) if tensor._value is None else tensor._value
            return tensor.clone() if isinstance(tensor, nn.Parameter) else tensor  # Its value crosses; it stays.

        args, kwargs = map_leaves(argument, (list(args), kwargs))
        numbers = [result._number for result in results]
        self._calls.append(DeferredCall(layer, target, args, kwargs, numbers, torch.is_grad_enabled(), checkpoint))

    def wait(self) -> None:
        """Suspend the step until the layers have made the calls, and give each pending tensor its value."""
        self.has_waited = True
        held = dict(self._held)
        travelling, staying = _divide(self._calls)
        self._calls = []
        made_here = {number for call in staying for number in call.results}
        wanted = (held.keys() | {number for call in staying for number in call.needs}) - made_here
        known = suspend(Handover(travelling, sorted(wanted), staying))
        for number, pending in held.items():
            pending._value = known[number]


def _divide(calls: Sequence[DeferredCall]) -> tuple[list[DeferredCall], list[DeferredCall]]:
    """The calls that the layers make; and the operations that no module waits for, whose operands need not travel."""
    needed: set[int] = set()
    travelling, staying = [], []
    for call in reversed(calls):
        if isinstance(call.target, int) or needed.intersection(call.results):
            needed |= call.needs
            travelling.append(call)
        else:
            staying.append(call)
    return travelling[::-1], staying[::-1]


def run_call(call: DeferredCall, function: Callable[..., Any], known: dict[int, Tensor]) -> Any:
    args, kwargs = call.arguments(known)
    with torch.set_grad_enabled(call.with_grad):
        return function(*args, **kwargs)
