"""A sweep's folder, and `sweep.json`, which lists its runs."""

from pathlib import Path

from msgspec import Struct

from splitrt._files import write_file
from splitrt._runs.folder import RunFolder, is_locked
from splitrt._runs.records import RUN_FORMAT, read_record

SWEEP_FILE = "sweep.json"


class SweepEntry(Struct, kw_only=True):
    """One run of a sweep, which may not have begun."""

    folder: str
    #: What sets it apart from the others, except for its seed.
    labels: dict[str, str]
    #: Why its latest try failed. A job that is refused leaves no run that could say so.
    error: str | None = None


class SweepRecord(Struct, kw_only=True):
    """`sweep.json`."""

    format: int = RUN_FORMAT
    job_file: str
    #: The test accuracy by whose time the runs are compared.
    to_accuracy: float | None = None
    runs: list[SweepEntry] = []


class SweepFolder:
    """A sweep or a comparison as other processes see it, whether it has ended or not."""

    def __init__(self, path: Path) -> None:
        self.path, self.file, self.lock_file = path, path / SWEEP_FILE, RunFolder(path).lock_file
        #: While this is there, no further run begins. A call would not do, since nothing listens between two runs.
        self.stop_file = path / ".stop"

    def is_live(self) -> bool:
        return self.file.exists() and is_locked(self.lock_file)

    def ask_to_stop(self) -> None:
        write_file(self.stop_file, b"")

    def live_run(self) -> RunFolder | None:
        runs = (RunFolder(self.path / entry.folder) for entry in read_record(self.file, SweepRecord).runs)
        return next((run for run in runs if run.is_live()), None)

    def states(self) -> dict[str, str]:
        """By its folder's name, how each run stands."""
        return {entry.folder: self._state(entry) for entry in read_record(self.file, SweepRecord).runs}

    def _state(self, entry: SweepEntry) -> str:
        run = RunFolder(self.path / entry.folder)
        if run.is_live():
            return "running"
        if entry.error or not run.summary_file.exists():
            return "failed" if entry.error else "waiting"
        status = run.outcome().status
        return "interrupted" if status == "running" else status
