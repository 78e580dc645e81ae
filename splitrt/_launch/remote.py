"""A job's fleet on the machines of a hosts file, with the coordinator here."""

import contextlib
import functools
import threading
import time
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING

from splitrt._coordinator.watcher import Watcher
from splitrt._doctor.machine import Checkup
from splitrt._errors import RunError
from splitrt._job.settings import Job
from splitrt._launch.agent_messages import (
    AGENT_FORMAT,
    AgentHello,
    CheckHost,
    DeviceGone,
    DeviceOutput,
    HostChecked,
    StartDevices,
)
from splitrt._launch.gpus import devices_to_check, spread_over_gpus
from splitrt._launch.hosts import DEFAULT_PYTHON, LOCAL, Host, HostedDevice, Hosts
from splitrt._launch.job_code import files_to_copy, packages_to_allow, packages_to_install
from splitrt._launch.ssh import RemoteProgram
from splitrt._launch.wheel import WHEEL_NAME, device_wheel
from splitrt._runs.folder import RunFolder
from splitrt._runs.keyring import ticket_for
from splitrt._version import __version__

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


def launch(job: Job, hosts: Hosts, out: Path, watcher: Watcher, *, resume: bool, install: bool) -> None:
    """Coordinate the job here, with its devices on their hosts."""
    with contextlib.closing(RemoteDevices(job, hosts, watcher)) as devices:
        job = devices.prepare(install=install, tolerant=resume or job.fleet.join_wait_s is not None)

        from splitrt._launch.run import run_and_report

        run_and_report(
            job, out, watcher, resume=resume, listen=hosts.listen, advertise=hosts.advertise, starter=devices
        )


class RemoteDevices:
    """Checks the hosts, starts their devices through an agent on each, and tells the coordinator of those that end."""

    #: A host that fails does not end the run.
    strict = False

    def __init__(self, job: Job, hosts: Hosts, watcher: Watcher) -> None:
        self._job, self._hosts, self._watcher = job, hosts, watcher
        self._files = files_to_copy(job, hosts.files)
        self._pool = ThreadPoolExecutor(len(hosts.by_host()))
        self._logins = threading.Semaphore(_MOST_LOGINS)
        self._lock = threading.Lock()
        self._programs: list[RemoteProgram] = []
        self._agents: dict[Host, RemoteProgram] = {}
        self._unfit: dict[Host, str] = {}
        self._started = self._closed = False

    def prepare(self, *, install: bool, tolerant: bool) -> Job:
        """Check all hosts at once, and give the job as it will run. If `tolerant`, it runs without the unfit ones."""
        placed = self._hosts.by_host()
        self._watcher.note(f"{'Installing on and checking' if install else 'Checking'} {_count(placed)}.")
        prepare = functools.partial(self._prepare_host, device_wheel() if install else None)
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
        self._job, self._hosts = spread_over_gpus(self._job, self._hosts, gpus)
        return self._job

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

    def _prepare_host(self, wheel: bytes | None, host: Host, devices: list[HostedDevice]) -> Checkup | str:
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
        if hello.format != AGENT_FORMAT:
            agent.hang_up()
            return f"it has another build of splitrt {__version__}. Add --install."
        with self._lock:
            self._agents = self._agents | {host: agent}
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
        from splitrt._coordinator.live_fleet import Exited

        running = [each.name for each in devices]

        def gone(name: str, reason: str) -> None:
            running.remove(name)
            inbox.put(Exited(name, f"on {host.destination}, {reason.strip().rstrip('.')}"))

        cause = self._unfit.get(host)
        try:
            if cause is None:
                agent = self._agents[host]
                tickets = {each.name: ticket_for(folder, each.role, each.name).read_bytes() for each in devices}
                agent.send(StartDevices(devices, tickets, self._files, packages_to_allow(self._job)))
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


def _wait_for(programs: Iterable[RemoteProgram], timeout_s: float) -> None:
    deadline_s = time.monotonic() + timeout_s
    for program in programs:
        program.wait(deadline_s - time.monotonic())


def _count(hosts: Iterable[object]) -> str:
    count = len(list(hosts))
    return f"{count} host{'s' * (count != 1)}"


def _label(host: Host, devices: list[HostedDevice]) -> str:
    return f"{host.destination} ({', '.join(each.name for each in devices)})"
