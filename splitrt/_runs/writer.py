"""Writing a run folder, so that a kill at any moment leaves the last finished round whole.

A round's record and the strategy's state are written first, and its model after them. Replacing the model is the
commit. `best.safetensors` and `summary.json` follow, and are brought up to date whenever a run resumes.
"""

from collections.abc import Callable, Mapping
from datetime import datetime
from pathlib import Path
from typing import Any

import filelock
import msgspec
from msgspec import Struct
from torch import Tensor

from splitrt._errors import InputError
from splitrt._files import write_atomic
from splitrt._job.presets import approximations
from splitrt._job.settings import Job
from splitrt._runs.best import best_round
from splitrt._runs.checkpoints import Checkpoints, writing
from splitrt._runs.folder import RunFolder
from splitrt._runs.occupancy import cannot_resume, require_free, require_run
from splitrt._runs.privacy import saved_guarantees
from splitrt._runs.records import Round, RoundRecord, RunInfo, Status, Summary, read_record
from splitrt._runs.resume import changes, stored_settings
from splitrt._types.data_stats import DataStats
from splitrt._types.outline import Behaviour
from splitrt._types.profiles import FleetProfile
from splitrt._version import __version__

#: `splitrt status` holds the lock for an instant.
_LOCK_WAIT_S = 0.5


class _RecordHead(Struct):
    summary: Round


class _KernelsFile(Struct):
    devices: dict[str, dict[str, str]]
    format: int = 1


