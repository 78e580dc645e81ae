"""Importing torch and its like, which is most of a run's start."""

import contextlib
import gc
import importlib
import os
import sys
from collections.abc import Iterator

_COORDINATOR = "splitrt._launch.run"
#: OpenMP's threads spin so often after each operation before they sleep, which is about 0.1 ms. With the usual 300,000,
#: averaging takes ten times as long on a busy machine, since the thread that the others wait for gets no core.
_SPINS = "5000"
_WAITING_VARIABLES = ("GOMP_SPINCOUNT", "OMP_WAIT_POLICY")


def load_coordinator() -> None:
    """Import it, and torch with it. OpenMP reads its variables only then, so no child process gets these."""
    if _COORDINATOR in sys.modules:  # In a sweep, the garbage of the run before would be frozen, with its model.
        return
    is_left_to_us = not any(name in os.environ for name in _WAITING_VARIABLES)
    if is_left_to_us:
        os.environ["GOMP_SPINCOUNT"] = _SPINS
    try:
        with without_collections():
            importlib.import_module(_COORDINATOR)
    finally:
        if is_left_to_us:
            del os.environ["GOMP_SPINCOUNT"]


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
