"""The last step of a search: in how many micro-batches each client's batches go.

The count changes the weights by rounding. So it takes a large gain to leave 1, and noise in a profile seldom does.
"""

import time

from splitrt._scheduling.round.costs import Costs
from splitrt._scheduling.round.predict import dispatch_by
from splitrt._scheduling.round.search import DEFAULT_RULE, Candidate, with_best_rule
from splitrt._scheduling.round.simulation import Simulation
from splitrt._scheduling.round.uncontended import uncontended
from splitrt._types.round_plan import Choice, Choices, with_helpers

_COUNTS = (2, 4, 8)
#: A round must be predicted shorter by both this share and this time.
_CLEAR_GAIN, _CLEAR_GAIN_MS = 0.08, 2000.0
#: A client takes a larger count only if that shortens its own round by this share.
_WORTH_MORE = 0.04
#: A client's round alone is played in a miniature of this many batches.
_TRIAL_BATCHES = 2


def with_micro_batches(costs: Costs, best: Candidate, deadline_s: float) -> Candidate:
    """Each client gets the count that suits it alone. Those that the round would not wait for anyway keep 1."""
    round_ms = best.outcome.round_ms
    goal_ms = min(round_ms * (1 - _CLEAR_GAIN), round_ms - _CLEAR_GAIN_MS)
    if not costs.may_divide or goal_ms <= _busiest_helper_ms(costs, best.choices):
        return best
    alone_ms, divided = {}, {}
    for client, choice in with_helpers(best.choices).items():
        if time.monotonic() > deadline_s:
            return best
        alone_ms[client] = _alone_ms(costs, client, choice)
        if (suited := _best_alone(costs, client, choice, alone_ms[client])) != choice:
            divided[client] = suited
    if not divided:
        return best
    found = _candidate(costs, best.choices | divided)
    slow = {client: choice for client, choice in divided.items() if 2 * alone_ms[client] > found.outcome.round_ms}
    if slow and slow != divided:
        fewer = _candidate(costs, best.choices | slow)
        if fewer.outcome.round_ms * (1 - _WORTH_MORE) <= found.outcome.round_ms:
            found = fewer
    found = with_best_rule(costs, found, deadline_s)
    return found if found.outcome.round_ms <= goal_ms else best


def _candidate(costs: Costs, choices: Choices) -> Candidate:
    return Candidate.of(costs, choices, dispatch_by(costs, choices, DEFAULT_RULE))


def _busiest_helper_ms(costs: Costs, choices: Choices) -> float:
    """Pieces only add to a helper's work."""
    loads_ms = dict.fromkeys(costs.helpers, 0.0)
    for client, choice in with_helpers(choices).items():
        loads_ms[choice.helper] += uncontended(
            costs, client, choice.helper, costs.timing(client, choice)
        ).helper_busy_ms
    return max(loads_ms.values(), default=0.0)


def _best_alone(costs: Costs, client: str, choice: Choice, whole_ms: float) -> Choice:
    best_ms = whole_ms
    for count in _COUNTS:
        rival = choice._replace(micro_batches=count)
        if count <= costs.round.most_micro_batches:
            rival_ms = _alone_ms(costs, client, rival)
            if rival_ms < best_ms * (1 - _WORTH_MORE):
                choice, best_ms = rival, rival_ms
    return choice


def _alone_ms(costs: Costs, client: str, choice: Choice) -> float:
    choices = {client: choice}
    scale = _TRIAL_BATCHES / max(_TRIAL_BATCHES, costs.workloads[client].batches)
    return Simulation(costs, choices, dispatch_by(costs, choices, DEFAULT_RULE), scale=scale).run().round_ms
