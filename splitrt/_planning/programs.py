"""The assignment as a linear or integer program, solved by HiGHS."""

from typing import Any, NamedTuple

import numpy as np

from splitrt._errors import NoPlanError
from splitrt._planning.budget import Budget
from splitrt._planning.cuts import Floats, Ints
from splitrt._planning.matching import seat
from splitrt._planning.packing import Packing, greedy, level, some


class Answer(NamedTuple):
    #: [client, helper] shares of the best solution found, if any.
    shares: Floats | None
    #: The solver finished: `shares` is optimal, or None because there is no solution.
    proven: bool
    #: Of a finished linear program: the largest load.
    load_ms: float = np.inf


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
    crowd = np.array(seat([np.flatnonzero(row).tolist() for row in usable], places.tolist()).crowd)
    if len(crowd):
        raise NoPlanError(
            f"No plan fits: {some(instance.clients, crowd)} can use only "
            f"{some(instance.helpers, np.flatnonzero(usable[crowd].any(axis=0)))}, whose memory and max_clients leave "
            f"no room for all {len(crowd)}. Add a helper or a link, or raise those limits."
        )


def out_of_time() -> NoPlanError:
    return NoPlanError("The time limit passed before a plan was found. One may still exist: raise the time limit.")


def _checked(packing: Packing, budget: Budget, usable: Any, start: Ints | None) -> tuple[Ints | None, bool]:
    """Solves the integer program, and again without any answer that fits only within the solver's tolerance."""
    covers: list[tuple[Ints, int]] = []
    while True:
        answer = solve_program(packing, budget, usable, integer=True, start=start, covers=covers)
        if answer.shares is None:
            return None, answer.proven
        assignment = answer.shares.argmax(axis=1)
        over = np.flatnonzero(packing.totals(packing.demand, assignment) > packing.instance.capacity)
        if not len(over):
            return assignment, answer.proven
        covers += [(np.flatnonzero(assignment == helper), helper) for helper in over.tolist()]


def solve_program(
    packing: Packing,
    budget: Budget,
    usable: Any,
    *,
    integer: bool,
    start: Ints | None = None,
    covers: list[tuple[Ints, int]] | None = None,
) -> Answer:
    """Minimises the largest load over the `usable` pairs. A cover is clients that cannot all be on one helper."""
    if budget.spent:
        return Answer(None, False)
    highspy = budget.load("highspy")
    clients, helpers = np.nonzero(usable)
    pairs = len(clients)
    unit_ms = float(packing.load[usable].max(initial=0.0)) or 1.0
    solver = highspy.Highs()
    options = {"output_flag": False, "mip_rel_gap": 0.0, "mip_abs_gap": 1e-7, "mip_feasibility_tolerance": 1e-8}
    for name, value in options.items():
        solver.setOptionValue(name, value)
    _add_model(solver, packing, clients, helpers, unit_ms)
    for members, helper in covers or []:
        columns = np.flatnonzero(np.isin(clients, members) & (helpers == helper))
        solver.addRow(-np.inf, len(members) - 1, len(columns), columns, np.ones(len(columns)))
    found: list[Floats] = []
    if integer:
        solver.changeColsIntegrality(pairs, np.arange(pairs), np.ones(pairs, dtype=np.uint8))
        solver.cbMipImprovingSolution.subscribe(lambda event: found.append(np.array(event.data_out.mip_solution)))
    if start is not None:
        values = np.append(start[clients] == helpers, packing.totals(packing.load, start).max() / unit_ms)
        solver.setSolution(pairs + 1, np.arange(pairs + 1), values)
    solver.HandleUserInterrupt = True
    solver.setOptionValue("time_limit", budget.left_s)
    status = solver.getModelStatus() if budget.supervise(solver.run, solver.cancelSolve) else None
    optimal = status == highspy.HighsModelStatus.kOptimal
    if optimal:
        found.append(np.array(solver.getSolution().col_value))
    if not found:
        return Answer(None, status == highspy.HighsModelStatus.kInfeasible)
    best = found[-1]
    shares = np.zeros(usable.shape)
    shares[clients, helpers] = best[:pairs]
    return Answer(shares, optimal, best[pairs] * unit_ms)


def _add_model(solver: Any, packing: Packing, clients: Ints, helpers: Ints, unit_ms: float) -> None:
    """A column per pair and one for the largest load. Loads and demands are scaled to about 1."""
    instance, (rows, width), pairs = packing.instance, packing.load.shape, len(clients)
    lower = np.concatenate([np.ones(rows), np.full(3 * width, -np.inf)])
    upper = np.concatenate([np.ones(rows), np.zeros(width), np.ones(width), instance.slots])
    solver.addRows(len(lower), lower, upper, 0, np.zeros(len(lower), dtype=np.int32), [], [])
    index = np.stack([clients, rows + helpers, rows + width + helpers, rows + 2 * width + helpers], axis=1)
    capacity = np.where(instance.capacity > 0, instance.capacity, 1.0)
    ones, load, demand = np.ones(pairs), packing.load[clients, helpers], packing.demand[clients, helpers]
    value = np.stack([ones, load / unit_ms, demand / capacity[helpers], ones], axis=1)
    zeros = np.zeros(pairs)
    solver.addCols(pairs, zeros, zeros, ones, 4 * pairs, 4 * np.arange(pairs), index.ravel(), value.ravel())
    solver.addCol(1.0, 0.0, np.inf, width, rows + np.arange(width), -np.ones(width))
