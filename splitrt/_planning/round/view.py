"""The fleet as a planner sees it, answered by the cost model."""

import math
import operator
import time
from collections.abc import Mapping

from msgspec.structs import replace

from splitrt._algorithm.codec_choice import CodecChoice
from splitrt._algorithm.plan import Choices, ClientPlan
from splitrt._errors import InputError, NoPlanError
from splitrt._planning.cuts import room_bytes
from splitrt._planning.round.built_in import plan_by
from splitrt._planning.round.costs import Costs
from splitrt._planning.round.feasibility import (
    fits,
    needed_bytes,
    unsplit_choice,
    usable_cuts,
    why_illegal,
    why_overfull,
)
from splitrt._planning.round.improvement import Candidate, improve, other_orders
from splitrt._planning.round.uncontended import alone, uncontended
from splitrt._words import did_you_mean
from splitrt.planners import Choice, FleetView


class SimulatedFleet(FleetView):
    """One round's planning: a planner asks it questions, and `score` turns the planner's answer into a candidate."""

    def __init__(self, costs: Costs, deadline_s: float, quick: bool) -> None:
        self.costs, self.deadline_s, self._quick = costs, deadline_s, quick
        self._offered: Candidate | None = None

    @property
    def clients(self) -> tuple[str, ...]:
        return tuple(self.costs.clients)

    @property
    def helpers(self) -> tuple[str, ...]:
        return tuple(self.costs.helpers)

    @property
    def time_left_s(self) -> float:
        return max(0.0, self.deadline_s - time.monotonic())

    def options(self, client: str) -> list[Choice]:
        _check_name(client, self.costs.clients, "client")
        timed: list[tuple[float, Choice]] = []
        for helper, (a, b), _ in usable_cuts(self.costs, self.costs.clients[client]):
            pairs = list(zip(a.tolist(), b.tolist(), strict=True))
            for codec in self.costs.codecs:
                timing = self.costs.timings(client, helper.name, CodecChoice.uniform(codec), a, b)
                rounds_ms = uncontended(self.costs, client, helper.name, timing).round_ms.tolist()
                timed += [(ms, Choice(cuts, codec, helper.name)) for ms, cuts in zip(rounds_ms, pairs, strict=True)]
        if unsplit := unsplit_choice(self.costs, client):
            timed.append((alone(self.costs, client, unsplit).round_ms, _public(unsplit)))
        return [choice for _, choice in sorted(timed, key=operator.itemgetter(0))]

    def memory_bytes(self, choice: Choice) -> float:
        return needed_bytes(self.costs, [_typed("this client", choice)])

    def capacity_bytes(self, helper: str) -> float:
        if helper == "":
            return math.inf
        _check_name(helper, self.costs.helpers, "helper")
        return max(0.0, room_bytes(self.costs.fleet, self.costs.helpers[helper]))

    def fits(self, choices: Mapping[str, Choice]) -> bool:
        return fits(self.costs, self._well_formed(choices))

    def predict_ms(self, choices: Mapping[str, Choice]) -> float:
        checked, costs = self._checked(choices), self.costs
        if not checked:
            return 0.0
        if len(checked) < len(costs.clients):
            costs = Costs(replace(costs.fleet, clients=[costs.clients[name] for name in checked]), costs.held)
        return Candidate.of(costs, checked).round_ms

    def choose_by(self, planner: str) -> dict[str, Choice]:
        """What `BuiltInPlanner` asks. Its order of tasks is kept, in case the user's planner answers with these."""
        self._offered = plan_by(planner, self.costs, self.deadline_s, quick=self._quick)
        return {client: _public(choice) for client, choice in self._offered.choices.items()}

    def score(self, choices: Mapping[str, Choice]) -> Candidate:
        """A planner's answer, with each helper's order and the prediction. InputError says what is wrong with it."""
        if self._offered and self._well_formed(choices) == self._offered.choices:
            return self._offered
        checked = self._checked(choices)
        if missing := [client for client in self.costs.clients if client not in checked]:
            raise InputError(f"there is no choice for {missing[0]}. Every one of fleet.clients needs one.")
        return improve(self.costs, Candidate.of(self.costs, checked), [other_orders], self.deadline_s)

    def _checked(self, choices: Mapping[str, Choice]) -> Choices:
        checked = self._well_formed(choices)
        if reason := why_illegal(self.costs, checked):
            raise InputError(f"{reason} fleet.options(client) lists the legal choices.")
        if reason := why_overfull(self.costs, checked):
            raise NoPlanError(f"{reason} fleet.fits(choices) tells whether choices fit together.")
        return checked

    def _well_formed(self, choices: object) -> Choices:
        """A copy in plain types and in the fleet's order, since users' code made it."""
        if not isinstance(choices, Mapping):
            raise InputError(f"the choices must be a dict from each client's name to its Choice, not {choices!r:.80}.")
        for client in choices:
            _check_name(client, self.costs.clients, "client")
        return {client: _typed(client, choices[client]) for client in self.costs.clients if client in choices}


def _check_name(name: object, devices: Mapping[str, object], role: str) -> None:
    if name not in devices:
        raise InputError(f"{name!r} is not a {role} of this round.{did_you_mean(str(name), devices)}")


def _public(choice: ClientPlan) -> Choice:
    return Choice(choice.cuts, choice.codec.name, choice.helper, choice.micro_batches)


def _typed(client: str, choice: object) -> ClientPlan:
    if not isinstance(choice, Choice):
        raise InputError(f"the choice for {client} must be a splitrt.planners.Choice, not {choice!r:.80}.")
    try:
        first, second = map(operator.index, choice.cuts)
    except (TypeError, ValueError):
        raise InputError(f"the cuts of {client} must be two whole numbers, not {choice.cuts!r:.80}.") from None
    try:
        micro_batches = operator.index(choice.micro_batches)
    except TypeError:
        raise InputError(
            f"the micro_batches of {client} must be a whole number, not {choice.micro_batches!r:.80}."
        ) from None
    return ClientPlan((first, second), str(choice.helper), CodecChoice.from_name(str(choice.codec)), micro_batches)
