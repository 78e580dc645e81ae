"""A job's fleet on the machines of a hosts file, with the coordinator here."""

import contextlib
import functools
import shlex
import threading
import time
from collections.abc import Iterable, Sequence, Sized
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING

from msgspec.structs import replace

from splitrt._coordinator.reporting.watcher import Watcher
from splitrt._doctor.machine import Checkup
from splitrt._errors import InputError, RunError
from splitrt._job.settings import Job
from splitrt._launch.agent_messages import (
    AgentHello,
    CheckHost,
    DeviceGone,
    DeviceOutput,
    FindStanding,
    HostChecked,
    StandingFound,
    StandingUpdated,
    StartDevices,
    UpdateStanding,
)
from splitrt._launch.gpus import devices_to_check, spread_over_gpus
from splitrt._launch.hosts import DEFAULT_PYTHON, LOCAL, Host, HostedDevice, Hosts
from splitrt._launch.job_code import files_by_host, packages_to_allow, packages_to_install
from splitrt._launch.loading import load_coordinator
from splitrt._launch.ssh import RemoteProgram
from splitrt._launch.standing_records import StandingDevice
from splitrt._launch.wheel import WHEEL_NAME, device_wheel
from splitrt._runs.folder import RunFolder
from splitrt._runs.keyring import Keyring, holding_keys, stored_keyring, ticket_for
from splitrt._version import __version__
from splitrt._words import some

if TYPE_CHECKING:
    from splitrt._transport.inbox import Inbox

AGENT = ("-m", "splitrt._launch.agent")
_INSTALLER = (
    "-c",
    'import json, sys; sys.version_info < (3, 10) and sys.exit("Its Python is older than 3.10. Install a newer one");'
    " exec(json.loads(sys.stdin.readline()))",
)
#: An SSH server, such as a jump host's, starts to refuse at ten logins that are under way.
_MOST_LOGINS = 8
#: Devices that were told to finish get this long to do so, and then agents this long to clean up.
_GRACE_S, _CLEAN_UP_S = 5.0, 15.0
_HANG_UP_S = 1.0


def launch(
    job: Job,
    hosts: Hosts,
    out: Path,
    watcher: Watcher,
    *,
    resume: bool,
    install: bool,
    keys: Path | None = None,
    from_round: int | None = None,
) -> None:
    """Coordinate the job here, with its devices on their hosts. Those that stand by for `keys` get only its code."""
    with contextlib.closing(RemoteDevices(job, hosts, watcher)) as devices:
        # Held from the start, so that no code is replaced under another run of this fleet.
        with holding_keys(keys) if keys else contextlib.nullcontext():
            fleet = stored_keyring(keys) if keys else None
            job = devices.prepare(install=install, tolerant=resume or job.fleet.join_wait_s is not None, fleet=fleet)

        load_coordinator()
        from splitrt._launch.run import run_and_report

        starter = devices if devices.has_any_to_start() else None
        listen, advertise = hosts.listen, hosts.advertise
        run_and_report(
            job,
            out,
            watcher,
            resume=resume,
            from_round=from_round,
            listen=listen,
            advertise=advertise,
            starter=starter,
            keys=keys,
        )


