"""Telling the terminal, the job's callbacks and the run folder what happens."""

import pickle
import threading
from collections.abc import Sequence

from splitrt._coordinator.reporting.watcher import Watcher, hears_rounds
from splitrt._errors import InputError
from splitrt._job.code import describe_failure
from splitrt._runs.records import Round
from splitrt._runs.snapshot import read_run
from splitrt._runs.writer import RunWriter
from splitrt.callbacks import Callback, DeviceEvent

#: A metric's error may have other numbers in it in every round, and each round writes the summary's warnings again.
_MOST_WARNINGS = 1000


class Reporter:
    """The coordinator's one voice. A *warning* doubts what is being trained; a *fault* is a mishap in the fleet."""

    def __init__(self, run: RunWriter, watcher: Watcher, callbacks: Sequence[Callback]) -> None:
        self._run, self.watcher, self._callbacks = run, watcher, callbacks
        self._events: list[str] = []
        #: Each warning, and whether it has been passed on. They are held back until the run has started.
        self._warnings: dict[str, bool] = {}
        self._has_started = False
        self._failed_calls: set[tuple[int, str]] = set()
        self._export_failure: str | None = None
        self._thread = threading.current_thread()
        self._device_news: list[tuple[str, DeviceEvent, str]] = []

    @property
    def acts_between_rounds(self) -> bool:
        """Whether someone hears of each round, and may then change the data or stop the run before the next."""
        return self.watcher.holds_rounds or any(map(hears_rounds, self._callbacks))

    def note(self, text: str) -> None:
        """For the screen alone."""
        self.watcher.note(text)

    def event(self, text: str) -> None:
        """For the screen and the next round's record."""
        self._events.append(text)
        self.watcher.note(text)

    def fault(self, text: str) -> None:
        self._events.append(text)
        self.watcher.warn(text)

    def device(self, name: str, event: DeviceEvent, reason: str = "") -> None:
        """Callbacks run on one thread. What another hears, beside an evaluation, waits for `tell_of_devices`."""
        self._device_news.append((name, event, self._run.secrets.without(reason)))
        if threading.current_thread() is self._thread:
            self.tell_of_devices()

    def tell_of_devices(self) -> None:
        while self._device_news:
            self._tell("on_device", *self._device_news.pop(0))

    def take_events(self) -> list[str]:
        events, self._events = self._events, []
        return events

    def warn(self, *warnings: str) -> None:
        """Each is shown once, and stays in the summary for the rest of the run, unless that is full."""
        for text in warnings:
            if len(self._warnings) >= _MOST_WARNINGS and text not in self._warnings:
                self.fault(text)
            elif not self._warnings.setdefault(text, False) and self._has_started:
                self._warnings[text] = True
                self._run.store_warning(text)
                self._tell("on_warning", text)

    def run_started(self) -> None:
        self._tell("on_start", read_run(self._run.path))
        self._has_started = True
        self.warn(*self._run.warnings, *self._warnings)

    def round_finished(self, finished: Round) -> None:
        self._tell("on_round", finished)
        said, self._export_failure = self._export_failure, self._run.export_failure
        if self._export_failure not in (None, said):
            self.fault(f"The run goes on, but a file for other programs is not kept up to date. {self._export_failure}")

    def run_ended(self) -> None:
        self.tell_of_devices()
        try:
            ended = read_run(self._run.path)
        except InputError:  # The folder is gone, which the run's own error says.
            return
        self._tell("on_end", ended)

    def _tell(self, method: str, *arguments: object) -> None:
        getattr(self.watcher, method)(*arguments)
        for place, callback in enumerate(self._callbacks):
            try:
                # Each gets its own copy. That of a long run would take `deepcopy` ten times as long.
                getattr(callback, method)(*pickle.loads(pickle.dumps(arguments)))
            except (Exception, SystemExit) as error:
                if (place, method) not in self._failed_calls:
                    self._failed_calls.add((place, method))
                    name = f"{type(callback).__name__}.{method}"
                    self.fault(f"The callback {name} failed, and the run goes on: {describe_failure(error)}")
