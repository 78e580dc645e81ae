"""The plan of a live round: each client's cuts, codec and helper, each helper's rule, and the prediction."""

import time
from collections.abc import Callable

from splitrt._algorithm.plan import MAX_SPANS, RoundPlan, stored_columns
from splitrt._errors import InputError, NoPlanError
from splitrt._job.plan_file import PlanFile
from splitrt._planning.cuts import helper_peak_bytes
from splitrt._planning.own_planner import ask, blaming
from splitrt._planning.round.bounds import lower_bound_ms
from splitrt._planning.round.built_in import plan_by
from splitrt._planning.round.costs import Costs, Held
from splitrt._planning.round.feasibility import helper_batches_bytes, own_bytes
from splitrt._planning.round.given import follow_file
from splitrt._planning.round.improvement import NEW_PLAN, Candidate
from splitrt._planning.round.more_steps import with_more_steps
from splitrt._planning.round.options import list_options
from splitrt._planning.round.reuse import drift_figures, has_drifted, reuse_plan, serves_one_short_round
from splitrt._planning.round.simulation import Simulation
from splitrt._planning.round.view import SimulatedFleet
from splitrt._planning.round.workers import with_workers
from splitrt._types.profiles import FleetProfile
from splitrt.planners import BuiltInPlanner, Planner

#: The share of the time limit that is left for the last predictions and the timeline.
_RESERVE = 0.25

#: Given the plan in use and a faster one: whether the gain is more than the predictions could be off by.
GainTest = Callable[[Costs, Candidate, Candidate], bool]


def plan_round(
    fleet: FleetProfile,
    planner: str | Planner | PlanFile,
    time_limit_s: float,
    *,
    number: int = 1,
    held: Held | None = None,
    previous: RoundPlan | None = None,
    gain_stands_out: GainTest = lambda *_: True,
    heeds_drift: bool = True,
) -> RoundPlan:
    """`number` is the round's. `held` lists, by device, the layers whose frozen weights it has already.

    With a built-in planner, a `previous` plan stays, predicted afresh, unless it no longer fits or a change clearly
    gains. A user's planner is asked every time, and its answer stands. Unless it `heeds_drift`, only another set
    of devices is a reason to look for a change.
    """
    if not isinstance(planner, Planner | PlanFile):
        planner = BuiltInPlanner(planner)
    if not (fleet.clients and (fleet.helpers or (fleet.round and fleet.round.unsplit))):
        raise NoPlanError("No plan fits: a round needs at least one client and one helper.")
    deadline_s = time.monotonic() + time_limit_s * (1 - _RESERVE)
    looks_ahead = any(client.repetition for client in fleet.clients)
    costs = Costs(fleet, held or {}, looks_ahead=looks_ahead)
    list_options(costs)  # It names a client that has no option, before any planner gets the blame.
    searched_at: dict[str, list[float]] = {}
    if isinstance(planner, PlanFile):
        name = planner.title
        with blaming(name):
            best = follow_file(costs, planner, deadline_s)
    elif type(planner) is BuiltInPlanner:
        name = planner.name
        best, searched_at = _keep_or_search(name, costs, deadline_s, previous, gain_stands_out, heeds_drift)
    else:
        name = type(planner).__name__
        view = SimulatedFleet(costs, deadline_s, serves_one_short_round(costs, previous), number)
        answer = ask(planner, view, for_order=costs.round.order == "auto")
        with blaming(name):
            best = view.score(answer)
    if looks_ahead:  # The choices are for the rounds to come, and the prediction is for this one.
        costs = Costs(fleet, costs.held)
        best = Candidate.of(costs, best.choices, best.dispatch)
    is_steady = bool(searched_at and previous and searched_at is previous.searched_at)
    best = with_more_steps(costs, best, previous, is_steady=is_steady, may_move=name == "auto")
    best = with_workers(name, costs, best)

    spans, spans_complete = Simulation(costs, best.choices, best.dispatch).timeline(MAX_SPANS)
    return RoundPlan(
        planner=name,
        **stored_columns(best.choices),
        dispatch=best.dispatch,
        predicted_ms=best.round_ms,
        batch_predicted_ms=best.outcome.batch_ms,
        lower_bound_ms=lower_bound_ms(costs) * costs.round.stretch,
        memory_bytes=_memory_bytes(costs, best),
        spans=spans,
        spans_complete=spans_complete,
        held={device: sorted(layers) for device, layers in costs.held.items()},
        searched_at=searched_at,
        layers=len(fleet.layers),
        micro_batches={name: each.micro_batches for name, each in best.choices.items() if each.micro_batches > 1},
        heavy_layers={
            name: heavy for name, each in best.choices.items() if (heavy := costs.division(each).heavy_layers)
        },
    )


def _keep_or_search(
    planner: str,
    costs: Costs,
    deadline_s: float,
    previous: RoundPlan | None,
    gain_stands_out: GainTest,
    heeds_drift: bool,
) -> tuple[Candidate, dict[str, list[float]]]:
    """The plan, and the fleet's figures when a plan was last searched for."""
    old = reuse_plan(costs, previous) if previous and previous.planner == planner else None
    if old and previous:
        then, now = previous.searched_at, drift_figures(costs, old.choices)
        if then.keys() == now.keys() and not (heeds_drift and has_drifted(then, now)):
            return old, then
    try:
        best = plan_by(planner, costs, deadline_s, quick=serves_one_short_round(costs, previous))
    except InputError:  # B-G can fail at new cuts, and approx5 refuse them.
        if not old:
            raise
        best = old
    if old and not (best.round_ms <= NEW_PLAN.goal_ms(old.round_ms) and gain_stands_out(costs, old, best)):
        best = old
    return best, drift_figures(costs, best.choices)


def _memory_bytes(costs: Costs, best: Candidate) -> dict[str, float]:
    used = {}
    for helper in costs.helpers:
        own = {client: choice for client, choice in best.choices.items() if choice.helper == helper}
        workers = len(set(best.dispatch[helper].workers.values())) if own else 0
        used[helper] = helper_peak_bytes(costs.fleet, [choice.cuts for choice in own.values()], workers or 1)
        used[helper] += sum(helper_batches_bytes(costs, client, choice) for client, choice in own.items())
    return used | {client: own_bytes(costs, client, choice) for client, choice in best.choices.items()}
