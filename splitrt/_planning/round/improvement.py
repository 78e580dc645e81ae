"""The planner's one loop, and how much each kind of change must gain before it is taken."""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from splitrt._algorithm.dispatch import Dispatch, Rule
from splitrt._algorithm.plan import Choices
from splitrt._planning.round.costs import Costs
from splitrt._planning.round.lockstep_order import plan_orders
from splitrt._planning.round.predict import DEFAULT_RULE, dispatch_by, predict
from splitrt._planning.round.simulation import RoundTime


class Margin(NamedTuple):
    """A round must be predicted shorter by both this share and this time. Below 0, it may be that much longer."""

    share: float
    least_ms: float = -math.inf

    def goal_ms(self, round_ms: float) -> float:
        return min(round_ms * (1 - self.share), round_ms - self.least_ms)


ANY_GAIN = Margin(1e-12)
NO_LOSS = Margin(0.0)
#: For a change that the job asks for, whatever it costs.
ANY_LOSS = Margin(-1e12)
MORE_EXACT_CODECS = Margin(-0.02)
#: Micro-batches that pass no weights and no lossy codec.
EXACT_MICRO_BATCHES = Margin(0.02, 200.0)
#: These two change the weights by rounding, which noise in a profile should seldom decide.
MICRO_BATCHES = Margin(0.08, 2000.0)
WORKERS = Margin(0.03, 1000.0)
#: In place of last round's plan, whose times are better known.
NEW_PLAN = Margin(0.03)
#: For other batch counts under `train.balance`, or other amounts of replay. They change what is trained.
NEW_TRAINING = Margin(0.08)


class Candidate(NamedTuple):
    """A plan in the making: every client's choice, each helper's rule, and the time predicted for them."""

    choices: Choices
    dispatch: dict[str, Dispatch]
    outcome: RoundTime

    @classmethod
    def of(cls, costs: Costs, choices: Choices, order: Rule | dict[str, Dispatch] = DEFAULT_RULE) -> "Candidate":
        dispatch = order if isinstance(order, dict) else dispatch_by(costs, choices, order)
        return cls(choices, dispatch, predict(costs, choices, dispatch))

    @property
    def round_ms(self) -> float:
        return self.outcome.round_ms


Rivals = Iterator[tuple[Candidate, Margin]]
#: Given the best plan so far and the deadline, it offers other plans, each with the margin by which it must win.
Move = Callable[[Costs, Candidate, float], Rivals]


def improve(costs: Costs, best: Candidate, moves: Iterable[Move], deadline_s: float) -> Candidate:
    """After each move, go on from the fastest of its rivals that clear their margins.

    Rivals that may be slower are wanted for another reason. They come best first, so the first to clear is taken.
    """
    for move in moves:
        winners = []
        for rival, margin in move(costs, best, deadline_s):
            if rival.round_ms <= margin.goal_ms(best.round_ms):
                winners.append(rival)
                if margin.share < 0:
                    break
        best = min(winners, key=lambda each: each.round_ms, default=best)
    return best


def other_orders(costs: Costs, best: Candidate, deadline_s: float, margin: Margin = ANY_GAIN) -> Rivals:
    """The same choices under each other dispatch rule."""
    if costs.round.order != "auto":
        return
    for rule in ("planned", "remaining", "release", "algorithm1"):
        if all(each.rule == rule for each in best.dispatch.values()) or time.monotonic() > deadline_s:
            continue
        if rule != "planned":
            yield Candidate.of(costs, best.choices, rule), margin
        elif costs.lockstep:
            yield Candidate.of(costs, best.choices, plan_orders(costs, best.choices, deadline_s)), margin


def in_every_order(costs: Costs, rival: Candidate, deadline_s: float, margin: Margin) -> Rivals:
    yield rival, margin
    yield from other_orders(costs, rival, deadline_s, margin)
