"""What a user tells a client or helper when starting it."""

from msgspec import Struct


class DeviceOptions(Struct, kw_only=True):
    ticket: str
    name: str | None = None
    device: str = "auto"
    memory_bytes: int | None = None
    code: str | None = None
    #: Installed packages that the job may name, beside the model zoos.
    allow: list[str] = []
    #: The job is this user's own, on this machine, so it may name any code.
    trusted: bool = False
    retry_s: float = 600.0
    #: It serves run after run, and so refuses any whose code is not the same as its own.
    stays: bool = False
    #: Clients only.
    data: str | None = None
    #: Helpers only.
    listen: str | None = None
    advertise: list[str] = []
