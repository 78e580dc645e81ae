"""Messages that are well-formed but cannot be true. The planner and the average trust whatever passes here."""

import math
from collections.abc import Iterable
from typing import get_args

from msgspec.structs import astuple

from splitrt._coordinator.fleet.registry import Registry
from splitrt._errors import InputError
from splitrt._job.settings import TrainSettings
from splitrt._model.batch.describe import dtype_named
from splitrt._transport import limits
from splitrt._transport import messages as m
from splitrt._types.batch import Example, children, tensor_specs
from splitrt._types.spans import COORDINATOR, Span, Transfer

#: A year. No task or transfer takes longer, and sums of such times are still exact enough.
_LONGEST_MS = 3e10
_LONGEST_AXIS = 1 << 40
#: The most samples in a batch to rehearse on, whatever the job's batch size.
_SMALL_BATCH = 3
_SLOWEST_MBIT, _FASTEST_MBIT = 1e-6, 1e12
#: The spans that a role never records.
_FOREIGN = {
    "client": {"t2", "t4", "send1", "send3", "update", "average"},
    "helper": {"load", "t1", "t3", "t5", "train", "send2", "send4", "update", "average"},
}


def message_flaw(message: m.Message, role: str, registry: Registry, train: TrainSettings, layers: int) -> str | None:
    """What is impossible about a device's message, if anything."""
    match message:
        case m.Described(dataset=m.DataSummary() as dataset):
            return _dataset_flaw(dataset, train) if _are_times([dataset.load_ms]) else "it loads in an impossible time"
        case m.Recounted():
            return _count_flaw(message, train) if message.batches else None
        case m.Measured():
            return _profile_flaw(message, layers)
        case m.Probed(link=None, peer=peer) if peer == COORDINATOR:
            return "it could not measure its link to the coordinator"
        case m.Probed(link=link) if link:
            rates = all(_SLOWEST_MBIT < rate < _FASTEST_MBIT for rate in (link.up_mbit, link.down_mbit))
            return None if rates and _are_times([link.latency_ms]) else "it measured an impossible link"
        case m.Timed(began_ms=began_ms, ended_ms=ended_ms, busy_ms=busy_ms):
            return None if _are_times([abs(ended_ms - began_ms), busy_ms]) else "it timed an impossible burst"
        case m.Trace(spans=spans):
            # A span can end before it starts: the device may have set its clock by ours in between.
            lengths = (abs(span.end_ms - span.start_ms) for span in spans)
            times = [abs(message.behind_ms), *lengths, *(abs(span.codec_ms) for span in spans)]
            sound = _are_times(times) and math.isfinite(message.peak_bytes) and _are_its_own(spans, role, registry)
            return None if sound else "its timeline is impossible"
    return None


def _are_its_own(spans: list[Span], role: str, registry: Registry) -> bool:
    no_clients = {COORDINATOR, *registry.helpers}
    return all(
        span.kind not in _FOREIGN[role]
        and bool(span.sender) == (span.kind in get_args(Transfer))
        and span.client not in no_clients
        and (span.client or span.kind in ("weights", "install", "collect"))
        for span in spans
    )


def _are_times(times_ms: Iterable[float]) -> bool:
    return all(0 <= time_ms < _LONGEST_MS for time_ms in times_ms)


def _profile_flaw(measured: m.Measured, layers: int) -> str | None:
    columns = [field for field in astuple(measured.profile) if isinstance(field, list)]
    if any(len(column) != layers for column in columns):
        return "its profile is of another model"
    times = [field for field in astuple(measured.profile) if isinstance(field, float)]
    times += [time for column in columns for time in column if time is not None]
    times += [time for cost in measured.codecs.values() for time in astuple(cost)]
    factors = [each for rows in measured.size_factors.values() for row in rows for each in row]
    if not all(0 < factor < _LONGEST_AXIS for factor in factors):
        return "its profile holds impossible sizes"
    return None if _are_times(times) else "its profile holds impossible times"


def _count_flaw(dataset: m.DataSummary | m.Recounted, train: TrainSettings) -> str | None:
    if not _adds_up(dataset, train):
        return "its batches do not add up to its samples"
    if max(sum(count for count, _ in dataset.batches), dataset.held_out_batches) > limits.BATCHES:
        return f"it has more than {limits.BATCHES:,} batches in a round. Set train.batches_per_round"
    return None


def _dataset_flaw(dataset: m.DataSummary, train: TrainSettings) -> str | None:
    if flaw := _count_flaw(dataset, train):
        return flaw
    examples = (dataset.example, *dataset.small, *dataset.unstacked, *dataset.held_out)
    are_batches = all(_is_batch(example, train.batch_size) for example in examples)
    return None if are_batches and 0 < dataset.fill <= 1 else "its samples have an impossible shape"


def _adds_up(dataset: m.DataSummary | m.Recounted, train: TrainSettings) -> bool:
    if not dataset.samples or not all(count and 0 < size <= train.batch_size for count, size in dataset.batches):
        return False
    per_epoch = (math.floor if train.drop_last else math.ceil)(dataset.samples / train.batch_size)
    batches = sum(count for count, _ in dataset.batches)
    if dataset.has_loader and not train.batches_per_round:
        return batches > 0
    return batches > 0 and batches == (train.batches_per_round or per_epoch * train.local_epochs)


def _is_batch(example: Example, batch_size: int) -> bool:
    try:
        specs = [spec for _, spec in tensor_specs(example.batch)]
        size_bytes = sum(math.prod(spec.shape) * dtype_named(spec.dtype).itemsize for spec in specs)
    except (InputError, RecursionError):
        return False
    shaped = all(spec.low <= spec.high and all(0 <= size < _LONGEST_AXIS for size in spec.shape) for spec in specs)
    is_empty = not specs and not children(example.batch)
    return (
        shaped
        and not is_empty
        and 0 < example.samples <= max(batch_size, _SMALL_BATCH)
        and size_bytes <= limits.MESSAGE_BYTES
    )
