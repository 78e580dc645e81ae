"""Where this process runs, as names that are equal for its neighbours."""

import contextlib
import socket
from pathlib import Path


def machine_id() -> str:
    """The processes of a machine share its cores, its memory and its monotonic clock."""
    with contextlib.suppress(OSError):
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    return socket.gethostname()


def host_id() -> str:
    """Those of a host also share their network interfaces, as those in a container do."""
    with contextlib.suppress(OSError):
        return f"{machine_id()} {Path('/proc/self/ns/net').readlink()}"
    return machine_id()
