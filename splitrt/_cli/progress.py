"""Saying at once what a command is doing, where its first own words would take seconds."""

import contextlib
import sys
from collections.abc import Iterator
from typing import Any

from splitrt._cli.text import say


class _TorchAnnouncer:
    """Finds no module, but speaks up when torch is first asked for. A command's own checks thus come before it."""

    def __init__(self, err: bool) -> None:
        self._err, self._has_spoken = err, False

    def find_spec(self, name: str, *_: Any) -> None:
        if name == "torch" and not self._has_spoken:
            self._has_spoken = True
            with contextlib.suppress(OSError):  # Nobody may be listening, which must not fail the import.
                say("Loading PyTorch.", err=self._err)


@contextlib.contextmanager
def announcing_torch(*, err: bool) -> Iterator[None]:
    """Importing torch takes seconds on a server, and half a minute on a board."""
    announcer = _TorchAnnouncer(err)
    sys.meta_path.insert(0, announcer)
    try:
        yield
    finally:
        sys.meta_path.remove(announcer)


def tell_terminal(text: str) -> None:
    """For someone who is watching. A log or a pipe has no use for it."""
    if sys.stderr.isatty():
        say(text, err=True)