class RemoteDevices:
    """Checks the hosts, starts their devices through an agent on each, and tells the coordinator of those that end."""

    #: A host that fails does not end the run.
    strict = False

    def __init__(self, job: Job, hosts: Hosts, watcher: Watcher) -> None:
        self._job, self._hosts, self._watcher = job, hosts, watcher
        self._files = files_by_host(job, hosts)
        self._pool = ThreadPoolExecutor(len(hosts.by_host()))
        self._logins = threading.Semaphore(_MOST_LOGINS)
        self._lock = threading.Lock()
        self._programs: list[RemoteProgram] = []
        self._agents: dict[Host, RemoteProgram] = {}
        self._unfit: dict[Host, str] = {}
        #: By host, and by the names that they have in the hosts file.
        self._standing: dict[Host, dict[str, StandingDevice]] = {}
        self._started = self._closed = False

    def prepare(self, *, install: bool, tolerant: bool, fleet: Keyring | None) -> Job:
        """Check all hosts at once, and give the job as it will run. If `tolerant`, it runs without the unfit ones."""
        placed = self._hosts.by_host()
        if fleet:
            _refuse_revoked(self._hosts.devices, fleet)
        self._watcher.note(f"{'Installing on and checking' if install else 'Checking'} {_count(placed)}.")
        prepare = functools.partial(self._prepare_host, device_wheel() if install else None, fleet)
        gpus: dict[Host, list[int]] = {}
        for host, result in zip(placed, self._pool.map(prepare, placed, placed.values()), strict=True):
            if isinstance(result, str):
                self._unfit[host] = result
                continue
            gpus[host] = result.gpus
            for finding in result.findings:
                if finding.verdict == "note":
                    self._watcher.warn(f"{host.destination}: {finding}")
        problems = [f"  {_label(host, placed[host])}: {cause}" for host, cause in self._unfit.items()]
        if problems and not (tolerant and gpus):
            raise RunError("\n".join([f"Nothing was started, because of {_count(problems)}:", *problems]))
        if problems:
            self._watcher.warn("\n".join([f"Going on without {_count(problems)}:", *problems]))
        self._hand_over_to_standing(restart=install)
        self._job, self._hosts = spread_over_gpus(self._job, self._hosts, gpus)
        return self._job

    def has_any_to_start(self) -> bool:
        return bool(self._hosts.devices)

    def start(self, folder: RunFolder, inbox: "Inbox") -> None:
        self._started = True
        folder.log_file("any").parent.mkdir(exist_ok=True)
        for host, devices in self._hosts.by_host().items():
            self._pool.submit(self._serve_host, host, devices, folder, inbox)

    def close(self) -> None:
        with self._lock:
            self._closed = True
        try:
            _wait_for(self._agents.values() if self._started else (), _GRACE_S)
        finally:
            for program in self._programs:
                program.hang_up()
        # A host that has not answered yet has started nothing that needs waiting for.
        _wait_for(self._agents.values(), _CLEAN_UP_S)
        _wait_for(self._programs, _HANG_UP_S)
        for program in self._programs:
            program.kill()
        self._pool.shutdown()
        for program in self._programs:
            program.close()

    def _connect(self, host: Host, arguments: Sequence[str]) -> RemoteProgram:
        with self._lock:
            if self._closed:
                raise RunError("The launch was given up.")
            self._programs.append(RemoteProgram(host, arguments, self._hosts.ssh_config))
            return self._programs[-1]

    def _hand_over_to_standing(self, *, restart: bool) -> None:
        """Give the standing devices the job's code, and take them off the list of those to start."""
        standing = {name: device for found in self._standing.values() for name, device in found.items()}
        to_start = [device for device in self._hosts.devices if device.name not in standing]
        for name, device in standing.items():
            if device.name is None and any(other.role == device.role for other in to_start):
                raise InputError(
                    f"The standing {device.role} on the host of {name} has no name, and could take that of a device "
                    f"that is started now. Start it with --name {shlex.quote(name)}."
                )
        if standing:
            self._watcher.note(f"Standing by already: {some(sorted(standing))}.")
        hosts = [host for host, found in self._standing.items() if found and host not in self._unfit]
        update = functools.partial(self._update_standing, restart)
        failures = []
        for host, result in zip(hosts, self._pool.map(update, hosts), strict=True):
            for change in result.changes:
                self._watcher.note(f"{host.destination}: updated {change}.")
            if result.failure:
                failures.append(f"  {host.destination}: {result.failure}")
        if failures:
            raise RunError("\n".join([f"Nothing was started, because of {_count(failures)}:", *failures]))
        self._hosts = replace(self._hosts, devices=to_start)
        for host in self._agents.keys() - self._hosts.by_host().keys():
            self._agents[host].hang_up()

    def _update_standing(self, restart: bool, host: Host) -> StandingUpdated:
        agent, devices = self._agents[host], list(self._standing[host].values())
        agent.send(UpdateStanding(devices, self._files[host], restart and host.destination != LOCAL))
        result = next(agent.reports(), None)
        if isinstance(result, StandingUpdated):
            return result
        return StandingUpdated([], agent.failure() or "it ended while its code was updated.")

    def _prepare_host(
        self, wheel: bytes | None, fleet: Keyring | None, host: Host, devices: list[HostedDevice]
    ) -> Checkup | str:
        """What its checks found, or why it cannot take part."""
        if wheel and host.destination != LOCAL:
            failure = self._install(host, wheel)
            if failure is not None:
                return f"installing failed: {failure}"
        with self._logins:
            agent = self._connect(host, AGENT)
            hello = next(agent.reports(), None)
        if not isinstance(hello, AgentHello):
            return agent.failure() or "it ended without a word. Does its login run a command of its own?"
        if hello.version != __version__:
            agent.hang_up()
            return f"it has splitrt {hello.version}, and this is {__version__}. Add --install."
        with self._lock:
            self._agents = self._agents | {host: agent}
        if fleet:
            agent.send(FindStanding(fleet.coordinator.public))
            if not isinstance(found := next(agent.reports(), None), StandingFound):
                return agent.failure() or "it ended during its checks."
            self._standing[host] = _match(devices, found.devices)
            devices = [each for each in devices if each.name not in self._standing[host]]
        return self._check_host(agent, devices) if devices else Checkup([], [])

    def _check_host(self, agent: RemoteProgram, devices: list[HostedDevice]) -> Checkup | str:
        data_paths = {each.data for each in devices if each.data}
        if self._job.data.args.get("download"):
            data_paths = set()  # They need not exist yet.
        agent.send(CheckHost(devices_to_check(devices), sorted(data_paths)))
        result = next(agent.reports(), None)
        if not isinstance(result, HostChecked):
            return agent.failure() or "it ended during its checks."
        if failed := [finding for finding in result.checkup.findings if finding.verdict == "failed"]:
            agent.hang_up()
            return " ".join(map(str, failed))
        return result.checkup

    def _install(self, host: Host, wheel: bytes) -> str | None:
        own = host.python == DEFAULT_PYTHON
        packages = [*packages_to_install(self._job), *self._hosts.packages]
        with self._logins:
            installer = self._connect(Host(host.destination, "python3") if own else host, _INSTALLER)
            installer.send(Path(__file__).with_name("installer.py").read_text(encoding="utf-8"))
            installer.send({"own_environment": own, "wheel_name": WHEEL_NAME, "wheel": wheel, "packages": packages})
        return installer.failure()

    def _serve_host(self, host: Host, devices: list[HostedDevice], folder: RunFolder, inbox: "Inbox") -> None:
        from splitrt._coordinator.fleet.live_fleet import Exited

        running = [each.name for each in devices]

        def gone(name: str, reason: str) -> None:
            running.remove(name)
            inbox.put(Exited(name, f"on {host.destination}, {reason.strip().rstrip('.')}"))

        cause = self._unfit.get(host)
        try:
            if cause is None:
                agent = self._agents[host]
                tickets = {each.name: ticket_for(folder, each.role, each.name).read_bytes() for each in devices}
                agent.send(StartDevices(devices, tickets, self._files[host], packages_to_allow(self._job)))
                for report in agent.reports():
                    if isinstance(report, DeviceGone):
                        gone(report.name, report.reason)
                    elif isinstance(report, DeviceOutput) and report.name in tickets:
                        with contextlib.suppress(OSError), folder.log_file(report.name).open("ab") as log:
                            log.write(report.data)
                cause = agent.failure()
        except Exception as error:  # A pool would keep it to itself, and the run would wait for ever.
            cause = f"{type(error).__name__}: {error}"
        for name in list(running):
            gone(name, cause or "its process was ended")


