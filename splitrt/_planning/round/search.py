"""The search for a short round: propose on the surrogate, confirm and polish with the simulation."""

import math
import time
from collections.abc import Iterator
from typing import NamedTuple

from msgspec.structs import replace

from splitrt._algorithm.codec_choice import CodecChoice
from splitrt._algorithm.dispatch import Dispatch, Rule
from splitrt._algorithm.plan import Choices, ClientPlan
from splitrt._planning.paper.planner import plan_fleet
from splitrt._planning.round.costs import Costs
from splitrt._planning.round.lockstep_order import plan_orders
from splitrt._planning.round.options import OptionTable
from splitrt._planning.round.predict import dispatch_by, predict, scale_for
from splitrt._planning.round.simulation import RoundTime, Simulation
from splitrt._planning.round.surrogate import Surrogate

#: The surrogate's power and weight. Each gives one proposal.
_SURROGATES = ((8, 1.0), (16, 1.25), (16, 0.95), (4, 1.0), (8, 1.6), (8, 0.7))
#: Choices are compared under this rule, and the others are tried on the winner.
DEFAULT_RULE: Rule = "remaining"
_RULES: tuple[Rule, ...] = (DEFAULT_RULE, "release", "algorithm1")
#: Effort is counted, not timed, so that the same fleet always gets the same plan.
_MOST_TRIALS = 100
_MOST_BATCHES = 25_000
_TRIAL_BATCHES = {"free": 12, "lockstep": 4}
_FINALISTS = 2
_QUICK_PROPOSALS = 3
#: A change that shortens the round by less than this share is not worth another pass.
_LEAST_GAIN = 1e-3


class Candidate(NamedTuple):
    """A plan in the making: every client's choice, each helper's rule, and the time predicted for them."""

    choices: Choices
    dispatch: dict[str, Dispatch]
    outcome: RoundTime

    @classmethod
    def of(cls, costs: Costs, choices: Choices, dispatch: dict[str, Dispatch]) -> "Candidate":
        return cls(choices, dispatch, predict(costs, choices, dispatch))


def fastest(*candidates: Candidate) -> Candidate:
    return min(candidates, key=lambda candidate: candidate.outcome.round_ms)


def search(costs: Costs, options: dict[str, OptionTable], deadline_s: float, *, quick: bool = False) -> Candidate:
    """The best plan found. Past the deadline it does only what it needs to have a plan at all.

    A `quick` search takes the best of the first few proposals as it is.
    """
    trials = Trials(costs, _TRIAL_BATCHES[costs.round.pace])
    for choices in proposals(costs, options, _any_plan(costs, options, deadline_s), deadline_s, quick=quick):
        trials.time_ms(choices)
    if quick:
        (choices,) = trials.best(1)
        return Candidate.of(costs, choices, dispatch_by(costs, choices, DEFAULT_RULE))
    _polish(costs, options, trials, deadline_s)
    finalists = trials.best(_FINALISTS)
    best = Candidate.of(costs, finalists[0], dispatch_by(costs, finalists[0], DEFAULT_RULE))
    for choices in finalists[1:]:
        if time.monotonic() < deadline_s:
            best = fastest(best, Candidate.of(costs, choices, dispatch_by(costs, choices, DEFAULT_RULE)))
    return with_best_rule(costs, best, deadline_s)


def proposals(
    costs: Costs, options: dict[str, OptionTable], choices: Choices, deadline_s: float, *, quick: bool
) -> Iterator[Choices]:
    """At least one. The first starts from these choices, which must fit, and each further one from the last."""
    for power, weight in _SURROGATES[: _QUICK_PROPOSALS if quick else None]:
        surrogate = Surrogate(costs.fleet, options, power, weight)
        surrogate.adopt(choices)
        surrogate.descend(deadline_s)
        yield (choices := surrogate.choices())
        if time.monotonic() > deadline_s:
            return


def with_best_rule(costs: Costs, best: Candidate, deadline_s: float) -> Candidate:
    if not best.dispatch:
        return best
    choices = best.choices
    tried = next(iter(best.dispatch.values())).rule
    if costs.lockstep and time.monotonic() < deadline_s:
        best = fastest(best, Candidate.of(costs, choices, plan_orders(costs, choices, deadline_s)))
    for rule in _RULES:
        if rule != tried and time.monotonic() < deadline_s:
            best = fastest(best, Candidate.of(costs, choices, dispatch_by(costs, choices, rule)))
    return best


def miniature_ms(costs: Costs, choices: Choices, scale: float) -> float:
    """The round by a quick simulation, without jitter, of that share of its batches."""
    return Simulation(costs, choices, dispatch_by(costs, choices, DEFAULT_RULE), scale=scale).run().round_ms


class Trials:
    """Plans that were played in miniatures of about so many batches, each once."""

    def __init__(self, costs: Costs, batches: int) -> None:
        self._costs = costs
        self._scale = scale_for(costs, batches)
        self._times_ms: dict[tuple[tuple[str, ClientPlan], ...], float] = {}

    def __len__(self) -> int:
        return len(self._times_ms)

    @property
    def spent(self) -> bool:
        batches = sum(math.ceil(workload.batches * self._scale) for workload in self._costs.workloads.values())
        return len(self) >= min(_MOST_TRIALS, _MOST_BATCHES / max(batches, 1))

    def time_ms(self, choices: Choices) -> float:
        key = tuple(choices.items())
        if key not in self._times_ms:
            self._times_ms[key] = miniature_ms(self._costs, choices, self._scale)
        return self._times_ms[key]

    def best(self, count: int | None = None) -> list[Choices]:
        return [dict(key) for key in sorted(self._times_ms, key=self._times_ms.__getitem__)[:count]]


def _any_plan(costs: Costs, options: dict[str, OptionTable], deadline_s: float) -> Choices:
    surrogate = Surrogate(costs.fleet, options, *_SURROGATES[0])
    if surrogate.pack():
        return surrogate.choices()
    # A tight fit. The batch planner finds one if there is any, and otherwise names the shortage.
    choices = dict(costs.unsplit_choices)
    needy = replace(costs.fleet, clients=[client for client in costs.fleet.clients if client.name not in choices])
    plan = plan_fleet(needy, "auto", max(0.1, (deadline_s - time.monotonic()) / 2))
    for name, helper in plan.assignment.items():
        cuts = plan.cuts[name] if plan.cuts else None
        assert cuts and helper
        choices[name] = ClientPlan(cuts, helper, CodecChoice.uniform(costs.codecs[0]))
    return {name: choices[name] for name in costs.clients}


def _polish(costs: Costs, options: dict[str, OptionTable], trials: Trials, deadline_s: float) -> None:
    """Change one client at a time for as long as the simulation shows a gain."""
    improved = True
    while improved and time.monotonic() < deadline_s:
        (choices,) = trials.best(1)
        surrogate = Surrogate(costs.fleet, options, *_SURROGATES[0])
        surrogate.adopt(choices)
        improved = False
        for neighbour in surrogate.neighbours(per_helper=3):
            if trials.spent or time.monotonic() > deadline_s:
                return
            if trials.time_ms(neighbour) < trials.time_ms(choices) * (1 - _LEAST_GAIN):
                improved = True
                break
