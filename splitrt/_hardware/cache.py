"""Profiles kept on disk. The cache is only ever a shortcut: a damaged or unwritable one means measuring again."""

import hashlib
import os
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import msgspec
import torch

from splitrt._errors import InputError
from splitrt._files import write_file
from splitrt._hardware.describe import hardware
from splitrt._version import __version__

CACHE_FORMAT = 3

T = TypeVar("T")


def cache_path(device: torch.device, facts: Any, folder: str = "profiles") -> Path:
    """The file for a profile of this machine that depends on `facts`. Each format has files of its own."""
    machine = (hardware(device), str(device), torch.get_num_threads(), str(torch.__version__), __version__)
    digest = hashlib.sha256(msgspec.json.encode((machine, facts), order="sorted")).hexdigest()[:32]
    return cache_folder(folder) / f"v{CACHE_FORMAT}-{digest}.json"


def cache_folder(name: str) -> Path:
    home = os.environ.get("XDG_CACHE_HOME", "")
    base = Path(home) if Path(home).is_absolute() else Path(os.path.expanduser("~/.cache"))  # noqa: PTH111 (it never raises)
    return base / "splitrt" / name


def read_cached(path: Path, kind: type[T]) -> T | None:
    try:
        return msgspec.json.decode(path.read_bytes(), type=kind)
    except (OSError, ValueError, msgspec.MsgspecError):
        return None


def write_cached(path: Path, profile: Any) -> None:
    with suppress(InputError):
        write_file(path, msgspec.json.encode(profile))
