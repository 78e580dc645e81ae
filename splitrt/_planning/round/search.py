"""The search for cuts, codecs and helpers: propose on the surrogate, confirm and polish with the simulation."""

import math
import time
from collections.abc import Iterator

from msgspec.structs import replace

from splitrt._algorithm.codec_choice import CodecChoice
from splitrt._algorithm.plan import Choices, ClientPlan
from splitrt._errors import NoPlanError
from splitrt._planning.paper.planner import plan_fleet
from splitrt._planning.round.costs import Costs
from splitrt._planning.round.feasibility import unsplit_choice, why_overfull
from splitrt._planning.round.improvement import Candidate
from splitrt._planning.round.predict import dispatch_by, scale_for
from splitrt._planning.round.simulation import Simulation
from splitrt._planning.round.surrogate import Surrogate

#: The surrogate's power, weight and crowding. Each gives one proposal.
_SURROGATES = ((8, 1.0, 0.5), (16, 1.25, 1.0), (16, 0.95, 0.0), (4, 1.0, 0.25), (8, 1.6, 0.0), (8, 0.7, 1.0))
#: Effort is counted, not timed, so that the same fleet always gets the same plan.
_MOST_TRIALS = 100
_MOST_BATCHES = 25_000
_TRIAL_BATCHES = {"free": 12, "lockstep": 4}
_FINALISTS = 2
_QUICK_PROPOSALS = 3
#: A change that shortens the round by less than this share is not worth another pass.
_LEAST_GAIN = 1e-3


def search(costs: Costs, deadline_s: float, *, quick: bool = False) -> Candidate:
    """Past the deadline it does only what it needs to have a plan. A `quick` one takes the best proposal as it is."""
    trials = Trials(costs, _TRIAL_BATCHES[costs.round.pace])
    for choices in proposals(costs, _any_plan(costs, deadline_s), deadline_s, quick=quick):
        trials.time_ms(choices)
    if not quick:
        _polish(costs, trials, deadline_s)
    finalists = trials.best()[: 1 if quick or time.monotonic() > deadline_s else _FINALISTS]
    return min((Candidate.of(costs, choices) for choices in finalists), key=lambda each: each.round_ms)


def proposals(costs: Costs, choices: Choices, deadline_s: float, *, quick: bool) -> Iterator[Choices]:
    """At least one. The first starts from these choices, which must fit, and each further one from the last."""
    for settings in _SURROGATES[: _QUICK_PROPOSALS if quick else None]:
        surrogate = Surrogate(costs, *settings)
        surrogate.adopt(choices)
        surrogate.descend(deadline_s)
        # A pruned choice's stand-in may share fewer frozen weights, and so leave no room for another client.
        if not why_overfull(costs, surrogate.choices()):
            choices = surrogate.choices()
        yield choices
        if time.monotonic() > deadline_s:
            return


def miniature_ms(costs: Costs, choices: Choices, scale: float) -> float:
    """The round by a quick simulation, without jitter, of that share of its batches."""
    return Simulation(costs, choices, dispatch_by(costs, choices), scale=scale).run().round_ms


class Trials:
    """Plans that were simulated in miniature, each once: in a round that is scaled down to about so many batches."""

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

    def best(self) -> list[Choices]:
        return [dict(key) for key in sorted(self._times_ms, key=self._times_ms.__getitem__)]


def _any_plan(costs: Costs, deadline_s: float) -> Choices:
    surrogate = Surrogate(costs, *_SURROGATES[0])
    if surrogate.counts_sharing:
        # Shared frozen weights tie clients to each other's cuts, so the search starts from a good plan without them.
        unshared = Surrogate(costs, *_SURROGATES[0], may_share=False)
        if unshared.pack():
            unshared.descend(deadline_s)
            return unshared.choices()
    if surrogate.pack():
        return surrogate.choices()
    # A tight fit. The planner of the paper's problem finds one if there is any, and otherwise names the shortage.
    choices = {name: choice for name in costs.clients if (choice := unsplit_choice(costs, name))}
    needy = replace(costs.fleet, clients=[client for client in costs.fleet.clients if client.name not in choices])
    try:
        plan = plan_fleet(needy, "auto", max(0.1, (deadline_s - time.monotonic()) / 2))
    except NoPlanError:
        if not surrogate.counts_sharing:
            raise
        # Its figures count the frozen weights once for each client.
        (surrogate := Surrogate(costs, *_SURROGATES[0])).pack(overfills=True)
        raise NoPlanError(
            f"No plan fits: {why_overfull(costs, surrogate.choices())} Add a helper or a link, or raise that limit."
        ) from None
    for name, helper in plan.assignment.items():
        cuts = plan.cuts[name] if plan.cuts else None
        assert cuts and helper
        choices[name] = ClientPlan(cuts, helper, CodecChoice.uniform(costs.codecs[0]))
    return {name: choices[name] for name in costs.clients}


def _polish(costs: Costs, trials: Trials, deadline_s: float) -> None:
    """Change one client at a time for as long as the simulation shows a gain."""
    while time.monotonic() < deadline_s:
        choices, surrogate = trials.best()[0], Surrogate(costs, *_SURROGATES[0])
        surrogate.adopt(choices)
        if why_overfull(costs, surrogate.choices()):
            return
        for neighbour in surrogate.neighbours(per_helper=3):
            if trials.spent or time.monotonic() > deadline_s:
                return
            if trials.time_ms(neighbour) < trials.time_ms(choices) * (1 - _LEAST_GAIN):
                break
        else:
            return
