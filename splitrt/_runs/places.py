"""Where a run goes when the user names no folder."""

from datetime import datetime
from pathlib import Path

from splitrt._errors import InputError
from splitrt._runs.folder import RunFolder

RUNS = Path("runs")


def choose_folder(job_file: Path, out: Path | None, resume: bool) -> Path:
    """`out`; else a new folder under runs/, or to resume, this job's latest one there."""
    if out is not None:
        return out
    if resume:
        for folder in _newest_first():
            if folder.info().job_file == str(job_file):
                return folder.path
        raise InputError(f"{RUNS}/ holds no run of {job_file} to resume. Give the run's folder with --out.")
    name = (job_file.parent.name if job_file.stem == "job" else job_file.stem).strip("_") or "run"
    stem = f"{name}-{datetime.now():%Y%m%d-%H%M%S}"
    path, number = RUNS / stem, 1
    while path.exists():
        number += 1
        path = RUNS / f"{stem}-{number}"
    return path


def latest_folder() -> Path:
    for folder in _newest_first():
        return folder.path
    raise InputError(f"There is no run under {RUNS}/. Give the run's folder.")


def _newest_first() -> list[RunFolder]:
    found = sorted(RUNS.glob("*/run.json"), key=lambda file: file.stat().st_mtime, reverse=True)
    return [RunFolder(file.parent) for file in found]
