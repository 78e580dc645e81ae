"""Plans for the devices that are there now, corrected by what earlier rounds showed."""

from collections.abc import Collection, Sequence
from typing import NamedTuple, cast

from msgspec.structs import replace

from splitrt._coordinator.global_model import GlobalModel
from splitrt._coordinator.profiles import describe_fleet
from splitrt._coordinator.roster import Member, Roster
from splitrt._coordinator.round import Orders
from splitrt._errors import NoPlanError
from splitrt._job.extensions import name_of
from splitrt._job.settings import Job
from splitrt._scheduling.round.learn import Learner
from splitrt._scheduling.round.planner import plan_round
from splitrt._transport.blobs import CodecName
from splitrt._transport.messages import Placement
from splitrt._types.profiles import FleetProfile
from splitrt._types.round_plan import RoundPlan
from splitrt._types.spans import Span

#: After running out of memory, a device is planned with this share of what it was given then.
_BACK_OFF = 0.75


class Strategy(NamedTuple):
    """One plan; or several to run in turn, when the helpers that are left cannot hold every client at once."""

    plans: list[RoundPlan]
    unplaced: dict[str, str]
    #: The fleet as profiled, and as corrected for planning.
    profiled: FleetProfile
    corrected: FleetProfile


class Strategist:
    def __init__(self, job: Job, model: GlobalModel, roster: Roster) -> None:
        self._job, self._model, self._roster = job, model, roster
        self._learner = Learner()
        self._average_ms_per_mb: float | None = None
        self._previous: RoundPlan | None = None
        self._running: RoundPlan | None = None

    def plan(self, *, all_or_nothing: bool) -> Strategy:
        strategy = self._plan(self._roster.ready("client"), (), all_or_nothing)
        self._previous = strategy.plans[0] if strategy.plans else None
        return strategy

    def replan(self, clients: Sequence[str], barred: Collection[tuple[str, str]]) -> Orders:
        if not self._roster.ready("helper"):
            return Orders([], {}, dict.fromkeys(clients, "no helper is left"))
        return self.orders(self._plan([self._roster.members[name] for name in clients], barred, False))

    def orders(self, strategy: Strategy) -> Orders:
        if not strategy.plans:
            return Orders([], {}, strategy.unplaced)
        plan = self._running = strategy.plans[0]
        lanes = []
        for client, choice in sorted(plan.choices.items()):
            dataset = self._roster.members[client].dataset
            batches = sum(count for count, _ in dataset.batches)
            lanes.append(
                Placement(client, choice.helper, choice.cuts, cast(CodecName, choice.codec), batches, dataset.samples)
            )
        return Orders(lanes, plan.dispatch, strategy.unplaced)

    def learn(self, strategy: Strategy, spans: Sequence[Span]) -> None:
        self._learner.observe(strategy.profiled, strategy.plans[0], spans)

    def forget(self, device: str) -> None:
        self._learner.forget(device)

    def back_off(self, member: Member) -> None:
        given_bytes = self._running.memory_bytes.get(member.name) if self._running else None
        member.budget_bytes = min(member.budget_bytes, _BACK_OFF * (given_bytes or member.budget_bytes))

    def _plan(self, clients: Sequence[Member], barred: Collection[tuple[str, str]], all_or_nothing: bool) -> Strategy:
        if self._average_ms_per_mb is None:
            self._average_ms_per_mb = self._model.average_ms_per_mb()
        helpers = self._roster.ready("helper")
        profiled = describe_fleet(self._job, self._model, clients, helpers, self._average_ms_per_mb)
        for client in profiled.clients:
            client.links = {
                name: link for name, link in (client.links or {}).items() if (client.name, name) not in barred
            }
        fleet = self._learner.adjust(profiled)
        held = {member.name: self._held_layers(member) for member in (*clients, *helpers) if member.frozen}

        def plan_for(some: Sequence[int]) -> RoundPlan:
            part = replace(fleet, clients=[fleet.clients[index] for index in some])
            settings = self._job.plan
            planner = name_of(settings.planner)
            return plan_round(part, planner, settings.time_limit_s, held=held, previous=self._previous)

        def in_waves(some: Sequence[int]) -> list[RoundPlan]:
            try:
                return [plan_for(some)] if some else []
            except NoPlanError:
                if len(some) == 1:
                    raise
                return in_waves(some[: len(some) // 2]) + in_waves(some[len(some) // 2 :])

        try:
            return Strategy([plan_for(range(len(clients)))], {}, profiled, fleet)
        except NoPlanError:
            if all_or_nothing:
                raise
        unplaced = {}
        for index, member in enumerate(clients):
            try:
                plan_for([index])
            except NoPlanError as error:
                unplaced[member.name] = str(error)
        placed = [index for index, member in enumerate(clients) if member.name not in unplaced]
        return Strategy(in_waves(placed), unplaced, profiled, fleet)

    def _held_layers(self, member: Member) -> list[int]:
        return [index for index, layer in enumerate(self._model.outline.layers) if member.frozen & set(layer.state)]
