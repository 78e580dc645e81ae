"""The state of a run and of each device, in words."""

from collections.abc import Mapping
from typing import Literal

from splitrt._coordinator.roster import Roster
from splitrt._coordinator.wave import Wave
from splitrt._job.settings import Job
from splitrt._transport.calls import DeviceStatus, RunStatus
from splitrt._words import some


def describe_status(
    job: Job, activity: str, rounds_done: int, roster: Roster, wave: Wave | None, absent: Mapping[str, str]
) -> RunStatus:
    roles: dict[str, Literal["client", "helper"]] = {helper.name: "helper" for helper in job.helpers}
    roles |= {client.name: "client" for client in job.clients}
    roles |= {name: member.joined.role for name, member in roster.members.items()}
    awaited = wave.awaited() if wave else roster.delays()
    lanes = wave.lanes if wave else {}
    devices = []
    for name, role in roles.items():
        status = DeviceStatus(name, role, awaited.get(name, "ready"), name in awaited)
        served = [lane.client for lane in lanes.values() if lane.helper == name]
        if name not in roster.members:
            status.state = f"out: {absent[name]}" if name in absent else "not joined"
        elif wave and name in lanes:
            status.batches = (wave.batches_done[name], lanes[name].batches)
            setback = wave.left_out.get(name) or wave.redo.get(name)
            status.state = awaited.get(name) or (f"set aside: {setback}" if setback else "waiting for the others")
        elif roster.members[name].behind:
            status.state = "still busy with an earlier round"
        elif name not in awaited:
            status.state = f"serving {some(served)}" if served else roster.members[name].delay() or "ready"
        devices.append(status)
    return RunStatus(activity, rounds_done, job.train.rounds, job.emulated, devices)
