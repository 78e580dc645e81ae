"""A watcher that hands on whatever it is told."""

from collections.abc import Callable, Sequence
from typing import Any

from splitrt._coordinator.reporting.watcher import Watcher


def forwarding_watcher(handle: Callable[[str, Sequence[Any]], None]) -> Watcher:
    """Each of its methods calls `handle` with its own name and its arguments."""

    def forward(method: str) -> Callable[..., None]:
        return lambda *arguments: handle(method, arguments)

    watcher = Watcher()
    methods = [name for name in dir(Watcher) if not name.startswith("_") and callable(getattr(Watcher, name))]
    vars(watcher).update({method: forward(method) for method in methods})
    return watcher
