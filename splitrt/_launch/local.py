"""A job's whole fleet on this machine: real processes, talking over loopback."""

import contextlib
import math
import os
import signal
import subprocess
import sys
import threading
from pathlib import Path
from typing import TYPE_CHECKING

from splitrt._coordinator.reporting.watcher import Watcher
from splitrt._device.options import DeviceOptions
from splitrt._job.settings import Job
from splitrt._launch.job_code import zoos_to_preload
from splitrt._launch.json_lines import decode_line, encode_line
from splitrt._launch.loading import load_coordinator
from splitrt._launch.preflight import check_before_torch
from splitrt._launch.spawner import DeviceEnded, DeviceToStart
from splitrt._runs.folder import RunFolder
from splitrt._runs.keyring import ticket_for
from splitrt._runs.secret_arguments import Secrets
from splitrt._transport.addresses import Address

if TYPE_CHECKING:
    from splitrt._transport.inbox import Inbox

#: Devices that were told to finish get this long to do so.
_GRACE_S = 3.0


def run_locally(
    job: Job, out: Path, watcher: Watcher, *, resume: bool = False, from_round: int | None = None, device: str = "auto"
) -> None:
    """Coordinate the job in this process, with each of its devices in another."""
    check_before_torch(job, out, resume=resume, from_round=from_round, clients_are_here=True)
    with contextlib.ExitStack() as stack:
        stack.callback(Secrets(job).remove_from_logs, RunFolder(out))  # A device's last error may quote one.
        devices = stack.enter_context(contextlib.closing(LocalDevices(job, device)))
        # Imported only now, so that this process and the spawner load torch at the same time.
        load_coordinator()
        from splitrt._launch.run import run_and_report

        run_and_report(
            job, out, watcher, resume=resume, from_round=from_round, listen=Address("127.0.0.1", 0), starter=devices
        )


class LocalDevices:
    """Starts a job's devices on this machine through a spawner, and tells the coordinator of those that end."""

    #: A device that cannot start ends the run, since its cause is on this machine.
    strict = True

    def __init__(self, job: Job, device: str) -> None:
        self._job, self._device = job, device
        self._listener: threading.Thread | None = None
        # In a session of its own, so that Ctrl-C reaches the coordinator alone, which then ends the run in order.
        self._spawner = subprocess.Popen(
            [sys.executable, "-m", "splitrt._launch.spawner", *zoos_to_preload(job)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            start_new_session=True,
        )

    def start(self, folder: RunFolder, inbox: "Inbox") -> None:
        job = self._job
        children = [self._child(folder, "helper", helper.name, None) for helper in job.helpers]
        children += [self._child(folder, "client", client.name, job.data_path(client)) for client in job.clients]
        folder.log_file("any").parent.mkdir(exist_ok=True)
        assert self._spawner.stdin
        self._spawner.stdin.write(encode_line(children))
        self._spawner.stdin.flush()
        self._listener = threading.Thread(target=self._listen, args=(children, inbox), daemon=True)
        self._listener.start()

    def close(self) -> None:
        assert self._spawner.stdin and self._spawner.stdout
        try:
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._spawner.wait(_GRACE_S if self._listener else 0)
        finally:
            with contextlib.suppress(OSError):
                self._spawner.stdin.close()  # The spawner's signal to kill what is left.
            if self._listener is None:
                self._spawner.kill()
            try:
                self._spawner.wait(_GRACE_S)
            except subprocess.TimeoutExpired:
                os.killpg(self._spawner.pid, signal.SIGKILL)
                self._spawner.wait()
            if self._listener:
                self._listener.join(_GRACE_S)
            self._spawner.stdout.close()

    def _child(self, folder: RunFolder, role: str, name: str, data: str | None) -> DeviceToStart:
        ticket = ticket_for(folder, role, name)
        options = DeviceOptions(
            ticket=str(ticket),
            name=name,
            device=self._device,
            code=str(self._job.folder),
            trusted=True,
            retry_s=math.inf,  # It ends with its coordinator, so one that does not answer is only suspended.
            data=data,
        )
        return DeviceToStart(role, options, str(folder.log_file(name)))

    def _listen(self, children: list[DeviceToStart], inbox: "Inbox") -> None:
        from splitrt._coordinator.fleet.live_fleet import Exited

        assert self._spawner.stdout
        running = {child.name: child for child in children}
        for line in self._spawner.stdout:
            ended = decode_line(line, DeviceEnded)
            child = running.pop(ended.name)
            inbox.put(Exited(ended.name, f"{ended.describe()}; see {child.log}"))
        for name in running:
            inbox.put(Exited(name, "its process could not be started"))
