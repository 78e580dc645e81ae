"""What a round waited for, read from its spans alone, measured or predicted."""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Literal, NamedTuple

from splitrt._planning.round.medium_traffic import media_by_span
from splitrt._types.profiles import FleetProfile
from splitrt._types.spans import COORDINATOR, Span
from splitrt._units import format_ms

#: Within one batch of one client, what each step waits for.
_FOLLOWS = {
    "send1": "t1",
    "t2": "send1",
    "send2": "t2",
    "t3": "send2",
    "send3": "t3",
    "t4": "send3",
    "send4": "t4",
    "t5": "send4",
}
_WORKERS_TASKS = ("t2", "t4", "step")
#: Devices' clocks are aligned only to within their latency.
_CLOCK_ERROR_MS = 5.0
#: One wait that takes more than this share of a round matters more than any span on its path.
_LONG_WAIT_SHARE = 0.5


class Resource(NamedTuple):
    """What a span occupies: a device's processor, a link, or a shared medium."""

    kind: Literal["client", "helper", "coordinator", "link", "medium"]
    name: str
    #: For a link, its other end: a helper or the coordinator. Spans do not tell which end is the slower.
    hub: str = ""


def critical_path(spans: Sequence[Span]) -> list[Span]:
    """The spans that made the round as long as it was, in order: each is the last thing that the next waited for."""
    if not spans:
        return []
    causes = _Causes(spans)
    path = [max(spans, key=lambda span: (span.end_ms, span.kind == "average"))]
    seen = {id(path[0])}
    while options := [span for span in causes.of(path[-1]) if id(span) not in seen]:
        path.append(max(options, key=lambda span: span.end_ms))
        seen.add(id(path[-1]))
    return path[::-1]


def time_by_resource(spans: Sequence[Span], fleet: FleetProfile | None = None) -> dict[Resource, float]:
    """The critical path's time on each device and link, and on each of the fleet's media, the largest first."""
    return _time_by_resource(critical_path(spans), media_by_span(fleet, spans))


def _time_by_resource(path: Sequence[Span], media: Mapping[int, str]) -> dict[Resource, float]:
    times_ms: dict[Resource, float] = defaultdict(float)
    for span in path:
        times_ms[Resource("medium", media[id(span)]) if id(span) in media else _resource(span)] += (
            span.end_ms - span.start_ms
        )
    return dict(sorted(times_ms.items(), key=lambda item: -item[1]))


def bottleneck(spans: Sequence[Span], fleet: FleetProfile | None = None) -> str:
    """One sentence that names the client, link, medium or helper with the largest share of the critical path."""
    path = critical_path(spans)
    times_ms = _time_by_resource(path, media_by_span(fleet, spans))
    total_ms = sum(times_ms.values())
    if total_ms <= 0:
        return "Nothing took any time."
    waits_ms = [path[0].start_ms, *(after.start_ms - before.end_ms for before, after in itertools.pairwise(path))]
    if max(waits_ms) > _LONG_WAIT_SHARE * path[-1].end_ms:
        return (
            f"A wait of {format_ms(max(waits_ms))} limits the round. "
            f"The tasks and transfers on its critical path took only {format_ms(total_ms)}."
        )
    (kind, name, hub), time_ms = next(iter(times_ms.items()))
    # Queues at a shared link spread the path over the links of all its users, none of which is to blame.
    for shared in dict.fromkeys(resource.hub for resource in times_ms if resource.hub):
        links_ms = [ms for resource, ms in times_ms.items() if resource.hub == shared]
        if sum(links_ms) > max(time_ms, 2 * max(links_ms)):
            return (
                f"The links to {_title(shared)} limit the round: {sum(links_ms) / total_ms:.0%} of the critical path."
            )
    subject = {
        "client": f"Computing on client {name}",
        "helper": f"Computing on helper {name}",
        "coordinator": "Averaging on the coordinator",
        "link": f"The link between {name} and {_title(hub)}",
        "medium": f"The shared network {name}",
    }[kind]
    return f"{subject} limits the round: {time_ms / total_ms:.0%} of the critical path."


def begins_batch(span: Span) -> bool:
    return span.kind in ("t1", "train")


def may_end_batch(span: Span) -> bool:
    """Whether this can be the last that a client does or waits for in a batch."""
    return span.kind in ("send4", "t5", "train") or (span.kind == "step" and span.device == span.client)


def _title(hub: str) -> str:
    return "the coordinator" if hub == COORDINATOR else f"helper {hub}"


