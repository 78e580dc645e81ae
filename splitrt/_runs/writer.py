"""Writing a run folder, so that a kill at any moment leaves the last finished round whole.

A round's record is written first and its model second. The model names its round, and replacing it is the commit.
`summary.json` follows, and is rebuilt from those two whenever a run resumes or ends.
"""

import fcntl
import json
import time
from collections.abc import Iterator, Mapping
from datetime import datetime
from pathlib import Path
from typing import Any

import msgspec
import safetensors
import safetensors.torch
from msgspec import Struct
from torch import Tensor

from splitrt._errors import InputError, RunError
from splitrt._files import write_atomic
from splitrt._job.settings import Job
from splitrt._runs.folder import RunFolder
from splitrt._runs.records import RUN_FORMAT, Round, RoundRecord, RunInfo, Status, Summary, read_record
from splitrt._types.profiles import FleetProfile
from splitrt._version import __version__

#: Settings that a resumed run may change, within the tables that it must otherwise keep.
_MAY_CHANGE = {"rounds", "min_clients", "round_deadline_s", "pace", "test", "path"}


class _RecordHead(Struct):
    summary: Round


class RunWriter(RunFolder):
    def __init__(self, path: Path, job: Job, resume: bool) -> None:
        super().__init__(path)
        self._job = job
        if resume and not self.info_file.exists():
            raise InputError(f"{path} holds no run to resume. Give that run's folder with --out, or drop --resume.")
        try:
            (path / "rounds").mkdir(parents=True, exist_ok=True)
            self._lock = self.lock_file.open("w")
        except OSError as error:
            raise InputError(f"Cannot write to {path}: {error.strerror}. Choose another folder with --out.") from None
        try:
            self._take_lock()
            self._info = self._resumed() if resume else self._fresh()
            self.rounds = self._committed()
        except BaseException:
            self._lock.close()
            raise

    @property
    def classes(self) -> list[str] | None:
        return self._info.classes

    def had_ended(self) -> bool:
        """Whether the last coordinator here got to write its outcome."""
        try:
            return self.summary().status != "running"
        except InputError:  # The summary is rebuilt anyway.
            return False

    def begin(self) -> None:
        for folder in (self.path, self.path / "rounds"):
            for leftover in folder.glob(f".{'[0-9a-f]' * 16}.tmp"):  # From a kill while saving.
                leftover.unlink(missing_ok=True)
        self._write(self.info_file, _pretty(self._info))
        self._write_summary("running")

    def describe(self, classes: list[str] | None, hardware: Mapping[str, str]) -> None:
        described = msgspec.structs.replace(self._info, classes=classes, hardware=self._info.hardware | dict(hardware))
        if described != self._info:
            self._info = described
            self._write(self.info_file, _pretty(described))

    def saved_model(self) -> dict[str, Tensor] | None:
        return safetensors.torch.load(self.model_file.read_bytes()) if self.rounds else None

    def write_fleet(self, fleet: FleetProfile) -> None:
        self._write(self.fleet_file, msgspec.json.encode(fleet))

    def commit(self, record: RoundRecord, model: dict[str, Tensor]) -> None:
        number = record.summary.round
        self._write(self.round_file(number), msgspec.json.encode(record))
        stamp = json.dumps({"format": RUN_FORMAT, "round": number})
        self._write(self.model_file, safetensors.torch.save(model, {"splitrt": stamp}))
        self.rounds.append(record.summary)
        self._write_summary("running")

    def end(self, status: Status, error: str | None = None) -> None:
        self.rounds = self._committed()
        self._write_summary(status, error)

    def release(self) -> None:
        self._lock.close()

    def _take_lock(self) -> None:
        for _ in range(10):  # `splitrt status` holds it for an instant.
            try:
                fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                time.sleep(0.05)
            else:
                return
        raise InputError(f"Another coordinator is running in {self.path}. Stop it, or choose another --out.")

    def _fresh(self) -> RunInfo:
        if self.model_file.exists() or (self.summary_file.exists() and self.summary().status != "failed"):
            raise InputError(
                f"{self.path} already holds a run. Continue it with --resume, or choose another folder with --out."
            )
        if not self.info_file.exists():
            for name in ("fleet.json", "report.html", "trace.json", "rounds.csv"):
                if (self.path / name).exists():
                    raise InputError(f"The run would overwrite {self.path / name}. Choose another folder with --out.")
        started = datetime.now().astimezone().isoformat(timespec="seconds")
        return RunInfo(version=__version__, started=started, job_file=str(self._job.file), job=_settings(self._job))

    def _resumed(self) -> RunInfo:
        info, settings = self.info(), _settings(self._job)
        for setting, before, now in _differences(info.job, settings) if self.model_file.exists() else ():
            raise InputError(
                f"Cannot resume {self.path}: {setting} was {before!r} and is now {now!r}. "
                "Set it back, or start a new run from its model with model.weights."
            )
        return msgspec.structs.replace(info, job=settings)

    def _committed(self) -> list[Round]:
        if not self.model_file.exists():
            return []
        try:
            with safetensors.safe_open(self.model_file, "pt") as file:
                last = int(json.loads(file.metadata()["splitrt"])["round"])
        except (safetensors.SafetensorError, KeyError, TypeError, ValueError):
            raise InputError(f"{self.model_file} is not the checkpoint that this run wrote. Restore it.") from None
        return [read_record(self.round_file(number), _RecordHead).summary for number in range(1, last + 1)]

    def _write_summary(self, status: Status, error: str | None = None) -> None:
        summary = Summary(status=status, emulated=self._job.emulated, error=error, rounds=self.rounds)
        self._write(self.summary_file, _pretty(summary))

    def _write(self, path: Path, data: bytes) -> None:
        try:
            write_atomic(path, data)
        except OSError as error:
            raise RunError(
                f"The coordinator cannot write {path}: {error.strerror}. The last finished round is whole: "
                "make room, then continue with --resume."
            ) from None


def _settings(job: Job) -> dict[str, Any]:
    settings = msgspec.json.decode(msgspec.json.encode(job, enc_hook=str))
    del settings["file"]
    return settings


def _differences(before: dict[str, Any], now: dict[str, Any]) -> Iterator[tuple[str, Any, Any]]:
    for table in ("model", "data", "train"):
        for key, value in before[table].items():
            if key not in _MAY_CHANGE and now[table][key] != value:
                yield f"{table}.{key}", value, now[table][key]
    names = [[client["name"] for client in settings["clients"]] for settings in (before, now)]
    if now["data"]["partition"] and names[0] != names[1]:
        yield "the list of clients that data.partition deals to", names[0], names[1]


def _pretty(record: Struct) -> bytes:
    return msgspec.json.format(msgspec.json.encode(record)) + b"\n"
