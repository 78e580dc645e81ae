"""What the launcher and its agent on a host say to each other: one JSON line each, over the SSH connection."""

from msgspec import Struct

from splitrt._launch.checks import Finding
from splitrt._launch.hosts import Placement

#: Begins each of the agent's lines, which tells them from whatever a login script prints.
MARK = b"\x1esplitrt "


class Inspect(Struct, tag=True):
    devices: list[str]
    data: list[str]


class Start(Struct, tag=True):
    placements: list[Placement]
    #: By device.
    tickets: dict[str, bytes]
    #: By path in the job's folder.
    files: dict[str, bytes]
    allow: list[str]


class Hello(Struct, tag=True):
    """The agent's first line. Every version must keep it, so that a mismatch can be reported."""

    version: str


class Inspected(Struct, tag=True):
    findings: list[Finding]
    gpus: int


class Output(Struct, tag=True):
    name: str
    data: bytes


class Gone(Struct, tag=True):
    name: str
    reason: str


Order = Inspect | Start
Report = Hello | Inspected | Output | Gone
