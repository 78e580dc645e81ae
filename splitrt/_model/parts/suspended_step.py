"""Runs the user's step as a coroutine, which stops where it needs the helper and goes on when the answer is back.

So every line of the step runs once, on the client, as it would in the user's own loop. A greenlet is used, and not a
thread, because emulation and profiling count one thread's processor time.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, suppress
from functools import partial
from itertools import islice, starmap
from typing import Any

import greenlet

from splitrt._patches.modes import ThreadModes

#: What settles a job whose own autocast cannot be followed.
AUTOCAST_ADVICE = "Take it out, and set train.mixed_precision = true for GPUs, or train.cpu_bfloat16 = true for CPUs."
#: The most frames of the native stack that torch records for an error.
_BACKTRACE_FRAMES = 66


class SuspendedStep:
    """One batch's step. Between `start` and `finish`, the thread is free to run layers and to wait for the network."""

    def __init__(self, step: Callable[[], Any], intercepting: Callable[[], AbstractContextManager[Any]]) -> None:
        """`intercepting` is in force only while the step's own code runs, and is what makes it call `suspend`."""
        self._coroutine = greenlet.greenlet(_padded(step))
        self._intercepting = intercepting
        self._modes: ThreadModes | None = None

    @property
    def ended(self) -> bool:
        return bool(self._coroutine.dead)

    def start(self) -> Any:
        """Run up to `suspend`, and return what that was given."""
        return self._switch(self._coroutine.switch)

    def finish(self, answer: Any) -> Any:
        """Let `suspend` return `answer`, and run to the step's end."""
        return self._switch(lambda: self._coroutine.switch(answer))

    def close(self) -> None:
        """Unwind a step that will not be finished."""
        if self._coroutine:
            with suppress(Exception):
                self._switch(self._coroutine.throw)

    def _switch(self, switch: Callable[[], Any]) -> Any:
        self._coroutine.parent = greenlet.getcurrent()
        # The step may have stopped inside `with torch.no_grad()`, which must hold for it and for nothing else.
        outer = ThreadModes.current()
        if self._modes is not None:
            self._modes.apply()
        try:
            with self._intercepting():
                return switch()
        finally:
            self._modes = ThreadModes.current()
            outer.apply()


def _padded(step: Callable[[], Any]) -> Callable[[], Any]:
    """The step on top of so many native frames, one for each iterator, that no backtrace reaches the greenlet's base.

    Beyond that base, a resumed greenlet has stale addresses. Following them would turn torch's error into a crash.
    """
    result: Iterator[Any] = starmap(step, [()])
    for _ in range(_BACKTRACE_FRAMES):
        result = islice(result, 1)
    return partial(next, result)


def suspend(handed: Any) -> Any:
    """From inside a step: hand this over, and wait for the answer."""
    parent = greenlet.getcurrent().parent
    assert parent is not None
    return parent.switch(handed)
