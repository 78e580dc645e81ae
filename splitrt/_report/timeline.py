"""Timelines as the page draws them: lanes, and a chart of spans for the prediction and for the measurement."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Literal, NamedTuple

from msgspec import Struct
from msgspec.structs import replace

from splitrt._algorithm.plan import RoundPlan
from splitrt._planning.round.critical_path import critical_path
from splitrt._types.spans import COORDINATOR, Span


class Side(NamedTuple):
    """A round as predicted, or as measured."""

    title: str
    end_ms: float
    spans: list[Span]
    #: False if `spans` is only a part of the round, which then has no critical path.
    complete: bool
    critical: list[Span]


class DeviceLane(Struct):
    name: str
    role: Literal["client", "helper", "coordinator"]


class Chart(Struct):
    """Spans by column, in whole numbers, which compress well. Devices are indices of lanes, or -1."""

    title: str
    end_ms: float
    complete: bool
    kind: list[str]
    device: list[int]
    client: list[int]
    sender: list[int]
    batch: list[int]
    #: Since the start of the span before.
    after_us: list[int]
    length_us: list[int]
    codec_us: list[int]
    size_bytes: list[int]
    #: Indices of the spans on the critical path.
    critical: list[int]


class DrawnTimeline(Struct):
    lanes: list[DeviceLane]
    charts: list[Chart]


def predicted_side(plans: Sequence[RoundPlan]) -> Side:
    """The waves of a round follow each other."""
    complete = all(plan.spans_complete for plan in plans)
    spans, critical, end_ms = [], [], 0.0
    for plan in plans:
        wave = [replace(span, start_ms=span.start_ms + end_ms, end_ms=span.end_ms + end_ms) for span in plan.spans]
        spans += wave
        critical += critical_path(wave) if complete else []
        end_ms += plan.predicted_ms
    return Side("Predicted", end_ms, spans, complete, critical)


def measured_side(spans: list[Span], end_ms: float, complete: bool) -> Side:
    return Side("Measured", end_ms, spans, complete, critical_path(spans) if complete else [])


def lanes_of(sides: Sequence[Side], assignment: Mapping[str, str | None]) -> list[DeviceLane]:
    """Unsplit clients, each helper with its clients below it, then whoever else appears."""
    roles: dict[str, Literal["client", "helper"]] = {name: "client" for name in assignment if not assignment[name]}
    for helper in filter(None, dict.fromkeys(assignment.values())):
        roles[helper] = "helper"
        roles.update((client, "client") for client in assignment if assignment[client] == helper)
    spans = [span for side in sides for span in side.spans]
    clients = {span.client for span in spans}
    names = clients | {span.device for span in spans} | {span.sender for span in spans}
    for name in sorted(names - {"", COORDINATOR, *roles}):
        roles[name] = "client" if name in clients else "helper"
    lanes = list(itertools.starmap(DeviceLane, roles.items()))
    return [*lanes, DeviceLane(COORDINATOR, "coordinator")] if COORDINATOR in names else lanes


def timeline_of(sides: Sequence[Side], assignment: Mapping[str, str | None]) -> DrawnTimeline:
    lanes = lanes_of(sides, assignment)
    places = {"": -1} | {lane.name: index for index, lane in enumerate(lanes)}
    return DrawnTimeline(lanes, [_chart(side, places) for side in sides])


def owner(span: Span) -> str:
    """On whose lane a span lies. Activations and gradients go to the client's, and weights to the device's."""
    if not span.sender:
        return span.device
    return span.device if span.kind in ("weights", "send2", "send4") else span.sender


def _chart(side: Side, places: Mapping[str, int]) -> Chart:
    spans = sorted(side.spans, key=lambda span: span.start_ms)
    critical = set(map(id, side.critical))
    return Chart(
        side.title,
        side.end_ms,
        side.complete,
        kind=[span.kind for span in spans],
        device=[places[span.device] for span in spans],
        client=[places[span.client] for span in spans],
        sender=[places[span.sender] for span in spans],
        batch=[span.batch for span in spans],
        after_us=list(_differences([round(span.start_ms * 1e3) for span in spans])),
        length_us=[max(0, round((span.end_ms - span.start_ms) * 1e3)) for span in spans],
        codec_us=[round(span.codec_ms * 1e3) for span in spans],
        size_bytes=[round(span.size_bytes) for span in spans],
        critical=[index for index, span in enumerate(spans) if id(span) in critical],
    )


def _differences(numbers: list[int]) -> Iterator[int]:
    return (number - before for before, number in itertools.pairwise([0, *numbers]))
