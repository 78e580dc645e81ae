"""Holding Ctrl-C back while it would cost a round that has been trained."""

import contextlib
import signal
import threading


class HeldInterrupts(contextlib.AbstractContextManager["HeldInterrupts"]):
    """Within it, a signal that ends the command takes effect only at the end.

    A second Ctrl-C is not held, since the job's code may hang.
    """

    def __init__(self) -> None:
        self._is_pending = False

    def __enter__(self) -> "HeldInterrupts":
        endings = [each for each in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP) if callable(signal.getsignal(each))]
        if threading.current_thread() is not threading.main_thread():
            endings = []  # No signal interrupts another thread, and Python lets none set a handler.
        self._handlers = {number: signal.signal(number, self._on_signal) for number in endings}
        return self

    def __exit__(self, error_type: object, *_: object) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, handler)
        if self._is_pending:
            signal.signal(signal.SIGHUP, signal.SIG_IGN)  # A closed terminal sends it twice.
            if error_type is None:
                raise KeyboardInterrupt

    def _on_signal(self, number: int, _frame: object) -> None:
        is_repeated, self._is_pending = self._is_pending, True
        if is_repeated and number != signal.SIGHUP:
            raise KeyboardInterrupt
