"""Each task of a round with its measured and its predicted times, and `tasks.csv`, which lists those of all rounds."""

import contextlib
import mmap
import os
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from operator import attrgetter
from pathlib import Path
from typing import IO, NamedTuple

from splitrt._errors import InputError
from splitrt._files import appending
from splitrt._runs.records import RoundRecord
from splitrt._table import Cell, Rows, as_csv
from splitrt._types.spans import Span

_COLUMNS = (
    *("round", "batch", "client", "device", "task", "start_ms", "end_ms", "predicted_start_ms", "predicted_end_ms"),
    *("busy_ms", "predicted_busy_ms", "sender", "bytes", "attempt"),
)
_HEADINGS = as_csv([], _COLUMNS)


class TaskName(NamedTuple):
    """What tells a task from all others of its round."""

    task: str
    device: str
    sender: str
    client: str
    batch: int
    #: From 1: how often its client had been sent a round's weights by then. A helper's own tasks count the helper's.
    attempt: int


@dataclass(slots=True)
class TaskTimes:
    """All the spans of one task: its micro-batches may have other tasks between them, and as transfers may overlap."""

    start_ms: float
    end_ms: float
    #: For how long any of them was under way.
    busy_ms: float = 0.0
    size_bytes: float = 0.0


def tasks_of(spans: Iterable[Span]) -> dict[TaskName, TaskTimes]:
    """In the order of their starts."""
    tasks: dict[TaskName, TaskTimes] = {}
    earlier_waves: Counter[str] = Counter()
    at_work: set[str] = set()
    for span in sorted(spans, key=attrgetter("start_ms")):
        if span.kind not in ("weights", "install"):
            at_work.add(span.sender or span.device)
        elif span.kind == "weights" and span.device in at_work:
            at_work.remove(span.device)
            earlier_waves[span.device] += 1
        owner = _owner(span.kind, span.device, span.sender, span.client, span.batch)
        kind = f"{span.kind}_deferred" if span.deferred else span.kind
        name = TaskName(kind, span.device, span.sender, span.client, span.batch, earlier_waves[owner] + 1)
        times = tasks.get(name) or tasks.setdefault(name, TaskTimes(span.start_ms, span.start_ms))
        if span.end_ms > times.end_ms:
            times.busy_ms += span.end_ms - max(span.start_ms, times.end_ms)
            times.end_ms = span.end_ms
        times.size_bytes += span.size_bytes
    return tasks


def task_rows(record: RoundRecord) -> Rows:
    """One for each task that was measured."""
    predicted, rows = dict(_predicted_tasks(record)), Rows()
    for name, times in tasks_of(record.spans).items():
        start_ms, end_ms, busy_ms = _rounded(times)
        planned_start_ms, planned_end_ms, planned_busy_ms = _rounded(predicted.get(name))
        cells: tuple[Cell, ...] = (
            *(record.summary.round, name.batch if name.batch >= 0 else None, name.client, name.device, name.task),
            *(start_ms, end_ms, planned_start_ms, planned_end_ms, busy_ms, planned_busy_ms),
            *(name.sender, round(times.size_bytes) if name.sender else None, name.attempt),
        )
        rows.append(dict(zip(_COLUMNS, cells, strict=True)))
    return rows


def _predicted_tasks(record: RoundRecord) -> Iterator[tuple[TaskName, TaskTimes]]:
    """The waves of a round follow each other."""
    earlier_waves: Counter[str] = Counter()
    before_ms = 0.0
    for plan in record.plans:
        tasks = tasks_of(plan.spans)
        if not plan.spans_complete:  # A client's last task of each kind may then lack some of its micro-batches.
            last = {name._replace(batch=0): name for name in tasks if name.batch >= 0}
            for name in last.values():
                if name.client in plan.micro_batches:
                    del tasks[name]
        for name, times in tasks.items():
            times.start_ms, times.end_ms = times.start_ms + before_ms, times.end_ms + before_ms
            waves = earlier_waves[_owner(name.task, name.device, name.sender, name.client, name.batch)]
            yield name._replace(attempt=waves + 1) if waves else name, times
        earlier_waves.update({*plan.assignment, *plan.dispatch})
        before_ms += plan.predicted_ms


def _owner(task: str, device: str, sender: str, client: str, batch: int) -> str:
    return client if batch >= 0 else sender if task == "update" else device


def _rounded(times: TaskTimes | None) -> tuple[float, float, float] | tuple[None, None, None]:
    return (round(times.start_ms, 3), round(times.end_ms, 3), round(times.busy_ms, 3)) if times else (None, None, None)


class TasksFile:
    """`tasks.csv`. It grows as each round ends, so that the end of a long run has nothing to catch up on."""

    def __init__(self, path: Path, record: Callable[[int], RoundRecord]) -> None:
        self._path, self._record = path, record
        #: How many rounds it was last given, less any that were rolled back, and its size while it holds just those.
        self._rounds: int | None = None
        self._size_bytes: int | None = None

    def update(self, rounds: int) -> None:
        """Make it hold the first so many rounds. One whose record is damaged is passed over."""
        if self._rounds is None or self._rounds > rounds:
            self._rounds, self._size_bytes = rounds, None
        with appending(self._path) as file:
            # Its size is another if it was deleted or edited, or if the last write failed.
            held = self._rounds if file.tell() == self._size_bytes else _cut_back(file, self._rounds)
            for number in range(held + 1, rounds + 1):
                with contextlib.suppress(InputError):
                    file.write(as_csv(task_rows(self._record(number)), _COLUMNS).removeprefix(_HEADINGS))
            self._rounds, self._size_bytes = rounds, file.seek(0, os.SEEK_END)


def _cut_back(file: IO[bytes], most_rounds: int) -> int:
    """Returns how many rounds are left. The last one always goes, as a kill may have left it short."""
    file.seek(0)
    if file.read(len(_HEADINGS)) != _HEADINGS:
        file.truncate(0)
        file.write(_HEADINGS)
        return 0
    with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as text:  # Of a long file, only the end is read.
        last_line = text.rfind(b"\n", 0, text.rfind(b"\n")) + 1
        last = text[last_line : text.find(b",", last_line)]
        kept = min(most_rounds, int(last) - 1) if last.isdigit() else 0
        last_kept_line = text.rfind(b"\n%d," % kept) + 1
        kept_bytes = text.find(b"\n", last_kept_line) + 1
    file.truncate(kept_bytes)
    return kept if last_kept_line else 0
