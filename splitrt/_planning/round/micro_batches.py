"""In how many micro-batches each client's batches go."""

import functools
import math
import time

from msgspec.structs import replace

from splitrt._algorithm.codec_choice import LOSSLESS
from splitrt._algorithm.plan import Choices, ClientPlan, with_helpers
from splitrt._planning.round.costs import Costs
from splitrt._planning.round.feasibility import own_bytes, why_overfull
from splitrt._planning.round.improvement import EXACT_MICRO_BATCHES, MICRO_BATCHES, Candidate, Rivals, in_every_order
from splitrt._planning.round.search import Trials, miniature_ms, proposals
from splitrt._planning.round.uncontended import alone

_COUNTS = (1, 2, 4, 8)
#: A larger count must shorten a client's own round by this share, and dividing all clients the whole round.
_WORTH_MORE = 0.015
#: Each gives a plan: clients are divided until they take at most this share of the slowest one's least time.
_PACES = (1.0, 0.8, 0.6, 0.0)
#: A client's round alone, and a whole plan, are played in miniatures of this many batches.
_BATCHES_ALONE, _BATCHES_TOGETHER = 2, 6
#: This move may run so long past the deadline, or a slow solver before it would decide the rounding of the weights.
_OVERTIME_S = 0.25


def micro_batches(costs: Costs, best: Candidate, deadline_s: float, *, with_other_cuts: bool = False) -> Rivals:
    """`with_other_cuts`, the cuts, codecs and helpers that suit overlap are tried too."""
    if not costs.may_divide or EXACT_MICRO_BATCHES.goal_ms(best.round_ms) <= 0:
        return
    starts, deadline_s = [best.choices], deadline_s + _OVERTIME_S
    if with_other_cuts and MICRO_BATCHES.goal_ms(best.round_ms) > 0 and time.monotonic() < deadline_s:
        starts += proposals(costs.with_overlap, best.choices, deadline_s, quick=True)
    trials = _play([each for each in starts if _busiest_helper_ms(costs, each) < best.round_ms], costs, deadline_s)
    for choices in sorted(trials.best(), key=lambda each: trials.time_ms(each) * (1 + _WORTH_MORE * _divided(each))):
        is_exact = all(_stays_exact(costs, choice) for choice in choices.values())
        margin = EXACT_MICRO_BATCHES if is_exact else MICRO_BATCHES
        if trials.time_ms(choices) * costs.round.stretch <= margin.goal_ms(best.round_ms):
            yield from in_every_order(costs, Candidate.of(costs, choices), deadline_s, margin)
            return


def _play(starts: list[Choices], costs: Costs, deadline_s: float) -> Trials:
    """Micro-batches add to a helper's work, so each client gets as few as let it keep up with the slowest."""
    trials, useful_counts = Trials(costs, _BATCHES_TOGETHER), functools.cache(_useful_counts)
    for start in starts:
        times_ms = {}
        for client, choice in with_helpers(start).items():
            if time.monotonic() > deadline_s:
                return trials
            times_ms[client] = useful_counts(costs, client, choice)
        slowest_ms = max((min(own.values()) for own in times_ms.values()), default=0.0)
        for pace in _PACES:
            choices = start | {client: _first_within(own, pace * slowest_ms) for client, own in times_ms.items()}
            if (
                _divided(choices)
                and not why_overfull(costs, choices)
                and (not trials or time.monotonic() <= deadline_s)
            ):
                trials.time_ms(choices)
    return trials


def _useful_counts(costs: Costs, client: str, choice: ClientPlan) -> dict[ClientPlan, float]:
    """The choice at each count that clearly beats the smaller ones, with the client's round alone."""
    times_ms: dict[ClientPlan, float] = {}
    scale = _BATCHES_ALONE / max(_BATCHES_ALONE, costs.workloads[client].batches)
    most = math.ceil(costs.round.most_micro_batches * min(1, costs.clients[client].batch_share))
    for count in (each for each in _COUNTS if each <= most):
        rival = replace(choice, micro_batches=count)
        if count > 1 and own_bytes(costs, client, rival) > costs.clients[client].memory_bytes:
            continue
        rival_ms = miniature_ms(costs, {client: rival}, scale)
        if not times_ms or rival_ms < min(times_ms.values()) * (1 - _WORTH_MORE):
            times_ms[rival] = rival_ms
    return times_ms


def _first_within(times_ms: dict[ClientPlan, float], most_ms: float) -> ClientPlan:
    return next((choice for choice, alone_ms in times_ms.items() if alone_ms <= most_ms), [*times_ms][-1])


def _divided(choices: Choices) -> float:
    """The share of the clients that have micro-batches."""
    return sum(choice.micro_batches > 1 for choice in choices.values()) / len(choices)


def _stays_exact(costs: Costs, choice: ClientPlan) -> bool:
    """Whether its micro-batches pass only layers without weights, such as a ReLU, and a lossless codec."""
    if choice.micro_batches == 1:
        return True
    whole = {index for core in costs.division(choice).cores for index in range(*core)}
    streamed = (layer for index, layer in enumerate(costs.fleet.layers) if index not in whole)
    is_lossless = set(choice.codec.sends) <= set(LOSSLESS)
    return is_lossless and not any(layer.weight_bytes or layer.frozen_bytes for layer in streamed)


def _busiest_helper_ms(costs: Costs, choices: Choices) -> float:
    loads_ms = dict.fromkeys([*costs.helpers, ""], 0.0)
    for client, choice in choices.items():
        loads_ms[choice.helper] += alone(costs, client, choice).helper_busy_ms
    return max(loads_ms.values())
