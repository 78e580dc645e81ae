"""What depends on the operating system."""

import os
import signal
import sys
from typing import NoReturn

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


def describe_exit(status: int) -> str:
    """What became of a process, from its exit status or the negative of the signal that killed it."""
    return f"was killed by signal {-status}" if status < 0 else f"exited with status {status}"


def interrupt_once_on(*numbers: signal.Signals) -> None:
    """The first of these signals raises KeyboardInterrupt. Later ones are ignored, so that they cut no clean-up short.

    A signal that is ignored already, as SIGHUP is under nohup, stays so.
    """

    def interrupt(*_: object) -> NoReturn:
        for number in numbers:
            signal.signal(number, signal.SIG_IGN)
        raise KeyboardInterrupt

    for number in numbers:
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, interrupt)
