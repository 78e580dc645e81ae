"""One round, prediction against measurement: by task and device, and along the critical path."""

from collections import defaultdict
from collections.abc import Callable, Sequence

from msgspec import Struct

from splitrt._planning.round.critical_path import bottleneck
from splitrt._planning.round.medium_traffic import media_by_span
from splitrt._report.timeline import DrawnTimeline, Side, measured_side, owner, predicted_side, timeline_of
from splitrt._runs.records import MISSED_DEADLINE, RoundRecord
from splitrt._types.profiles import FleetProfile
from splitrt._types.spans import Span
from splitrt._words import some

#: The columns of the error table. T1 to T5, `train`, `load` and `step` stand for themselves.
_TASKS = {
    "send1": "up",
    "send3": "up",
    "send2": "down",
    "send4": "down",
    "weights": "weights",
    "update": "weights",
    "install": "setup",
    "collect": "setup",
    "average": "setup",
}


class Pair(Struct, array_like=True):
    predicted_ms: float = 0.0
    measured_ms: float = 0.0


class Analysis(Struct):
    bottleneck: str
    timeline: DrawnTimeline
    #: By device and task, summed over the spans that both timelines have.
    errors: dict[str, dict[str, Pair]]
    #: The critical path's time, by device or link and by task.
    path_by_place: list[tuple[str, Pair]]
    path_by_task: list[tuple[str, Pair]]
    #: By device; None if the measured timeline has gaps.
    sent_bytes: dict[str, float] | None


def sides_of(record: RoundRecord) -> tuple[Side, Side]:
    return predicted_side(record.plans), measured_side(record.spans, record.summary.measured_ms, record.spans_complete)


def analyse(
    record: RoundRecord, predicted: Side, measured: Side, order: Sequence[str] = (), fleet: FleetProfile | None = None
) -> Analysis:
    """`order` lists clients as the job does, and `fleet` tells which of them share a medium."""
    planned = {client: helper for plan in record.plans for client, helper in plan.assignment.items()}
    assignment = {client: planned[client] for client in (*order, *planned) if client in planned}
    sent_bytes: dict[str, float] = defaultdict(float)
    for span in measured.spans:
        if span.sender:
            sent_bytes[span.sender] += span.size_bytes
    media = media_by_span(fleet, predicted.spans) | media_by_span(fleet, measured.spans)

    def place(span: Span) -> str:
        if id(span) in media:
            return f"Shared network {media[id(span)]}"
        return f"Link of {owner(span)}" if span.sender else span.device

    return Analysis(
        bottleneck=_verdict(record, measured, fleet),
        timeline=timeline_of([predicted, measured], assignment | record.summary.assignment),
        errors=_errors(predicted, measured),
        path_by_place=_path_by(place, predicted, measured),
        path_by_task=_path_by(_task, predicted, measured),
        sent_bytes=sent_bytes if measured.complete else None,
    )


def _verdict(record: RoundRecord, measured: Side, fleet: FleetProfile | None) -> str:
    """A client that was dropped leaves few spans or none, so the path cannot tell that the round waited for it."""
    if late := [client for client, reason in record.summary.left_out.items() if reason == MISSED_DEADLINE]:
        return f"The deadline limits the round: it waited for {some(late)} until train.round_deadline_s had passed."
    return (bottleneck if measured.complete else _bottleneck_of_beginning)(measured.spans, fleet)


def _bottleneck_of_beginning(spans: Sequence[Span], fleet: FleetProfile | None) -> str:
    """Of a very long round only the first and the last spans are stored, so no critical path runs through all of it.

    This takes the client that finished last, and follows the path back from its latest span before the gap.
    """
    beginning = spans[: len(spans) // 2]
    last_client = max(spans, key=lambda span: (span.kind in ("send4", "train"), span.end_ms)).client
    until_ms = max(beginning, key=lambda span: (span.device == last_client, span.end_ms)).end_ms
    verdict = bottleneck([span for span in beginning if span.end_ms < until_ms or span.device == last_client], fleet)
    return f"{verdict} This is judged by the round's beginning."


def _task(span: Span) -> str:
    return _TASKS.get(span.kind, span.kind)


def _errors(predicted: Side, measured: Side) -> dict[str, dict[str, Pair]]:
    errors: dict[str, dict[str, Pair]] = defaultdict(lambda: defaultdict(Pair))
    expected, found = _lengths_ms(predicted.spans), _lengths_ms(measured.spans)
    for key, predicted_ms in expected.items():
        if key in found:
            device, kind, *_ = key
            pair = errors[device][_TASKS.get(kind, kind)]
            pair.predicted_ms += predicted_ms
            pair.measured_ms += found[key]
    if predicted.complete and measured.complete:
        expected_ms, found_ms = _waits_ms(predicted.spans), _waits_ms(measured.spans)
        for device in filter(found_ms.__contains__, expected_ms):
            errors[device]["wait"] = Pair(expected_ms[device], found_ms[device])
    return errors


def _lengths_ms(spans: Sequence[Span]) -> dict[tuple[str, str, str, int], float]:
    lengths: dict[tuple[str, str, str, int], float] = defaultdict(float)
    for span in spans:
        lengths[owner(span), span.kind, span.client, span.batch] += span.end_ms - span.start_ms
    return lengths


def _waits_ms(spans: Sequence[Span]) -> dict[str, float]:
    """How long each device did not compute, up to its last piece of work."""
    ends_ms: dict[str, float] = defaultdict(float)
    busy_ms: dict[str, float] = defaultdict(float)
    for span in sorted(spans, key=lambda span: span.start_ms):
        if not span.sender:
            # The tasks of a helper's workers overlap, and that time counts once.
            start_ms = max(span.start_ms, ends_ms.get(span.device, span.start_ms))
            busy_ms[span.device] += max(0.0, span.end_ms - start_ms)
            ends_ms[span.device] = max(ends_ms[span.device], span.end_ms)
    return {device: max(0.0, end_ms - busy_ms[device]) for device, end_ms in ends_ms.items()}


def _path_by(label: Callable[[Span], str], predicted: Side, measured: Side) -> list[tuple[str, Pair]]:
    pairs: dict[str, Pair] = defaultdict(Pair)
    for span in predicted.critical:
        pairs[label(span)].predicted_ms += span.end_ms - span.start_ms
    for span in measured.critical:
        pairs[label(span)].measured_ms += span.end_ms - span.start_ms
    return sorted(pairs.items(), key=lambda item: -max(item[1].measured_ms, item[1].predicted_ms))
