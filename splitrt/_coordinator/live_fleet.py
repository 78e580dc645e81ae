"""The live fleet: the loop between the coordinator's endpoint and its state machines."""

import itertools
import time
from collections.abc import Callable, Iterable
from typing import NamedTuple

from splitrt._coordinator.briefing import Briefing
from splitrt._coordinator.gate import Gate, Joined, StopAsked
from splitrt._coordinator.global_model import GlobalModel
from splitrt._coordinator.nonsense import nonsense
from splitrt._coordinator.post import Post
from splitrt._coordinator.roster import Member, Roster
from splitrt._coordinator.round import Round
from splitrt._coordinator.status import describe_status
from splitrt._coordinator.strategist import Strategist, Strategy
from splitrt._coordinator.timeline import Timeline
from splitrt._coordinator.watcher import Watcher
from splitrt._coordinator.wave import Terms
from splitrt._errors import InputError, RunError, SplitrtError
from splitrt._job.settings import Job
from splitrt._runs.writer import RunWriter
from splitrt._transport import messages as m
from splitrt._transport.endpoint import Endpoint
from splitrt._transport.inbox import Broken, Received, Silent
from splitrt._transport.instructions import Send, pong
from splitrt._types.spans import COORDINATOR, Span
from splitrt._units import format_bytes

_TICK_S = 0.2
_CHATTER_S = 1.0
#: Of what a device gives as a reason.
_MOST_CHARACTERS = 4000


class Exited(NamedTuple):
    """From whoever started the device: its process has ended, and will not be started again."""

    name: str
    reason: str


class StoppedError(Exception):
    """The operator asked for the run to stop."""


