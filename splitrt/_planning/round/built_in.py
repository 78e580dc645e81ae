"""How each built-in planner plans a round."""

import time

from msgspec.structs import replace

from splitrt._planning.plan import BASELINE_RULES
from splitrt._planning.round.baselines import baseline_assignments, plan_baseline, plan_exactly
from splitrt._planning.round.costs import Costs
from splitrt._planning.round.exact_codecs import with_most_exact_codecs
from splitrt._planning.round.lockstep_order import plan_orders
from splitrt._planning.round.micro_batching import with_micro_batches
from splitrt._planning.round.options import OptionTable, list_options
from splitrt._planning.round.predict import dispatch_by
from splitrt._planning.round.search import Candidate, fastest, search, with_best_rule

#: The share of the time that the search for cuts, codecs and helpers may take.
_SEARCH_SHARE = 0.7
#: A step that the plan cannot do without gets this long even when the limit is spent.
_LEAST_S = 0.02
#: The choice of micro-batches may run this long past the search, so that a slow solver does not decide it.
_MICRO_BATCHING_S = 0.25


def plan_by(
    planner: str, costs: Costs, options: dict[str, OptionTable], deadline_s: float, *, quick: bool
) -> Candidate:
    """All begin with the same search. The paper's planners keep only its cuts and codecs, and split every client."""
    if planner in BASELINE_RULES and costs.unsplit_choices:
        costs = Costs(replace(costs.fleet, round=replace(costs.round, unsplit=False)), costs.held)
        options = list_options(costs)

    def left_s() -> float:
        return max(_LEAST_S, deadline_s - time.monotonic())

    best = search(costs, options, time.monotonic() + left_s() * _SEARCH_SHARE, quick=quick)
    best = with_most_exact_codecs(costs, best, deadline_s)
    if planner in BASELINE_RULES:
        return plan_baseline(costs, best.choices, planner, left_s())
    if quick and planner == "auto":
        return with_micro_batches(costs, best, deadline_s, may_move=False)

    tried = [best.choices]
    for choices in baseline_assignments(costs, best.choices, deadline_s):
        if choices not in tried and time.monotonic() < deadline_s:
            tried.append(choices)
            rival = Candidate.of(costs, choices, dispatch_by(costs, choices, "algorithm1"))
            best = fastest(best, with_best_rule(costs, rival, deadline_s))
    if planner == "exact" and best.dispatch:
        if costs.lockstep:
            best = Candidate.of(costs, best.choices, plan_orders(costs, best.choices, deadline_s))
        best = fastest(plan_exactly(costs, best.choices, left_s()), best)
    may_move = planner == "auto" and not costs.round.lossy
    return with_micro_batches(costs, best, deadline_s + _MICRO_BATCHING_S, may_move=may_move)
