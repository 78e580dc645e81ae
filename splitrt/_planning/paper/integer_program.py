"""The least largest load as a linear or integer program, written in PuLP and solved by HiGHS."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from splitrt._planning.budget import Budget
from splitrt._planning.cuts import Floats, Ints
from splitrt._planning.paper.packing import Packing

#: Clients that cannot all be on this one helper.
Cover = tuple[Ints, int]


class Answer(NamedTuple):
    #: [client, helper] shares of the best solution found, if any.
    shares: Floats | None
    #: The solver finished: `shares` is optimal, or None because there is no solution.
    proven: bool
    #: Of a finished linear program: the largest load.
    load_ms: float = np.inf


def solve_program(
    packing: Packing,
    budget: Budget,
    usable: Any,
    *,
    integer: bool,
    start: Ints | None = None,
    covers: Sequence[Cover] = (),
) -> Answer:
    """Minimises the largest load over the `usable` pairs."""
    if budget.spent:
        return Answer(None, False)
    clients, helpers = np.nonzero(usable)
    unit_ms = float(packing.load[usable].max(initial=0.0)) or 1.0
    problem = _write(packing._replace(load=packing.load / unit_ms), budget, usable, covers)
    if problem is None:
        return Answer(None, False)
    hint = None
    if start is not None:
        hint = np.append(packing.totals(packing.load, start).max() / unit_ms, start[clients] == helpers)
    values, proven = _solve(problem, budget, integer, hint)
    if values is None:
        return Answer(None, proven)
    shares = np.zeros(usable.shape)
    shares[clients, helpers] = values[1:]
    return Answer(shares, proven, values[0] * unit_ms)


def _write(packing: Packing, budget: Budget, usable: Any, covers: Sequence[Cover]) -> Any:
    """The program, or None if the time runs out. Loads and demands are scaled to about 1, for the tolerances."""
    pulp, instance = budget.load("pulp"), packing.instance
    problem = pulp.LpProblem("assignment", pulp.LpMinimize)
    # PuLP 3 orders columns by name and PuLP 4 by age. Either way the load is first, and then the pairs row by row.
    problem += (largest := problem.add_variable("load", 0))
    served: list[dict[int, Any]] = [{} for _ in instance.helpers]
    for client, row in enumerate(usable):
        if budget.spent:
            return None
        own = np.flatnonzero(row).tolist()
        for helper in own:
            served[helper][client] = problem.add_variable(f"x{client:07}_{helper:07}", 0, 1, pulp.LpInteger)
        problem += pulp.lpSum(served[helper][client] for helper in own) == 1
    for helper, shares in enumerate(served):
        if budget.spent:
            return None
        if shares:
            demands = packing.demand[:, helper] / (instance.capacity[helper] or 1.0)
            problem += pulp.lpDot(packing.load[[*shares], helper].tolist(), [*shares.values()]) <= largest
            problem += pulp.lpDot(demands[[*shares]].tolist(), [*shares.values()]) <= 1
            problem += pulp.lpSum(shares.values()) <= min(len(shares), float(instance.slots[helper]))
    for members, helper in covers:
        problem += pulp.lpSum(served[helper][client] for client in members.tolist()) <= len(members) - 1
    return problem


def _solve(problem: Any, budget: Budget, integer: bool, hint: Floats | None) -> tuple[Floats | None, bool]:
    """The columns' best values, and whether the solver finished. PuLP 3 calls a time-out optimal, so HiGHS is asked."""
    pulp, statuses = budget.load("pulp"), budget.load("highspy").HighsModelStatus
    found: list[Floats] = []
    running: list[Any] = []
    own = budget.share(1.0)

    def run(loaded: Any, **_: Any) -> None:
        """PuLP's own step, with a first solution, a way to stop, and each improvement kept as it comes."""
        highs = loaded.solverModel
        if hint is not None:
            highs.setSolution(len(hint), np.arange(len(hint)), hint)
        highs.cbMipImprovingSolution.subscribe(lambda event: found.append(np.array(event.data_out.mip_solution)))
        highs.HandleUserInterrupt = True
        running.append(highs)
        highs.setOptionValue("time_limit", own.left_s)
        highs.run()

    def stop() -> None:
        own.end()
        for highs in running:
            highs.cancelSolve()

    solver = pulp.HiGHS(mip=integer, msg=False, gapRel=0.0, gapAbs=1e-7, mip_feasibility_tolerance=1e-8)
    solver.callSolver = run
    finished = budget.supervise(lambda: problem.solve(solver), stop)
    status = running[0].getModelStatus() if finished else None
    if status == statuses.kOptimal:
        return np.array(running[0].getSolution().col_value), True
    return (found[-1], False) if found else (None, status == statuses.kInfeasible)
