"""Calls that a step has made but that have not run yet, and the tensors that stand for their results.

The step goes on with those tensors for as long as it only hands them to further such calls. When it needs a value, it
is suspended, and the whole list of calls travels through the layers as plain data.
"""

import weakref
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from splitrt._errors import InputError
from splitrt._model.batch.describe import dtype_named
from splitrt._model.helper_operations import (
    DEVICE_QUERIES,
    LAYOUT_QUERIES,
    SET_DATA,
    SHAPE_QUERIES,
    WEIGHT_QUERIES,
    function_name,
    is_usual,
    keeps_storage,
    operation_name,
    overwrites,
    pair_of,
)
from splitrt._model.parts.packing import Reference, is_packable, unpack
from splitrt._model.parts.suspended_step import AUTOCAST_ADVICE, suspend
from splitrt._patches.modes import autocast_dtype
from splitrt._patches.tensors import empty_subclass
from splitrt._tree import leaves, map_leaves, tensors
from splitrt._types.outline import CallsRoute

#: The target of a call that gives one of its layer's own tensors, by name.
FETCH = "fetch"
#: The target of the call that an offloaded head's layer makes.
HEAD = "head"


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
    #: Where the step's own autocast differs from the job's: its type, or False if it is off.
    autocast: torch.dtype | bool | None = None
    #: Where the step has called train() or eval(): the mode of the module and of each one inside it.
    training: list[bool] | None = None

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
    #: What the client is to do with those results.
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
    #: It is one of its layer's own tensors.
    _is_weight: bool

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
            calls = first._calls
            if name in (*SHAPE_QUERIES, "dtype", "numel") and (shell := calls.shell_of(first)) is not None:
                return func(shell, *args[1:], **kwargs)
            operation = operation_name(func, args, kwargs) if type(args) is tuple else None
            may_wait = operation and (calls.route.patient or is_usual(operation))
            if operation and may_wait and (args[0] is first or not overwrites(operation)):
                return calls.put_off_operation(operation, args, kwargs)
        args, kwargs = resolved((args, kwargs))
        return func(*args, **kwargs)

    def through_head(self) -> list["Pending"]:
        """What an offloaded head's layer makes of these hidden states."""
        return self._calls.put_off_head(self)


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

    def __init__(
        self,
        device: torch.device,
        route: CallsRoute,
        foresee: Callable[[DeferredCall, dict[int, Tensor]], list[Tensor]],
    ) -> None:
        """`foresee` makes a call on the meta device."""
        self.device, self.route, self._foresee = device, route, foresee
        self.has_waited = False
        #: Set while the step is inside a checkpointed region.
        self.checkpoint: bool | None = None
        self._autocast = autocast_dtype(device)
        self._calls: list[DeferredCall] = []
        #: The results of the calls that only a layer can make.
        self._bound: set[int] = set()
        self._of_weights: set[int] = set()
        self._shells: dict[int, Tensor] = {}
        #: Only weakly, as a result that the step has let go of need not come back to the client.
        self._held: weakref.WeakValueDictionary[int, Pending] = weakref.WeakValueDictionary()
        self._count = 0

    def put_off_module(
        self, path: str, layer: int | None, place: int, training: list[bool] | None, args: Sequence[Any], kwargs: Any
    ) -> Any:
        """Without a `layer`, the call is made in the first that has its arguments, or on the client."""
        is_bound, is_late, returns = layer is not None, path in self.route.late, self.route.returns[path]
        layer = len(self.route.groups) + 1 if is_late else layer or _latest_layer([args, kwargs])
        self._require_order(f"calls {path}", layer, [args, kwargs])
        first = next(tensors([args, kwargs]), None)
        shape = first._known_shape if isinstance(first, Pending) else None if first is None else first.shape
        results = [
            self._pending(layer, shape if keeps_shape else None, dtype_named(dtype))
            for dtype, keeps_shape in zip(returns.dtypes, returns.keeps_shape, strict=True)
        ]
        if not is_late:
            # What cannot cross a cut is left out, such as an empty cache. The rehearsal shows if it is needed.
            args = [value if is_packable(value) else None for value in args]
            kwargs = {key: value if is_packable(value) else None for key, value in kwargs.items()}
        self._add(layer, place, args, kwargs, results, is_bound=is_bound, training=training)
        return unpack(results, returns.layout, self.device)[0]

    def put_off_operation(self, name: str, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
        head = self.route.head
        if head and head.is_offloaded and name == "Tensor.__getitem__" and _takes_all(args[1]):
            return args[0]  # As transformers does before a head. Both would cross the second cut.
        layer, pair = _latest_layer([args, kwargs]), pair_of(name, args, kwargs)
        is_weight = keeps_storage(name) and isinstance(args[0], Pending) and args[0]._is_weight
        if is_weight:
            self._require_order("changes a weight", args[0]._layer, [args, kwargs])
        results = [self._pending(layer, None, None, is_weight=is_weight) for _ in range(2 if pair else 1)]
        # Whatever is made of weights alone is made where they are, so that only a penalty's sum travels.
        operands = list(tensors([args, kwargs]))
        is_of_weights = all(isinstance(each, Pending) and each._number in self._of_weights for each in operands)
        self._of_weights.update(result._number for result in results if is_of_weights)
        self._add(layer, name, args, kwargs, results, is_bound=is_weight or is_of_weights)
        return None if name == SET_DATA else pair(results) if pair else results[0]

    def put_off_head(self, hidden: Pending) -> list[Pending]:
        layer = len(self.route.groups)
        self._require_order("calls its output layer", layer, hidden)
        results = [self._pending(layer, None, None) for _ in range(2)]
        self._add(layer, HEAD, [hidden], {}, results, is_bound=True)
        return results

    def fetch(self, name: str, own: Tensor) -> Pending:
        """`own` stands in the model for a tensor that another device may hold."""
        layer = self.route.weights[name]
        self._require_order(f"uses {name}", layer, [])
        result = self._pending(layer, own.shape, own.dtype, is_weight=True)
        self._shells[result._number] = torch.empty(own.shape, dtype=own.dtype, device="meta")
        self._of_weights.add(result._number)
        self._add(layer, FETCH, [name], {}, [result], is_bound=True)
        return result

    def shell_of(self, pending: Pending) -> Tensor | None:
        """A tensor of its shape and type, without values. None if those cannot be told beforehand."""
        if not self.route.patient:
            return None
        try:
            for call in _ancestors(self._calls, {pending._number}):
                if call.results[0] not in self._shells:
                    self._shells.update(zip(call.results, self._foresee(call, self._shells), strict=True))
        except Exception:  # The shape depends on values, or the code has no meta kernel. The step must wait.
            return None
        return self._shells[pending._number]

    def _require_order(self, action: str, layer: int, arguments: Any) -> None:
        if self.has_waited or layer < _latest_layer(arguments):
            when = "after it has read a result" if self.has_waited else "in another order"
            raise InputError(
                f"For this batch, the step {action} {when}, unlike when the model was cut. Make it call its modules "
                "alike for every batch, or move the code that differs into a submodule."
            )

    def _pending(
        self, layer: int, shape: torch.Size | None, dtype: torch.dtype | None, *, is_weight: bool = False
    ) -> Pending:
        pending = empty_subclass(Pending)
        pending._calls, pending._number, pending._layer, pending._is_weight = self, self._count, layer, is_weight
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
        *,
        is_bound: bool,
        training: list[bool] | None = None,
    ) -> None:
        def argument(pending: Pending) -> Any:
            return Reference(pending._number) if pending._value is None else pending._value

        args, kwargs = map_leaves(argument, (list(args), kwargs), Pending)
        numbers = [result._number for result in results]
        self._bound.update(numbers if is_bound else ())
        checkpoint = self.checkpoint if isinstance(target, int) else None
        modes = torch.is_grad_enabled(), checkpoint, self._own_autocast(), training
        self._calls.append(DeferredCall(layer, target, args, kwargs, numbers, *modes))

    def _own_autocast(self) -> torch.dtype | bool | None:
        dtype = autocast_dtype(self.device)
        if dtype == torch.float16 and self.device.type != "cpu":
            raise InputError(
                f"The step uses torch.autocast with float16, and nothing scales its loss. {AUTOCAST_ADVICE}"
            )
        return None if dtype == self._autocast else dtype or False

    def wait(self) -> None:
        """Suspend the step until the layers have made the calls, and give each pending tensor its value."""
        self.has_waited = True
        held = dict(self._held)
        # What no layer waits for stays, so that its operands need not travel.
        travelling = _ancestors(self._calls, self._bound)
        made_there = {number for call in travelling for number in call.results}
        staying = [call for call in self._calls if made_there.isdisjoint(call.results)]
        self._calls = []
        made_here = {number for call in staying for number in call.results}
        wanted = (held.keys() | {number for call in staying for number in call.needs}) - made_here
        travelling = map_leaves(torch.clone, travelling, nn.Parameter)  # A parameter stays; a copy crosses.
        known = suspend(Handover(travelling, sorted(wanted), staying))
        for number, pending in held.items():
            pending._value = known[number]


