"""A helper's workers: threads that each serve some of its clients, one task at a time."""

from collections.abc import Callable, Collection, Mapping
from concurrent.futures import Future, wait
from typing import NamedTuple

from splitrt._clock import Clock
from splitrt._device.recorder import Recorder
from splitrt._hardware.threads import start_workers


class TaskEnded:
    """The event that wakes the session's thread when a worker has finished something."""


class _Running(NamedTuple):
    worker: int
    client: str
    future: Future[None]


class Workers:
    """Hands work to the threads, and knows which are busy. Only the session's own thread may call it."""

    def __init__(self, count: int, recorder: Recorder, notify: Callable[[TaskEnded], None]) -> None:
        self._threads, self._notify = start_workers(count), notify
        self._running: list[_Running] = []
        for thread in self._threads:
            thread.submit(recorder.time_this_thread_by, Clock()).result()

    def start(self, worker: int, client: str, work: Callable[[], None]) -> None:
        """It runs after whatever that worker was given before."""
        future = self._threads[worker].submit(work)
        self._running.append(_Running(worker, client, future))
        future.add_done_callback(lambda _: self._notify(TaskEnded()))

    def held_up(self, workers: Mapping[str, int]) -> Collection[str]:
        """The clients whose worker is busy, or has ended work that `take_failures` has not yet seen."""
        busy = {each.worker for each in self._running}
        return {client for client, worker in workers.items() if worker in busy}

    def wait_until_idle(self) -> None:
        wait([each.future for each in self._running])

    def take_failures(self) -> list[tuple[str, BaseException]]:
        """Forget the work that has ended. Returns the client and the error of any that failed."""
        ended = [each for each in self._running if each.future.done()]
        self._running = [each for each in self._running if each not in ended]
        return [(each.client, error) for each in ended if (error := each.future.exception()) is not None]

    def close(self) -> None:
        for thread in self._threads:
            thread.shutdown()
