"""The last step of a search: in how many micro-batches each client's batches go.

The count can change the weights by rounding. Then it takes a large gain to leave 1, and noise in a profile seldom does.
"""

import functools
import time
from collections.abc import Iterator

from msgspec.structs import replace

from splitrt._algorithm.codec_choice import LOSSY_STEPS
from splitrt._algorithm.plan import Choices, ClientPlan, with_helpers
from splitrt._planning.round.costs import Costs
from splitrt._planning.round.options import list_options
from splitrt._planning.round.predict import dispatch_by
from splitrt._planning.round.search import DEFAULT_RULE, Candidate, Trials, miniature_ms, proposals, with_best_rule
from splitrt._planning.round.uncontended import uncontended

_COUNTS = (1, 2, 4, 8)
#: A round must be predicted shorter by both this share and this time.
_CLEAR_GAIN = 0.08, 2000.0
#: The same, where the pieces pass no weights and no lossy codec.
_CLEAR_GAIN_IF_EXACT = 0.02, 200.0
#: A larger count must shorten a client's own round by this share, and dividing all clients the whole round.
_WORTH_MORE = 0.015
#: Each gives a plan: clients are divided until they take at most this share of the slowest one's least time.
_PACES = (1.0, 0.8, 0.6, 0.0)
#: A client's round alone, and a whole plan, are played in miniatures of this many batches.
_BATCHES_ALONE, _BATCHES_TOGETHER = 2, 6


def with_micro_batches(costs: Costs, best: Candidate, deadline_s: float, *, may_move: bool) -> Candidate:
    """With `may_move`, the cuts, codecs and helpers that suit overlap are tried too."""
    round_ms = best.outcome.round_ms
    if not costs.may_divide or _goal_ms(round_ms, _CLEAR_GAIN_IF_EXACT) <= 0:
        return best
    starts = [best.choices]
    if may_move and _goal_ms(round_ms, _CLEAR_GAIN) > 0 and time.monotonic() < deadline_s:
        overlapped = costs.with_overlap()
        starts += proposals(overlapped, list_options(overlapped), best.choices, deadline_s, quick=True)
    divider, trials = _Divider(costs, deadline_s), Trials(costs, _BATCHES_TOGETHER)
    for start in starts:
        for choices in divider.plans(start) if _busiest_helper_ms(costs, start) < round_ms else ():
            if not trials or time.monotonic() <= deadline_s:
                trials.time_ms(choices)
    ranked = sorted(trials.best(), key=lambda each: trials.time_ms(each) * (1 + _WORTH_MORE * _divided_share(each)))
    for choices in ranked:
        is_exact = all(_stays_exact(costs, choice) for choice in choices.values())
        goal_ms = _goal_ms(round_ms, _CLEAR_GAIN_IF_EXACT if is_exact else _CLEAR_GAIN)
        if trials.time_ms(choices) * costs.round.stretch <= goal_ms:
            found = Candidate.of(costs, choices, dispatch_by(costs, choices, DEFAULT_RULE))
            found = with_best_rule(costs, found, deadline_s)
            return found if found.outcome.round_ms <= goal_ms else best
    return best


class _Divider:
    """Pieces add to a helper's work, so each client gets as few as let it keep up with the slowest."""

    def __init__(self, costs: Costs, deadline_s: float) -> None:
        self._costs, self._deadline_s = costs, deadline_s
        self._steps = functools.cache(self._find_steps)

    def plans(self, choices: Choices) -> Iterator[Choices]:
        steps = {}
        for client, choice in with_helpers(choices).items():
            if time.monotonic() > self._deadline_s:
                return
            steps[client] = self._steps(client, choice)
        slowest_ms = max((min(own.values()) for own in steps.values()), default=0.0)
        for pace in _PACES:
            divided = {client: _first_within(own, pace * slowest_ms) for client, own in steps.items()}
            if any(choice.micro_batches > 1 for choice in divided.values()):
                yield choices | divided

    def _find_steps(self, client: str, choice: ClientPlan) -> dict[ClientPlan, float]:
        """The counts that are worth it, from the least, each with the client's round alone."""
        costs = self._costs
        steps: dict[ClientPlan, float] = {}
        scale = _BATCHES_ALONE / max(_BATCHES_ALONE, costs.workloads[client].batches)
        for count in (each for each in _COUNTS if each <= costs.round.most_micro_batches):
            rival = replace(choice, micro_batches=count)
            rival_ms = miniature_ms(costs, {client: rival}, scale)
            if not steps or rival_ms < min(steps.values()) * (1 - _WORTH_MORE):
                steps[rival] = rival_ms
        return steps


def _divided_share(choices: Choices) -> float:
    return sum(choice.micro_batches > 1 for choice in choices.values()) / len(choices)


def _first_within(steps: dict[ClientPlan, float], most_ms: float) -> ClientPlan:
    return next((choice for choice, alone_ms in steps.items() if alone_ms <= most_ms), [*steps][-1])


def _goal_ms(round_ms: float, gain: tuple[float, float]) -> float:
    share, least_ms = gain
    return min(round_ms * (1 - share), round_ms - least_ms)


def _stays_exact(costs: Costs, choice: ClientPlan) -> bool:
    """Whether its pieces pass only layers without weights, such as a ReLU and a pooling, and a lossless codec."""
    if choice.micro_batches == 1:
        return True
    whole = {index for core in costs.cores(choice) for index in range(*core)}
    streamed = (layer for index, layer in enumerate(costs.fleet.layers) if index not in whole)
    is_lossless = set(choice.codec.sends) <= set(LOSSY_STEPS[0])
    return is_lossless and not any(layer.weight_bytes or layer.frozen_bytes for layer in streamed)


def _busiest_helper_ms(costs: Costs, choices: Choices) -> float:
    loads_ms = dict.fromkeys(costs.helpers, 0.0)
    for client, choice in with_helpers(choices).items():
        times = uncontended(costs, client, choice.helper, costs.timing(client, choice))
        loads_ms[choice.helper] += times.helper_busy_ms
    return max(loads_ms.values(), default=0.0)
