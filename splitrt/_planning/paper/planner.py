"""The plan of one batch: a problem or a fleet in, a plan out."""

import math

import numpy as np

from splitrt._algorithm.dispatch import PINNED_RULES, OrderSetting
from splitrt._planning.budget import Budget
from splitrt._planning.paper.assignment import any_fit
from splitrt._planning.paper.baselines import baseline
from splitrt._planning.paper.bounds import quick_bound_ms
from splitrt._planning.paper.instance import Instance, from_fleet, from_problem
from splitrt._planning.paper.optimise import optimise
from splitrt._planning.paper.packing import Packing, pack
from splitrt._planning.paper.problem import Problem
from splitrt._planning.paper.schedule import ORDER_RULES, Schedule, algorithm1, by_rule, timeline
from splitrt._planning.plan import BASELINE_RULES, Plan, ScheduledTask, meets
from splitrt._planning.solvers import require_solvers
from splitrt._types.profiles import Cuts, FleetProfile


def plan_problem(problem: Problem, planner: str, time_limit_s: float, order: OrderSetting = "auto") -> Plan:
    budget = Budget(time_limit_s)
    return _plan(from_problem(problem), planner, budget, order)


def plan_fleet(
    fleet: FleetProfile, planner: str, time_limit_s: float, cuts: Cuts | None = None, order: OrderSetting = "auto"
) -> Plan:
    """Plans one batch. Without `cuts`, the paper's planners take those that `auto` finds in most of the time."""
    budget = Budget(time_limit_s)
    return _plan(from_fleet(fleet, cuts), planner, budget, order)


def _plan(instance: Instance, planner: str, whole: Budget, order: OrderSetting) -> Plan:
    require_solvers(planner)
    packing, bound_ms = pack(instance), quick_bound_ms(instance)
    # The last step and writing the plan down take about as long as the set-up did. A busy machine adds its share.
    reserve_s = min(0.25 * whole.left_s, 0.06) + 0.03 * whole.left_s + whole.elapsed_s + 1e-4 * len(instance.clients)
    budget = Budget(whole.left_s - reserve_s, whole)
    if planner not in BASELINE_RULES:
        best, bound_ms = _optimise(packing, planner, bound_ms, budget)
        timed_out = not meets(best.makespan_ms, bound_ms)
    else:
        fitting, timed_out = None, False
        if instance.has_options:
            chosen, bound_ms = _optimise(packing, "auto", bound_ms, budget.share(0.7))
            packing, fitting = pack(instance.at(chosen.jobs)), np.array([job.helper for job in chosen.jobs])
            timed_out = not meets(chosen.makespan_ms, bound_ms)
        result = baseline(packing, planner, budget, fitting)
        best, timed_out = result.schedule, timed_out or result.timed_out
    if order != "auto":
        best = by_rule(best.jobs, len(instance.helpers), ORDER_RULES[PINNED_RULES[order]])
    return written(instance, planner, best, bound_ms, timed_out, whole)


def _optimise(packing: Packing, planner: str, bound_ms: float, budget: Budget) -> tuple[Schedule, float]:
    start = by_rule(packing.jobs(any_fit(packing, budget)), len(packing.instance.helpers), algorithm1)
    return optimise(packing.instance, planner, start, bound_ms, budget)


def written(instance: Instance, planner: str, best: Schedule, bound_ms: float, timed_out: bool, whole: Budget) -> Plan:
    names, cuts = instance.clients, instance.cuts
    return Plan(
        planner=planner,
        makespan=best.makespan_ms,
        # The same sum in another order can differ in its last digit.
        lower_bound=float(best.makespan_ms if math.isclose(bound_ms, best.makespan_ms, rel_tol=1e-12) else bound_ms),
        optimal=meets(best.makespan_ms, bound_ms) and not instance.is_thinned,
        timed_out=timed_out,
        cuts={names[job.client]: cuts[job.cuts] for job in best.jobs} if cuts else None,
        assignment={names[job.client]: instance.helpers[job.helper] for job in best.jobs},
        schedule={
            helper: [
                ScheduledTask(names[slot.job.client], "t4" if slot.is_t4 else "t2", slot.start_ms, slot.end_ms)
                for slot in timeline(best.jobs, order)
            ]
            for helper, order in zip(instance.helpers, best.orders, strict=True)
        },
        seconds=whole.elapsed_s,
    )
