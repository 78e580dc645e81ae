"""What the devices report about a round, gathered on the coordinator's clock."""

from collections import deque

from msgspec.structs import replace

from splitrt._runs.records import Usage
from splitrt._transport.messages import Trace
from splitrt._types.spans import Span

#: Beyond this, only the round's first and last spans are kept.
_MOST_SPANS = 100_000
#: The machines have kept up if no device fell behind by more than this share of the round.
_BEHIND_SHARE = 0.05
#: No real span comes near these.
_MOST_BYTES, _LONGEST_MS = 1e15, 1e12


class SpanLog:
    """The spans of one round, with times counted from its start, and what each device used."""

    def __init__(self, began_ms: float) -> None:
        self.began_ms = began_ms
        self._first: list[Span] = []
        self._last: deque[Span] = deque(maxlen=_MOST_SPANS // 10)
        self._count = 0
        self.size_bytes = 0.0
        #: For how long the round before was being finished while this one trained, and for how long after that.
        self.overlap_ms = self.waited_ms = 0.0
        self.usage: dict[str, Usage] = {}

    def add(self, span: Span) -> None:
        possible = 0 <= span.size_bytes < _MOST_BYTES and abs(span.end_ms - span.start_ms) < _LONGEST_MS
        # The clocks agree only roughly, so a span of this round can seem to begin just before it.
        if possible and span.end_ms >= self.began_ms:
            kept = self._first if len(self._first) < _MOST_SPANS else self._last
            start_ms, end_ms = max(0.0, span.start_ms - self.began_ms), span.end_ms - self.began_ms
            kept.append(
                replace(span, start_ms=round(start_ms, 3), end_ms=round(end_ms, 3), codec_ms=round(span.codec_ms, 3))
            )
            self._count += 1
            self.size_bytes += span.size_bytes

    def add_trace(self, device: str, trace: Trace) -> None:
        for span in trace.spans:
            if span.device == device:
                self.add(span)
        usage = self.usage.setdefault(device, Usage())
        usage.peak_bytes = max(usage.peak_bytes, trace.peak_bytes)
        usage.behind_ms += trace.behind_ms

    @property
    def complete(self) -> bool:
        return self._count == len(self._first) + len(self._last)

    def spans(self) -> list[Span]:
        return sorted([*self._first, *self._last], key=lambda span: (span.start_ms, span.end_ms))

    def fell_behind(self, round_ms: float) -> list[str]:
        return sorted(device for device, usage in self.usage.items() if usage.behind_ms > _BEHIND_SHARE * round_ms)
