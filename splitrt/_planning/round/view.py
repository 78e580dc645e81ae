"""The fleet as a planner sees it, answered by the cost model."""

import math
import operator
from collections.abc import Mapping

from msgspec.structs import replace

from splitrt._algorithm.codec_choice import CodecChoice
from splitrt._algorithm.plan import Choices, ClientPlan
from splitrt._errors import InputError
from splitrt._planning.cuts import room_bytes
from splitrt._planning.own_planner import Answer, CheckedFleet, check_name, typed_choice
from splitrt._planning.round.built_in import plan_by
from splitrt._planning.round.costs import Costs
from splitrt._planning.round.feasibility import (
    needed_bytes,
    unsplit_choice,
    usable_cuts,
    why_illegal,
    why_overfull,
)
from splitrt._planning.round.given import in_given_order
from splitrt._planning.round.improvement import Candidate, improve, other_orders
from splitrt._planning.round.uncontended import alone, uncontended
from splitrt.planners import Choice


class SimulatedFleet(CheckedFleet):
    """One round's planning: a planner asks it questions, and `score` turns the planner's answer into a candidate."""

    def __init__(self, costs: Costs, deadline_s: float, quick: bool, number: int) -> None:
        batches = {client: workload.batches for client, workload in costs.workloads.items()}
        super().__init__(batches, {name: each.max_clients for name, each in costs.helpers.items()}, deadline_s, number)
        self.costs, self._quick = costs, quick
        self._offered: Candidate | None = None

    def options(self, client: str) -> list[Choice]:
        check_name(client, self.costs.clients, "client")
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

    def times_ms(self, client: str, choice: Choice) -> tuple[float, float, float, float, float]:
        typed = self._well_formed({client: choice})
        if reason := why_illegal(self.costs, typed):
            raise InputError(reason)
        chain = self.costs.timing(client, typed[client]).chain()
        return chain.t1_ms, chain.t2_ms, chain.t3_ms, chain.t4_ms, chain.t5_ms

    def memory_bytes(self, choice: Choice) -> float:
        largest = max(self.costs.fleet.clients, key=lambda client: client.batch_share)
        return needed_bytes(self.costs, {largest.name: typed_choice("this client", choice)})

    def capacity_bytes(self, helper: str) -> float:
        if helper == "":
            return math.inf
        check_name(helper, self.costs.helpers, "helper")
        return max(0.0, room_bytes(self.costs.fleet, self.costs.helpers[helper]))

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

    def score(self, answer: Answer) -> Candidate:
        """With each helper's order and the prediction. InputError says why the planner's own order cannot run."""
        choices, orders = answer
        if orders is not None:
            return in_given_order(self.costs, choices, orders)
        if self._offered and choices == self._offered.choices:
            return self._offered
        return improve(self.costs, Candidate.of(self.costs, choices), [other_orders], self.deadline_s)

    def _why_illegal(self, choices: Choices) -> str | None:
        return why_illegal(self.costs, choices)

    def _why_overfull(self, choices: Choices) -> str | None:
        return why_overfull(self.costs, choices)


def _public(choice: ClientPlan) -> Choice:
    return Choice(choice.cuts, choice.codec.name, choice.helper, choice.micro_batches)
