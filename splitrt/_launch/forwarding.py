"""A watcher that hands on whatever it is told."""

import threading
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from splitrt._coordinator.reporting.watcher import Watcher


def forwarding_watcher(handle: Callable[[str, Sequence[Any]], None], *, holds_rounds: bool) -> Watcher:
    """Each of its methods calls `handle` with its own name and its arguments, one thread at a time."""
    lock = threading.RLock()

    def forward(method: str, *arguments: Any) -> None:
        with lock:
            handle(method, arguments)

    watcher = Watcher()
    watcher.holds_rounds = holds_rounds
    methods = [name for name in dir(Watcher) if not name.startswith("_") and callable(getattr(Watcher, name))]
    vars(watcher).update({method: partial(forward, method) for method in methods})
    return watcher
