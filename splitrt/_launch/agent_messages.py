"""What the launcher and its agent on a host say to each other: one JSON line each, over the SSH connection."""

from msgspec import Struct

from splitrt._doctor.machine import Checkup
from splitrt._launch.hosts import HostedDevice

#: Begins each of the agent's lines, which tells them from whatever a login script prints.
MARK = b"\x1esplitrt "


class CheckHost(Struct, tag=True):
    """The launcher's first request: the arguments of `check_machine`."""

    devices: list[str]
    data_paths: list[str]


class StartDevices(Struct, tag=True):
    """The launcher's second request, once every host has been checked."""

    devices: list[HostedDevice]
    #: By device.
    tickets: dict[str, bytes]
    #: By path in the job's folder.
    files: dict[str, bytes]
    allow: list[str]


class AgentHello(Struct, tag="Hello"):
    """The agent's first line. Every version must keep it, so that a mismatch can be reported."""

    version: str
    #: A checkout changes while its version number does not, so these messages have a number of their own.
    format: int = 1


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


#: Raise this whenever a message above changes.
AGENT_FORMAT = 2
ToAgent = CheckHost | StartDevices
FromAgent = AgentHello | HostChecked | DeviceOutput | DeviceGone
