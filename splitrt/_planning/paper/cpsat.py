"""The whole problem as a CP-SAT interval model.

CP-SAT counts in integers, so times and sizes are scaled and rounded down. That only makes the problem easier, which
keeps the solver's bound true. Its schedule is then timed again with the real numbers.
"""

import math
import os
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from splitrt._planning.budget import Budget
from splitrt._planning.paper.instance import BatchJob, Instance
from splitrt._planning.paper.schedule import Schedule, by_helper, with_orders
from splitrt._planning.plan import TOLERANCE

#: Times and sizes that are not short decimals are scaled to about this many units.
_UNITS = 2**31
#: The linear relaxation soon proves small cases that the load decides, and branching on the order most others.
STRATEGIES: dict[str, dict[str, int]] = {
    "relaxing": {"num_workers": 1},
    "branching": {"num_workers": 1, "linearization_level": 0, "use_dynamic_precedence_in_disjunctive": True},
    "portfolio": {"num_workers": min(max(os.cpu_count() or 1, 2), 8)},
}


class Proof(NamedTuple):
    #: A schedule that fits, if the solver found one.
    schedule: Schedule | None
    bound_ms: float


def candidates(instance: Instance, below_ms: float, at_most: int, budget: Budget) -> list[list[BatchJob]] | None:
    """Each client's choices that a shorter schedule could use. None if there are too many."""
    found: list[list[BatchJob]] = []
    for client in range(len(instance.clients)):
        menu = instance.menu(client)
        found.append([])
        for helper, in_time in enumerate(menu.chain_ms < below_ms):
            options = np.flatnonzero(in_time)
            if len(options) > 1:
                times = (menu.t1, menu.t2, menu.t3, menu.t4, menu.t5)
                costs = np.stack([*(values[helper, options] for values in times), menu.memory[options]], axis=1)
                options = options[_undominated(costs, at_most, budget)]
            found[-1] += [menu.job(helper, option) for option in options.tolist()]
            at_most -= len(options)
            if at_most < 0 or budget.spent:
                return None
    return found


def _undominated(costs: Any, at_most: int, budget: Budget) -> list[int]:
    """The rows that no other matches or beats in every column. It gives up past `at_most`, or the budget."""
    left = np.lexsort(costs.T)
    kept: list[int] = []
    while len(left) and len(kept) <= at_most and not budget.spent:
        kept.append(int(left[0]))
        left = left[(costs[left] < costs[left[0]]).any(axis=1)]
    return kept


def improve(
    instance: Instance,
    choices: list[list[BatchJob]],
    makespan_ms: float,
    bound_ms: float,
    budget: Budget,
    meanwhile: Callable[[Budget], object] | None = None,
    *,
    strategy: str = "portfolio",
) -> Proof:
    """Looks for the best schedule below `makespan_ms`. `meanwhile` runs on this thread while the solver does."""
    cp_model = budget.load("ortools.sat.python.cp_model")
    jobs = [job for options in choices for job in options]
    per_ms, whole = _scale([time for job in jobs for time in _times(job)], makespan_ms)
    horizon = round(makespan_ms * per_ms) - 1 if whole else math.floor(makespan_ms * (1 - TOLERANCE / 2) * per_ms)
    least = math.ceil(bound_ms * per_ms * (1 - 1e-12)) if whole else 0
    beyond_ms = min(makespan_ms, (horizon + 1) / per_ms)
    if least > horizon or not all(choices):
        return Proof(None, beyond_ms)
    model = _CpModel(cp_model.CpModel(), instance, per_ms, least, horizon)
    began_s = budget.elapsed_s
    if not model.build(choices, budget.share(0.5)):
        return Proof(None, bound_ms)
    # Reading and freeing a large model also take time, in proportion.
    budget = Budget(budget.left_s - 0.3 * (budget.elapsed_s - began_s), budget)
    solver = cp_model.CpSolver()
    solver.parameters.max_time_in_seconds = 0.97 * budget.left_s
    for name, value in STRATEGIES[strategy].items():
        setattr(solver.parameters, name, value)
    solver.parameters.catch_sigint_signal = False
    solver.parameters.relative_gap_limit = 0.0 if whole else TOLERANCE / 4
    status: list[Any] = []
    if not budget.supervise(lambda: status.append(solver.solve(model.model)), solver.stop_search, meanwhile):
        return Proof(None, bound_ms)
    if status[0] == cp_model.INFEASIBLE:
        return Proof(None, beyond_ms)
    bound_ms = max(bound_ms, min(solver.best_objective_bound / per_ms, beyond_ms))
    if status[0] not in (cp_model.OPTIMAL, cp_model.FEASIBLE):
        return Proof(None, bound_ms)
    schedule = model.read(solver, choices)
    return Proof(schedule if instance.fits(schedule.jobs) else None, bound_ms)


