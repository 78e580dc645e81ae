"""Assignments that fit every helper: EquiD's, any one at all, or the reason why there is none."""

from typing import Any

import numpy as np

from splitrt._errors import NoPlanError
from splitrt._planning.budget import Budget
from splitrt._planning.cuts import Ints
from splitrt._planning.paper.integer_program import Cover, solve_program
from splitrt._planning.paper.packing import Packing, greedy, level, some
from splitrt._planning.solvers import can_run, install_command

#: Partial assignments. Beyond this many, the integer program is the quicker way to a fit.
_MOST_TRIED = 20_000
#: Each helper's free memory and places.
_Rooms = tuple[tuple[float, int], ...]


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
    check_places(packing, budget)
    usable = np.isfinite(packing.load)
    assignment, proven = _backtrack(packing, budget)
    if not proven and can_run("equid"):
        assignment, proven = _checked(packing._replace(load=np.zeros(usable.shape)), budget, usable, None)
    if assignment is not None:
        return assignment
    if not proven and (budget.spent or can_run("equid")):
        raise out_of_time()
    if not proven:
        raise NoPlanError(
            "The helpers' memory is so tight that no plan was found without a solver. One may still exist. "
            f"Add memory or a helper, or run:\n  {install_command('equid')}"
        )
    instance, least = packing.instance, np.where(usable, packing.demand, np.inf).min(axis=1)
    raise NoPlanError(
        f"No plan fits: the clients need {packing.amount(least.sum())} of the helpers' "
        f"{packing.amount(instance.capacity.sum())} of memory, but no division along their links fits every helper. "
        f"{instance.clients[least.argmax()]} needs most, {packing.amount(least.max())}. Add memory or a helper."
    )


def _backtrack(packing: Packing, budget: Budget) -> tuple[Ints | None, bool]:
    """A fit by depth-first search, the most demanding client first, and whether the search came to its end."""
    demand = np.where(np.isfinite(packing.load), packing.demand, np.inf)
    order = np.argsort(-demand.min(axis=1), kind="stable")
    needs, still_needed = demand[order].tolist(), demand.min(axis=1)[order][::-1].cumsum()[::-1].tolist()
    smallest = float(demand.min())
    empty = tuple(zip(packing.instance.capacity.tolist(), packing.instance.slots.tolist(), strict=True))
    waiting: list[tuple[tuple[int, ...], _Rooms]] = [((), empty)]
    seen: set[_Rooms] = set()  # Clients that are alike leave the same rooms in many ways.
    while waiting and len(seen) < _MOST_TRIED and not budget.spent:
        helpers, rooms = waiting.pop()
        if len(helpers) == len(order):
            return np.array(helpers, dtype=np.intp)[order.argsort()], True
        if still_needed[len(helpers)] > sum(free for free, places in rooms if places and free >= smallest):
            continue
        for helper, (need, (free, places)) in enumerate(zip(needs[len(helpers)], rooms, strict=True)):
            after = (*rooms[:helper], (free - need, places - 1), *rooms[helper + 1 :])
            if need <= free and places and after not in seen:
                seen.add(after)
                waiting.append(((*helpers, helper), after))
    return None, not waiting


def check_places(packing: Packing, budget: Budget) -> None:
    """NoPlanError if some clients outnumber the most that their helpers could hold."""
    instance, usable = packing.instance, np.isfinite(packing.load)
    smallest_first = np.sort(np.where(usable, packing.demand, np.inf), axis=0)
    places = np.minimum(instance.slots, (smallest_first.cumsum(axis=0) <= instance.capacity).sum(axis=0))
    crowd = _crowd(usable, places, budget)
    if len(crowd):
        raise NoPlanError(
            f"No plan fits: {some(instance.clients, crowd)} can use only "
            f"{some(instance.helpers, np.flatnonzero(usable[crowd].any(axis=0)))}, whose memory and max_clients leave "
            f"no room for all {len(crowd)}. Add a helper or a link, or raise those limits."
        )


def _crowd(usable: Any, places: Ints, budget: Budget) -> Ints:
    """Clients that outnumber the places on all the helpers that they can use. Empty if each client can have a place.

    They are those on the clients' side of a minimum cut, in a network of places, helpers and clients.
    """
    networkx, count = budget.load("networkx"), len(usable)
    network = networkx.DiGraph()  # Its nodes are the clients, and then the helpers.
    network.add_edges_from(((client, "clients") for client in range(count)), capacity=1)
    network.add_edges_from((count + helper, client) for client, helper in np.argwhere(usable).tolist())
    network.add_edges_from(("places", count + helper, {"capacity": n}) for helper, n in enumerate(places.tolist()))
    # Of several minimum cuts, networkx gives the one nearest to the sink, which names the fewest clients.
    _, (_, crowd) = networkx.minimum_cut(network, "places", "clients")
    return np.array([client for client in range(count) if client in crowd], dtype=np.intp)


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
