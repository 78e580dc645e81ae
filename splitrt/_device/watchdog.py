"""Telling code that hangs from code that is slow. Heartbeats cannot, as they come from another thread."""

import contextlib
import ctypes
import itertools
import socket
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from pathlib import Path

import psutil

from splitrt._transport.inbox import Inbox
from splitrt._units import format_ms

#: `fleet.stuck_after_s` is divided into so many spells, each of which is either idle or not.
_SPELLS = 5
#: A spell is idle below this share of one core and these bytes read or written, which heartbeats do not reach.
_LEAST_CPU_SHARE, _LEAST_BYTES = 0.01, 256 << 10
#: Nor is it idle if one connection brings in this much in a poll. Heartbeats are smaller, however many peers send them.
_LEAST_RECEIVED_BYTES = 4 << 10
#: Where Linux's `struct tcp_info` has `tcpi_bytes_received`, in words of 64 bits.
_BYTES_RECEIVED = 16
#: An endless loop looks like work, so one call may compute for only so many times `fleet.stuck_after_s`.
_COMPUTING_FACTOR = 48
#: A call is long, and the device may leave it unfinished, after this time.
_LONG_CALL_S = 3.0
_POLL_S = 1.0


class _MovedOnError(Exception):
    """The watched thread has come back for its next event."""


class Watchdog:
    """Watches the thread that makes it, for as long as that does not come back to its inbox."""

    def __init__(
        self,
        inbox: Inbox,
        stuck_after_s: float,
        slowdown: float | None,
        code_folder: Path | None,
        *,
        on_long_call: Callable[[], None],
        on_hang: Callable[[str], None],
    ) -> None:
        """Both are called on the watchdog's thread: the first every second, and the second once, with the reason."""
        self._inbox, self._stuck_after_s, self._slowdown = inbox, stuck_after_s, slowdown or 0.0
        self._code_folder, self._on_long_call, self._on_hang = code_folder, on_long_call, on_hang
        self._watched = threading.get_ident()
        self._stopped = threading.Event()
        self._turn, self._held_s = 0, 0.0

    @contextlib.contextmanager
    def watching(self) -> Iterator[None]:
        threading.Thread(target=self._run, name="splitrt-watchdog", daemon=True).start()
        try:
            yield
        finally:
            self._stopped.set()

    def _run(self) -> None:
        while not self._stopped.is_set():
            self._turn, self._held_s = self._inbox.turns, 0.0
            with contextlib.suppress(_MovedOnError):
                return self._on_hang(self._wait_for_hang())

    def _wait_for_hang(self) -> str:
        spell_s, began_cpu_s = self._stuck_after_s / _SPELLS, time.process_time()
        self._sleep(spell_s)
        # A thread that merely waits takes this event, and a helper then joins its workers.
        self._inbox.put(object())
        idle_s = 0.0
        # An emulated device sleeps off its slowdown.
        while idle_s < self._stuck_after_s + self._slowdown * (time.process_time() - began_cpu_s):
            if self._held_s > _COMPUTING_FACTOR * self._stuck_after_s:
                return self._reason(f"has been in one call for {format_ms(self._held_s * 1e3)}")
            idle_s = idle_s + spell_s if self._idles_for(spell_s) else 0.0
        return self._reason(f"has neither computed nor read for {format_ms(idle_s * 1e3)}")

    def _idles_for(self, spell_s: float) -> bool:
        children = psutil.Process().children(recursive=True)
        received = [_received_bytes()]
        cpu_s, moved_bytes = _usage(children)
        for _ in range(polls := int(spell_s / _POLL_S)):  # A connection may not last for a spell.
            self._sleep(_POLL_S)
            received.append(_received_bytes())
        self._sleep(spell_s - polls * _POLL_S)
        later_cpu_s, later_bytes = _usage(children)
        is_receiving = any(
            count - before.get(descriptor, 0) >= _LEAST_RECEIVED_BYTES
            for before, after in itertools.pairwise([*received, _received_bytes()])
            for descriptor, count in after.items()
        )
        # A lock's holder, such as a neighbour that downloads the data, has a watchdog of its own.
        awaits_lock = any("filelock" in Path(frame.filename).parts for frame in self._stack())
        is_idle = later_cpu_s - cpu_s < _LEAST_CPU_SHARE * spell_s and later_bytes - moved_bytes < _LEAST_BYTES
        return is_idle and not (is_receiving or awaits_lock)

    def _sleep(self, duration_s: float) -> None:
        """Time is counted in polls, so that none passes while the process is suspended."""
        while duration_s > 0:
            poll_s = min(_POLL_S, duration_s)
            if self._stopped.wait(poll_s) or self._inbox.turns != self._turn:
                raise _MovedOnError
            duration_s -= poll_s
            self._held_s += poll_s
            if self._held_s >= _LONG_CALL_S:
                self._on_long_call()

    def _stack(self) -> traceback.StackSummary:
        frames = traceback.walk_stack(sys._current_frames()[self._watched])
        return traceback.StackSummary.extract(frames, lookup_lines=False)

    def _reason(self, symptom: str) -> str:
        stack, folder = self._stack(), self._code_folder
        frame = next((each for each in stack if folder and Path(each.filename).is_relative_to(folder)), stack[0])
        return (
            f"it hangs in {frame.name} ({Path(frame.filename).name}, line {frame.lineno}), and {symptom}. "
            "If that is no fault, raise fleet.stuck_after_s."
        )


def _usage(children: list[psutil.Process]) -> tuple[float, int]:
    """The CPU time of this process and of those that it has started, and the bytes that they have read and written."""
    cpu_s, moved_bytes, own = time.process_time(), 0, psutil.Process()
    for process in (own, *children):
        with contextlib.suppress(psutil.Error, AttributeError):  # macOS counts no bytes.
            times = process.cpu_times()
            cpu_s += times.children_user + times.children_system + (0 if process is own else times.user + times.system)
            counters = process.io_counters()
            moved_bytes += counters.read_chars + counters.write_chars + counters.read_bytes
    return cpu_s, moved_bytes


def _received_bytes() -> dict[int, int]:
    """By descriptor, what each TCP connection of this process has received. No I/O counter includes `recv`."""
    received = {}
    if sys.platform == "linux":
        # A `socket` object made from a descriptor may switch its owner's blocking mode.
        getsockopt, info = ctypes.PyDLL(None).getsockopt, (ctypes.c_uint64 * (_BYTES_RECEIVED + 1))()
        for descriptor in (int(entry.name) for entry in Path("/proc/self/fd").iterdir()):
            size = ctypes.c_uint32(ctypes.sizeof(info))
            if getsockopt(descriptor, socket.IPPROTO_TCP, socket.TCP_INFO, info, ctypes.byref(size)) == 0:
                received[descriptor] = info[_BYTES_RECEIVED]
    return received