class RunWriter(RunFolder):
    """A run folder, locked for the one coordinator that writes it."""

    def __init__(self, path: Path, job: Job, resume: bool) -> None:
        super().__init__(path)
        self._job = job
        self._checkpoints = Checkpoints(self)
        self._kernels_file = path / "kernels.json"
        #: Each is called before a round is committed, to save what must not be older than that round.
        self.before_commit: list[Callable[[], None]] = []
        self._lock = filelock.FileLock(self.lock_file, thread_local=False)
        if resume:
            require_run(self)
        try:
            (path / "rounds").mkdir(parents=True, exist_ok=True)
            self._lock.acquire(_LOCK_WAIT_S)
        except filelock.Timeout:
            raise InputError(f"Another coordinator is running in {path}. Stop it, or choose another --out.") from None
        except OSError as error:
            raise InputError(f"Cannot write to {path}: {error.strerror}. Choose another folder with --out.") from None
        try:
            self._info = self._resumed() if resume else self._fresh()
            self.rounds = self._committed()
        except BaseException:
            self.release()
            raise

    @property
    def classes(self) -> list[str] | None:
        return self._info.classes

    @property
    def data(self) -> dict[str, DataStats]:
        return self._info.data

    @property
    def code(self) -> dict[str, str]:
        return self._info.code

    @property
    def behaviour(self) -> Behaviour | None:
        return self._info.behaviour

    @property
    def warnings(self) -> list[str]:
        return self._info.warnings

    @property
    def first_loss(self) -> float | None:
        if self._info.first_loss is None and self.rounds:  # Earlier releases did not store it.
            return self.rounds[0].train_loss
        return self._info.first_loss

    def had_ended(self) -> bool:
        """Whether the last coordinator here got to write its outcome."""
        try:
            return self.summary().status != "running"
        except InputError:  # The summary is rebuilt anyway.
            return False

    def saved_model(self) -> dict[str, Tensor] | None:
        return self._checkpoints.model() if self.rounds else None

    def saved_strategy_state(self) -> bytes | None:
        return self._checkpoints.strategy_state()

    def saved_kernels(self) -> dict[str, dict[str, str]] | None:
        """Each device's choices. None if the run has used stock kernels."""
        return read_record(self._kernels_file, _KernelsFile).devices if self._kernels_file.exists() else None

    def write_kernels(self, devices: dict[str, dict[str, str]]) -> None:
        self._write(self._kernels_file, _pretty(_KernelsFile(devices)))

    def begin(self) -> None:
        for folder in (self.path, self.path / "rounds", self._checkpoints.folder):
            for leftover in folder.glob(f".{'[0-9a-f]' * 16}.tmp"):  # From a kill while saving.
                leftover.unlink(missing_ok=True)
        self._write(self.info_file, _pretty(self._info))
        self._update_best()
        self._write_summary("running")

    def describe(self, classes: list[str] | None, hardware: Mapping[str, str]) -> None:
        self._store(classes=classes, hardware=self._info.hardware | dict(hardware))

    def store_data(self, stats: Mapping[str, DataStats]) -> None:
        if stats != self.data:
            self._store(data=dict(stats))
            self._write_summary("running")

    def store_code(self, code: Mapping[str, str], behaviour: Behaviour | None) -> None:
        """What a resumed run compares its own code and model with."""
        self._store(code=dict(code), behaviour=behaviour)

    def store_warning(self, text: str) -> None:
        if text not in self.warnings:
            self._store(warnings=[*self.warnings, text])
            self._write_summary("running")

    def store_first_loss(self, loss: float) -> None:
        self._store(first_loss=loss)

    def store_diverged(self, diverged: bool) -> None:
        self._store(diverged=diverged)

    def write_fleet(self, fleet: FleetProfile) -> None:
        self._write(self.fleet_file, msgspec.json.encode(fleet))

    def commit(self, record: RoundRecord, model: dict[str, Tensor], strategy_state: bytes | None = None) -> None:
        number = record.summary.round
        for save in self.before_commit:
            save()
        self._write(self.round_file(number), msgspec.json.encode(record))
        self._checkpoints.commit(number, model, strategy_state)
        self.rounds.append(record.summary)
        self._update_best()
        self._write_summary("running")

    def mark_sound(self) -> None:
        """The latest round is one that `roll_back` may return to."""
        self._checkpoints.mark_sound()

    def roll_back(self) -> None:
        self._checkpoints.roll_back()
        self.rounds = self._committed()
        self._update_best()

    def end(self, status: Status, error: str | None = None) -> None:
        self.rounds = self._committed()
        self._write_summary(status, error)
        self._update_best()
        if status == "finished" and not self._info.diverged:
            self._checkpoints.forget_sound()

    def release(self) -> None:
        self._lock.release()

    def _fresh(self) -> RunInfo:
        require_free(self)
        self._checkpoints.forget_sound()
        started = datetime.now().astimezone().isoformat(timespec="seconds")
        settings = stored_settings(self._job)
        return RunInfo(version=__version__, started=started, job_file=str(self._job.file), job=settings)

    def _resumed(self) -> RunInfo:
        info, settings = self.info(), stored_settings(self._job)
        if not self.model_file.exists():  # Nothing was trained, so everything may change, and no doubt carries over.
            return msgspec.structs.replace(
                info, job=settings, warnings=[], first_loss=None, diverged=False, code={}, behaviour=None, data={}
            )
        changed = list(changes(info.job, settings))
        for change in changed:
            if not (change.tames_divergence and self._has_diverged(info)):
                raise cannot_resume(self, change)
        warnings = info.warnings
        if changed:
            self._checkpoints.roll_back()
            sound = self._checkpoints.last_round()
            origin = f"round {sound}, its last sound one" if sound else "its start"
            warnings = [*warnings, f"The run diverged, and was resumed from {origin}: {'; '.join(map(str, changed))}."]
        return msgspec.structs.replace(info, job=settings, warnings=warnings)

    def _has_diverged(self, info: RunInfo) -> bool:
        if info.diverged or info.first_loss is not None:
            return info.diverged
        # Earlier releases said it only in the error.
        return self.had_ended() and "NaN or infinity" in (self.summary().error or "")

    def _committed(self) -> list[Round]:
        numbers = range(1, self._checkpoints.last_round() + 1)
        return [read_record(self.round_file(number), _RecordHead).summary for number in numbers]

    def _update_best(self) -> None:
        """Only two models are at hand: the best so far, and the latest."""
        if not self.rounds:
            return
        kept, latest = self._checkpoints.best_round(), self.rounds[-1]
        if kept == latest.round:
            return
        if not 0 < kept < latest.round or best_round([self.rounds[kept - 1], latest], self._job.train) is latest:
            self._checkpoints.keep_as_best()

    def _store(self, **fields: Any) -> None:
        info = msgspec.structs.replace(self._info, **fields)
        if info != self._info:
            self._info = info
            self._write(self.info_file, _pretty(info))

    def _write_summary(self, status: Status, error: str | None = None) -> None:
        summary = Summary(
            status=status,
            emulated=self._job.emulated,
            approximations=approximations(self._job),
            error=error,
            warnings=self.warnings,
            data=self._info.data,
            privacy=saved_guarantees(self.path),
            rounds=self.rounds,
        )
        self._write(self.summary_file, _pretty(summary))

    def _write(self, path: Path, data: bytes) -> None:
        with writing(path):
            write_atomic(path, data)


def _pretty(record: Struct) -> bytes:
    return msgspec.json.format(msgspec.json.encode(record)) + b"\n"
