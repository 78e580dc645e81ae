"""The planners' front door: a problem or a fleet in, a plan out."""

import numpy as np

from splitrt._errors import InputError
from splitrt._planning.bounds import meets, quick_bound_ms
from splitrt._planning.budget import Budget
from splitrt._planning.fleet import Cuts, Fleet
from splitrt._planning.instance import Instance, from_fleet, from_problem
from splitrt._planning.packing import balanced_greedy, pack
from splitrt._planning.plan import PLANNERS, Plan, ScheduledTask
from splitrt._planning.problem import Problem
from splitrt._planning.programs import least_load
from splitrt._planning.schedule import algorithm1, by_rule, first_come, timeline


def plan_problem(problem: Problem, planner: str, time_limit_s: float) -> Plan:
    budget = Budget(time_limit_s)
    return _plan(from_problem(problem), planner, budget)


def plan_fleet(fleet: Fleet, planner: str, time_limit_s: float, cuts: Cuts | None = None) -> Plan:
    budget = Budget(time_limit_s)
    return _plan(from_fleet(fleet, cuts), planner, budget)


def _plan(instance: Instance, planner: str, budget: Budget) -> Plan:
    if planner not in PLANNERS:
        raise InputError(f"There is no planner {planner!r}.")
    bound_ms = quick_bound_ms(instance) if pack(instance) else 0.0
    if instance.has_options:
        menus = [instance.menu(client) for client in range(len(instance.clients))]
        instance = instance.at([m.job(*np.unravel_index(m.chain_ms.argmin(), m.t2.shape)) for m in menus])
    packing = pack(instance)
    assignment, proven = (
        (balanced_greedy(packing), True) if planner == "balanced-greedy" else least_load(packing, budget.share(0.9))
    )
    rules = {"equid": [algorithm1], "approx5": [algorithm1], "ed-fcfs": [first_come], "balanced-greedy": [first_come]}
    best = by_rule(packing.jobs(assignment), len(instance.helpers), *rules.get(planner, [algorithm1, first_come]))
    names, cuts = instance.clients, instance.cuts
    return Plan(
        planner=planner,
        makespan=best.makespan_ms,
        lower_bound=min(bound_ms, best.makespan_ms),
        optimal=meets(best.makespan_ms, bound_ms),
        timed_out=not proven,
        seconds=budget.elapsed_s,
        cuts={names[j.client]: cuts[instance.menu(j.client).cuts[j.option]] for j in best.jobs} if cuts else None,
        assignment={names[job.client]: instance.helpers[job.helper] for job in best.jobs},
        schedule={
            helper: [
                ScheduledTask(names[slot.job.client], "t4" if slot.is_t4 else "t2", slot.start_ms, slot.end_ms)
                for slot in timeline(best.jobs, order)
            ]
            for helper, order in zip(instance.helpers, best.orders, strict=True)
        },
    )
