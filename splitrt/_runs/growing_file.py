"""Telling whether a file with an entry for each round can simply be appended to."""

from collections.abc import Sequence
from pathlib import Path

from splitrt._runs.records import Round


class GrowingFile:
    """Remembers what this process has last written to it."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._last: Sequence[Round] = []
        self._count = 0
        self._stamp: tuple[int, int] | None = None

    def lacking(self, rounds: Sequence[Round]) -> Sequence[Round] | None:
        """The rounds to append. None at first, after a rollback, an edit or a failed write, and if it is gone."""
        is_untouched = self._stamp is not None and self._stamp == self._stamp_now()
        goes_on = is_untouched and rounds[max(0, self._count - 1) : self._count] == self._last
        return rounds[self._count :] if goes_on else None

    def now_holds(self, rounds: Sequence[Round]) -> None:
        self._last, self._count, self._stamp = rounds[-1:], len(rounds), self._stamp_now()

    def _stamp_now(self) -> tuple[int, int] | None:
        try:
            status = self.path.stat()
        except OSError:
            return None
        return status.st_size, status.st_mtime_ns
