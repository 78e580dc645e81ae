"""The coordinator's event loop: it hands each event to the registry, the membership or the round under way."""

import itertools
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor

from msgspec.structs import replace

from splitrt._coordinator.fleet.admission import Joined, StopAsked
from splitrt._coordinator.fleet.channels import DeviceChannels
from splitrt._coordinator.fleet.member import Member
from splitrt._coordinator.fleet.membership import Exited, Membership
from splitrt._coordinator.fleet.registry import Registry
from splitrt._coordinator.plans.round_planner import RoundPlanner, WavePlans
from splitrt._coordinator.reporting.countdown import Countdown
from splitrt._coordinator.reporting.reporter import Reporter
from splitrt._coordinator.reporting.status import StatusBoard
from splitrt._coordinator.rounds.round import Replan, RoundMachine, WaveOrders
from splitrt._coordinator.rounds.span_log import SpanLog
from splitrt._coordinator.rounds.wave import RoundTerms
from splitrt._errors import RunError
from splitrt._files import readable
from splitrt._transport import messages as m
from splitrt._transport.endpoint import Endpoint
from splitrt._transport.inbox import Broken, Received, Silent
from splitrt._transport.instructions import Send, pong
from splitrt._types.spans import COORDINATOR, Span
from splitrt._units import format_bytes
from splitrt._words import some

_TICK_S = 0.2
#: While the run waits for data, the clients that have none get this pause between two attempts to load it.
ASKING_PAUSE_S = 2.0
#: What has arrived is handled before a condition is asked, but for no longer than this.
_CHATTER_S = 1.0
#: Beside a thread that runs plain Python, as a dataset may, each call on a socket waits this long for Python's lock.
#: The usual 5 ms would slow every transfer of weights.
_SWITCH_S = 0.0002
_REMEMBERED_WAVES = 1000

#: Work to do while a round trains. It is given an event, which is set when the round needs the cores no longer.
Meanwhile = Callable[[threading.Event], None]


class StoppedError(Exception):
    """The operator asked for the run to stop."""


