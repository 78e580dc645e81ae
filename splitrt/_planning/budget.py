"""The planners' time limit, and how to run a solver under it."""

import importlib
import sys
import threading
import time
from collections.abc import Callable
from typing import Any


class Budget:
    """A deadline on a clock that stands still while a solver is imported."""

    def __init__(self, limit_s: float, whole: "Budget | None" = None) -> None:
        self._whole: Budget = whole._whole if whole else self
        self._origin = time.perf_counter()
        self._end_s = self.elapsed_s + limit_s

    @property
    def elapsed_s(self) -> float:
        """Since the whole budget began."""
        return time.perf_counter() - self._whole._origin

    @property
    def left_s(self) -> float:
        return max(0.0, self._end_s - self.elapsed_s)

    @property
    def spent(self) -> bool:
        return self.elapsed_s >= self._end_s

    def end(self) -> None:
        self._end_s = 0.0

    def share(self, fraction: float, at_most_s: float = float("inf")) -> "Budget":
        """A budget for one step: this fraction of what is left."""
        return Budget(min(fraction * self.left_s, at_most_s), self)

    def load(self, module: str) -> Any:
        if module in sys.modules:
            return importlib.import_module(module)
        began = time.perf_counter()
        loaded = importlib.import_module(module)
        self._whole._origin += time.perf_counter() - began
        return loaded

    def supervise(
        self,
        solve: Callable[[], object],
        stop: Callable[[], object],
        meanwhile: "Callable[[Budget], object] | None" = None,
    ) -> bool:
        """Runs native code beside this thread, so that neither the deadline nor Ctrl-C has to wait for it.

        `meanwhile` gets a budget that ends when the solver returns, and the solver is stopped when it returns.
        False if the solver is still running. It has then been told to stop, and must not be read from.
        """
        done, own = threading.Event(), self.share(1.0)
        errors: list[Exception] = []

        def work() -> None:
            try:
                solve()
            except Exception as error:
                errors.append(error)
            finally:
                own.end()
                done.set()

        try:
            # Not a daemon: the interpreter aborts if it shuts down under a running solver.
            threading.Thread(target=work, name="splitrt-solver", daemon=False).start()
            if meanwhile:
                meanwhile(own)
            else:
                while not done.wait(min(own.left_s, 0.1)) and not own.spent:
                    pass
        finally:
            # More than once, because a solver that has not quite started misses it.
            for _ in range(3):
                if not done.is_set():
                    stop()
                    done.wait(min(0.01, self._whole.left_s / 6))
        if errors:
            raise errors[0]
        return done.is_set()
