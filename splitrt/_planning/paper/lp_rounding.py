"""The assignment of `approx5`: at most twice the least possible load, within each helper's client limit.

Linear programs only. The rounding is Shmoys and Tardos's, which never gives a helper more clients than its
fractional count rounded up.
"""

from dataclasses import replace

import numpy as np

from splitrt._errors import InputError, NoPlanError
from splitrt._planning.budget import Budget
from splitrt._planning.cuts import Floats, Ints
from splitrt._planning.paper.assignment import check_places, out_of_time
from splitrt._planning.paper.integer_program import solve_program
from splitrt._planning.paper.packing import Packing


def has_unit_demands(packing: Packing) -> bool:
    return packing.instance.limited or _equal(packing)


def _equal(packing: Packing) -> bool:
    demands = packing.demand[np.isfinite(packing.load)]
    return bool(demands.max() <= demands.min() * (1 + 1e-12))


def rounded_load(packing: Packing, budget: Budget) -> tuple[Ints, bool]:
    """The assignment, and whether there was time for all the programs that its factor rests on."""
    instance = packing.instance
    if not has_unit_demands(packing):
        raise InputError(
            "approx5 needs clients with equal memory demands, or max_clients on every helper. "
            "Give all clients the same cuts (--cuts A,B, or plan.cuts in a job), set max_clients, or use equid."
        )
    check_places(packing, budget)
    if not _equal(packing):
        assignment, finished = _within(packing, instance.slots, budget)
        if (packing.totals(packing.demand, assignment) <= instance.capacity).all():
            return assignment, finished
    largest_first = -np.sort(-np.where(np.isfinite(packing.load), packing.demand, 0.0), axis=0)
    always_fit = (largest_first.cumsum(axis=0) <= instance.capacity).sum(axis=0)
    return _within(packing, np.minimum(instance.slots, always_fit), budget)


def _within(packing: Packing, limits: Ints, budget: Budget) -> tuple[Ints, bool]:
    """Rounding adds at most one client to a load, so bisect for the least max(longest client, fractional load)."""
    load = packing.load
    counted = packing._replace(instance=replace(packing.instance, slots=limits), demand=np.zeros(load.shape))
    lengths = np.unique(load[np.isfinite(load) & (load >= load.min(axis=1).max())])
    low, high = 0, len(lengths) - 1
    middle, best_ms, shares, finished = high, np.inf, None, True
    while low <= high:
        answer = solve_program(counted, budget, load <= lengths[middle], integer=False)
        if not answer.proven:
            finished = False
            break
        if max(lengths[middle], answer.load_ms) < best_ms:
            best_ms, shares = max(lengths[middle], answer.load_ms), answer.shares
        if answer.load_ms >= lengths[middle]:
            low = middle + 1
        else:
            high = middle - 1
        middle = (low + high) // 2
    if shares is not None:
        return _round(load, shares, limits, budget), finished
    if not finished:
        raise out_of_time()
    raise NoPlanError(
        "approx5 counts clients, not memory, and at these max_clients it would overfill a helper. "
        "A plan may still exist: the planners auto and equid find one if it does."
    )


def _round(load: Floats, shares: Floats, limits: Ints, budget: Budget) -> Ints:
    """Pours each helper's shares, longest client first, into places of size 1, and matches clients to places."""
    networkx = budget.load("networkx")
    network = networkx.DiGraph()  # Its nodes are the clients, the places as (helper, number), and the sink.
    network.add_nodes_from(range(len(load)), demand=-1)
    network.add_node("sink", demand=len(load))
    for helper, limit in enumerate(limits.tolist()):
        clients = np.flatnonzero(shares[:, helper] > 1e-9)
        poured = 0.0
        for client in clients[np.argsort(-load[clients, helper], kind="stable")].tolist():
            share = shares.item(client, helper)
            first = min(int(poured + 1e-7), limit - 1)
            poured += share
            last = min(max(first, int(poured - 1e-7)), limit - 1)
            for place in range(max(first, 0), last + 1):
                # A client goes where most of it already is, if it can.
                network.add_edge(client, (helper, place), weight=round(1e6 * (1 - share)))
                network.add_edge((helper, place), "sink", capacity=1)
    flows = networkx.min_cost_flow(network)  # A fractional matching always contains a whole one.
    return np.array([max(flows[client], key=flows[client].get)[0] for client in range(len(load))], dtype=np.intp)
