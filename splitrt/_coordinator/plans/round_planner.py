"""Plans for the devices that are there now, corrected by what earlier rounds showed."""

import functools
from collections.abc import Callable, Collection, Sequence
from statistics import fmean
from typing import Literal, NamedTuple

from msgspec.structs import asdict, replace

from splitrt._algorithm.plan import Choices, RoundPlan
from splitrt._coordinator.aggregation.client_states import ClientStates
from splitrt._coordinator.aggregation.uploads import UploadReader
from splitrt._coordinator.fleet.registry import Member, Registry
from splitrt._coordinator.plans.activation_cache import ActivationCaches
from splitrt._coordinator.plans.balance import Balancer
from splitrt._coordinator.plans.batch_size import batch_size_advice
from splitrt._coordinator.plans.fleet_profile import describe_fleet, describe_round
from splitrt._coordinator.plans.state_sizes import with_states
from splitrt._coordinator.rounds.round import WaveOrders
from splitrt._errors import InputError, NoPlanError
from splitrt._job.code import Code
from splitrt._job.combinations import Fact, Facts
from splitrt._job.extensions import is_own, load_extension, name_of
from splitrt._job.plan_file import PlanFile, read_plan_file
from splitrt._job.settings import Job
from splitrt._planning.calibration.forecaster import Forecast, Forecaster
from splitrt._planning.calibration.interval import Interval
from splitrt._planning.cuts import CutTable
from splitrt._planning.own_planner import gives_order
from splitrt._planning.round.planner import plan_round
from splitrt._planning.round.simulation import RoundTime
from splitrt._planning.round.single_cuts import best_single_cuts
from splitrt._transport.messages import Placement
from splitrt._types.micro_batches import MOST_MICRO_BATCHES
from splitrt._types.profiles import ClientProfile, Cuts, FleetProfile, RoundProfile
from splitrt._types.spans import Span
from splitrt.planners import Planner

#: After running out of memory, a device is planned with this share of what it was given then.
_BACK_OFF = 0.75
#: Very short rounds seem to drift all the time, and a search takes longer than one of them.
_LEAST_BETWEEN_SEARCHES_MS = 1000.0
_NO_HELPER = "no helper is left"


class WavePlans(NamedTuple):
    """One plan; or several to run in turn, when the helpers that are left cannot hold every client at once."""

    clients: list[str]
    plans: list[RoundPlan]
    #: Why any of the clients is in no plan.
    unplaced: dict[str, str]
    #: The fleet as profiled, and as corrected for planning. None if there was nobody to plan for.
    profiled: FleetProfile | None = None
    corrected: FleetProfile | None = None
    #: None if the user has seen the like already.
    novelty: Literal["first", "changed"] | None = None
    #: One for each plan.
    forecasts: Sequence[Forecast] = ()
    #: Why these are plans of `auto`, and not that of `plan.file`.
    hindrance: str | None = None

    @property
    def predicted_ms(self) -> float:
        return sum(plan.predicted_ms for plan in self.plans)

    @property
    def interval(self) -> Interval:
        """The waves run on the same devices, so their errors do not cancel."""
        waves = [each.round for each in self.forecasts]
        return Interval(sum(each.low_ms for each in waves), sum(each.high_ms for each in waves))

    @property
    def batch_interval(self) -> Interval | None:
        waves = [each.batch for each in self.forecasts if each.batch]
        return Interval(*map(fmean, zip(*waves, strict=True))) if waves else None


def load_planner(job: Job, code: Code) -> str | Planner:
    named = job.plan.planner
    return load_extension(named, Planner, "plan.planner", code) if is_own(named) else name_of(named)


def planner_facts(job: Job, planner: str | Planner) -> Facts:
    is_given = isinstance(planner, Planner) and gives_order(planner) and job.plan.order == "auto"
    return {Fact.GIVEN_ORDER: type(planner).__name__ if is_given else ""}


