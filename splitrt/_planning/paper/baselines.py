"""The paper's four planners. Each takes the cuts as given."""

from collections.abc import Iterator
from typing import NamedTuple

from splitrt._errors import InputError
from splitrt._planning.budget import Budget
from splitrt._planning.cuts import Ints
from splitrt._planning.paper.assignment import least_load
from splitrt._planning.paper.lp_rounding import has_unit_demands, rounded_load
from splitrt._planning.paper.packing import Packing, balanced_greedy
from splitrt._planning.paper.schedule import ORDER_RULES, Schedule, by_rule, first_come
from splitrt._planning.plan import BASELINE_RULES
from splitrt._planning.solvers import can_run


class Baseline(NamedTuple):
    """What one of the paper's planners made of a batch."""

    planner: str
    schedule: Schedule
    timed_out: bool


def baseline(packing: Packing, planner: str, budget: Budget, fitting: Ints | None = None) -> Baseline:
    """`fitting` is an assignment known to fit, for EquiD to start from if it finds none quickly."""
    if planner == "balanced-greedy":
        assignment, finished = balanced_greedy(packing), True
    elif planner == "approx5":
        assignment, finished = rounded_load(packing, budget)
    else:
        assignment, finished = least_load(packing, budget, fitting)
    schedule = by_rule(packing.jobs(assignment), len(packing.instance.helpers), ORDER_RULES[BASELINE_RULES[planner]])
    return Baseline(planner, schedule, not finished)


def all_baselines(packing: Packing, budget: Budget, fitting: Ints) -> Iterator[Baseline]:
    """Those that apply, have their solvers and find a plan."""
    others = []
    for planner in filter(can_run, ["balanced-greedy", *["approx5"] * has_unit_demands(packing)]):
        try:
            others.append(baseline(packing, planner, budget.share(0.4)))
        except InputError:
            continue
    if can_run("equid"):
        equid = baseline(packing, "equid", budget, fitting)
        yield equid
        yield Baseline("ed-fcfs", by_rule(equid.schedule.jobs, len(equid.schedule.orders), first_come), equid.timed_out)
    yield from others
