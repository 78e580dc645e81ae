"""The plan of a live round: each client's cuts, codec and helper, each helper's rule, and the prediction."""

import time

from splitrt._errors import InputError, NoPlanError
from splitrt._scheduling.cuts import client_bytes, helper_peak_bytes
from splitrt._scheduling.round.costs import Costs, Held
from splitrt._scheduling.round.options import Options, list_options, lower_bound_ms
from splitrt._scheduling.round.ordering import plan_orders
from splitrt._scheduling.round.paper import PAPER_RULES, by_paper, by_solver, paper_assignments
from splitrt._scheduling.round.predict import dispatch_by
from splitrt._scheduling.round.search import Candidate, fastest, search, with_best_rule
from splitrt._scheduling.round.simulation import Simulation
from splitrt._scheduling.round.stay import figures, has_drifted, kept
from splitrt._scheduling.solve import check_planner
from splitrt._types.profiles import Cuts, FleetProfile
from splitrt._types.round_plan import MAX_SPANS, Choices, RoundPlan

#: A new plan must be predicted shorter by this share, since it runs layers and links that were not yet seen at work.
_CLEAR_GAIN = 0.03
#: The share of the time limit that is left for the last predictions and the timeline.
_RESERVE = 0.25
#: A step that the plan cannot do without gets this long even when the limit is spent.
_LEAST_S = 0.02


def plan_round(
    fleet: FleetProfile,
    planner: str,
    time_limit_s: float,
    *,
    held: Held | None = None,
    previous: RoundPlan | None = None,
) -> RoundPlan:
    """`held` lists, by device, the layers whose frozen weights it has already.

    A `previous` plan stays, predicted afresh, unless it no longer fits or a change clearly gains.
    """
    check_planner(planner)
    if not (fleet.clients and fleet.helpers):
        raise NoPlanError("No plan fits: a round needs at least one client and one helper.")
    deadline_s = time.monotonic() + time_limit_s * (1 - _RESERVE)
    costs = Costs(fleet, held or {})
    options = list_options(costs)

    old = kept(costs, previous) if previous and previous.planner == planner else None
    if old and previous and not has_drifted(previous.searched_at, figures(costs, options, old.choices)):
        best, searched_at = old, previous.searched_at
    else:
        try:
            best = _choose(costs, options, planner, deadline_s)
        except InputError:  # B-G can fail at new cuts, and approx5 refuse them.
            if not old:
                raise
            best = old
        if old and best.outcome.round_ms > old.outcome.round_ms * (1 - _CLEAR_GAIN):
            best = old
        searched_at = figures(costs, options, best.choices)

    spans, spans_complete = Simulation(costs, best.choices, best.dispatch).timeline(MAX_SPANS)
    return RoundPlan(
        planner=planner,
        cuts={client: choice.cuts for client, choice in best.choices.items()},
        assignment={client: choice.helper for client, choice in best.choices.items()},
        codecs={client: choice.codec for client, choice in best.choices.items()},
        dispatch=best.dispatch,
        predicted_ms=best.outcome.round_ms,
        batch_predicted_ms=best.outcome.batch_ms,
        lower_bound_ms=lower_bound_ms(costs, options) * costs.round.stretch,
        memory_bytes=_memory_bytes(fleet, best.choices),
        spans=spans,
        spans_complete=spans_complete,
        held={device: sorted(layers) for device, layers in costs.held.items()},
        searched_at=searched_at,
    )


def _choose(costs: Costs, options: dict[str, Options], planner: str, deadline_s: float) -> Candidate:
    def left_s() -> float:
        return max(_LEAST_S, deadline_s - time.monotonic())

    best = search(costs, options, time.monotonic() + left_s() * 0.7)
    if planner in PAPER_RULES:
        return by_paper(costs, best.choices, planner, left_s())

    tried = [best.choices]
    for choices in paper_assignments(costs, best.choices, deadline_s):
        if choices not in tried and time.monotonic() < deadline_s:
            tried.append(choices)
            rival = Candidate.of(costs, choices, dispatch_by(costs, choices, "algorithm1"))
            best = fastest(best, with_best_rule(costs, rival, deadline_s))
    if planner == "exact":
        if costs.lockstep:
            best = Candidate.of(costs, best.choices, plan_orders(costs, best.choices, deadline_s))
        best = fastest(by_solver(costs, best.choices, left_s()), best)
    return best


def _memory_bytes(fleet: FleetProfile, choices: Choices) -> dict[str, float]:
    copies: dict[str, list[Cuts]] = {helper.name: [] for helper in fleet.helpers}
    for choice in choices.values():
        copies[choice.helper].append(choice.cuts)
    used = {helper: helper_peak_bytes(fleet, own) for helper, own in copies.items()}
    return used | {client: client_bytes(fleet, choice.cuts) for client, choice in choices.items()}