def _resource(span: Span) -> Resource:
    if span.kind in ("weights", "send2", "send4"):
        return Resource("link", span.device, span.sender)
    if span.sender:
        return Resource("link", span.sender, span.device)
    if span.device == COORDINATOR:
        return Resource("coordinator", COORDINATOR)
    # A helper works on behalf of a client, or of all of them.
    return Resource("client" if span.device == span.client else "helper", span.device)


class _Causes:
    """The spans of a round, indexed by what could have held up what."""

    def __init__(self, spans: Sequence[Span]) -> None:
        #: Several, where a batch goes in micro-batches. No transfer waits for deferred work.
        self._steps: dict[tuple[str | None, str, int], list[Span]] = defaultdict(list)
        for span in sorted(spans, key=lambda span: span.end_ms):
            if not span.deferred:
                self._steps[span.kind, span.client, span.batch].append(span)
        self._weights = {span.device: span for span in spans if span.kind == "weights"}
        self._updates = [span for span in spans if span.kind == "update"]
        self._collects = {span.device: span for span in spans if span.kind == "collect"}
        self._helpers = {span.client: span.device for span in spans if span.kind == "t2"}
        self._before: dict[int, Span] = {}
        #: By batch, the span that ended it last; the start of the round counts as batch -1.
        self._ends: dict[int, Span] = {}
        self._batch_ends: dict[tuple[str, int], list[Span]] = defaultdict(list)
        self._last_answers: dict[str, Span] = {}
        #: By device: the work that may still have been under way when the latest began, in order of its start.
        recent: dict[str, list[Span]] = defaultdict(list)
        for span in sorted(spans, key=lambda span: (span.start_ms, span.end_ms)):
            if not span.sender:
                self._follow(span, recent[span.device])
            if span.kind == "send4":
                self._last_answers[span.client] = span
            starting = span.kind == "install" or (span.kind == "load" and span.batch == 0)
            if starting or may_end_batch(span):
                batch = -1 if starting else span.batch
                self._batch_ends[span.client, batch].append(span)
                self._ends[batch] = max(self._ends.get(batch, span), span, key=lambda each: each.end_ms)
        self._lockstep = all(
            span.start_ms + _CLOCK_ERROR_MS >= self._ends[span.batch - 1].end_ms
            for span in spans
            if begins_batch(span) and span.batch - 1 in self._ends
        )

    def _follow(self, span: Span, recent: list[Span]) -> None:
        """A device's work follows that which ended last before it. On a helper with workers, others may overlap it."""
        overlapping = [each for each in recent if each.end_ms > span.start_ms and each.client != span.client]
        if span.kind not in _WORKERS_TASKS or span.device == span.client:
            overlapping = []
        ended = [each for each in recent if not any(each is other for other in overlapping)]
        before = [max(reversed(ended), key=lambda each: each.end_ms)] if ended else []
        if before:
            self._before[id(span)] = before[0]
        recent[:] = [*before, *overlapping, span] if overlapping else [span]

    def _step_before(self, span: Span, kind: str | None, batch: int) -> Span | None:
        """The last micro-batch of that step to end before `span` began; or its first, if the clocks disagree."""
        micro_batches = self._steps.get((kind, span.client, batch), [])
        ended = [micro_batch for micro_batch in micro_batches if micro_batch.end_ms <= span.start_ms]
        return ended[-1] if ended else next(iter(micro_batches), None)

    def of(self, span: Span) -> Iterator[Span]:
        """Everything that had to end before this span could start."""
        found = [self._step_before(span, _FOLLOWS.get(span.kind), span.batch), self._before.get(id(span))]
        if begins_batch(span):
            found.append(self._step_before(span, "send4", span.batch - 1))
            found.append(self._ends.get(span.batch - 1) if self._lockstep else None)
        elif span.kind == "step":
            # Where gradients are clipped by their norm, a step waits for the client's end of the batch.
            ends = self._batch_ends[span.client, span.batch]
            found += [end for end in ends if end.end_ms <= span.start_ms]
        elif span.kind == "install":
            found.append(self._weights.get(span.device))
        elif span.kind == "collect":
            found.append(self._last_answers.get(span.device))
            found += [update for update in self._updates if self._helpers.get(update.sender) == span.device]
        elif span.kind == "update":
            found.append(self._collects.get(span.sender))
        elif span.kind == "average":
            found += self._updates
        return (cause for cause in found if cause is not None)
