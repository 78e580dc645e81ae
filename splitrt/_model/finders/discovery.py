"""Finds, in recordings of a step, the submodules whose calls it could make one after another without their results.

An ordinary step stops at the first operation on such a result that a helper may not do. A *patient* one puts that off
too, for the client to do later, and so reaches further calls.
"""

from collections.abc import Collection, Sequence
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import NamedTuple

from msgspec.structs import replace
from torch import nn

from splitrt._model.finders.recording import MODULE, OPERATION, WEIGHT, Event, Recording, common_returns
from splitrt._model.finders.root import count_parameters
from splitrt._model.helper_operations import DEVICE_QUERIES, LAYOUT_QUERIES, SHAPE_QUERIES
from splitrt._types.outline import CallsRoute, Returns


class _Chain(NamedTuple):
    """What one run of a step puts off."""

    #: What the layers do, and what the client does once their results are back.
    events: list[Event]
    late: list[Event]

    @property
    def paths(self) -> list[str]:
        return _paths(self.events)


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


def parents_of(path: str) -> list[str]:
    """The outermost first."""
    names = path.split(".")
    return [".".join(names[:count]) for count in range(len(names))]


def stack_route(recording: Recording, stack: str, blocks: list[str]) -> CallsRoute | None:
    """The blocks of a stack as layers, if each takes the first result of the one before and nothing else of theirs.

    The other recorded modules that follow them in the same way, such as a final norm, are layers too.
    """
    starts = (index for index, event in enumerate(recording.events) if event.kind == MODULE)
    chain = _put_off(recording, next(starts, 0), recording.client_only, set(), patient=False)
    calls = [event for event in chain.events if event.kind == MODULE]
    if [event.path for event in calls[: len(blocks)]] != blocks or _paths(calls) != [event.path for event in calls]:
        return None
    for before, after in pairwise(calls[: len(blocks)]):
        if [number for number in after.operands if number is not None] != before.results[:1]:
            return None
    return replace(_route([chain], recording.returns, stack), is_stack=True)


def best_route(recordings: Sequence[Recording], model: nn.Module, *, patient: bool) -> tuple[int, CallsRoute] | None:
    """The calls with the most parameters that all these runs can put off, after the number of those parameters."""
    returns, unsteady = _returns(recordings)
    client_only = unsteady.union(*(each.client_only | each.heads | each.given_objects.keys() for each in recordings))
    sizes = {path: count_parameters(model.get_submodule(path)) for path in returns}
    fullest = max(recordings, key=lambda each: len(each.returns))
    # The gradient of the output says much even without a target, so the client keeps the last module if it can.
    heads = [event.path for event in fullest.events if event.kind == MODULE and sizes.get(event.path)][-1:]
    # A module whose weights the step itself reads must stay with the client, unless a patient step puts that off too.
    tied = set() if patient else {event.path for event in fullest.events if event.kind == WEIGHT}
    routes = []
    for excluded in (client_only.union(heads), client_only):
        chains = _agreeing_chains(recordings, sizes, excluded, unsteady, patient)
        if size := sum(sizes[path] for path in {path for chain in chains for path in chain.paths} - tied):
            routes.append((size, replace(_route(chains, returns, "the submodules"), patient=patient)))
            if not any(event.writes in heads for event in fullest.events):
                break
    return max(routes, key=lambda route: route[0], default=None)


def _returns(recordings: Sequence[Recording]) -> tuple[dict[str, Returns], set[str]]:
    """What each module returns in all runs, and the modules for whose results nothing can stand in."""
    returns: dict[str, Returns] = {}
    unsteady = set().union(*(each.unsteady for each in recordings))
    for path, own in (item for each in recordings for item in each.returns.items()):
        both = common_returns(returns.get(path, own), own)
        returns[path] = both or own
        unsteady.update([] if both else [path])
    return returns, unsteady


def _agreeing_chains(
    recordings: Sequence[Recording], sizes: dict[str, int], excluded: set[str], unsteady: set[str], patient: bool
) -> list[_Chain]:
    """The best chain of each run. A module counts only if every run puts off all of its calls."""
    uncalled = {event.path for each in recordings for event in each.events} - sizes.keys()
    excluded = excluded | uncalled
    while True:
        chains = [_best_chain(each, sizes, excluded, unsteady, patient) for each in recordings]
        outside = set().union(*(_outside(each, chain, patient) for each, chain in zip(recordings, chains, strict=True)))
        if not (partly := outside.intersection(path for chain in chains for path in chain.paths)):
            return chains
        excluded = excluded | partly


