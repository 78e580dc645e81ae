"""The rounds' figures for other programs: a CSV, and TensorBoard scalars."""

import csv
import io
import math
import struct
from collections.abc import Iterable

from splitrt._report.history import error_share
from splitrt._runs.records import Round, Summary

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


def rounds_csv(summary: Summary) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(["round", *_TAGS, "emulated", "overloaded", "clients", "left_out"])
    for each in summary.rounds:
        flags = int(summary.emulated), int(each.overloaded)
        writer.writerow([each.round, *_figures(each).values(), *flags, _names(each.clients), _names(each.left_out)])
    return text.getvalue().encode()


def tensorboard_events(rounds: Iterable[tuple[Round, float]]) -> bytes:
    """An event file, from each round and the Unix time at which it ended.

    It is encoded here because importing TensorBoard's writer takes 0.4 s, and loads TensorFlow where that is installed.
    """
    events = [_field(3, b"brain.Event:2")]
    for each, ended_s in rounds:
        values = b"".join(
            _field(1, _field(1, _TAGS[name].encode()) + b"\x15" + _float32(figure))
            for name, figure in _figures(each).items()
            if figure is not None
        )
        # An Event's fields 1, 2 and 5: wall_time, step and summary.
        events.append(b"\x09" + struct.pack("<d", ended_s) + b"\x10" + _varint(each.round) + _field(5, values))
    return b"".join(_checked(struct.pack("<Q", len(event))) + _checked(event) for event in events)


def _figures(each: Round) -> dict[str, float | None]:
    errors = {
        "error": error_share(each.predicted_ms, each.measured_ms),
        "batch_error": error_share(each.batch_predicted_ms, each.batch_measured_ms),
    }
    return {name: errors[name] if name in errors else getattr(each, name) for name in _TAGS}


def _names(names: Iterable[str]) -> str:
    """The apostrophe keeps a spreadsheet from taking a name for a formula, also once the cell is split up."""
    return ", ".join(f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name for name in names)


def _float32(number: float) -> bytes:
    """The loss of a run that diverges can be too large for one."""
    return struct.pack("<f", number if abs(number) < 3.4e38 else number * math.inf)


def _varint(number: int) -> bytes:
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + _varint(number >> 7)


def _field(number: int, content: bytes) -> bytes:
    return bytes([number << 3 | 2]) + _varint(len(content)) + content


def _checked(data: bytes) -> bytes:
    """The data with its masked CRC-32C, as in a TFRecord."""
    crc = 0xFFFFFFFF
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ (0x82F63B78 if crc & 1 else 0)
    crc ^= 0xFFFFFFFF
    return data + struct.pack("<I", ((crc >> 15 | crc << 17) + 0xA282EAD8) & 0xFFFFFFFF)