class RoundPlanner:
    """Feeds the job's planner with the live fleet's profiles, and turns its plans into orders."""

    def __init__(
        self,
        job: Job,
        planner: str | Planner,
        states: ClientStates,
        registry: Registry,
        uploads: UploadReader,
        first_round: int,
    ) -> None:
        """`first_round` is the first with the present batch sizes."""
        cutting, self._states, self._first_round = states.model.cutting, states, first_round
        self._job, self._planner, self._cutting = job, planner, cutting
        self._registry, self._uploads = registry, uploads
        self._forecaster, self._balancer = Forecaster(), Balancer(job)
        self._caches = ActivationCaches(job, cutting, registry.members)
        self._previous: RoundPlan | None = None
        self._running: RoundPlan | None = None
        self._choices: list[Choices] | None = None
        self._file = read_plan_file(job) if job.plan.file else None
        self._same_cuts: Cuts | None = None
        self._number = 0
        #: The predicted time of the rounds since a plan was last searched for.
        self._unsearched_ms = 0.0
        #: By the reason for which a client was left out.
        self._advice: dict[str, str] = {}

    def plan(self, clients: Sequence[str], number: int) -> WavePlans:
        """Clients that do not fit from the outset are the user's to mend. After a fault, the run makes do."""
        self._number = number
        self._previous = self._forecaster.reconsidered(self._previous)
        self._balancer.begin_round()
        try:
            planned = self._plan(clients, (), all_or_nothing=number == self._first_round and self._choices is None)
        except NoPlanError as error:
            raise NoPlanError(f"{error}{self._batch_advice(clients)}") from None
        for client, reason in planned.unplaced.items():
            if reason.startswith("No plan fits"):
                if reason not in self._advice:
                    self._advice[reason] = self._batch_advice([client])
                planned.unplaced[client] += self._advice[reason]
        if not (planned.plans and planned.corrected):
            return planned
        forecasts = [self._forecaster.forecast(planned.corrected, plan) for plan in planned.plans]
        planned = planned._replace(forecasts=forecasts)
        is_kept = self._previous and self._previous.searched_at is planned.plans[0].searched_at
        self._unsearched_ms = planned.predicted_ms + (self._unsearched_ms if is_kept else 0.0)
        self._previous = planned.plans[0]
        before, self._choices = self._choices, [plan.choices for plan in planned.plans]
        if before is None:
            return planned._replace(novelty="first")
        # Another sample of clients has another plan as a matter of course.
        resampled = self._registry.sampled and set().union(*before) != set().union(*self._choices)
        return planned if resampled or before == self._choices else planned._replace(novelty="changed")

    def replan(self, clients: Sequence[str], barred: Collection[tuple[str, str]]) -> WavePlans:
        return self._plan(clients, barred, all_or_nothing=False)

    def orders(self, planned: WavePlans) -> WaveOrders:
        """The first of the waves."""
        if not planned.plans:
            return WaveOrders([], {}, planned.unplaced)
        plan = self._running = planned.plans[0]
        placements = []
        for client, choice in sorted(plan.choices.items()):
            dataset = self._registry.members[client].dataset
            placement = Placement(
                **asdict(choice),
                client=client,
                batches=sum(count for count, _ in dataset.batches),
                samples=dataset.samples,
                heavy_layers=tuple(plan.heavy_layers.get(client, ())),
            )
            placements.append(self._balancer.balanced(placement))
        placements = self._caches.with_orders(placements, plan)
        return WaveOrders(placements, plan.dispatch, planned.unplaced, plan.memory_bytes)

    def learn(self, planned: WavePlans, spans: Sequence[Span], measured: RoundTime) -> None:
        assert planned.profiled
        self._forecaster.observe(planned.profiled, planned.plans[0], planned.forecasts[0], spans, measured)
        self._caches.confirm(planned.profiled, planned.plans[0], spans)

    def forget(self, device: str) -> None:
        self._forecaster.forget(device)

    def back_off(self, member: Member) -> None:
        given_bytes = self._running.memory_bytes.get(member.name) if self._running else None
        member.budget_bytes = min(member.budget_bytes, _BACK_OFF * (given_bytes or member.budget_bytes))

    @functools.cached_property
    def _round_profile(self) -> RoundProfile:
        described = describe_round(self._job, self._uploads)
        rows = self._cutting.outline.example.samples
        most = 1 if is_own(self._job.wire.codec) else min(rows, MOST_MICRO_BATCHES)
        return replace(described, most_micro_batches=most, order=self._job.plan.order)

    def _plan(self, names: Sequence[str], barred: Collection[tuple[str, str]], *, all_or_nothing: bool) -> WavePlans:
        helpers = self._registry.ready("helper")
        if not (helpers or self._job.plan.unsplit):
            return WavePlans(list(names), [], dict.fromkeys(names, _NO_HELPER))
        ready = {member.name: member for member in self._registry.ready("client")}
        clients = [ready[name] for name in names if name in ready]
        unplaced = {name: "it was not ready when the round began" for name in names if name not in ready}
        if not clients:
            return WavePlans(list(names), [], unplaced)

        profiled = self._described(clients, helpers)
        self._caches.describe(profiled)
        for client in profiled.clients:
            links = client.links or {}
            client.links = {helper: link for helper, link in links.items() if (client.name, helper) not in barred}
        fleet = self._with_same_cuts(self._forecaster.adjust(profiled))
        held = {each.name: self._held_layers(each) for each in (*clients, *helpers) if each.frozen or each.stored}
        self._balancer.share_out(fleet, held, {each.name: each.dataset.samples for each in clients}, self._previous)
        profiled, fleet = self._balancer.apply(profiled), self._balancer.apply(fleet)

        def plan_for(some: list[ClientProfile], planner: str | Planner | PlanFile = self._planner) -> RoundPlan:
            return plan_round(
                replace(fleet, clients=some),
                planner,
                self._job.plan.time_limit_s,
                number=self._number,
                held=held,
                previous=self._previous,
                gain_stands_out=self._forecaster.gain_stands_out,
                heeds_drift=self._unsearched_ms >= _LEAST_BETWEEN_SEARCHES_MS,
            )

        planned = WavePlans(list(names), [], unplaced, profiled, fleet)
        if self._file:
            try:
                return planned._replace(plans=[plan_for(list(fleet.clients), self._file)])
            except InputError as error:
                if self._choices is None:
                    raise
                planned = planned._replace(hindrance=str(error))
        try:
            return planned._replace(plans=[plan_for(list(fleet.clients))])
        except NoPlanError:
            if all_or_nothing and helpers:
                raise
        for client in fleet.clients:
            try:
                plan_for([client])
            except NoPlanError as error:
                unplaced[client.name] = str(error) if helpers else _NO_HELPER
        placed = [client for client in fleet.clients if client.name not in unplaced]
        return planned._replace(plans=_in_waves(placed, plan_for), unplaced=unplaced)

    def _described(self, clients: Sequence[Member], helpers: Sequence[Member]) -> FleetProfile:
        fleet = describe_fleet(self._job, self._cutting, clients, helpers, self._round_profile)
        return with_states(fleet, self._states)

    def _batch_advice(self, names: Sequence[str]) -> str:
        clients = [member for member in self._registry.ready("client") if member.name in names]
        fleet = self._described(clients, self._registry.ready("helper"))
        planner = self._file or (self._planner if isinstance(self._planner, str) else "auto")
        return batch_size_advice(fleet, self._cutting, {each.name: each.dataset for each in clients}, planner)

    def _with_same_cuts(self, fleet: FleetProfile) -> FleetProfile:
        """The pair stays for as long as every client can take it. Pinned clients have measured no other pair."""
        if not self._job.plan.same_cuts or any(client.allowed_cuts for client in fleet.clients):
            return fleet
        cuts, table = self._same_cuts, CutTable(fleet)
        try:
            if cuts is None or any(table.objection(client, cuts) for client in fleet.clients):
                cuts = self._same_cuts = best_single_cuts(
                    replace(fleet, round=fleet.round and replace(fleet.round, order="auto"))
                )
        except NoPlanError:
            if cuts is None:
                raise
        return replace(fleet, clients=[replace(client, allowed_cuts=[cuts]) for client in fleet.clients])

    def _held_layers(self, member: Member) -> list[int]:
        """Those whose frozen weights it has all, in memory or on its disk."""
        outline, held = self._cutting.outline, member.frozen.union(member.stored)
        frozen = set(outline.frozen)
        needs = (frozen.intersection(layer.state) for layer in outline.layers)
        return [index for index, names in enumerate(needs) if names and names <= held]


def _in_waves(clients: list[ClientProfile], plan_for: Callable[[list[ClientProfile]], RoundPlan]) -> list[RoundPlan]:
    """Halve the clients until each group fits."""
    try:
        return [plan_for(clients)] if clients else []
    except NoPlanError:
        if len(clients) == 1:
            raise
        half = len(clients) // 2
        return _in_waves(clients[:half], plan_for) + _in_waves(clients[half:], plan_for)