def _match(placed: list[HostedDevice], found: list[StandingDevice]) -> dict[str, StandingDevice]:
    """Which of a host's devices stand by. One that has no name stands for the first of its role that is left."""
    matched: dict[str, StandingDevice] = {}
    for device in sorted(found, key=lambda each: each.name is None):
        free = [each.name for each in placed if each.role == device.role and each.name not in matched]
        if name := next((name for name in free if device.name in (None, name)), None):
            matched[name] = device
    return matched


def _refuse_revoked(devices: list[HostedDevice], fleet: Keyring) -> None:
    """A device without a ticket of its own is handed the shared one, which would let a revoked device back in."""
    for device in devices:
        if device.name in fleet.revoked:
            raise InputError(
                f"The ticket of {device.name} was revoked. Take it out of the job and the hosts file, or let it back "
                f"in with `splitrt ticket DIR --{device.role} {shlex.quote(device.name)}`."
            )


def _wait_for(programs: Iterable[RemoteProgram], timeout_s: float) -> None:
    deadline_s = time.monotonic() + timeout_s
    for program in programs:
        program.wait(deadline_s - time.monotonic())


def _count(hosts: Sized) -> str:
    return f"{len(hosts)} host{'s' * (len(hosts) != 1)}"


def _label(host: Host, devices: list[HostedDevice]) -> str:
    return f"{host.destination} ({', '.join(each.name for each in devices)})"
