"""The clock that work is timed by, and the emulated one of a slower device."""

import time
from pathlib import Path

_SCHEDULER = Path("/proc/thread-self/schedstat")
#: After this long without work, a core has slowed down, gone to sleep or served someone else.
_REST_S = 0.035


def monotonic_ms() -> float:
    return time.monotonic() * 1e3


def rest(share: float = 1.0) -> None:
    """Let the core go idle. A short task that follows a wait in a round is then timed as slowly as it will run."""
    time.sleep(share * _REST_S)


def _queued_ms() -> float:
    """How long the calling thread has ever waited for a free core; 0 where the kernel does not say."""
    try:
        return int(_SCHEDULER.read_bytes().split()[1]) / 1e6
    except OSError:
        return 0.0


class Clock:
    """Times stretches of work on the calling thread: `begin()`, any number of `elapsed_ms()`, then `end()`."""

    #: Tells clocks of different speeds apart in cache keys. Opaque to everything else.
    identity = "real"
    #: How long the device waits between its tasks, as a share of a full `rest`.
    rest_share = 1.0

    def __init__(self) -> None:
        self._queued_before_ms, self._began_ms = _queued_ms(), monotonic_ms()

    def begin(self) -> None:
        self._queued_before_ms, self._began_ms = _queued_ms(), monotonic_ms()

    def elapsed_ms(self) -> float:
        """How long the work since `begin()` has taken this device."""
        return monotonic_ms() - self._began_ms

    def alone_ms(self) -> float:
        """The same without its waits for a core. For a single timing, which no median can protect."""
        return max(0.0, self.elapsed_ms() - (_queued_ms() - self._queued_before_ms))

    def end(self) -> float:
        """Finish the stretch, and return by how many ms it was late because the machine had other work."""
        return _queued_ms() - self._queued_before_ms


class LoopbackClock(Clock):
    """For profiling a device that waits for no link. Its short tasks follow short waits, and find warmer caches."""

    identity, rest_share = "loopback", 0.3


class SlowClock(Clock):
    """Stretches the thread's CPU time by a factor, and sleeps off the difference when the work ends."""

    def __init__(self, slowdown: float) -> None:
        super().__init__()
        self.identity = f"slow-{slowdown:g}"
        self._slowdown = slowdown
        self._began_cpu_s = time.thread_time()

    def begin(self) -> None:
        super().begin()
        self._began_cpu_s = time.thread_time()

    def elapsed_ms(self) -> float:
        return (time.thread_time() - self._began_cpu_s) * 1e3 * self._slowdown

    def alone_ms(self) -> float:
        return self.elapsed_ms()

    def end(self) -> float:
        owed_ms = self.elapsed_ms() - super().elapsed_ms()
        if owed_ms > 0:
            time.sleep(owed_ms / 1e3)
        return max(0.0, -owed_ms)
