"""Assignments that fit every helper: EquiD's, any one at all, or the reason why there is none."""

from typing import Any

import numpy as np

from splitrt._errors import NoPlanError
from splitrt._planning.budget import Budget
from splitrt._planning.cuts import Ints
from splitrt._planning.paper.integer_program import Cover, solve_program
from splitrt._planning.paper.packing import Packing, greedy, level, some


def least_load(packing: Packing, budget: Budget, fitting: Ints | None = None) -> tuple[Ints, bool]:
    """EquiD's assignment, and whether its largest load is proven least. `fitting` is one known to fit."""
    start = level(packing, any_fit(packing, budget, fitting), budget.share(0.5))
    load_ms = packing.totals(packing.load, start).max()
    if load_ms <= max(packing.load.min(axis=1).max(), packing.load.min(axis=1).sum() / packing.load.shape[1]):
        return start, True
    found, proven = _checked(packing, budget, packing.load <= load_ms, start)
    if found is None or packing.totals(packing.load, found).max() >= load_ms:
        return start, proven
    return found, proven


def any_fit(packing: Packing, budget: Budget, known: Ints | None = None) -> Ints:
    """An assignment that fits. NoPlanError says whether there is none or the time ran out."""
    assignment = greedy(packing)
    if assignment is not None:
        return assignment
    if known is not None:
        return known
    check_places(packing)
    usable = np.isfinite(packing.load)
    assignment, proven = _checked(packing._replace(load=np.zeros(usable.shape)), budget, usable, None)
    if assignment is not None:
        return assignment
    if not proven:
        raise out_of_time()
    instance, least = packing.instance, np.where(usable, packing.demand, np.inf).min(axis=1)
    raise NoPlanError(
        f"No plan fits: the clients need {packing.amount(least.sum())} of the helpers' "
        f"{packing.amount(instance.capacity.sum())} of memory, but no division along their links fits every helper. "
        f"{instance.clients[least.argmax()]} needs most, {packing.amount(least.max())}. Add memory or a helper."
    )


def check_places(packing: Packing) -> None:
    """NoPlanError if some clients outnumber the most that their helpers could hold."""
    instance, usable = packing.instance, np.isfinite(packing.load)
    smallest_first = np.sort(np.where(usable, packing.demand, np.inf), axis=0)
    places = np.minimum(instance.slots, (smallest_first.cumsum(axis=0) <= instance.capacity).sum(axis=0))
    crowd = _crowd(usable, places)
    if len(crowd):
        raise NoPlanError(
            f"No plan fits: {some(instance.clients, crowd)} can use only "
            f"{some(instance.helpers, np.flatnonzero(usable[crowd].any(axis=0)))}, whose memory and max_clients leave "
            f"no room for all {len(crowd)}. Add a helper or a link, or raise those limits."
        )


def _crowd(usable: Any, places: Ints) -> Ints:
    """Clients that outnumber the places on all the helpers that they can use. Empty if each client can have a place.

    They are the clients on the source's side of a minimum cut, in a network from clients to helpers.
    """
    from ortools.graph.python.max_flow import SimpleMaxFlow

    clients, helpers = np.arange(len(usable)), len(usable) + np.arange(len(places))
    source, sink = helpers[-1] + 1, helpers[-1] + 2
    rows, columns = np.nonzero(usable)
    flow = SimpleMaxFlow()
    flow.add_arcs_with_capacity(source, clients, 1)
    flow.add_arcs_with_capacity(clients[rows], helpers[columns], 1)
    flow.add_arcs_with_capacity(helpers, sink, places)
    flow.solve(source, sink)
    return np.intersect1d(flow.get_source_side_min_cut(), clients)


def out_of_time() -> NoPlanError:
    return NoPlanError("The time limit passed before a plan was found. One may still exist: raise the time limit.")


def _checked(packing: Packing, budget: Budget, usable: Any, start: Ints | None) -> tuple[Ints | None, bool]:
    """Solves the integer program, and again without any answer that fits only within the solver's tolerance."""
    covers: list[Cover] = []
    while True:
        answer = solve_program(packing, budget, usable, integer=True, start=start, covers=covers)
        if answer.shares is None:
            return None, answer.proven
        assignment = answer.shares.argmax(axis=1)
        over = np.flatnonzero(packing.totals(packing.demand, assignment) > packing.instance.capacity)
        if not len(over):
            return assignment, answer.proven
        covers += [(np.flatnonzero(assignment == helper), helper) for helper in over.tolist()]
