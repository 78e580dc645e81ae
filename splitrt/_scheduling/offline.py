"""Plans whatever a file holds: a problem, a fleet's batch, or the round of a fleet that a live run wrote."""

import math

from msgspec.structs import replace

from splitrt._errors import InputError
from splitrt._scheduling.bounds import meets
from splitrt._scheduling.budget import Budget
from splitrt._scheduling.cuts import CutTable
from splitrt._scheduling.plan import Plan, ScheduledTask, check_planner
from splitrt._scheduling.problem import Problem
from splitrt._scheduling.review import Review, review
from splitrt._scheduling.round.costs import Costs
from splitrt._scheduling.round.critical import bottleneck
from splitrt._scheduling.round.explain import what_would_help, whole_timeline
from splitrt._scheduling.round.paper import PAPER_RULES, by_paper
from splitrt._scheduling.round.planner import plan_round
from splitrt._scheduling.round.simulation import Simulation
from splitrt._scheduling.solve import plan_fleet, plan_problem
from splitrt._types.profiles import Cuts, FleetProfile
from splitrt._types.round_plan import RoundPlan

#: The schedule of a longer round is cut off here, at about 100,000 batches.
_MOST_SPANS = 1_200_000


class Planning:
    """Plans at once. `review` takes more time, so it is made on request."""

    def __init__(self, source: Problem | FleetProfile, planner: str, time_limit_s: float, cuts: Cuts | None) -> None:
        check_planner(planner)
        if not isinstance(time_limit_s, int | float) or not 0 < time_limit_s < math.inf:
            raise InputError(f"The time limit must be a positive number of seconds, not {time_limit_s!r}.")
        self._source, self._cuts = source, cuts
        self.round: RoundPlan | None = None
        if isinstance(source, Problem):
            if cuts is not None:
                raise InputError("A problem file has no layers to cut. Leave the cuts out, or plan a fleet file.")
            self.plan = plan_problem(source, planner, time_limit_s)
        elif source.round is None:
            self.plan = plan_fleet(source, planner, time_limit_s, cuts)
        else:
            self._source = _pinned(source, cuts)
            self.round, self.plan = _plan_round(self._source, planner, time_limit_s)

    def review(self, time_limit_s: float) -> Review:
        if self.round is None or isinstance(self._source, Problem):
            return review(self._source, self.plan, self._cuts, time_limit_s)
        baselines = {}
        for planner in (name for name in PAPER_RULES if name != self.plan.planner):
            try:
                result = by_paper(Costs(self._source, {}), self.round.choices, planner, time_limit_s / 12)
            except InputError:
                continue
            baselines[planner] = result.outcome.round_ms
        changes = {each.change: each.predicted_ms for each in what_would_help(self._source, self.round, time_limit_s)}
        return Review(bottleneck(whole_timeline(self._source, self.round)), baselines, changes)


def _pinned(fleet: FleetProfile, cuts: Cuts | None) -> FleetProfile:
    if cuts is None:
        return fleet
    table = CutTable(fleet, cuts)
    # This names a client that cannot take the cuts, before its own allowed_cuts are replaced.
    for client in fleet.clients:
        table.legal(client)
    return replace(fleet, clients=[replace(client, allowed_cuts=[cuts]) for client in fleet.clients])


def _plan_round(fleet: FleetProfile, planner: str, time_limit_s: float) -> tuple[RoundPlan, Plan]:
    budget = Budget(time_limit_s)
    for solver in ("pulp", *["ortools.sat.python.cp_model"] * (planner == "exact")):
        budget.load(solver)  # Now, as the time limit does not cover imports.
    planned = plan_round(fleet, planner, time_limit_s)
    seconds, spans = budget.elapsed_s, planned.spans
    if not planned.spans_complete:
        spans, _ = Simulation(Costs(fleet, {}), planned.choices, planned.dispatch).timeline(_MOST_SPANS)
    schedule: dict[str, list[ScheduledTask]] = {helper.name: [] for helper in fleet.helpers}
    for span in sorted(spans, key=lambda span: (span.start_ms, span.end_ms)):
        if span.kind == "t2" or span.kind == "t4":
            schedule[span.device].append(ScheduledTask(span.client, span.kind, span.start_ms, span.end_ms))
    optimal = meets(planned.predicted_ms, planned.lower_bound_ms)
    return planned, Plan(
        planner=planner,
        makespan=planned.predicted_ms,
        lower_bound=planned.lower_bound_ms,
        optimal=optimal,
        # The search is the first step that can be cut short, at about half of the limit.
        timed_out=not optimal and seconds >= 0.5 * time_limit_s,
        seconds=seconds,
        cuts=planned.cuts,
        assignment=planned.assignment,
        schedule=schedule,
    )
