"""Reading a run folder, whether its run has ended or not."""

import contextlib
import hashlib
from collections.abc import Sequence
from pathlib import Path
from urllib.parse import quote

from splitrt._errors import InputError
from splitrt._runs.exports import RoundsCsv, Scalars
from splitrt._runs.records import RecordHead, Round, RoundRecord, RunInfo, Summary, read_record
from splitrt._runs.summary_file import last_two_rounds
from splitrt._runs.tasks import TasksFile
from splitrt._types.profiles import FleetProfile

#: File systems take names of 255 bytes, and the longest ending is a ticket's.
_MOST_NAME_BYTES = 255 - len(".ticket")
#: How long to wait for a lock, since `is_locked` holds it for an instant.
LOCK_WAIT_S = 0.5
_LIVE_READS = 3


class RunFolder:
    """Knows where each of a run's files is, and reads them."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.info_file = path / "run.json"
        self.summary_file = path / "summary.json"
        self.model_file = path / "model.safetensors"
        self.best_file = path / "best.safetensors"
        self.adapter_folder = path / "adapter"
        self.best_adapter_folder = path / "best-adapter"
        self.code_folder = path / "model-code"
        self.fleet_file = path / "fleet.json"
        self.tasks_file = path / "tasks.csv"
        self.problem_file = path / "problem.json"
        self.keys_file = path / "keys.json"
        self.lock_file = path / ".lock"
        self.scalars = Scalars(path / "tensorboard", self.round_file)
        self._rounds_csv, self._tasks = RoundsCsv(path / "rounds.csv"), TasksFile(self.tasks_file, self.record)

    def round_file(self, number: int) -> Path:
        return self.path / "rounds" / f"{number:04}.json"

    def ticket_file(self, role: str, name: str | None = None) -> Path:
        return self.path / (f"{role}.ticket" if name is None else f"tickets/{file_name(name)}.ticket")

    def log_file(self, name: str) -> Path:
        return self.path / "logs" / f"{file_name(name)}.log"

    def update_exports(self, rounds: Sequence[Round]) -> None:
        """Bring the files for other programs up to these rounds. One that cannot be written costs no other."""
        if self._may_export():
            with contextlib.ExitStack() as each:
                each.callback(self._tasks.update, len(rounds))
                each.callback(self.scalars.update, rounds)
                each.callback(self._rounds_csv.update, rounds)

    def _may_export(self) -> bool:
        return not self.is_live()  # Else its coordinator is appending to them.

    def info(self) -> RunInfo:
        return read_record(self.info_file, RunInfo)

    def summary(self) -> Summary:
        # A coordinator appends to the file that had this name two rounds ago, which a slow reader may still have open.
        for _ in range(_LIVE_READS if self.is_live() else 0):
            with contextlib.suppress(InputError):
                return read_record(self.summary_file, Summary)
        return read_record(self.summary_file, Summary)

    def outcome(self) -> Summary:
        """The summary of a run that is not live, read quickly: it may lack all rounds before the last evaluated one."""
        return read_record(self.summary_file, Summary, last_two_rounds)

    def round(self, number: int) -> Round:
        return read_record(self.round_file(number), RecordHead).summary

    def record(self, number: int) -> RoundRecord:
        return read_record(self.round_file(number), RoundRecord)

    def fleet(self) -> FleetProfile | None:
        """The profiles that the latest plan was made from; None if the run never got that far."""
        return read_record(self.fleet_file, FleetProfile) if self.fleet_file.exists() else None

    def has_trained(self) -> bool:
        """Whether a round was finished here, even if its model is gone."""
        if self.model_file.exists() or self.best_file.exists():
            return True
        # The record of round 1 is written before its model, so a kill can leave that one alone.
        return bool(self.summary().rounds) if self.summary_file.exists() else self.round_file(2).exists()

    def is_live(self) -> bool:
        """Whether a coordinator holds the folder now. A killed one leaves the status `running` behind."""
        return is_locked(self.lock_file)


def is_locked(file: Path) -> bool:
    """Whether a `FileLock` holds this file. To ask filelock itself would take the right to write it."""
    try:
        import fcntl  # Windows has none, and runs no coordinator.

        with file.open() as lock:
            fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except (ImportError, OSError) as error:
        return isinstance(error, BlockingIOError)
    return False


def file_name(name: str) -> str:
    """A device's or a metric's name is any text, so whatever a file system could misread is escaped."""
    escaped = "".join(
        char if char.isalnum() or char in "-_" else quote(char, safe="").replace(".", "%2E") for char in name
    )
    if len(escaped.encode()) <= _MOST_NAME_BYTES:
        return escaped
    return f"{escaped[:40]}.{hashlib.sha256(name.encode()).hexdigest()[:16]}"
