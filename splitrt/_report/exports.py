"""The rounds' figures for other programs: a CSV, and TensorBoard scalars."""

import io
from collections.abc import Iterable

from splitrt._report.history import error_share
from splitrt._runs.records import Round, Summary
from splitrt._runs.round_table import METRIC_PREFIX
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
    "predicted_low_ms": "round/predicted_low_ms",
    "predicted_high_ms": "round/predicted_high_ms",
}
_CONDITIONS = ("emulated", "overloaded", "clients", "left_out")


def rounds_csv(summary: Summary) -> bytes:
    return as_csv([_row(each) for each in summary.rounds], ["round", *_TAGS, *_CONDITIONS])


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


def tensorboard_events(rounds: Iterable[tuple[Round, float]]) -> bytes:
    """An event file, from each round and the Unix time at which it ended.

    It is made in memory, so that a rebuilt report replaces it whole. TensorBoard's `EventFileWriter` would add a file
    each time, and every round would show twice.
    """
    from tensorboard.compat.proto.event_pb2 import Event
    from tensorboard.summary.writer.record_writer import RecordWriter

    file = io.BytesIO()
    writer = RecordWriter(file)
    writer.write(Event(file_version="brain.Event:2").SerializeToString())
    for each, ended_s in rounds:
        event = Event(wall_time=ended_s, step=each.round)
        for column, figure in _figures(each).items():
            if figure is not None:
                event.summary.value.add(tag=_tag(column), simple_value=figure)
        writer.write(event.SerializeToString())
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
    if each.validation:
        figures |= {"validation_loss": each.validation.loss, "validation_accuracy": each.validation.accuracy}
    figures |= {METRIC_PREFIX + name: figure for name, figure in each.metrics.items()}
    if each.predicted_low_ms is not None:
        figures |= {"predicted_low_ms": each.predicted_low_ms, "predicted_high_ms": each.predicted_high_ms}
    return figures
