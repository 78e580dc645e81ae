"""The state of a run and of each device, in words."""

from collections import defaultdict
from typing import Literal

from splitrt._clock import monotonic_ms
from splitrt._coordinator.fleet.admission import Admission
from splitrt._coordinator.fleet.membership import Membership
from splitrt._coordinator.fleet.registry import Registry
from splitrt._coordinator.reporting.countdown import Countdown
from splitrt._coordinator.reporting.watcher import Watcher
from splitrt._coordinator.rounds.wave import Wave
from splitrt._job.settings import Job
from splitrt._runs.round_table import latest_figures
from splitrt._runs.writer import RunWriter
from splitrt._transport.calls import DeviceStatus, RunStatus
from splitrt._words import some


class StatusBoard:
    """Keeps the terminal and `splitrt status` up to date."""

    def __init__(
        self,
        job: Job,
        run: RunWriter,
        registry: Registry,
        membership: Membership,
        admission: Admission,
        watcher: Watcher,
    ) -> None:
        self._job, self._run, self._registry, self._membership = job, run, registry, membership
        self._admission, self._watcher = admission, watcher

    def show(self, activity: str, wave: Wave | None, countdown: Countdown) -> None:
        job, now_ms = self._job, monotonic_ms()
        status = RunStatus(activity, len(self._run.rounds), job.train.rounds, job.emulated, self._devices(wave))
        status.forecast = countdown.round_forecast(now_ms)
        status.run_left_ms = countdown.run_left_ms(now_ms, job.train.rounds)
        status.figures = latest_figures(self._run.rounds)
        self._admission.status = status
        self._watcher.status(status)

    def _devices(self, wave: Wave | None) -> list[DeviceStatus]:
        members, absent = self._registry.members, self._membership.absent
        roles: dict[str, Literal["client", "helper"]] = {helper.name: "helper" for helper in self._job.helpers}
        roles |= {client.name: "client" for client in self._job.clients}
        roles |= self._membership.roles
        delays = self._registry.delays()
        awaited = wave.awaited() if wave else delays
        placements = wave.placements if wave else {}
        served = defaultdict(list)
        for placement in placements.values():
            served[placement.helper].append(placement.client)

        devices = []
        for name, role in roles.items():
            status = DeviceStatus(name, role, awaited.get(name, "ready"), name in awaited)
            if name not in members:
                status.state = f"out: {absent[name]}" if name in absent else "not joined"
            elif wave and name in placements:
                status.batches = (wave.batches_done[name], placements[name].batches)
                setback = wave.left_out.get(name) or wave.redo.get(name)
                status.state = awaited.get(name) or (f"set aside: {setback}" if setback else "waiting for the others")
            elif members[name].behind:
                status.state = "still busy with an earlier round"
            elif members[name].no_data:
                status.state = f"sitting out: {members[name].no_data}"
            elif name not in awaited:
                status.state = f"serving {some(served[name])}" if name in served else delays.get(name, "ready")
            devices.append(status)
        return devices