def _best_chain(
    recording: Recording, sizes: dict[str, int], excluded: set[str], unsteady: set[str], patient: bool
) -> _Chain:
    def chain_from(start: int) -> _Chain:
        left_out = excluded
        while True:
            chain = _put_off(recording, start, left_out, unsteady, patient)
            if not (partly := _outside(recording, chain, patient).intersection(chain.paths)):
                return chain
            left_out = left_out | partly

    first_calls: dict[str, int] = {"": 0} if patient else {}
    for index, event in enumerate(recording.events):
        if event.kind == MODULE and event.path not in excluded:
            first_calls.setdefault(event.path, index)
    chains = map(chain_from, first_calls.values())
    return max(chains, key=lambda chain: sum(sizes[path] for path in chain.paths), default=_Chain([], []))


def _paths(events: Sequence[Event]) -> list[str]:
    """In the order of their first calls."""
    called = [event.path for event in events if event.kind == MODULE]
    return list(dict.fromkeys([*called, *(event.path for event in events if event.kind == WEIGHT)]))


def _outside(recording: Recording, chain: _Chain, patient: bool) -> set[str]:
    """The modules that are needed on the client."""
    within = set(map(id, chain.events))
    return set(
        _paths([each for each in recording.events if id(each) not in within and (patient or each.kind != WEIGHT)])
    )


def _put_off(recording: Recording, start: int, excluded: set[str], unsteady: set[str], patient: bool) -> _Chain:
    """The calls and operations from `start` until the step needs a value. This mirrors what `Pending` does."""
    chain, needed_late = _Chain([], []), 0
    pending: set[int | None] = set()
    late: set[int | None] = set()
    without_shape: set[int | None] = set()
    without_dtype: set[int | None] = set()
    for event in recording.events[start:]:
        waiting = pending.intersection(event.operands)
        is_free = not late.intersection(waiting) and not event.is_private
        if event.kind == MODULE or (event.kind == WEIGHT and patient):
            is_travelling, may_wait = is_free and event.path not in excluded, event.path not in unsteady
        else:
            may_wait = event.kind == OPERATION and not (event.writes and (event.writes in excluded or not is_free))
            is_travelling = may_wait and bool(waiting) and is_free and (patient or not event.needs_patience)
        if is_travelling:
            chain.events.append(event)
            needed_late = len(chain.late) if event.kind != OPERATION else needed_late
        elif not waiting or _can_answer(event.kind, patient, waiting & without_shape, waiting & without_dtype):
            continue
        elif patient and may_wait:
            chain.late.append(event)
            late.update(event.results)
        else:
            break
        pending.update(event.results)
        if event.path and event.kind != WEIGHT:
            shape_is_known = not without_shape.intersection(event.operands[:1])
            keeps = zip(event.results, recording.returns[event.path].keeps_shape, strict=True)
            without_shape.update(result for result, keeps_shape in keeps if not (keeps_shape and shape_is_known))
        else:
            without_shape.update(event.results)
            without_dtype.update(event.results)
    return _Chain(chain.events, chain.late[:needed_late])


def _can_answer(
    query: str, patient: bool, without_shape: Collection[object], without_dtype: Collection[object]
) -> bool:
    if query in (*SHAPE_QUERIES, "dtype", "numel") and patient:
        return True
    if query in SHAPE_QUERIES:
        return not without_shape
    return not without_dtype if query == "dtype" else query in DEVICE_QUERIES | LAYOUT_QUERIES


def _order(chains: Sequence[_Chain]) -> list[str]:
    """One that agrees with every run, each of which may have skipped some modules."""
    sorter: TopologicalSorter[str] = TopologicalSorter()
    for chain in chains:
        for index, path in enumerate(paths := chain.paths):
            sorter.add(path, *paths[max(0, index - 1) : index])
    try:
        return list(sorter.static_order())
    except CycleError:
        return list(dict.fromkeys(path for chain in chains for path in chain.paths))


def _route(chains: Sequence[_Chain], returns: dict[str, Returns], label: str) -> CallsRoute:
    """A layer for each module, in the order of their first calls. Modules that feed each other in a loop share one."""
    paths = _order(chains)
    joins_previous = [False] * len(paths)
    for chain in chains:
        latest_source: dict[int | None, int] = {}
        for event in chain.events:
            source = max((latest_source.get(number, -1) for number in event.operands), default=-1)
            if event.kind != OPERATION or event.writes:
                place = paths.index(event.writes or event.path)
                joins_previous[place + 1 : source + 1] = [True] * max(0, source - place)
                source = max(source, place)
            latest_source.update(dict.fromkeys(event.results, source))
    groups: list[list[str]] = []
    for path, joins in zip(paths, joins_previous, strict=True):
        if joins:
            groups[-1].append(path)
        else:
            groups.append([path])
    layers = {path: layer for layer, group in enumerate(groups, 1) for path in group}
    events = [event for chain in chains for event in chain.events + chain.late]
    return CallsRoute(
        groups,
        {event.path: returns[event.path] for event in events if event.path},
        label,
        checkpointed=any(event.checkpointed for event in events),
        late=_paths([event for chain in chains for event in chain.late]),
        weights={event.name: layers[event.path] for event in events if event.kind == WEIGHT},
    )
