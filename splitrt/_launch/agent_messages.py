"""What the launcher and its agent on a host say to each other: one JSON line each, over the SSH connection."""

from msgspec import Struct

from splitrt._doctor.machine import Checkup
from splitrt._launch.hosts import HostedDevice
from splitrt._launch.standing_records import StandingDevice

#: Begins each of the agent's lines, which tells them from whatever a login script prints.
MARK = b"\x1esplitrt "


class FindStanding(Struct, tag=True):
    """Asks for the host's devices that run with --stay, and wait for this coordinator."""

    coordinator_key: str


class UpdateStanding(Struct, tag=True):
    """Once every host has been checked: write the job's files into the --code folders of these devices."""

    devices: list[StandingDevice]
    files: dict[str, bytes]
    #: splitrt was installed anew, so they must start again to load it.
    restart: bool


class CheckHost(Struct, tag=True):
    """The arguments of `check_machine`."""

    devices: list[str]
    data_paths: list[str]


class StartDevices(Struct, tag=True):
    """The launcher's last request."""

    devices: list[HostedDevice]
    #: By device.
    tickets: dict[str, bytes]
    #: By path in the job's folder.
    files: dict[str, bytes]
    allow: list[str]


class AgentHello(Struct, tag="Hello"):
    """The agent's first line. Every version must keep it, so that a mismatch can be reported."""

    version: str


class StandingFound(Struct, tag=True):
    """The answer to `FindStanding`."""

    devices: list[StandingDevice]


class StandingUpdated(Struct, tag=True):
    """The answer to `UpdateStanding`."""

    #: What was written, for each folder that was not up to date.
    changes: list[str]
    failure: str | None = None


class HostChecked(Struct, tag=True):
    """The answer to `CheckHost`."""

    checkup: Checkup


class DeviceOutput(Struct, tag=True):
    """More of what a device has printed."""

    name: str
    data: bytes


class DeviceGone(Struct, tag=True):
    """A device's process has ended, or could not be started."""

    name: str
    reason: str


ToAgent = FindStanding | CheckHost | UpdateStanding | StartDevices
FromAgent = AgentHello | StandingFound | HostChecked | StandingUpdated | DeviceOutput | DeviceGone
