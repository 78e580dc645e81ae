"""How each built-in planner plans a round: one search for cuts, codecs and helpers, and then its list of moves."""

import time
from contextlib import suppress
from functools import partial

from msgspec.structs import replace

from splitrt._errors import NoPlanError
from splitrt._planning.plan import BASELINE_RULES
from splitrt._planning.round.baselines import baseline_helpers, exact_batch, fixed_order, plan_baseline, time_left_s
from splitrt._planning.round.costs import Costs
from splitrt._planning.round.exact_codecs import more_exact_codecs
from splitrt._planning.round.improvement import Candidate, Move, improve, other_orders
from splitrt._planning.round.micro_batches import micro_batches
from splitrt._planning.round.search import search
from splitrt._planning.solvers import require_solvers

#: The share of the time that the search may take.
_SEARCH_SHARE = 0.7
#: Where one of the paper's planners cannot place the clients, cuts are sought for these shares of the helpers' memory.
_MEMORY_SHARES = (0.85, 0.7, 0.5)


def plan_by(planner: str, costs: Costs, deadline_s: float, *, quick: bool) -> Candidate:
    """The paper's planners keep only the search's cuts and codecs, and split every client."""
    require_solvers(planner)
    if planner in BASELINE_RULES and costs.round.unsplit:
        costs = Costs(replace(costs.fleet, round=replace(costs.round, unsplit=False)), costs.held)
    best = _searched(planner, costs, deadline_s, quick)
    if planner not in BASELINE_RULES:
        return best
    try:
        return plan_baseline(costs, best.choices, planner, time_left_s(deadline_s))
    except NoPlanError:
        # The search fills the helpers more tightly than B-G can pack them, above all with shared frozen weights.
        for share in _MEMORY_SHARES:
            helpers = [replace(each, memory_bytes=share * each.memory_bytes) for each in costs.fleet.helpers]
            with suppress(NoPlanError):
                best = _searched(planner, Costs(replace(costs.fleet, helpers=helpers), costs.held), deadline_s, quick)
                return plan_baseline(costs, best.choices, planner, time_left_s(deadline_s))
        raise


def _searched(planner: str, costs: Costs, deadline_s: float, quick: bool) -> Candidate:
    best = search(costs, time.monotonic() + time_left_s(deadline_s) * _SEARCH_SHARE, quick=quick)
    return improve(costs, best, _moves(planner, costs, quick), deadline_s)


def _moves(planner: str, costs: Costs, quick: bool) -> list[Move]:
    lossy = costs.round.lossy
    moves: list[Move] = [more_exact_codecs] if lossy else []
    if planner in BASELINE_RULES:
        return moves
    if planner == "exact":
        return [*moves, other_orders, baseline_helpers, fixed_order, exact_batch, micro_batches]
    if quick:
        return [*moves, other_orders, micro_batches] if lossy else [micro_batches]
    # Other cuts would undo the choice of each send's codec.
    return [*moves, other_orders, baseline_helpers, partial(micro_batches, with_other_cuts=not lossy)]
