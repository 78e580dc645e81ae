"""`auto` and `exact`: the cheap methods first, each only while the best schedule is still above the bound."""

from collections.abc import Callable

import numpy as np

from splitrt._planning.budget import Budget
from splitrt._planning.paper import cpsat
from splitrt._planning.paper.annealing import Annealer
from splitrt._planning.paper.baselines import all_baselines
from splitrt._planning.paper.construct import build, sketch
from splitrt._planning.paper.instance import Instance
from splitrt._planning.paper.lagrangian import Prices
from splitrt._planning.paper.lagrangian_ascent import priced_bound
from splitrt._planning.paper.packing import pack
from splitrt._planning.paper.schedule import Schedule
from splitrt._planning.plan import meets
from splitrt._planning.solvers import can_run

#: Up to this many clients, a short search before any pricing often meets the bound already.
_FEW_CLIENTS = 40
#: Up to this many choices CP-SAT usually needs only a moment, so it goes first.
_FEW_CHOICES = 150
#: Beyond this many it adds nothing to the local search, and for `exact` the model would outgrow the memory.
_MANY_CHOICES = {"auto": 2_500, "exact": 60_000}


def optimise(
    instance: Instance, planner: str, start: Schedule, bound_ms: float, budget: Budget
) -> tuple[Schedule, float]:
    """The best schedule found from `start`, and the best bound."""
    search = _Search(instance, start, bound_ms)
    clients = len(instance.clients)
    # On a large instance each proof of a bound takes long, and EquiD's program gets nowhere beyond its quick start.
    small = clients * len(instance.helpers) <= 5_000
    steps: list[Callable[[], None]] = [
        lambda: search.offer(sketch(instance, budget)) if instance.has_options else None,
        lambda: search.build(budget.share(0.2)) if clients <= _FEW_CLIENTS else None,
        lambda: search.anneal(budget.share(0.1), 30 * clients) if clients <= _FEW_CLIENTS else None,
        lambda: search.solve(budget.share(0.2, at_most_s=0.25), _FEW_CHOICES, "relaxing"),
        lambda: search.price(budget.share(0.4 if small else 0.65)),
        lambda: search.solve(budget.share(0.3, at_most_s=1.5), _FEW_CHOICES, "branching"),
        lambda: search.build(budget.share(0.9)),
        lambda: search.anneal(budget.share(0.15), 300 * clients),
    ]
    if instance.has_options:
        steps += [lambda: search.finish(budget.share(0.94), planner), lambda: search.try_baselines(budget)]
    else:
        # Where memory is tight, EquiD's assignment is also the best start for the rest.
        steps += [
            lambda: search.try_baselines(budget.share(0.7, at_most_s=(0.25 if small else 0.05) * budget.left_s + 0.5)),
            lambda: search.finish(budget, planner),
        ]
    for step in steps:
        if meets(search.best.makespan_ms, search.bound_ms) or budget.spent:
            break
        step()
    return search.best, search.bound_ms


class _Search:
    """The best schedule and the best bound so far, and the methods that try to improve either."""

    def __init__(self, instance: Instance, start: Schedule, bound_ms: float) -> None:
        self.best, self.bound_ms = start, bound_ms
        self._instance = instance
        self._prices, self._guess_ms = Prices.flat(instance), bound_ms

    def offer(self, schedule: Schedule | None) -> None:
        if schedule is not None and schedule.makespan_ms < self.best.makespan_ms:
            self.best = schedule

    def price(self, budget: Budget) -> None:
        priced = priced_bound(self._instance, self.bound_ms, self.best.makespan_ms, budget)
        self.bound_ms, self._guess_ms, self._prices = priced

    def build(self, budget: Budget) -> None:
        self.offer(build(self._instance, self._prices, 1.04 * max(self.bound_ms, self._guess_ms), budget))

    def anneal(self, budget: Budget, moves: float = np.inf) -> None:
        if not budget.spent:
            self.offer(Annealer(self._instance, self._prices, self.best).run(self.bound_ms, moves, budget))

    def solve(self, budget: Budget, at_most: int, strategy: str, *, annealing: bool = False) -> None:
        if not can_run("exact"):
            return
        choices = cpsat.candidates(self._instance, self.best.makespan_ms, at_most, budget.share(0.3))
        if choices is not None:
            meanwhile = self.anneal if annealing else None
            proof = cpsat.improve(
                self._instance,
                choices,
                self.best.makespan_ms,
                self.bound_ms,
                budget,
                meanwhile,
                strategy=strategy,
            )
            self.offer(proof.schedule)
            self.bound_ms = proof.bound_ms

    def finish(self, budget: Budget, planner: str) -> None:
        """CP-SAT if the model is small enough, with `auto` annealing beside it; annealing for any time left."""
        self.solve(budget, _MANY_CHOICES[planner], "portfolio", annealing=planner == "auto")
        self.anneal(budget)

    def try_baselines(self, budget: Budget) -> None:
        fitting = np.array([job.helper for job in self.best.jobs])
        for baseline in all_baselines(pack(self._instance.at(self.best.jobs)), budget, fitting):
            self.offer(baseline.schedule)
