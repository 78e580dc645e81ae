"""Where a run or a sweep goes when the user names no folder."""

import atexit
import contextlib
import itertools
from datetime import datetime
from pathlib import Path

from splitrt._errors import InputError
from splitrt._files import stored_path
from splitrt._runs.folder import RunFolder
from splitrt._runs.records import read_record
from splitrt._runs.sweep_record import SWEEP_FILE, SweepRecord

RUNS = Path("runs")


def choose_folder(
    job_file: Path, out: Path | None, resume: bool, from_round: int | None = None, *, reserve: bool = True
) -> Path:
    """`out`; else a new folder under runs/, or to resume, this job's latest one there."""
    if from_round is not None and not resume:
        raise InputError("--from-round goes back in a run that is resumed. Add --resume.")
    if isinstance(from_round, bool) or not isinstance(from_round, int | None):
        raise InputError(f"from_round is the number of a round, and not {from_round!r}.")
    if out is not None:
        return out
    if resume:
        for file in _newest_first("*/run.json"):
            if RunFolder(file.parent).info().job_file == stored_path(job_file):
                return file.parent
        raise InputError(f"{RUNS}/ holds no run of {job_file} to resume. Give the run's folder with --out.")
    return new_folder(_job_name(job_file), reserve=reserve)


def choose_sweep_folder(job_file: Path, out: Path | None, resume: bool, kind: str) -> Path:
    """As `choose_folder`. `kind` is a word in the folder's name, which tells sweeps from comparisons of methods."""
    if out is not None:
        return out
    if resume:
        for file in _newest_first(f"*-{kind}-*/{SWEEP_FILE}"):
            if read_record(file, SweepRecord).job_file == stored_path(job_file):
                return file.parent
        raise InputError(f"{RUNS}/ holds no {kind} of {job_file} to resume. Give its folder with --out.")
    return new_folder(f"{_job_name(job_file)}-{kind}")


def new_folder(name: str, *, reserve: bool = True) -> Path:
    """To `reserve` a folder is to make it, which only one of the processes that start in the same second can."""
    stem = f"{name}-{datetime.now():%Y%m%d-%H%M%S}"
    paths = (RUNS / (stem if number == 1 else f"{stem}-{number}") for number in itertools.count(1))
    return next(path for path in paths if (_reserve(path) if reserve else not path.exists()))


def remove_if_empty(path: Path) -> None:
    """A job that is refused has written nothing into the folder that was reserved for it."""
    with contextlib.suppress(OSError):
        path.rmdir()


def latest_folder() -> Path:
    """The latest run, which may be one of a sweep."""
    for file in _newest_first("*/run.json", "*/*/run.json"):
        return file.parent
    raise InputError(f"There is no run under {RUNS}/. Give the run's folder.")


def _reserve(path: Path) -> bool:
    try:
        path.parent.mkdir(exist_ok=True)
        try:
            path.mkdir()
        except FileExistsError:
            return False
    except OSError as error:
        raise InputError(f"Cannot write to {path}: {error.strerror}. Choose another folder with --out.") from None
    atexit.register(remove_if_empty, path.absolute())
    return True


def _job_name(job_file: Path) -> str:
    return (job_file.parent.name if job_file.stem == "job" else job_file.stem).strip("_<>") or "run"


def _newest_first(*patterns: str) -> list[Path]:
    files = (file for pattern in patterns for file in RUNS.glob(pattern))
    return sorted(files, key=lambda file: file.stat().st_mtime, reverse=True)
