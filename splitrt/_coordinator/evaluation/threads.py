"""How many threads an evaluation computes with, from batch to batch."""

import contextlib
from collections.abc import Callable, Iterator

import torch

from splitrt._clock import Clock, monotonic_ms

#: Is called before the first test batch and after each, with the share of the samples that is done. It may wait or
#: raise, and may return the most threads for the next batch.
Pace = Callable[[float], int | None]

#: The machine is busy if a batch waited for a core for this share of its time.
_BUSY_SHARE = 0.3
#: All threads are tried again after so many times the wait.
_RETRY_FACTOR = 20


@contextlib.contextmanager
def fitting_threads(pace: Pace | None) -> Iterator[Callable[[float], None]]:
    """Gives what to call in place of `pace`.

    On a busy machine it halves the threads. They meet after each operation, and spin until the last has had a core,
    which can make two of them five times slower than one.
    """
    most, clock = torch.get_num_threads(), Clock()
    fitting, retry_ms = most, 0.0

    def between_batches(done: float) -> None:
        nonlocal fitting, retry_ms
        used, waited_ms = torch.get_num_threads(), clock.end()
        if used > 1 and waited_ms > _BUSY_SHARE * clock.elapsed_ms():
            fitting, retry_ms = used // 2, monotonic_ms() + _RETRY_FACTOR * waited_ms
        elif monotonic_ms() > retry_ms:
            fitting = most
        _use(min(fitting, (pace(done) if pace else None) or most))
        clock.begin()

    try:
        between_batches(0.0)
        yield between_batches
    finally:
        _use(most)


def _use(threads: int) -> None:
    if threads != torch.get_num_threads():  # Setting them drops the kernels that torch has built.
        torch.set_num_threads(threads)
