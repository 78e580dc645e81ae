"""Who is in the run, who is out and why: what follows when a device joins, fails, falls silent or leaves."""

import time
from collections.abc import Callable
from typing import NamedTuple

from splitrt._coordinator.channels import DeviceChannels
from splitrt._coordinator.enrolment import Enrolment, Joined
from splitrt._coordinator.partitioning import Partitioning
from splitrt._coordinator.plausibility import message_flaw
from splitrt._coordinator.reporter import Reporter
from splitrt._coordinator.roster import Member, Roster
from splitrt._errors import InputError, RunError, SplitrtError
from splitrt._job.settings import Job
from splitrt._transport import messages as m
from splitrt._transport.inbox import Broken, Silent
from splitrt._transport.instructions import Send
from splitrt._words import some

#: Of what a device gives as a reason.
_MOST_CHARACTERS = 4000
#: How long a run that has not begun waits for a standing device that failed, as for its code to be copied.
_MENDING_S = 30.0


class Exited(NamedTuple):
    """From whoever started the device: its process has ended, and will not be started again."""

    name: str
    reason: str


class Membership:
    """The failure policy: it decides whether a fault costs a task, a device or the run, and raises for the last."""

    def __init__(
        self,
        job: Job,
        roster: Roster,
        enrolment: Enrolment,
        channels: DeviceChannels,
        partitioning: Partitioning,
        reporter: Reporter,
        *,
        strict: bool,
    ) -> None:
        """If `strict`, an error in the job's code or data on any device ends the whole run."""
        self._job, self._roster, self._enrolment, self._channels = job, roster, enrolment, channels
        self._partitioning, self._reporter, self._strict = partitioning, reporter, strict
        self._loss_listeners: list[Callable[[str, str], None]] = []
        #: Why each device that was here is not.
        self.absent: dict[str, str] = {}
        #: The errors of those that will not return by themselves.
        self.failures: dict[str, SplitrtError] = {}
        #: The clients that have no samples.
        self.empty: set[str] = set()
        #: When each standing device that has failed must be back.
        self._due_back_s: dict[str, float] = {}

    def when_lost(self, listener: Callable[[str, str], None]) -> None:
        """`listener(name, reason)` is called for each device that goes, once it is off the roster."""
        self._loss_listeners.append(listener)

    def on_joined(self, joined: Joined) -> None:
        if earlier := self._roster.members.get(joined.name):
            self._channels.close(earlier.key)
            self._lose(earlier, "it lost its connection")
        self.absent.pop(joined.name, None)
        self.failures.pop(joined.name, None)
        self.empty.discard(joined.name)
        self._channels.send(self._roster.join(joined))
        say = self._reporter.event if self._partitioning.is_cut else self._reporter.note
        say(f"{joined.role.capitalize()} {joined.name} joined.")

    def on_described(self, member: Member, described: m.Described) -> None:
        if member.role == "client" and described.dataset is None:
            self.empty.add(member.name)
            self._reporter.warn(described.warnings)
            reason = "it has no samples. Check its --data, and its share under data.partition."
            self._dismiss(member, InputError(f"{member.name}: {' '.join(described.warnings) or reason}"))
        elif member.described is None:
            member.described = described
            if self._partitioning.is_cut:
                self._vet(member)
            self._channels.send(self._roster.advance())

    def start_profiling(self) -> None:
        """Now that the model is cut, the devices that came before can be judged."""
        for member in list(self._roster.members.values()):
            self._vet(member)
        self._roster.may_profile = True
        self._channels.send(self._roster.advance())

    def on_exited(self, exited: Exited) -> None:
        name, reason = exited
        if name in self.failures:
            return
        self.failures[name] = RunError(f"{name}: {reason}.")
        if member := self._roster.members.get(name):
            self._channels.close(member.key)
            self._lose(member, reason)
        if self._strict and not self._roster.may_profile:
            raise self.failures[name]

    def on_disconnected(self, event: Silent | Broken) -> None:
        self._channels.close(event.key)
        if member := self._roster.with_key(event.key):
            silence = f"nothing was heard from it for {self._job.fleet.dead_after_s:g} s"
            self._lose(member, event.reason if isinstance(event, Broken) else silence)

    def on_leave(self, member: Member, reason: str) -> None:
        self._channels.close_soon(member.key)
        self._lose(member, reason[:_MOST_CHARACTERS])

    def survives(self, member: Member, failure: m.Failed) -> bool:
        """Whether the device stays in the run. It does if it ran out of memory, or is a helper that failed one task."""
        failure.reason = failure.reason[:_MOST_CHARACTERS]
        serving = f", serving {failure.client}" if failure.client else ""
        error = (InputError if failure.kind == "input" else RunError)(f"{member.name}{serving}: {failure.reason}")
        in_wave = failure.wave >= 0
        if in_wave and failure.kind == "memory":
            return True
        if self._strict:
            raise error
        if in_wave and failure.client and member.role == "helper":
            return True
        self._dismiss(member, error)
        if member.joined.stays and self._job.fleet.join_wait_s is None:
            self._due_back_s.setdefault(member.name, time.monotonic() + _MENDING_S)
        return False

    def believes(self, member: Member, message: m.Message) -> bool:
        """A device that claims the impossible is dismissed."""
        layers = len(self._partitioning.layers) if self._partitioning.is_cut else 0
        if flaw := message_flaw(message, member.role, self._roster, self._job.train, layers):
            self._dismiss(member, RunError(f"{member.name}: {flaw}."))
        return not flaw

    def tick(self) -> None:
        self._dismiss_revoked()
        if not self._partitioning.is_cut:
            self._give_up_on_standing()

    def _give_up_on_standing(self) -> None:
        """Nobody will start such a device again, and going on without it would be another experiment."""
        failed = {name: self.failures[name] for name in sorted(self._due_back_s) if name in self.failures}
        if any(self._due_back_s[name] < time.monotonic() for name in failed):
            kind = InputError if all(isinstance(error, InputError) for error in failed.values()) else RunError
            causes = " ".join(map(str, list(failed.values())[:3]))
            raise kind(f"The run cannot begin without {some(list(failed))}. {causes}")

    def _dismiss_revoked(self) -> None:
        for key in self._enrolment.revoked():
            if member := self._roster.with_key(key):
                self._dismiss(member, InputError(f"{member.name}: its ticket was revoked."))

    def _vet(self, member: Member) -> None:
        if member.described and (objection := self._partitioning.objection(member.name, member.described)):
            error = InputError(f"{member.name}: {objection}")
            if self._strict:
                raise error
            self._dismiss(member, error)

    def _dismiss(self, member: Member, error: SplitrtError) -> None:
        self._channels.send([Send(member.name, m.Finish(2 if isinstance(error, InputError) else 1, str(error)))])
        self._channels.close_soon(member.key)
        self.failures[member.name] = error
        self._lose(member, str(error).removeprefix(f"{member.name}: "))

    def _lose(self, member: Member, reason: str) -> None:
        self._enrolment.release(member.name, member.key)
        self.absent[member.name] = reason
        self._reporter.fault(f"{member.role.capitalize()} {member.name} is out: {reason.rstrip('.')}.")
        self._channels.send(self._roster.remove(member.name))
        for listener in self._loss_listeners:
            listener(member.name, reason)