class LiveFleet:
    def __init__(
        self, job: Job, model: GlobalModel, run: RunWriter, endpoint: Endpoint, watcher: Watcher, *, strict: bool
    ) -> None:
        """If `strict`, an error in the job's code or data on any device ends the whole run."""
        self._job, self._model, self._run, self._endpoint, self._watcher = job, model, run, endpoint, watcher
        self._strict = strict
        self.briefing = Briefing(job, model, run.classes)
        self.roster = Roster(self.briefing.setup, self.briefing.measure)
        self.strategist = Strategist(job, model, self.roster)
        self._gate = Gate(job, run, self._announce)
        self._post = Post(endpoint, model, run.path)
        self._by_key: dict[str, Member] = {}
        self._wave_numbers = itertools.count(1)
        self._round: Round | None = None
        self._timeline: Timeline | None = None
        self._ticked_s = 0.0
        #: Why each device that was here is not; and the errors of those that will not return by themselves.
        self.absent: dict[str, str] = {}
        self.failures: dict[str, SplitrtError] = {}
        self.empty: set[str] = set()
        #: Faults and arrivals, until the next round's record takes them.
        self.events: list[str] = []
        endpoint.start(job.fleet.dead_after_s, desk=self._gate)

    def wait(self, until: Callable[[], bool], activity: Callable[[], str], timeout_s: float | None = None) -> bool:
        """Handle events until the condition holds, all the while saying what is being waited for."""
        began_s = asked_s = time.monotonic()
        while True:
            event = self._endpoint.inbox.get(0)
            # What has arrived is handled first, unless some device never stops talking.
            if event is None or time.monotonic() - asked_s > _CHATTER_S:
                self._on_event(event)
                if until():
                    return True
                asked_s = time.monotonic()
                if timeout_s is not None and asked_s - began_s > timeout_s:
                    return False
                event = self._endpoint.inbox.get(_TICK_S)
            self._on_event(event)
            if self._round and self._round.done:
                return True
            if time.monotonic() - self._ticked_s >= _TICK_S:
                self._tick(activity())

    def show(self, activity: str) -> None:
        wave = self._round.wave if self._round else None
        status = describe_status(self._job, activity, len(self._run.rounds), self.roster, wave, self.absent)
        self._gate.status = status
        self._watcher.status(status)

    def report(self, text: str, *, fault: bool = True) -> None:
        self.events.append(text)
        (self._watcher.warn if fault else self._watcher.note)(text)

    def start_profiling(self) -> None:
        for member in list(self.roster.members.values()):
            self._vet(member)
        self.roster.may_profile = True
        self.send(self.roster.advance())

    def train_round(self, number: int, strategy: Strategy) -> tuple[Round, Timeline]:
        train = self._job.train
        deadline_ms = train.round_deadline_s and train.round_deadline_s * 1e3
        lockstep = train.pace == "lockstep"
        terms = Terms(number, lockstep, deadline_ms, self.briefing.classes, self._model.precise, self._model.check)
        clients = [client.name for client in strategy.profiled.clients]
        this = Round(terms, clients, self.strategist.orders(strategy), self.strategist.replan, self._wave_numbers)
        timeline = Timeline(self._endpoint.now_ms())
        self._round, self._timeline, self.roster.may_probe = this, timeline, False
        try:
            self.send(this.start(timeline.began_ms))
            self.wait(lambda: this.done, lambda: f"round {number} of {train.rounds}")
        finally:
            self._round, self._timeline, self.roster.may_probe = None, None, True
        for name in sorted({name for wave in this.waves for name in wave.stuck}):
            self.send(self.roster.set_aside(name))
        return this, timeline

    def rest(self) -> None:
        self.send(Send(name, m.Rest()) for name in self.roster.members)
        self.send(self.roster.advance())

    def finish(self, message: m.Finish) -> None:
        while (event := self._pending_event()) is not None:
            if isinstance(event, Joined):
                self._endpoint.send(event.key, message)
        self.send(Send(name, message) for name in self.roster.members)

    def send(self, instructions: Iterable[Send]) -> None:
        for to, message, blobs in instructions:
            if member := self.roster.members.get(to):
                self._post.send(member, message, blobs)
        while self._round and self._round.news:
            self.report(self._round.news.pop(0))

    def _pending_event(self) -> object | None:
        try:
            return self._endpoint.inbox.get(0)
        except RunError:
            return None

    def _announce(self, event: Joined | StopAsked) -> None:
        """Runs on the I/O thread, before the gate's reply goes out."""
        if isinstance(event, Joined):
            self._post.open(event.key)
        self._endpoint.inbox.put(event)

    def _tick(self, activity: str) -> None:
        self._ticked_s = time.monotonic()
        self._post.tick()
        for key in self._gate.revoked():
            if member := self._by_key.get(key):
                self._dismiss(member, InputError(f"{member.name}: its ticket was revoked."), fatal=False)
        if self._round:
            self.send(self._round.tick(self._endpoint.now_ms()))
        self.show(activity)

    def _on_event(self, event: object) -> None:
        match event:
            case StopAsked():
                raise StoppedError
            case Joined():
                self._on_joined(event)
            case Exited(name=name, reason=reason):
                self._on_exited(name, reason)
            case Received(key=key) if key in self._by_key:
                self._on_message(self._by_key[key], event)
            case Silent(key=key) | Broken(key=key):
                self._endpoint.drop(key)
                if key in self._by_key:
                    silence = f"nothing was heard from it for {self._job.fleet.dead_after_s:g} s"
                    self._lose(self._by_key[key], event.reason if isinstance(event, Broken) else silence)

    def _on_joined(self, joined: Joined) -> None:
        if earlier := self.roster.members.get(joined.name):
            self._endpoint.drop(earlier.joined.key)
            self._lose(earlier, "it lost its connection")
        self.absent.pop(joined.name, None)
        self.failures.pop(joined.name, None)
        self.empty.discard(joined.name)
        self.send(self.roster.join(joined))
        self._by_key[joined.key] = self.roster.members[joined.name]
        text = f"{joined.role.capitalize()} {joined.name} joined."
        self.report(text, fault=False) if self._model.is_cut else self._watcher.note(text)

    def _on_exited(self, name: str, reason: str) -> None:
        if name in self.failures:
            return
        self.failures[name] = RunError(f"{name}: {reason}.")
        if member := self.roster.members.get(name):
            self._endpoint.drop(member.joined.key)
            self._lose(member, reason)
        if self._strict and not self.roster.may_profile:
            raise self.failures[name]

    def _on_message(self, member: Member, event: Received) -> None:
        message, name = event.message, member.name
        layers = len(self._model.layers) if self._model.is_cut else 0
        match message:
            case _ if flaw := nonsense(message, member.joined.role, self.roster, self._job.train, layers):
                self._dismiss(member, RunError(f"{name}: {flaw}."), fatal=False)
            case m.Ping():
                self.send([pong(name, message)])
            case m.Trace():
                if self._timeline:
                    self._timeline.add_trace(name, message)
            case m.Installed() | m.BatchDone() | m.TrainedWeights():
                if self._round and self._timeline:
                    if isinstance(message, m.TrainedWeights):
                        client = name if member.joined.role == "client" else ""
                        times = min(event.sent_ms, event.arrived_ms), event.arrived_ms
                        self._timeline.add(Span("update", COORDINATOR, *times, client, -1, name, event.size_bytes))
                    self.send(self._round.handle(name, message, event.blobs, self._endpoint.now_ms()))
            case m.Failed():
                self._on_failed(member, message)
            case m.Leave(reason=reason):
                self._post.close_soon(member.joined.key)
                self._lose(member, reason[:_MOST_CHARACTERS])
            case m.Described(dataset=None) if member.joined.role == "client":
                self.empty.add(name)
                error = InputError(f"{name}: it has no samples. Check its --data, and its share under data.partition.")
                self._dismiss(member, error, fatal=False)
            case m.Described() if member.described is None:
                member.described = message
                if self._model.is_cut:
                    self._vet(member)
                self.send(self.roster.advance())
            case _:
                self.send(self.roster.handle(member, message))
                if isinstance(message, m.Reachability) and not message.reachable and message.key in self._by_key:
                    self._on_link_down(member, self._by_key[message.key])

    def _on_link_down(self, client: Member, helper: Member) -> None:
        if helper.name not in client.reach:
            return
        addresses = ", ".join(map(str, helper.joined.addresses))
        self.report(f"{client.name} cannot reach {helper.name} at {addresses}.")
        if self._round:
            self.send(self._round.link_down(client.name, helper.name, self._endpoint.now_ms()))

    def _on_failed(self, member: Member, failure: m.Failed) -> None:
        failure.reason = failure.reason[:_MOST_CHARACTERS]
        text = f"{member.name}{f', serving {failure.client}' if failure.client else ''}: {failure.reason}"
        error = (InputError if failure.kind == "input" else RunError)(text)
        survives = failure.wave >= 0 and (
            failure.kind == "memory" or (failure.client and member.joined.role == "helper")
        )
        if not survives:
            return self._dismiss(member, error, fatal=self._strict)
        if failure.kind == "memory":
            self.strategist.back_off(member)
            self.report(
                f"{member.name} ran out of memory. From now on it is given {format_bytes(member.budget_bytes)}."
            )
        elif self._strict:
            raise error
        if self._round:
            self.send(self._round.handle(member.name, failure, (), self._endpoint.now_ms()))

    def _vet(self, member: Member) -> None:
        dataset = member.described.dataset if member.described else None
        if dataset and (objection := self.briefing.objection(dataset)):
            self._dismiss(member, InputError(f"{member.name}: {objection}"), fatal=self._strict)

    def _dismiss(self, member: Member, error: SplitrtError, *, fatal: bool) -> None:
        if fatal:
            raise error
        self.send([Send(member.name, m.Finish(2 if isinstance(error, InputError) else 1, str(error)))])
        self._post.close_soon(member.joined.key)
        self.failures[member.name] = error
        self._lose(member, str(error).removeprefix(f"{member.name}: "))

    def _lose(self, member: Member, reason: str) -> None:
        name = member.name
        del self._by_key[member.joined.key]
        self._gate.release(name, member.joined.key)
        self.absent[name] = reason
        self.strategist.forget(name)
        self.report(f"{member.joined.role.capitalize()} {name} is out: {reason.rstrip('.')}.")
        self.send(self.roster.remove(name))
        if self._round:
            self.send(self._round.lost(name, reason, self._endpoint.now_ms()))