def _scale(values: list[float], largest: float) -> tuple[float, bool]:
    """The units per 1, and whether that makes all the values whole."""
    numbers = np.array([*values, largest])
    for digits in range(7):
        scaled = numbers * 10**digits
        if largest * 10**digits <= 64 * _UNITS and (abs(scaled - scaled.round()) <= 1e-14 * scaled).all():
            return 10**digits, True
    return _UNITS / largest, False


def _times(job: BatchJob) -> list[float]:
    return [job.t1, job.t2, job.t3, job.t4, job.t5]


def _down(value: float) -> int:
    return math.floor(value * (1 + 2e-14))


class _CpModel:
    """The variables and constraints, and the way back from their values to a schedule."""

    def __init__(self, model: Any, instance: Instance, per_ms: float, least: int, horizon: int) -> None:
        self.model = model
        self._instance, self._per_ms, self._horizon = instance, per_ms, horizon
        self._makespan = model.new_int_var(least, horizon, "")
        self._taken: dict[BatchJob, Any] = {}
        self._starts: list[tuple[Any, Any]] = []
        self._tasks: list[list[Any]] = [[] for _ in instance.helpers]

    def build(self, choices: list[list[BatchJob]], budget: Budget) -> bool:
        """False if the budget ran out first."""
        for options in choices:
            if budget.spent:
                return False
            self._add_client(options)
        for helper, jobs in enumerate(by_helper(list(self._taken), len(self._tasks))):
            if budget.spent:
                return False
            if jobs:
                self._add_helper(helper, jobs)
        self.model.minimize(self._makespan)
        return True

    def _units(self, *times_ms: float) -> int:
        return sum(_down(time_ms * self._per_ms) for time_ms in times_ms)

    def _total(self, jobs: list[BatchJob], times: slice) -> Any:
        """The sum of some of the five times, over the jobs that are taken."""
        return sum(self._units(*_times(job)[times]) * self._taken[job] for job in jobs)

    def _add_client(self, options: list[BatchJob]) -> None:
        model = self.model
        self._taken.update((job, model.new_bool_var("")) for job in options)
        model.add_exactly_one(self._taken[job] for job in options)
        t2_start, t4_start = (model.new_int_var(0, self._horizon, "") for _ in range(2))
        self._starts.append((t2_start, t4_start))
        gaps = ((0, t2_start, slice(0, 1)), (t2_start, t4_start, slice(1, 3)), (t4_start, self._makespan, slice(3, 5)))
        for earlier, later, between in gaps:
            model.add(later >= earlier + self._total(options, between))
            model.add(later >= earlier + min(self._units(*_times(job)[between]) for job in options))
        for job in options:
            for start, length_ms in ((t2_start, job.t2), (t4_start, job.t4)):
                task = model.new_optional_fixed_size_interval_var(start, self._units(length_ms), self._taken[job], "")
                self._tasks[job.helper].append(task)

    def _add_helper(self, helper: int, jobs: list[BatchJob]) -> None:
        model, capacity = self.model, self._instance.capacity.item(helper)
        model.add_no_overlap(self._tasks[helper])
        model.add(sum(self._taken[job] for job in jobs) <= self._instance.slots.item(helper))
        if sum(job.memory for job in jobs) > capacity:
            per_unit, _ = _scale([job.memory for job in jobs], max(job.memory for job in jobs))
            used = sum(_down(job.memory * per_unit) * self._taken[job] for job in jobs)
            model.add(used <= _down(capacity * per_unit))
        # Implied, but the solver would not find it: a helper's load lies between some client's T1 and some client's T5.
        busy = model.new_bool_var("")
        for job in jobs:
            model.add_implication(self._taken[job], busy)
        waits = self._one_of({job: job.t1 for job in jobs}, busy) + self._one_of({job: job.t5 for job in jobs}, busy)
        model.add(self._makespan >= waits + self._total(jobs, slice(1, 4, 2)))

    def _one_of(self, times_ms: dict[BatchJob, float], busy: Any) -> Any:
        """The time of any one of these jobs that is taken, or 0 if the helper is not busy."""
        if len(times_ms) > 50:
            # With so many, the least is nearly as tight and far lighter.
            return self._units(min(times_ms.values())) * busy
        marks = {job: self.model.new_bool_var("") for job in times_ms}
        self.model.add(sum(marks.values()) == busy)
        for job, mark in marks.items():
            self.model.add_implication(mark, self._taken[job])
        return sum(self._units(times_ms[job]) * mark for job, mark in marks.items())

    def read(self, solver: Any, choices: list[list[BatchJob]]) -> Schedule:
        jobs = [next(job for job in options if solver.boolean_value(self._taken[job])) for options in choices]
        tasks = sorted(
            (solver.value(start), self._units(length_ms), kind, job.client)
            for job in jobs
            for kind, (start, length_ms) in enumerate(zip(self._starts[job.client], (job.t2, job.t4), strict=True))
        )
        orders: list[list[int]] = [[] for _ in self._tasks]
        for *_, client in tasks:
            orders[jobs[client].helper].append(client)
        return with_orders(jobs, orders)
