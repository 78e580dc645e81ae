"""Many runs of one job, one after another, in a folder that remembers how far they got."""

import contextlib
from collections.abc import Callable, Sequence
from pathlib import Path

import filelock
import msgspec

from splitrt._coordinator.evaluation.stopping import is_complete
from splitrt._errors import InputError, SplitrtError
from splitrt._files import stored_path, write_file
from splitrt._job.code import Code
from splitrt._job.digest import code_digests, differences
from splitrt._job.grid import GridPoint
from splitrt._job.load import load_job
from splitrt._job.settings import Job
from splitrt._planning.solvers import require_solvers_of
from splitrt._runs.flat_settings import changes_in_sweep
from splitrt._runs.folder import LOCK_WAIT_S, RunFolder
from splitrt._runs.occupancy import require_same_code
from splitrt._runs.resume import stored_settings
from splitrt._runs.round_log import RoundLog
from splitrt._runs.secret_arguments import Secrets
from splitrt._runs.sweep_record import SweepEntry, SweepFolder, SweepRecord

#: Trains a job into a folder, and resumes the run there if told to.
TrainJob = Callable[[Job, Path, bool], None]


class SweepStoppedError(Exception):
    """The operator stopped the sweep, or one of its runs."""


class Sweep(SweepFolder, contextlib.AbstractContextManager["Sweep"]):
    """A sweep's folder, locked for the one process that trains its runs."""

    def __init__(
        self, path: Path, job_file: Path, settings: Sequence[str], *, resume: bool, to_accuracy: float | None = None
    ) -> None:
        super().__init__(path)
        self._job_file, self._settings, self.resumes = job_file, settings, resume
        self._record = SweepRecord(job_file=stored_path(job_file.absolute()), to_accuracy=to_accuracy)
        if resume and not self.file.exists():
            raise InputError(f"{path} holds no sweep to resume. Give its folder with --out, or drop --resume.")
        if not resume and self.file.exists() and any(path.glob("*/model.safetensors")):
            raise InputError(
                f"{path} already holds a sweep. Continue it with --resume, or choose another folder with --out."
            )
        if RunFolder(path).info_file.exists():
            raise InputError(f"{path} holds a single run. Choose another folder with --out.")
        self._lock = filelock.FileLock(self.lock_file)
        try:
            path.mkdir(parents=True, exist_ok=True)
            self._lock.acquire(LOCK_WAIT_S)
            self.stop_file.unlink(missing_ok=True)
        except filelock.Timeout:
            raise InputError(f"Another sweep is running in {path}. Stop it, or choose another --out.") from None
        except OSError as error:
            raise InputError(f"Cannot write to {path}: {error.strerror}. Choose another folder with --out.") from None

    def __exit__(self, *_: object) -> None:
        self.stop_file.unlink(missing_ok=True)
        self._lock.release()

    def folder(self, point: GridPoint) -> RunFolder:
        return RunFolder(self.path / point.name)

    def take_over(self, earlier: Sequence[GridPoint], points: Sequence[GridPoint]) -> None:
        """Rename stored runs whose folder has a secret value in its name, so that a resume finds them."""
        for old, new in zip(earlier, points, strict=True):
            if self.folder(old).info_file.exists() and not self.folder(new).path.exists():
                self.folder(old).path.rename(self.folder(new).path)

    def schedule(self, points: Sequence[GridPoint]) -> list[str]:
        """List these as the sweep's runs, in the table's order. Returns the files edited since some were trained."""
        edited = {file for point in points for file in self._check_earlier_run(point)}
        errors = {entry.folder: entry.error for entry in self._record.runs}
        self._record.runs = [
            SweepEntry(folder=point.name, labels=dict(point.labels), error=errors.get(point.name)) for point in points
        ]
        self._save()
        return sorted(edited)

    def is_done(self, point: GridPoint) -> bool:
        folder = self.folder(point)
        if not folder.summary_file.exists():
            return False
        summary = folder.summary()
        rounds = RoundLog(summary.rounds, folder.round)
        return summary.status == "finished" and is_complete(self._job(point).train, rounds)

    def train(self, point: GridPoint, train_job: TrainJob) -> SplitrtError | None:
        """Train a scheduled run, from where it stopped. Returns why it failed, which need not end the sweep."""
        if self.stop_file.exists():
            raise SweepStoppedError
        folder, job = self.folder(point), self._job(point)
        try:
            train_job(job, folder.path, folder.info_file.exists())
        except SplitrtError as error:
            entry = next(entry for entry in self._record.runs if entry.folder == point.name)
            entry.error = Secrets(job).without(str(error))
            self._save()
            return error
        if folder.summary().status != "finished":
            raise SweepStoppedError
        return None

    def _job(self, point: GridPoint) -> Job:
        return load_job(self._job_file, [*self._settings, *point.overrides])

    def _check_earlier_run(self, point: GridPoint) -> list[str]:
        folder = self.folder(point)
        if not folder.model_file.exists():
            return []
        job, info = self._job(point), folder.info()
        for setting, before, now in changes_in_sweep(info.job, stored_settings(job)):
            raise InputError(
                f"Cannot resume {self.path}: in {point.name}, {setting} was {before!r} and is now {now!r}. "
                "Set it back, or start a new sweep with another --out."
            )
        require_same_code(folder, job, info.code)
        return differences(info.code, code_digests(job, Code(job.folder, trusted=True)))

    def _save(self) -> None:
        write_file(self.file, msgspec.json.format(msgspec.json.encode(self._record)) + b"\n")


def check_points(job_file: Path, settings: Sequence[str], points: Sequence[GridPoint]) -> None:
    """Find a slip in the last value before the first run, and not days later."""
    seen: dict[bytes, GridPoint] = {}
    for point in points:
        job = load_job(job_file, [*settings, *point.overrides])
        require_solvers_of(job)
        first = seen.setdefault(msgspec.json.encode(stored_settings(job), order="sorted"), point)
        if first is not point:
            one, other = (" ".join(each.overrides) for each in (first, point))
            raise InputError(f"Two runs would be the same: {one} and {other}. Give each value once.")
