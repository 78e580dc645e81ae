"""The rounds' figures for other programs: `rounds.csv` and TensorBoard's scalars. Both grow as rounds finish."""

import contextlib
import importlib.util
import io
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from splitrt._files import appending, write_file
from splitrt._runs.growing_file import GrowingFile
from splitrt._runs.records import Round, error_share
from splitrt._runs.round_table import METRIC_PREFIX, validation_figures
from splitrt._table import Cell, as_csv, never_a_formula

#: Each figure's CSV column and TensorBoard tag.
_TAGS = {
    "predicted_ms": "round/predicted_ms",
    "measured_ms": "round/measured_ms",
    "error": "round/error",
    "batch_predicted_ms": "batch/predicted_ms",
    "batch_measured_ms": "batch/measured_ms",
    "batch_error": "batch/error",
    "train_loss": "train/loss",
    "test_loss": "test/loss",
    "test_accuracy": "test/accuracy",
    "bytes": "round/bytes",
}
#: The same for the figures that not every run has.
_FURTHER_TAGS = {
    "samples": "train/samples",
    "validation_loss": "validation/loss",
    "validation_accuracy": "validation/accuracy",
    "global_validation_loss": "validation/global_loss",
    "global_validation_accuracy": "validation/global_accuracy",
    "predicted_low_ms": "round/predicted_low_ms",
    "predicted_high_ms": "round/predicted_high_ms",
}
_CONDITIONS = ("emulated", "overloaded", "clients", "left_out")
_EVENTS_NAME = "events.out.tfevents.splitrt"
#: Follows each event in the file.
_CHECKSUM_BYTES = 4
#: An event file that lacks more of the latest rounds is written anew.
_MOST_LACKING = 20


class RoundsCsv(GrowingFile):
    """It is written anew when a round brings another column."""

    _columns: Sequence[str] = ()

    def update(self, rounds: Sequence[Round]) -> None:
        new = self.lacking(rounds)
        rows = [_row(each) for each in new or ()]
        if new is None or any(row.keys() - self._columns for row in rows):
            rows = [_row(each) for each in rounds]
            columns = list(dict.fromkeys(["round", *_TAGS, *_CONDITIONS, *(name for row in rows for name in row)]))
            write_file(self.path, as_csv(rows, columns))
            self._columns = columns
        elif rows:
            with appending(self.path) as file:
                file.write(as_csv(rows, self._columns).removeprefix(as_csv([], self._columns)))
        self.now_holds(rounds)


class Scalars(GrowingFile):
    """One event file, with an event for each evaluated round. A resumed run goes on in it, so no round shows twice."""

    def __init__(self, folder: Path, round_file: Callable[[int], Path]) -> None:
        super().__init__(folder / _EVENTS_NAME)
        self._folder, self._round_file = folder, round_file
        self._last_round = 0
        #: Why the installed TensorBoard does not work.
        self.failure: str | None = None

    def update(self, rounds: Sequence[Round]) -> None:
        if not (rounds or self._folder.exists()) or not self._can_write():
            return
        if self.lacking(rounds) is None:
            self._cut_back(rounds)
        if new := [each for each in rounds[self._last_round :] if each.evaluated]:
            with appending(self.path) as file:
                file.write(_framed(_event(each, self._saved_s(each)) for each in new))
            self._last_round = new[-1].round
        self.now_holds(rounds)

    def _can_write(self) -> bool:
        if self.failure or not importlib.util.find_spec("tensorboard"):
            return False
        try:
            _opening()
        except Exception as error:  # A protobuf of the wrong version raises all sorts.
            self.failure = f"{type(error).__name__}: {error}"
        return not self.failure

    def _saved_s(self, finished: Round) -> float:
        try:
            return self._round_file(finished.round).stat().st_mtime
        except OSError:
            return time.time()

    def _cut_back(self, rounds: Sequence[Round]) -> None:
        """Keep the events that are of these rounds.

        If any other goes, the file gets a later name: a TensorBoard that is running never reads a file again.
        The earlier file stays, empty, or TensorBoard would wait for it.
        """
        files, held, opening = sorted(self._folder.glob(f"{_EVENTS_NAME}*")), b"", _opening()
        with contextlib.suppress(OSError, IndexError):
            held = files[-1].read_bytes()
        self._last_round, kept = 0, opening
        for each in reversed(rounds[-_MOST_LACKING:] if held.startswith(opening) else ()):
            # Searched for without its time, which comes first. TensorBoard's reader takes long over each checksum.
            before, event, after = held.rpartition(_event(each, 0.0).SerializeToString())
            if event and len(after) >= _CHECKSUM_BYTES:
                self._last_round, kept = each.round, before + event + after[:_CHECKSUM_BYTES]
                break
        if kept == held:
            self.path = files.pop()
        else:
            self.path = self._folder / f"{_EVENTS_NAME}.{time.time_ns()}"
        for file in files:
            with contextlib.suppress(OSError):
                if file.stat().st_size:
                    write_file(file, b"")
        if kept != held:
            write_file(self.path, kept)


def _row(each: Round) -> dict[str, Cell]:
    return {
        "round": each.round,
        "emulated": int(bool(each.emulated)),
        "overloaded": int(each.overloaded),
        # Each name is guarded by itself, as a user may split the cell up.
        "clients": ", ".join(map(never_a_formula, each.clients)),
        "left_out": ", ".join(map(never_a_formula, each.left_out)),
        **_figures(each),
        "order": each.order,
        "overlap_ms": each.overlap_ms,
    }


def _opening() -> bytes:
    """The start of a session tells a running TensorBoard to forget what it has read in an earlier file."""
    from tensorboard.compat.proto.event_pb2 import Event, SessionLog

    return _framed([Event(file_version="brain.Event:2"), Event(session_log=SessionLog(status=SessionLog.START))])


def _event(finished: Round, saved_s: float) -> Any:
    from tensorboard.compat.proto.event_pb2 import Event

    event = Event(wall_time=saved_s, step=finished.round)
    for column, figure in _figures(finished).items():
        if figure is not None:
            event.summary.value.add(tag=_tag(column), simple_value=figure)
    return event


def _framed(events: Iterable[Any]) -> bytes:
    from tensorboard.summary.writer.record_writer import RecordWriter

    file = io.BytesIO()
    for event in events:
        RecordWriter(file).write(event.SerializeToString())
    return file.getvalue()


def _tag(column: str) -> str:
    return _TAGS.get(column) or _FURTHER_TAGS.get(column) or f"metrics/{column.removeprefix(METRIC_PREFIX)}"


def _figures(each: Round) -> dict[str, float | None]:
    errors = {
        "error": error_share(each.predicted_ms, each.measured_ms),
        "batch_error": error_share(each.batch_predicted_ms, each.batch_measured_ms),
    }
    figures = {name: errors[name] if name in errors else getattr(each, name) for name in _TAGS}
    if each.samples:
        # An earlier release stored only the clients' weights in the average, which are the samples of one epoch.
        figures["samples"] = sum(each.samples.values()) if each.trained_samples is None else each.trained_samples
    figures |= validation_figures(each)
    figures |= {METRIC_PREFIX + name: figure for name, figure in each.metrics.items()}
    if each.predicted_low_ms is not None:
        figures |= {"predicted_low_ms": each.predicted_low_ms, "predicted_high_ms": each.predicted_high_ms}
    return figures
