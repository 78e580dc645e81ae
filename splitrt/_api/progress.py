"""Following a run from Python: the caller's callbacks, and lines of progress."""

import copy
import sys
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

from splitrt._coordinator.reporting.watcher import Watcher, hears_rounds
from splitrt._errors import InputError
from splitrt._job.code import describe_failure
from splitrt._launch.forwarding import forwarding_watcher
from splitrt._runs.records import Round
from splitrt._runs.round_table import model_figures
from splitrt._runs.snapshot import Run
from splitrt._transport.calls import RunStatus
from splitrt._units import format_ms
from splitrt._words import printable, some
from splitrt.callbacks import Callback


def is_interactive() -> bool:
    """Whether someone is at a notebook or a prompt. A script is not."""
    return _shell() is not None or hasattr(sys, "ps1")


class Progress(Watcher):
    """Prints a line for each round and each piece of news. A notebook also gets a line that says what is going on."""

    def __init__(self, rounds: int) -> None:
        self._rounds = rounds
        self._activity: Any = None
        self._shown = ""
        if hasattr(_shell(), "kernel"):
            self._activity = sys.modules["IPython.display"].DisplayHandle()
            self._activity.display({"text/plain": "Starting"}, raw=True)

    def note(self, text: str) -> None:
        print(printable(text), flush=True)

    def warn(self, text: str) -> None:
        self.note(f"Warning: {text}")

    def status(self, status: RunStatus) -> None:
        counts = [device.batches for device in status.devices if device.batches]
        batches = f": {sum(done for done, _ in counts)} of {sum(all_ for _, all_ in counts)} batches" if counts else ""
        awaited = [device.name for device in status.devices if device.awaited]
        waiting = f": waiting for {some(awaited, 4)}" if awaited else ""
        left = f". About {format_ms(round(status.run_left_ms + 500, -3))} left." if status.run_left_ms else ""
        self._show(status.activity[:1].upper() + status.activity[1:] + (batches or waiting) + left)

    def on_start(self, run: Run) -> None:
        if run.emulated:
            self.note("Emulated: the work and the bytes are real, but slowdowns and link rates come from the job.")

    def on_round(self, finished: Round) -> None:
        figures = [f"{name} {figure:.4g}" for name, figure in model_figures(finished).items()]
        time = f"{format_ms(finished.measured_ms)} (predicted {format_ms(finished.predicted_ms)})"
        self.note(f"Round {finished.round}/{self._rounds}: {', '.join([*figures, time])}")

    def on_end(self, run: Run) -> None:
        self.note(f"The run in {run.path} has {run.status}, with {len(run.rounds)} round(s).")
        if run.status == "stopped":
            self.note(f"To continue it, add: out={str(run.path)!r}, resume=True")

    def close(self) -> None:
        self._show("")

    def _show(self, activity: str) -> None:
        if self._activity is not None and activity != self._shown:
            self._shown = activity
            self._activity.update({"text/plain": activity}, raw=True)


def with_callbacks(watcher: Watcher, callbacks: Sequence[Callback]) -> Watcher:
    """It passes on all that it is told to `watcher`, and what a `Callback` hears to the caller's own."""
    failed_calls: set[tuple[int, str]] = set()

    def tell(method: str, arguments: Sequence[Any]) -> None:
        getattr(watcher, method)(*arguments)
        for place, callback in enumerate(callbacks if hasattr(Callback, method) else ()):
            try:
                getattr(callback, method)(*copy.deepcopy(arguments))
            except Exception as error:
                if (place, method) not in failed_calls:
                    failed_calls.add((place, method))
                    cause = describe_failure(error)
                    warnings.warn(f"callbacks[{place}] failed, and the run goes on: {cause}", stacklevel=1)

    return forwarding_watcher(tell, holds_rounds=any(map(hears_rounds, callbacks)))


def as_callbacks(given: Any) -> list[Callback]:
    """A plain function is called with each round."""
    callbacks = []
    for each in given if isinstance(given, Iterable) and not isinstance(given, str) else [given]:
        callback = each
        if not isinstance(each, Callback):
            if isinstance(each, type) or not callable(each):
                raise InputError(
                    f"callbacks cannot hold {each!r}. Give instances of splitrt.Callback, or functions of a Round."
                )
            callback = Callback()
            vars(callback)["on_round"] = each
        callbacks.append(callback)
    return callbacks


def _shell() -> Any:
    ipython = sys.modules.get("IPython")
    return ipython.get_ipython() if ipython else None