class Fetching(TorchFunctionMode):
    """Puts off what the step does with its layers' own tensors, such as a moving average or a penalty."""

    def __init__(self, calls: PendingCalls, held: dict[str, Tensor]) -> None:
        super().__init__()
        self._calls, self._names = calls, {id(tensor): name for name, tensor in held.items()}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function_name(func) not in WEIGHT_QUERIES and any(id(each) in self._names for each in tensors(args)):
            args = map_leaves(self._fetched, args)
        return func(*args, **(kwargs or {}))

    def _fetched(self, tensor: Tensor) -> Tensor:
        return self._calls.fetch(self._names[id(tensor)], tensor) if id(tensor) in self._names else tensor


def _takes_all(index: Any) -> bool:
    whole = (..., slice(None), slice(0, None))
    items = index if type(index) is tuple else (index,)
    return torch.is_grad_enabled() and not any(True for _ in tensors(items)) and all(each in whole for each in items)


def _latest_layer(arguments: Any) -> int:
    return max((each._layer for each in unknown(arguments)), default=1)


def _ancestors(calls: Sequence[DeferredCall], results: set[int]) -> list[DeferredCall]:
    """The calls that give these results, and those that they need."""
    needed, found = set(results), []
    for call in reversed(calls):
        if needed.intersection(call.results):
            needed |= call.needs
            found.append(call)
    return found[::-1]


def run_call(call: DeferredCall, function: Callable[..., Any], known: dict[int, Tensor], device: torch.device) -> Any:
    args, kwargs = call.arguments(known)
    dtype = call.autocast if isinstance(call.autocast, torch.dtype) else None
    autocast = nullcontext() if call.autocast is None else torch.autocast(device.type, dtype, dtype is not None)
    with torch.set_grad_enabled(call.with_grad), autocast:
        return function(*args, **kwargs)