class LiveFleet:
    """The devices as the training loop sees them. Events are handled only while it is in `wait` or `train`."""

    #: It is there once the model is cut.
    planner: RoundPlanner | None = None

    def __init__(
        self,
        endpoint: Endpoint,
        channels: DeviceChannels,
        registry: Registry,
        membership: Membership,
        status: StatusBoard,
        reporter: Reporter,
    ) -> None:
        self._endpoint, self._channels, self.registry, self._membership = endpoint, channels, registry, membership
        self._status, self._reporter = status, reporter
        self._wave_numbers = itertools.count(1)
        self._validating_waves: deque[int] = deque(maxlen=_REMEMBERED_WAVES)
        self._round: RoundMachine | None = None
        self._spans: SpanLog | None = None
        self._countdown = Countdown()
        self._ticked_s = self._counted_s = 0.0
        self._recount = m.Recount(None)
        #: While the model is being evaluated, newcomers wait here, since their batches are tried on that model.
        self._newcomers: list[Received] | None = None
        membership.when_lost(self._on_lost)

    def wait(self, until: Callable[[], bool], activity: Callable[[], str], timeout_s: float | None = None) -> bool:
        """Handle events until the condition holds, all the while saying what is being waited for."""
        began_s, asked_s = self.awake_s(), time.monotonic()
        while True:
            event = self._endpoint.inbox.get(0)
            if event is None or time.monotonic() - asked_s > _CHATTER_S:
                self._on_event(event)
                if until():
                    return True
                asked_s = time.monotonic()
                if timeout_s is not None and self.awake_s() - began_s > timeout_s:
                    return False
                event = self._endpoint.inbox.get(_TICK_S)
            self._on_event(event)
            if self._round and self._round.done:
                return True
            if time.monotonic() - self._ticked_s >= _TICK_S:
                self._tick(activity())

    def awake_s(self) -> float:
        return self._endpoint.awake_ms() / 1e3

    @property
    def has_stalled(self) -> bool:
        return self._membership.has_stalled

    @property
    def is_training(self) -> bool:
        return self._round is not None

    def show(self, activity: str) -> None:
        self._status.show(activity, self._round.wave if self._round else None, self._countdown)

    def absences(self) -> Mapping[str, str]:
        """Why each device that was here is not."""
        return self._membership.absent

    def set_up_again(self) -> None:
        self._send(self.registry.set_up_again())

    def prepare(self, clients: Iterable[str]) -> None:
        """Have these clients profiled and introduced to the helpers, unless they are already."""
        self._send(self.registry.want(clients))

    def recount(
        self, clients: Collection[str], number: int, classes: list[str] | None, timeout_s: float | None
    ) -> None:
        """Have these clients take the length of their data as it is now. One that is too late is set aside."""

        def counting() -> list[str]:
            return [name for name, member in self.registry.members.items() if member.counting and not member.behind]

        self._recount = m.Recount(classes, number)
        self._send(self.registry.recount(clients, self._recount))
        self.wait(lambda: not counting(), lambda: f"waiting for {some(counting())} to count samples", timeout_s)
        for name in counting():
            self._send(self.registry.set_aside(name))

    def ask_for_data(self) -> None:
        """To be called all through a wait. Now and then, it has the clients without data look again."""
        if time.monotonic() - self._counted_s > ASKING_PAUSE_S:
            self._send(self.registry.recount(self.registry.without_data(), self._recount))

    def train(
        self, terms: RoundTerms, plans: WavePlans, activity: str, meanwhile: Meanwhile | None
    ) -> tuple[RoundMachine, SpanLog]:
        """Carry out one round, until each of its clients has delivered or is left out."""
        planner = self.planner
        assert planner

        def replan(clients: Sequence[str], barred: Collection[tuple[str, str]]) -> WaveOrders:
            planned = planner.replan(clients, barred)
            orders = planner.orders(planned)
            self._countdown.follow(planned, orders, self._endpoint.now_ms())
            return orders

        first = planner.orders(plans)
        self._countdown.prepare(terms, plans, first)
        self._countdown.start(self._endpoint.now_ms())
        self._send(self.registry.start_traces(self._endpoint.now_ms()))
        return self.carry_out(terms, plans.clients, first, replan, activity, meanwhile)

    def end_round(self, now_ms: float) -> float | None:
        """The round's time is over. Returns what had been forecast for it at its half."""
        halfway_forecast_ms = self._countdown.end(now_ms)
        self.rest()
        return halfway_forecast_ms

    def carry_out(
        self,
        terms: RoundTerms,
        clients: Sequence[str],
        first: WaveOrders,
        replan: Replan,
        activity: str,
        meanwhile: Meanwhile | None = None,
    ) -> tuple[RoundMachine, SpanLog]:
        machine = RoundMachine(terms, clients, first, replan, self._numbers_for(terms))
        spans = SpanLog(self._endpoint.now_ms())
        self._round, self._spans, self.registry.may_probe = machine, spans, False
        try:
            self._send(machine.start(self._endpoint.awake_ms()))
            if meanwhile:
                self._run_beside(meanwhile, machine, spans, activity)
            if not machine.done:
                self.wait(lambda: machine.done, lambda: activity)
        finally:
            self._round, self._spans, self.registry.may_probe = None, None, True
        for name in machine.stuck():
            self._send(self.registry.set_aside(name))
        return machine, spans

    def rest(self) -> None:
        self._send(self.registry.rest())

    def finish(self, message: m.Finish) -> None:
        message = replace(message, reason=readable(message.reason))
        while (event := self._pending_event()) is not None:
            if isinstance(event, Joined):
                self._endpoint.send(event.key, message)
        self._send(Send(name, message) for name in self.registry.members)
        self._membership.close()

    def _run_beside(self, meanwhile: Meanwhile, machine: RoundMachine, spans: SpanLog, activity: str) -> None:
        """Another thread handles the events for so long. The job's code stays on this one, where Ctrl-C reaches it."""
        round_is_over, work_is_over = threading.Event(), threading.Event()

        def handle_events() -> float:
            try:
                if self.wait(lambda: machine.done or work_is_over.is_set(), lambda: activity) and machine.done:
                    self._status.show("evaluating the round before", None, self._countdown)
                return self._endpoint.now_ms()
            finally:
                round_is_over.set()

        newcomers = self._newcomers = []
        switch_s = sys.getswitchinterval()
        with ThreadPoolExecutor(1, "events") as thread:
            try:
                sys.setswitchinterval(min(switch_s, _SWITCH_S))
                handling = thread.submit(handle_events)
                meanwhile(round_is_over)
            finally:
                sys.setswitchinterval(switch_s)
                work_is_over.set()
                self._endpoint.inbox.put(None)  # Wakes it.
        self._newcomers, stopped_ms = None, handling.result()
        spans.overlap_ms = stopped_ms - spans.began_ms
        spans.waited_ms = self._endpoint.now_ms() - stopped_ms if machine.done else 0.0
        self._reporter.tell_of_devices()
        for event in newcomers:
            self._on_event(event)

    def _numbers_for(self, terms: RoundTerms) -> Iterator[int]:
        """A device may report a wave's failure long after the wave has ended."""
        for number in self._wave_numbers:
            if terms.validates:
                self._validating_waves.append(number)
            yield number

    def _send(self, instructions: Iterable[Send]) -> None:
        self._channels.send(instructions)
        for text in self._round.take_news() if self._round else ():
            if not self.has_stalled:  # What a stall has spoilt is done again.
                self._reporter.fault(text)

    def _pending_event(self) -> object | None:
        try:
            return self._endpoint.inbox.get(0)
        except RunError:
            return None

    def _tick(self, activity: str) -> None:
        self._ticked_s = time.monotonic()
        self._channels.tick()
        self._membership.tick()
        if self._round:
            self._send(self._round.tick(self._endpoint.awake_ms()))
            if self._round.wave:
                self._countdown.note_setbacks(self._round.wave)
        self.show(activity)

    def _on_event(self, event: object) -> None:
        match event:
            case StopAsked():
                raise StoppedError
            case Joined():
                self._membership.on_joined(event)
            case Exited():
                self._membership.on_exited(event)
            case Silent() | Broken():
                self._membership.on_disconnected(event)
            case Received():
                member = self.registry.with_key(event.key)
                if member and self._membership.believes(member, event.message):
                    self._on_message(member, event)

    def _on_message(self, member: Member, event: Received) -> None:
        message = event.message
        match message:
            case m.Ping():
                self._send([pong(member.name, message)])
            case m.Trace():
                if self._spans:
                    self._spans.add_trace(member.name, message)
            case m.Installed() | m.BatchDone() | m.TrainedWeights() | m.Validated():
                self._on_progress(member, event)
            case m.Stored() | m.Fetch() | m.Taken():
                self._channels.answer(member, message)
            case m.Failed():
                self._on_failed(member, message)
            case m.Leave():
                self._membership.on_leave(member, message.reason)
            case m.Described() if self._newcomers is not None:
                self._newcomers.append(event)
            case m.Described():
                self._counted_s = time.monotonic()
                self._membership.on_described(member, message)
            case m.Recounted():
                self._counted_s = time.monotonic()
                self._membership.on_recounted(member, message)
            case _:
                self._send(self.registry.handle(member, message))
                if isinstance(message, m.Reachability) and not message.reachable:
                    self._on_link_down(member, message.key)

    def _on_progress(self, member: Member, event: Received) -> None:
        if not (self._round and self._spans):
            return
        if isinstance(event.message, m.TrainedWeights):
            client = member.name if member.role == "client" else ""
            sent_ms = min(event.sent_ms, event.arrived_ms)
            self._spans.add(
                Span("update", COORDINATOR, sent_ms, event.arrived_ms, client, -1, member.name, event.size_bytes)
            )
        self._send(self._round.handle(member.name, event.message, event.blobs, self._endpoint.awake_ms()))
        if self._round.wave:
            self._countdown.note(self._round.wave, member.name, self._endpoint.now_ms())

    def _on_failed(self, member: Member, failure: m.Failed) -> None:
        if not self._membership.survives(member, failure, validating=failure.wave in self._validating_waves):
            return
        if failure.kind == "memory" and self.planner:
            self.planner.back_off(member)
            budget = format_bytes(member.budget_bytes)
            self._reporter.fault(f"{member.name} ran out of memory. From now on it is given {budget}.")
        if self._round:
            self._send(self._round.handle(member.name, failure, (), self._endpoint.awake_ms()))

    def _on_link_down(self, client: Member, helper_key: str) -> None:
        helper = self.registry.with_key(helper_key)
        if helper is None or helper.name not in client.reach:
            return
        addresses = ", ".join(map(str, helper.joined.addresses))
        self._reporter.fault(f"{client.name} cannot reach {helper.name} at {addresses}.")
        if self._round:
            self._send(self._round.link_down(client.name, helper.name, self._endpoint.awake_ms()))

    def _on_lost(self, name: str, reason: str) -> None:
        if self.planner:
            self.planner.forget(name)
        if self._round:
            self._send(self._round.lost(name, reason, self._endpoint.awake_ms()))
