"""Watches a step run, and finds the submodules whose calls it could make one after another without their results."""

from collections import Counter
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

from msgspec.structs import replace
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakIdKeyDictionary

from splitrt._partition.example import dtype_name
from splitrt._partition.finders.operations import (
    DEVICE_QUERIES,
    LAYOUT_QUERIES,
    SHAPE_QUERIES,
    function_name,
    operation_name,
    overwrites,
)
from splitrt._partition.finders.root import count_parameters
from splitrt._partition.layer import Step
from splitrt._partition.packing import is_packable, pack
from splitrt._partition.provenance import Provenance
from splitrt._patches.interception import CheckpointPatch, FunctionPatch, intercepting_calls
from splitrt._patches.replacing import Namespace
from splitrt._tree import tensors
from splitrt._types.outline import CallsRoute, Returns

#: The kinds of event beside those that ask a tensor about itself.
_MODULE, _OPERATION, _USE = "module", "operation", "use"


@dataclass
class _Event:
    """Something that the step's own code did. Tensors are known by number."""

    kind: str
    operands: list[int | None]
    results: list[int] = field(default_factory=list)
    path: str = ""
    checkpointed: bool = False


class Recording(TorchFunctionMode):
    """One run of a step, as the calls of some candidate modules and whatever is done with their results."""

    def __init__(self, model: nn.Module, candidates: Collection[str], provenance: Provenance) -> None:
        super().__init__()
        self._model, self._provenance = model, provenance
        self._paths = {model.get_submodule(path): path for path in candidates}
        self._numbers, self._count = WeakIdKeyDictionary(), 0
        #: The candidates that are running now, outermost first.
        self._inside: list[nn.Module] = []
        self._hidden = self._checkpointed = False
        self.events: list[_Event] = []
        self.returns: dict[str, Returns] = {}
        #: The candidates that only the client can run, and those that it could leave an argument out for.
        self.client_only: set[str] = set()
        self.given_objects: set[str] = set()

    def run(self, step: Step, batch: Any, sources: Sequence[Namespace]) -> None:
        functions = FunctionPatch([*sources, *map(vars, self._model.modules())])
        with (
            intercepting_calls(list(self._paths), self._on_call),
            functions.handled_by(self._on_apply),
            CheckpointPatch(sources).handled_by(self._on_checkpoint),
            self,
        ):
            step(self._model, batch)
        # One ReLU or Dropout often serves many layers, which it must not tie together.
        counts = Counter(event.path for event in self.events if event.kind == _MODULE)
        for event in self.events:
            if counts[event.path] > 1 and not self._model.get_submodule(event.path).state_dict():
                event.kind = _USE if event.path in self.client_only | self.given_objects else _OPERATION

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        result = func(*args, **kwargs)
        if self._hidden:
            return result
        name, operands = function_name(func), list(tensors([args, kwargs]))
        has_raw = any(map(self._provenance.is_raw, operands))
        self._provenance.note(name, operands, list(tensors(result)))
        numbers = [self._numbers.get(operand) for operand in operands]
        if self._inside or all(number is None for number in numbers):
            return result
        operation = None if has_raw else operation_name(func, args, kwargs)
        if operation and isinstance(result, Tensor) and not (overwrites(operation) and numbers[0] is None):
            self.events.append(_Event(_OPERATION, numbers, self._number([result])))
        else:
            is_query = name in (*DEVICE_QUERIES, *LAYOUT_QUERIES, *SHAPE_QUERIES, "dtype")
            self.events.append(_Event(name if is_query else _USE, numbers))
        return result

    def _number(self, results: Sequence[Tensor]) -> list[int]:
        for result in results:
            self._numbers[result], self._count = self._count, self._count + 1
        return [self._numbers[result] for result in results]

    def _on_apply(self, apply: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        if not self._inside:
            self.events.append(_Event(_USE, [self._numbers.get(each) for each in tensors([args, kwargs])]))
        return apply(*args, **kwargs)

    def _on_checkpoint(self, region: Callable[[], Any], reentrant: bool) -> Any:
        outer, self._checkpointed = self._checkpointed, True
        try:
            return region()
        finally:
            self._checkpointed = outer

    def _on_call(self, module: nn.Module, call: Callable[..., Any], args: tuple[Any, ...], kwargs: Any) -> Any:
        path = self._paths[module]
        if self._inside:
            if module is not self._inside[-1]:
                self.client_only.add(path)  # Another candidate shares it.
            return call(*args, **kwargs)
        # A cache for generating text is left out on the way to a helper, and training does without it.
        arguments = [each for each in (*args, *kwargs.values()) if not type(each).__name__.endswith("Cache")]
        operands = list(tensors(arguments))
        numbers = [self._numbers.get(operand) for operand in operands]
        if any(map(self._provenance.is_raw, operands)):
            self.client_only.add(path)
        self._inside.append(module)
        try:
            output = call(*args, **kwargs)
        finally:
            self._inside.pop()
        self._hidden = True
        try:
            results = self._examine(path, arguments, output)
        finally:
            self._hidden = False
        self.events.append(_Event(_MODULE, numbers, self._number(results), path, self._checkpointed))
        return output

    def _examine(self, path: str, arguments: list[Any], output: Any) -> list[Tensor]:
        for argument in arguments:
            if not is_packable(argument):
                (self.client_only if any(True for _ in tensors(argument)) else self.given_objects).add(path)
        if not is_packable(output):
            self.client_only.add(path)
            return list(tensors(output))
        results, layout = pack([output])
        first = next(tensors(arguments), None)
        keeps_shape = [first is not None and result.shape == first.shape for result in results]
        returns = Returns(layout, [dtype_name(result.dtype) for result in results], keeps_shape)
        if self.returns.setdefault(path, returns) != returns:
            self.client_only.add(path)
        return results


def find_stack(model: nn.Module) -> str | None:
    """The path of the row of like blocks that has the most parameters."""
    sizes = {
        path: count_parameters(module)
        for path, module in model.named_modules()
        if isinstance(module, nn.ModuleList | nn.Sequential)
        and len({type(block) for block in module}) == 1
        and len(set(module)) == len(module)
    }
    return max(sizes, key=sizes.__getitem__, default=None)


def children_of(model: nn.Module, opened: Collection[str]) -> list[str]:
    """The paths of the modules that are called as they are when those at `opened` are opened up."""
    paths = (
        f"{parent}.{name}".lstrip(".") for parent in opened for name, _ in model.get_submodule(parent).named_children()
    )
    return [path for path in paths if path not in opened]


def stack_route(recording: Recording, stack: str, blocks: list[str]) -> CallsRoute | None:
    """The blocks of a stack as layers, if each takes the first result of the one before and nothing else of theirs."""
    starts = (index for index, event in enumerate(recording.events) if event.kind == _MODULE)
    chain = _put_off(recording, next(starts, 0), recording.client_only)
    calls = [event for event in chain if event.kind == _MODULE]
    if [event.path for event in calls] != blocks:
        return None
    for before, after in pairwise(calls):
        if [number for number in after.operands if number is not None] != before.results[:1]:
            return None
    return replace(_route(recording, calls, stack), is_stack=True)


def best_route(recording: Recording, model: nn.Module) -> tuple[int, CallsRoute] | None:
    """The chain of calls with the most parameters, and their number."""
    first_calls: dict[str, int] = {}
    for index, event in enumerate(recording.events):
        if event.kind == _MODULE:
            first_calls.setdefault(event.path, index)
    sizes = {path: count_parameters(model.get_submodule(path)) for path in first_calls}
    client_only = recording.client_only | recording.given_objects
    # The gradient of the scores names the label outright, so the last module with weights stays if it can.
    heads = [event.path for event in recording.events if sizes.get(event.path)][-1:]
    for excluded in (client_only.union(heads), client_only):
        chains = [_chain(recording, start, excluded) for path, start in first_calls.items() if path not in excluded]
        weights = [sum(sizes[path] for path in _paths(chain)) for chain in chains]
        if any(weights):
            chain = chains[weights.index(max(weights))]
            return max(weights), _route(recording, chain, "the submodules")
    return None


def _paths(events: Sequence[_Event]) -> list[str]:
    return list(dict.fromkeys(event.path for event in events if event.kind == _MODULE))


def _chain(recording: Recording, start: int, excluded: set[str]) -> list[_Event]:
    """What can be put off from `start` on. A module counts only if all of its calls can."""
    while True:
        chain = _put_off(recording, start, excluded)
        within = set(map(id, chain))
        called_outside = set(_paths([event for event in recording.events if id(event) not in within]))
        partly = called_outside.intersection(_paths(chain))
        if not partly:
            return chain
        excluded = excluded | partly


def _put_off(recording: Recording, start: int, excluded: set[str]) -> list[_Event]:
    """The calls and operations from `start` until the step needs a value. This mirrors what `Pending` does."""
    chain: list[_Event] = []
    pending: set[int | None] = set()
    without_shape: set[int | None] = set()
    without_dtype: set[int | None] = set()
    for event in recording.events[start:]:
        waiting = pending.intersection(event.operands)
        is_put_off = event.path not in excluded if event.kind == _MODULE else event.kind == _OPERATION and bool(waiting)
        if is_put_off and event.path:
            shape_is_known = not without_shape.intersection(event.operands[:1])
            keeps = zip(event.results, recording.returns[event.path].keeps_shape, strict=True)
            without_shape.update(result for result, keeps_shape in keeps if not (keeps_shape and shape_is_known))
        elif is_put_off:
            without_shape.update(event.results)
            without_dtype.update(event.results)
        elif not waiting or _can_answer(event.kind, not waiting & without_shape, not waiting & without_dtype):
            continue
        else:
            break
        chain.append(event)
        pending.update(event.results)
    return chain


def _can_answer(query: str, has_shape: bool, has_dtype: bool) -> bool:
    if query in SHAPE_QUERIES:
        return has_shape
    return has_dtype if query == "dtype" else query in DEVICE_QUERIES | LAYOUT_QUERIES


def _route(recording: Recording, chain: Sequence[_Event], label: str) -> CallsRoute:
    """A layer for each module, in the order of their first calls. Modules that feed each other in a loop share one."""
    paths = _paths(chain)
    latest_source: dict[int | None, int] = {}
    joins_previous = [False] * len(paths)
    for event in chain:
        source = max((latest_source.get(number, -1) for number in event.operands), default=-1)
        if event.kind == _MODULE:
            place = paths.index(event.path)
            joins_previous[place + 1 : source + 1] = [True] * max(0, source - place)
            source = max(source, place)
        latest_source.update(dict.fromkeys(event.results, source))
    groups: list[list[str]] = []
    for path, joins in zip(paths, joins_previous, strict=True):
        if joins:
            groups[-1].append(path)
        else:
            groups.append([path])
    returns = {path: recording.returns[path] for path in dict.fromkeys(event.path for event in chain) if path}
    return CallsRoute(groups, returns, label, checkpointed=any(event.checkpointed for event in chain))
