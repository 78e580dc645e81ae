"""An estimate that smooths noise, ignores one outlier and follows a lasting change."""

from collections import deque
from statistics import fmean

_MEMORY = 5


class Trend:
    """Two values in a row that are off on the same side, by more than `tolerance`, are a change; one is an outlier."""

    def __init__(self, tolerance: float = 0.12) -> None:
        self._tolerance = tolerance
        self._values: deque[float] = deque(maxlen=_MEMORY)
        self._suspect: float | None = None
        self._provisional = False

    @property
    def value(self) -> float:
        return fmean(self._values)

    def add(self, value: float, provisional: bool = False) -> None:
        """A provisional value stands only until the next one."""
        if self._provisional:
            self._values.clear()
        self._provisional = provisional and not self._values
        suspect, self._suspect = self._suspect, None
        side = self._side(value, self.value) if self._values else 0
        if not side:
            self._values.append(value)
        elif suspect is not None and self._side(suspect, self.value) == side:
            # A change in the middle of a round leaves that round's value somewhere in between.
            self._values = deque([value] if self._side(suspect, value, 1 / 3) else [suspect, value], maxlen=_MEMORY)
        else:
            self._suspect = value

    def _side(self, value: float, usual: float, strictness: float = 1.0) -> int:
        margin = 1 + self._tolerance * strictness
        return (value > usual * margin) - (value * margin < usual)
