"""Plans whatever a file holds: a problem, a fleet's batch, or the round of a fleet that a live run wrote."""

import math
from collections.abc import Iterable
from typing import cast, get_args

from msgspec.structs import replace

from splitrt._algorithm.dispatch import OrderSetting
from splitrt._algorithm.plan import RoundPlan
from splitrt._errors import InputError
from splitrt._planning.budget import Budget
from splitrt._planning.cuts import CutTable
from splitrt._planning.explanation import Explanation
from splitrt._planning.paper.explain import explain_batch
from splitrt._planning.paper.planner import plan_fleet, plan_problem
from splitrt._planning.paper.problem import Problem
from splitrt._planning.paper.view import plan_by_own
from splitrt._planning.plan import Plan, ScheduledTask, meets
from splitrt._planning.round.costs import Costs
from splitrt._planning.round.explain import explain_round
from splitrt._planning.round.planner import plan_round
from splitrt._planning.round.simulation import Simulation
from splitrt._planning.solvers import can_run
from splitrt._types.profiles import Cuts, FleetProfile, RoundProfile
from splitrt._types.spans import Span
from splitrt._words import spelt_like
from splitrt.planners import BuiltInPlanner, Planner

#: The schedule of a longer round is cut off here, at about 100,000 batches.
_MOST_SPANS = 1_200_000


class OfflinePlanning:
    """The planning of one file, done at once. `explain` takes more time, so it is made on request.

    `plan` is the result. `round` is the same in full where a whole round was planned, and None for one batch.
    """

    def __init__(
        self,
        source: Problem | FleetProfile,
        planner: str | Planner,
        time_limit_s: float,
        cuts: Cuts | None,
        order: OrderSetting = "auto",
    ) -> None:
        if not isinstance(planner, Planner):
            planner = BuiltInPlanner(planner)
        if type(planner) is BuiltInPlanner:
            planner = planner.name
        elif isinstance(source, FleetProfile):
            source = _as_round(source)
        order = cast(OrderSetting, spelt_like(order, get_args(OrderSetting)))
        if order not in get_args(OrderSetting):
            raise InputError(f"The order cannot be {order!r}. The choices are {', '.join(get_args(OrderSetting))}.")
        if not isinstance(time_limit_s, int | float) or not 0 < time_limit_s < math.inf:
            raise InputError(f"The time limit must be a positive number of seconds, not {time_limit_s!r}.")
        self._source, self._cuts = source, cuts
        self.round: RoundPlan | None = None
        if isinstance(source, Problem):
            if cuts is not None:
                raise InputError("A problem file has no layers to cut. Leave the cuts out, or plan a fleet file.")
            if isinstance(planner, str):
                self.plan = plan_problem(source, planner, time_limit_s, order)
            else:
                self.plan = plan_by_own(source, planner, time_limit_s, order)
            self.plan.cuts = source.cuts_by_client
        elif source.round is None:
            assert isinstance(planner, str)
            self.plan = plan_fleet(source, planner, time_limit_s, cuts, order)
        else:
            if order != "auto":
                source = replace(source, round=replace(source.round, order=order))
            self._source = _pinned(source, cuts)
            self.round, self.plan = _plan_round(self._source, planner, time_limit_s)

    def explain(self, time_limit_s: float) -> Explanation:
        if self.round is None or isinstance(self._source, Problem):
            return explain_batch(self._source, self.plan, self._cuts, time_limit_s)
        return explain_round(self._source, self.round, time_limit_s)


def _as_round(source: FleetProfile) -> FleetProfile:
    """A user's planner plans rounds, so for it a fleet without one gets a lockstep round."""
    if shared := {client.name for client in source.clients} & {helper.name for helper in source.helpers}:
        raise InputError(f"A client and a helper are both named {min(shared)!r}. For your own planner, rename one.")
    return replace(source, round=source.round or RoundProfile(pace="lockstep"))


def _pinned(fleet: FleetProfile, cuts: Cuts | None) -> FleetProfile:
    if cuts is None:
        return fleet
    table = CutTable(fleet, cuts)
    # This names a client that cannot take the cuts, before its own allowed_cuts are replaced.
    for client in fleet.clients:
        table.legal(client)
    return replace(fleet, clients=[replace(client, allowed_cuts=[cuts]) for client in fleet.clients])


def _plan_round(fleet: FleetProfile, planner: str | Planner, time_limit_s: float) -> tuple[RoundPlan, Plan]:
    budget = Budget(time_limit_s)
    # Now, as the time limit does not cover imports.
    if can_run("equid"):
        budget.load("pulp")
    if planner == "exact" and can_run("exact"):
        budget.load("ortools.sat.python.cp_model")
    planned = plan_round(fleet, planner, time_limit_s)
    seconds, spans = budget.elapsed_s, planned.spans
    if not planned.spans_complete:
        spans, _ = Simulation(Costs(fleet, {}), planned.choices, planned.dispatch).timeline(_MOST_SPANS)
    # The bound covers only the cuts that were searched.
    optimal = meets(planned.predicted_ms, planned.lower_bound_ms) and not CutTable(fleet).is_thinned
    return planned, Plan(
        planner=planned.planner,
        makespan=planned.predicted_ms,
        lower_bound=planned.lower_bound_ms,
        optimal=optimal,
        # The search is the first step that can be cut short, at about half of the limit.
        timed_out=isinstance(planner, str) and not optimal and seconds >= 0.5 * time_limit_s,
        seconds=seconds,
        cuts=planned.cuts,
        assignment=planned.assignment,
        schedule={helper.name: [] for helper in fleet.helpers} | _schedule(spans),
        sequential=planned.is_sequential,
        replay=planned.replayed_steps,
    )


def _schedule(spans: Iterable[Span]) -> dict[str, list[ScheduledTask]]:
    """One T2 and one T4 for each batch, from its first micro-batch to the end of its last, or of what it deferred."""
    schedule: dict[str, list[ScheduledTask]] = {}
    tasks: dict[tuple[str, int, str], ScheduledTask] = {}
    for span in sorted(spans, key=lambda span: (span.start_ms, span.end_ms)):
        if span.kind == "t2" or span.kind == "t4":
            if (key := (span.client, span.batch, span.kind)) not in tasks:
                tasks[key] = ScheduledTask(span.client, span.kind, span.start_ms, span.end_ms)
                schedule.setdefault(span.device, []).append(tasks[key])
            tasks[key].end = span.end_ms
    return schedule
