"""A whole fleet on one machine that has fewer cores than devices.

A piece of work wants one core, and a transfer over loopback one at each end, except while it waits in a queue. While n
cores are wanted of c, the kernel gives everything c / n of its wish. That slows all alike, so things happen in the same
order as with cores to spare. Only the clock differs.
"""

from collections.abc import Sequence

import numpy as np
from msgspec.structs import replace

from splitrt._types.spans import Span

#: These queue at their sender, a helper or the coordinator. The other transfers queue at their receiver.
_OUTWARD = ("weights", "send2", "send4")


class CoreClock:
    """Converts the times of a timeline between devices with their own cores, and devices that share so many."""

    def __init__(self, spans: Sequence[Span], cores: int, *, to_shared: bool) -> None:
        self._spans = spans
        self._edges_ms = np.array([span.start_ms for span in spans] + [span.end_ms for span in spans])
        turns_ms = np.append(_turns_ms(spans), self._edges_ms[len(spans) :])
        order = np.argsort(turns_ms)
        # On one core, a link's profile already has both ends taking turns.
        wishes = np.array([min(2, cores) if span.sender else 1 for span in spans])
        wanted = np.cumsum(np.append(wishes, -wishes)[order])
        slowdown = np.maximum(1.0, wanted[:-1] / cores)
        self._times_ms = np.append(0.0, turns_ms[order])
        added_ms = np.diff(self._times_ms[1:]) * ((slowdown if to_shared else 1 / slowdown) - 1)
        self._shifts_ms = np.append(np.zeros(min(2, len(self._times_ms))), np.cumsum(added_ms))

    def time_ms(self, time_ms: float) -> float:
        return time_ms + float(np.interp(time_ms, self._times_ms, self._shifts_ms))

    def spans(self) -> list[Span]:
        edges_ms = self._edges_ms + np.interp(self._edges_ms, self._times_ms, self._shifts_ms)
        return list(map(_moved, self._spans, *edges_ms.reshape(2, -1).tolist()))


def _turns_ms(spans: Sequence[Span]) -> list[float]:
    """When each begins to need a core. A transfer's span also has its wait behind the others of its queue."""
    turns_ms = [span.start_ms for span in spans]
    free_ms: dict[tuple[str, str], float] = {}
    for place in sorted([place for place, span in enumerate(spans) if span.sender], key=turns_ms.__getitem__):
        span = spans[place]
        queue = (span.sender, "") if span.kind in _OUTWARD else ("", span.device)
        before_ms = free_ms.get(queue, span.start_ms)
        turns_ms[place] = min(max(span.start_ms, before_ms), span.end_ms)
        free_ms[queue] = max(before_ms, span.end_ms)
    return turns_ms


def _moved(span: Span, start_ms: float, end_ms: float) -> Span:
    codec_ms = span.codec_ms and span.codec_ms * (end_ms - start_ms) / max(span.end_ms - span.start_ms, span.codec_ms)
    return replace(span, start_ms=start_ms, end_ms=end_ms, codec_ms=codec_ms)
