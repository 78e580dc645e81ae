"""The keys that a client's account keeps from run to run, and that the coordinator never gets."""

import functools
import os
import secrets
from pathlib import Path

import filelock

from splitrt._files import write_atomic

KEY_BYTES = 32


def key_file(name: str) -> Path:
    """It is made at its first use. Raises OSError, or RuntimeError if the account has no home."""
    state = Path(os.environ.get("XDG_STATE_HOME", ""))
    file = (state if state.is_absolute() else Path.home() / ".local" / "state") / "splitrt" / f"{name}.key"
    if not file.exists():
        file.parent.mkdir(parents=True, exist_ok=True)
        with filelock.FileLock(file.with_suffix(".lock")):  # Clients on one machine start together.
            if not file.exists():
                write_atomic(file, secrets.token_bytes(KEY_BYTES), private=True)
    return file


@functools.cache
def _of_this_process() -> bytes:
    """Not made on import, as local devices are forked from one process."""
    return secrets.token_bytes(KEY_BYTES)


def codec_secret() -> bytes:
    """A client that can keep no file trains all the same, and its codec's state then ends with its process."""
    try:
        secret = key_file("codec").read_bytes()
    except (OSError, RuntimeError):
        return _of_this_process()
    return secret if len(secret) == KEY_BYTES else _of_this_process()
