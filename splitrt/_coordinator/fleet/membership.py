"""Who is in the run, who is out and why: what follows when a device joins, fails, falls silent or leaves."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Literal, NamedTuple

from splitrt._coordinator.fleet.admission import Admission, Joined
from splitrt._coordinator.fleet.channels import DeviceChannels
from splitrt._coordinator.fleet.member import Member
from splitrt._coordinator.fleet.plausibility import message_flaw
from splitrt._coordinator.fleet.registry import Registry
from splitrt._coordinator.preparation.model_cutting import ModelCutting
from splitrt._coordinator.reporting.reporter import Reporter
from splitrt._errors import InputError, RunError, SplitrtError
from splitrt._files import readable
from splitrt._job.settings import Job
from splitrt._transport import messages as m
from splitrt._transport.inbox import Broken, Silent
from splitrt._transport.instructions import Send
from splitrt.callbacks import DeviceEvent

#: Of what a device gives as a reason.
_MOST_CHARACTERS = 4000
TOO_FEW_SAMPLES = "it has too few samples for a batch now"


class Exited(NamedTuple):
    """From whoever started the device: its process has ended, and will not be started again."""

    name: str
    reason: str


class FalseStart(NamedTuple):
    """A listed device has failed before the run began."""

    failed_s: float
    stays: bool


class Membership:
    """The failure policy: it decides whether a fault costs a task, a device or the run, and raises for the last."""

    def __init__(
        self,
        job: Job,
        registry: Registry,
        admission: Admission,
        channels: DeviceChannels,
        cutting: ModelCutting,
        reporter: Reporter,
        *,
        strict: bool,
    ) -> None:
        """If `strict`, an error in the job's code or data on any device ends the whole run."""
        self._job, self._registry, self._admission, self._channels = job, registry, admission, channels
        self._cutting, self._reporter, self._strict = cutting, reporter, strict
        self._loss_listeners: list[Callable[[str, str], None]] = []
        #: Of every device that has joined, listed or not.
        self.roles: dict[str, Literal["client", "helper"]] = {}
        #: Why each device that was here, or asked to be, is not.
        self.absent: dict[str, str] = {}
        #: The errors of those that will not return by themselves.
        self.failures: dict[str, SplitrtError] = {}
        #: The clients that have no samples.
        self.empty: set[str] = set()
        self.false_starts: dict[str, FalseStart] = {}
        #: Whether this coordinator has chosen its first round's clients. From then on, whoever joins is a latecomer.
        self.has_begun = False
        self._listed = {device.name for device in (*job.helpers, *job.clients)}
        self._stalls_settled = 0
        self._lost_in_stall: set[str] = set()

    @property
    def has_stalled(self) -> bool:
        """Whether the coordinator has stood still since the last roll call, so that devices may have given it up."""
        return self._channels.endpoint.stalls().long_ones > self._stalls_settled

    @contextlib.contextmanager
    def roll_call(self) -> Iterator[set[str]]:
        """Gives the devices to wait for after a stall. Those on the registry are behind until they answer."""
        stalls = self._channels.endpoint.stalls().long_ones
        asked = {name for name, member in self._registry.members.items() if member.described and not member.behind}
        for name in asked:
            self._channels.send(self._registry.set_aside(name))
        yield asked | self._lost_in_stall
        self._stalls_settled, self._lost_in_stall = stalls, set()

    def when_lost(self, listener: Callable[[str, str], None]) -> None:
        """`listener(name, reason)` is called for each device that goes, once it is off the registry."""
        self._loss_listeners.append(listener)

    def on_joined(self, joined: Joined) -> None:
        if earlier := self._registry.members.get(joined.name):
            self._channels.close(earlier.key)
            self._lose(earlier, "it lost its connection", is_news=not self.has_stalled)
        self.absent.pop(joined.name, None)
        self.failures.pop(joined.name, None)
        self.empty.discard(joined.name)
        self._channels.send(self._registry.join(joined))
        say = self._reporter.event if self._cutting.is_cut else self._reporter.note
        say(f"{joined.role.capitalize()} {joined.name} joined.")
        self.roles[joined.name] = joined.role
        self._reporter.device(joined.name, "joined")

    def on_described(self, member: Member, described: m.Described) -> None:
        member.counting = False
        if member.role == "client" and described.dataset is None and self._job.data.reload:
            self.note_data(member, described.problem or TOO_FEW_SAMPLES)
        elif member.role == "client" and described.dataset is None:
            self.empty.add(member.name)
            reason = "it has no samples" + (" under data.partition." if self._job.data.partition else ".")
            self._dismiss(member, InputError(f"{member.name}: {' '.join(described.warnings) or reason}"))
        elif member.described is None:
            member.described, member.no_data = described, ""
            if self._cutting.is_cut:
                self._vet(member)
            self._channels.send(self._registry.advance())

    def on_recounted(self, member: Member, count: m.Recounted) -> None:
        if not (member.counting and member.described):
            return
        member.take_count(count)
        if self._job.data.reload:
            hindrance = self._cutting.short_batch_objection(member.dataset) if count.batches else TOO_FEW_SAMPLES
            self.note_data(member, count.problem or hindrance or "")

    def note_data(self, member: Member, reason: str) -> None:
        """Under `data.reload`: why a client cannot train for now, or "" if it can."""
        if reason and not member.no_data:
            self._reporter.fault(f"{member.name} sits out until its data changes: {reason.rstrip('.')}.")
        elif member.no_data and not reason:
            self._reporter.event(f"{member.name} takes part again.")
        member.no_data = reason

    def start_profiling(self) -> None:
        """Now that the model is cut, the devices that came before can be judged."""
        for member in list(self._registry.members.values()):
            self._vet(member)
        self._registry.may_profile = True
        self._channels.send(self._registry.advance())

    def on_exited(self, exited: Exited) -> None:
        name, reason = exited.name, readable(exited.reason)
        if name in self.failures:
            return
        self.failures[name] = RunError(f"{name}: {reason}.")
        if member := self._registry.members.get(name):
            self._channels.close(member.key)
            self._lose(member, reason)
        if self._strict and not self._registry.may_profile:
            raise self.failures[name]

    def on_disconnected(self, event: Silent | Broken) -> None:
        self._channels.close(event.key)
        if member := self._registry.with_key(event.key):
            silence = f"nothing was heard from it for {self._job.fleet.dead_after_s:g} s"
            self._lose(member, event.reason if isinstance(event, Broken) else silence)

    def on_leave(self, member: Member, reason: str) -> None:
        self._channels.close_soon(member.key)
        self._lose(member, reason[:_MOST_CHARACTERS])

    def survives(self, member: Member, failure: m.Failed, *, validating: bool) -> bool:
        """Whether the device stays: if it was validating, lacked memory or data, or is a helper that failed a task."""
        failure.reason = failure.reason[:_MOST_CHARACTERS]
        serving = f", serving {failure.client}" if failure.client else ""
        error = (InputError if failure.kind == "input" else RunError)(f"{member.name}{serving}: {failure.reason}")
        in_wave = failure.wave >= 0
        if validating or (in_wave and failure.kind == "memory"):
            return True
        if in_wave and failure.kind == "data" and member.role == "client" and self._job.data.reload:
            member.no_data = failure.reason
            return True
        is_done_without = self.has_begun and (member.behind or not member.described)
        if self._strict and not is_done_without:
            raise error
        if in_wave and failure.client and member.role == "helper":
            return True
        self._dismiss(member, error)
        # Other helpers give the same weights. But nobody is at a standing one's terminal to see that it is out.
        is_needed = member.role == "client" or (member.joined.stays and not self._cutting.is_cut)
        if is_needed and member.name in self._listed and not self.has_begun:
            start = FalseStart(self._channels.endpoint.awake_ms() / 1e3, member.joined.stays)
            self.false_starts.setdefault(member.name, start)
        return False

    def believes(self, member: Member, message: m.Message) -> bool:
        """A device that claims the impossible is dismissed."""
        layers = len(self._cutting.layers) if self._cutting.is_cut else 0
        if flaw := message_flaw(message, member.role, self._registry, self._job.train_on(member.joined.device), layers):
            self._dismiss(member, RunError(f"{member.name}: {flaw}."))
        return not flaw

    def close(self) -> None:
        self._admission.links.close()

    def tick(self) -> None:
        for key in self._admission.revoked():
            if member := self._registry.with_key(key):
                self._dismiss(member, InputError(f"{member.name}: its ticket was revoked."))
        # Nobody may be at such a device's terminal, and the run would wait for it without a word.
        for name, reason in self._admission.turned_away().items():
            if name in self._listed and name not in self.roles and name not in self.absent:
                self.absent[name] = readable(reason[:_MOST_CHARACTERS])
                self._reporter.fault(f"{name} cannot join: {self.absent[name]}")

    def _vet(self, member: Member) -> None:
        if member.described and (objection := self._cutting.objection(member.name, member.described)):
            error = InputError(f"{member.name}: {objection}")
            self._dismiss(member, error)
            if member.name in self._listed and not self.has_begun:
                raise error

    def _dismiss(self, member: Member, error: SplitrtError) -> None:
        self._channels.send(
            [Send(member.name, m.Finish(2 if isinstance(error, InputError) else 1, readable(str(error))))]
        )
        self._channels.close_soon(member.key)
        self.failures[member.name] = error
        self._lose(member, str(error).removeprefix(f"{member.name}: "), "dismissed")

    def _lose(self, member: Member, reason: str, event: DeviceEvent = "lost", *, is_news: bool = True) -> None:
        self._admission.release(member.name, member.key)
        self.absent[member.name] = reason
        if self.has_stalled:
            self._lost_in_stall.add(member.name)
        if is_news:
            self._reporter.fault(f"{member.role.capitalize()} {member.name} is out: {reason.rstrip('.')}.")
        self._channels.send(self._registry.remove(member.name))
        for listener in self._loss_listeners:
            listener(member.name, reason)
        self._reporter.device(member.name, event, reason)
