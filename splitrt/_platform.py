"""What depends on the operating system."""

import os
import sys

from splitrt._errors import InputError


def require_unix(what: str) -> None:
    """Refuse in a sentence on Windows, where `what` would fail on the first lock, signal or process group."""
    try:
        from fcntl import flock  # noqa: F401
        from os import killpg  # noqa: F401
    except ImportError:
        raise InputError(
            f"{what} needs Linux or macOS, so on Windows run it in WSL. "
            "`splitrt plan`, `report`, `workbook` and `init` work here as they are."
        ) from None


def can_fork() -> bool:
    """Whether a forked child may go on without exec. On macOS, the system's own libraries crash in one."""
    return sys.platform == "linux" and hasattr(os, "fork")
