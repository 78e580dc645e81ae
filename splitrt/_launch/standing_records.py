"""How `splitrt launch` finds the standing devices of a host: each holds a locked record in its user's home."""

import contextlib
import fcntl
import logging
import os
import secrets
import socket
import time
from collections.abc import Iterable
from pathlib import Path
from typing import BinaryIO

from msgspec import Struct

from splitrt._device.options import DeviceOptions
from splitrt._launch.json_lines import decode_line, encode_line
from splitrt._transport.tickets import Ticket

log = logging.getLogger("splitrt")

_POLL_S = 0.05


class StandingDevice(Struct, kw_only=True):
    """A device that runs with --stay. Nothing here is secret."""

    role: str
    #: None if it takes whichever name is free.
    name: str | None
    #: Its --code, as an absolute path.
    code: str | None
    coordinator_key: str
    #: Hosts may share a home.
    hostname: str


class Registration:
    """This process's record. Its lock goes with the process, so one that a crash leaves behind is seen to be stale."""

    def __init__(self, ticket: Ticket, options: DeviceOptions) -> None:
        device = StandingDevice(
            role=ticket.role,
            name=options.name or ticket.name,
            code=options.code and str(Path(options.code).absolute()),
            coordinator_key=ticket.coordinator_key,
            hostname=socket.gethostname(),
        )
        self._path = _folder() / f"{secrets.token_hex(8)}.json"
        self._file: BinaryIO | None = None
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
            find_standing(ticket.coordinator_key)  # This clears stale records away.
            self._file = self._path.open("xb", buffering=0)
            fcntl.flock(self._file, fcntl.LOCK_EX)
            self._file.write(encode_line(device))
        except OSError as error:
            log.warning("`splitrt launch` will not find this device, since its record cannot be written: %s", error)

    def is_restart_asked(self) -> bool:
        return self._file is not None and _restart_mark(self._path).exists()

    def close(self) -> None:
        if self._file is not None:
            _remove(self._path)
            self._file.close()


def find_standing(coordinator_key: str) -> dict[Path, StandingDevice]:
    """By their records, this user's devices on this machine that wait for this coordinator."""
    found = {}
    for path in sorted(_folder().glob("*.json")):
        with contextlib.suppress(OSError, ValueError), path.open("rb") as file:
            device = decode_line(file.read(), StandingDevice)
            if device.hostname != socket.gethostname():
                continue
            if not _is_locked(file):
                _remove(path)
            elif device.coordinator_key == coordinator_key:
                found[path] = device
    return found


def restart(records: Iterable[Path], timeout_s: float) -> bool:
    """Have these devices start again. Returns whether all have ended their old selves in time."""
    paths = list(records)
    for path in paths:
        _restart_mark(path).touch()
    deadline_s = time.monotonic() + timeout_s
    while any(path.exists() for path in paths):
        if time.monotonic() > deadline_s:
            return False
        time.sleep(_POLL_S)
    return True


def _folder() -> Path:
    """Not by XDG_STATE_HOME, which a service and a login need not agree on."""
    return Path(os.path.expanduser("~/.splitrt/standing"))  # noqa: PTH111 (it never raises)


def _restart_mark(record: Path) -> Path:
    return record.with_suffix(".restart")


def _is_locked(file: BinaryIO) -> bool:
    try:
        fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    return False


def _remove(record: Path) -> None:
    for path in (record, _restart_mark(record)):
        with contextlib.suppress(OSError):
            path.unlink()
