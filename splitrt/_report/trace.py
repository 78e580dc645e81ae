"""`trace.json`, in the Trace Event format that Perfetto reads."""

from collections import defaultdict
from collections.abc import Iterator, Mapping

import msgspec

from splitrt._report.timeline import Side, owner
from splitrt._types.spans import Span

_NAMES = {
    **{f"t{number}": f"T{number}" for number in range(1, 6)},
    **{f"send{number}": f"send after T{number}" for number in range(1, 5)},
}
_ROUND_TRACK = 1
#: Rounds are laid end to end with this gap. What lies between them is not recorded.
_GAP_US = 1000

Event = dict[str, object]


def trace_json(sides: Mapping[int, tuple[Side, Side]], emulated: bool) -> bytes:
    """A process for the prediction and one for the measurement, so that each round starts together in both."""
    processes = [
        _Process(pid, f"{title} (emulated)" if emulated else title)
        for pid, title in enumerate(("Predicted", "Measured"), 1)
    ]
    began_us = 0
    for number, both in sides.items():
        for process, side in zip(processes, both, strict=True):
            process.add_round(number, side, began_us)
        ends_ms = [side.end_ms for side in both] + [span.end_ms for side in both for span in side.spans]
        began_us += round(max(ends_ms) * 1e3) + _GAP_US
    events = [event for process in processes for event in (*process.names(), *process.slices)]
    return msgspec.json.encode({"displayTimeUnit": "ms", "traceEvents": events})


class _Process:
    def __init__(self, pid: int, title: str) -> None:
        self._pid, self._title = pid, title
        self.slices: list[Event] = []
        #: By device and whether for transfers: when each of its tracks is free again.
        self._free_us: dict[tuple[str, bool], list[int]] = defaultdict(list)
        self._tracks: dict[tuple[str, bool, int], int] = {}

    def add_round(self, number: int, side: Side, began_us: int) -> None:
        self._add(f"Round {number}", _ROUND_TRACK, began_us, round(side.end_ms * 1e3), {"complete": side.complete})
        for span in sorted(side.spans, key=lambda span: (span.start_ms, span.end_ms)):
            start_us = began_us + round(span.start_ms * 1e3)
            end_us = max(start_us, began_us + round(span.end_ms * 1e3))
            track = self._track(owner(span), bool(span.sender), start_us, end_us)
            self._add(_NAMES.get(span.kind, span.kind), track, start_us, end_us - start_us, _arguments(span))

    def names(self) -> Iterator[Event]:
        yield {"ph": "M", "pid": self._pid, "name": "process_name", "args": {"name": self._title}}
        titles = {_ROUND_TRACK: "rounds"}
        for (device, transfers, row), track in sorted(self._tracks.items()):
            titles[track] = device + " transfers" * transfers + (f" ({row + 1})" if row else "")
        for place, (track, title) in enumerate(titles.items()):
            about = {"ph": "M", "pid": self._pid, "tid": self._tid(track)}
            yield about | {"name": "thread_name", "args": {"name": title}}
            yield about | {"name": "thread_sort_index", "args": {"sort_index": place}}

    def _track(self, device: str, transfers: bool, start_us: int, end_us: int) -> int:
        """Perfetto drops slices that overlap without nesting, so one that would takes the next free track."""
        free_us = self._free_us[device, transfers]
        row = next((row for row, time_us in enumerate(free_us) if time_us <= start_us), len(free_us))
        free_us[row : row + 1] = [end_us]
        return self._tracks.setdefault((device, transfers, row), _ROUND_TRACK + 1 + len(self._tracks))

    def _tid(self, track: int) -> int:
        """As in an operating system, no two processes share a thread id."""
        return 1_000_000 * self._pid + track

    def _add(self, name: str, track: int, start_us: int, length_us: int, arguments: Event) -> None:
        place = {"ph": "X", "pid": self._pid, "tid": self._tid(track)}
        self.slices.append(place | {"name": name, "ts": start_us, "dur": length_us, "args": arguments})


def _arguments(span: Span) -> Event:
    arguments: Event = {"client": span.client} if span.client else {}
    if span.batch >= 0:
        arguments["batch"] = span.batch + 1
    if span.sender:
        arguments |= {"from": span.sender, "to": span.device, "bytes": round(span.size_bytes)}
    if span.codec_ms:
        arguments["codec_ms"] = round(span.codec_ms, 3)
    return arguments
