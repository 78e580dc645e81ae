"""Importing torch and its like, which is most of a run's start."""

import contextlib
import gc
from collections.abc import Iterator


@contextlib.contextmanager
def without_collections() -> Iterator[None]:
    """Such imports make many objects that last, and collecting among them takes about a fifth of their time.

    In a process that has called `gc.freeze()`, as splitrt's own do, these objects are frozen too.
    """
    collects, is_frozen = gc.isenabled(), gc.get_freeze_count() > 0
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        if not is_frozen:
            gc.unfreeze()  # They are now in the oldest generation, which is seldom looked at.
        if collects:
            gc.enable()
