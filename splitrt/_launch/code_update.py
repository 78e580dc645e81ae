"""Bringing a standing device's --code folder up to date, without losing what was in it."""

import shutil
import tempfile
from collections.abc import Mapping
from datetime import datetime
from pathlib import Path

from splitrt._files import write_atomic

#: Hidden, so that no device loads code from it and no launch copies it.
_BACKUPS = ".replaced"


def update_code(folder: Path, files: Mapping[str, bytes]) -> str | None:
    """Write those of the job's files that are missing or differ. Says what was done; None if there was nothing."""
    stale = [name for name, data in files.items() if not _holds(folder / name, data)]
    if not stale:
        return None
    done = f"{', '.join(stale)} in {folder}"
    if replaced := [name for name in stale if (folder / name).exists()]:
        (folder / _BACKUPS).mkdir(exist_ok=True)
        backup = Path(tempfile.mkdtemp(prefix=f"{datetime.now():%Y%m%d-%H%M%S}-", dir=folder / _BACKUPS))
        for name in replaced:
            (backup / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy2(folder / name, backup / name)
        done += f". What was there is kept in {backup.relative_to(folder)}"
    for name in stale:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        write_atomic(folder / name, files[name])
    return done


def _holds(path: Path, data: bytes) -> bool:
    return path.is_file() and path.read_bytes() == data
