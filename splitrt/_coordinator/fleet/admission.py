"""Who may join, and under which name."""

import itertools
import secrets
from collections.abc import Callable
from typing import Literal, NamedTuple

import msgspec

from splitrt._coordinator.fleet.emulation import EmulatedLinks
from splitrt._coordinator.fleet.reception import Reception, version_problem
from splitrt._errors import InputError
from splitrt._job import settings
from splitrt._job.names import check_name
from splitrt._runs.folder import RunFolder
from splitrt._runs.keyring import Grant
from splitrt._transport import calls
from splitrt._transport.addresses import Address
from splitrt._transport.place import host_id
from splitrt._version import __version__
from splitrt._words import did_you_mean

#: How many devices that the job does not list can be in a run at once.
_MOST_UNLISTED = 4096


class Joined(NamedTuple):
    """A device has enrolled."""

    name: str
    role: Literal["client", "helper"]
    key: str
    machine: str
    addresses: list[Address]
    device: settings.DeviceSettings
    #: It serves run after run, with nobody at its terminal.
    stays: bool = False
    #: It is "" for the coordinator's own.
    host: str = ""


class StopAsked(NamedTuple):
    """The operator has called `splitrt stop`."""


class _Holder(NamedTuple):
    joined: Joined
    process: str
    ticket_key: str


class Admission(Reception):
    """Answers whoever calls with a ticket. It does so on the I/O thread, and so also while the coordinator plans."""

    def __init__(
        self,
        job: settings.Job,
        folder: RunFolder,
        code: dict[str, str],
        announce: Callable[[Joined | StopAsked], None],
        trace_s: float = 0.0,
    ) -> None:
        """`folder` holds the keys, and `code` is the digests of the job's files. Traces go on from `trace_s`."""
        super().__init__(folder)
        self._job, self._code, self._announce = job, code, announce
        self._run = secrets.token_hex(8)
        self.links = EmulatedLinks(job, self._run, trace_s)
        self._listed: dict[str, dict[str, settings.DeviceSettings]] = {
            "client": {client.name: client for client in job.clients},
            "helper": {helper.name: helper for helper in job.helpers},
        }
        self._holders: dict[str, _Holder] = {}
        #: What the operator is told. The coordinator replaces it as things change.
        self.status = calls.RunStatus("starting", 0, job.train.rounds, job.emulated, [])

    def release(self, name: str, key: str) -> None:
        """The holder of this name is dead or gone, so another process may take it."""
        with self._lock:
            if name in self._holders and self._holders[name].joined.key == key:
                del self._holders[name]

    def revoked(self) -> list[str]:
        """The keys of devices whose tickets were withdrawn after they joined."""
        with self._lock:
            grants = self._grants.by_key()
            return [holder.joined.key for holder in self._holders.values() if holder.ticket_key not in grants]

    def _reply(self, grant: Grant, request: calls.Request, seen_host: str) -> calls.Reply:
        if isinstance(request, calls.AskHelpers):
            joined = [holder.joined for holder in self._holders.values()]
            return calls.HelperList(
                __version__, {each.name: each.addresses for each in joined if each.role == "helper"}
            )
        if isinstance(request, calls.Enrol):
            try:
                reply = self._enrol(grant, request, seen_host)
            except InputError as error:
                reply = calls.Refused(str(error))
            if isinstance(reply, calls.Refused):
                self.standby.add(grant, request, seen_host, reply.reason or "it has left this run.")
            else:
                self.standby.remove(request)
            return reply
        if isinstance(request, calls.Stop):
            self._announce(StopAsked())
        return msgspec.structs.replace(self.status, standing_by=self.standby.devices())

    def _enrol(self, grant: Grant, request: calls.Enrol, seen_host: str) -> calls.Reply:
        role = grant.role
        if role == "operator":
            raise InputError("the operator's ticket enrols no device. Use client.ticket or helper.ticket.")
        if problem := version_problem(request.version):
            raise InputError(problem)
        if role == "helper" and not request.addresses:
            raise InputError("a helper must give an address for its clients to dial.")
        if request.skipped_run == self._run:
            return calls.NOT_NOW
        name = self._name_for(grant, request)
        if name is None:
            return calls.Refused(f"Every {role} that the job lists has joined already.", temporary=True)
        holder = self._holders.get(name)
        if holder and (holder.process, holder.joined.role) != (request.process, role):
            return calls.Refused(
                f"The name {name} is in use by a device that is not yet declared dead.", temporary=True
            )
        if holder is None or holder.joined.key != request.key:
            if self.knows(request.key) or any(each.joined.key == request.key for each in self._holders.values()):
                raise InputError("that key is another's.")
            unlisted = settings.ClientSettings(name=name) if role == "client" else settings.HelperSettings(name=name)
            addresses = _with_seen_host(request.addresses, seen_host)
            device = self._listed[role].get(name, unlisted)
            self.links.check(device, request.machine)
            host = "" if request.host == host_id() else request.host
            joined = Joined(name, role, request.key, request.machine, addresses, device, request.stays, host)
            holder = self._holders[name] = _Holder(joined, request.process, grant.keys.public)
            self._announce(joined)
        device = holder.joined.device
        return calls.Welcome(
            name=name,
            dead_after_s=self._job.fleet.dead_after_s,
            stuck_after_s=self._job.fleet.stuck_after_s,
            slowdown=device.slowdown,
            link=self.links.of(device) if device.emulated else None,
            memory_bytes=device.memory_bytes,
            run=self._run,
            code=self._code,
            allows_other_code=self._job.fleet.allow_other_code,
        )

    def _name_for(self, grant: Grant, request: calls.Enrol) -> str | None:
        listed = self._listed[grant.role]
        reserved = {other.name for other in self._grants.by_key().values() if other != grant}
        name = check_name(request.name) if request.name is not None else grant.name
        if name is None:
            return self._free_name(grant.role, request, reserved)
        if grant.name not in (None, name):
            raise InputError(f"this ticket was issued for {grant.name}, not for {name}.")
        if name in reserved:
            raise InputError(f"{name} has a ticket of its own, and joins only with that.")
        if name not in listed:
            if any(name in others for others in self._listed.values()):
                raise InputError(f"{name} is not a {grant.role} in this job. Use the other role's command and ticket.")
            if not self._admits_unlisted():
                advice = did_you_mean(name, listed) or f" It lists {', '.join(itertools.islice(listed, 8))}."
                raise InputError(f"the job has no {grant.role} named {name}.{advice} Or set fleet.admit_unlisted.")
        return name

    def _free_name(self, role: str, request: calls.Enrol, reserved: set[str | None]) -> str | None:
        for name, holder in self._holders.items():
            if (holder.process, holder.joined.role) == (request.process, role):
                return name
        host = request.hostname.partition(".")[0]
        free = [name for name in self._listed[role] if name not in self._holders and name not in reserved]
        if free or not self._admits_unlisted():
            preferred = [name for name in (request.last_name, host) if name in free]
            return next(iter([*preferred, *free]), None)
        taken = {*self._holders, *reserved, *self._listed["client"], *self._listed["helper"]}
        return check_name(next(name for number in itertools.count() if (name := f"{host}-{number}") not in taken))

    def _admits_unlisted(self) -> bool:
        return self._job.fleet.admit_unlisted and len(self._holders) < _MOST_UNLISTED


def _with_seen_host(addresses: list[Address], seen_host: str) -> list[Address]:
    """The address by which a helper reached us is the likeliest of its own to work for its clients too."""
    return sorted(addresses, key=lambda address: address.host != seen_host)
