"""Further steps of part-2 in a round, by `train.sequential` and `train.replay`: longer rounds, but fewer of them."""

import itertools
from typing import NamedTuple

from msgspec.structs import replace

from splitrt._algorithm.plan import Choices, RoundPlan, with_helpers
from splitrt._algorithm.replay import MOST_KEPT_BATCHES
from splitrt._errors import NoPlanError
from splitrt._planning.round.costs import Costs
from splitrt._planning.round.feasibility import fits, why_illegal, why_overfull
from splitrt._planning.round.improvement import NEW_TRAINING, Candidate

#: The rounds to an accuracy are taken to fall with these powers, as they did for CNNs: of the passes over each batch,
#: and of the clients that share a part-2. The second counts twice if they step in turn.
_REPLAY_POWER, _SHARING_POWER = 1 / 3, 1 / 6
#: Beyond these, no further gain is counted on.
_MOST_REPLAY, _MOST_SHARERS = 3, 8


class _Steps(NamedTuple):
    sequential: bool = False
    replay: int = 0


def with_more_steps(
    costs: Costs, best: Candidate, previous: RoundPlan | None = None, *, is_steady: bool = False, may_move: bool = False
) -> Candidate:
    """What the job leaves to the planner is chosen for the least time to an accuracy. A helper that waits has room.

    Trying all amounts takes as long as twenty predictions, so the `previous` one stays while the fleet `is_steady`.
    If it `may_move` clients, it also tries all on one helper, where each then learns from all the others.
    """
    # A job with both these and an order of its own is refused, but `splitrt plan` may give a fleet's file an order.
    sequential, replay = costs.round.order == "auto" and costs.round.sequential, costs.round.replay
    if not ((sequential or replay) and best.dispatch) or any(each.given for each in best.dispatch.values()):
        return best
    in_use = _Steps(previous.is_sequential, previous.replayed_steps) if previous else None
    if is_steady and in_use and (same := _with_steps(costs, best, in_use)):
        return same
    options = itertools.product(
        (False, True) if sequential == "auto" else [sequential],
        range(_MOST_REPLAY + 1) if replay == "auto" else [replay],
    )
    plans = [best, *(_on_one_helper(costs, best) if may_move and sequential else ())]
    rivals = [
        (steps, rival)
        for steps, plan in itertools.product(itertools.starmap(_Steps, options), plans)
        if (rival := _with_steps(costs, plan, steps))
    ]
    if not rivals:
        least = _replaying(best.choices, int(replay), 1)
        raise NoPlanError(
            f"No plan fits: train.replay needs room for a kept batch, and "
            f"{why_illegal(costs, least) or why_overfull(costs, least)} Lower the batch size, or set train.replay = 0."
        )

    def time_to_accuracy(option: tuple[_Steps, Candidate]) -> float:
        steps, rival = option
        round_ms = NEW_TRAINING.goal_ms(rival.round_ms) if steps == in_use else rival.round_ms
        sharers = min(_MOST_SHARERS, len(with_helpers(rival.choices)) / len(rival.dispatch))
        fewer = (1 + steps.replay) ** _REPLAY_POWER * sharers ** ((1 + steps.sequential) * _SHARING_POWER)
        return float(round_ms / fewer)

    return min(rivals, key=time_to_accuracy)[1]


def with_steps_of(plan: RoundPlan, costs: Costs, other: Candidate) -> Candidate:
    """Rounds can be compared only if they train alike."""
    steps = _Steps(plan.is_sequential, plan.replayed_steps)
    return (_with_steps(costs, other, steps) or other) if any(steps) else other


def _on_one_helper(costs: Costs, best: Candidate) -> list[Candidate]:
    """The fastest such plan, if there is one and this is not."""
    split = with_helpers(best.choices)
    if len(best.dispatch) == 1 or len(split) > _MOST_SHARERS:
        return []
    moved = (
        best.choices | {client: replace(each, helper=helper) for client, each in split.items()}
        for helper in best.dispatch
    )
    plans = [Candidate.of(costs, choices) for choices in moved if fits(costs, choices)]
    return sorted(plans, key=lambda each: each.round_ms)[:1]


def _with_steps(costs: Costs, best: Candidate, steps: _Steps) -> Candidate | None:
    """It keeps as many batches as fit. None if not even one does."""
    dispatch = best.dispatch
    if steps.sequential:
        dispatch = {helper: replace(each, rule="sequential") for helper, each in dispatch.items()}
    most_kept = min(MOST_KEPT_BATCHES, max(1, *(each.batches for each in costs.workloads.values())))
    for kept in range(most_kept, 0, -1) if steps.replay else [0]:
        choices = _replaying(best.choices, steps.replay, kept)
        if not kept or fits(costs, choices):
            return Candidate.of(costs, choices, dispatch)
    return None


def _replaying(choices: Choices, replay: int, kept: int) -> Choices:
    split = with_helpers(choices)
    return choices | {client: replace(each, replay=replay, kept_batches=kept) for client, each in split.items()}
