"""An estimate that smooths noise, ignores one outlier and follows a lasting change."""

#: The weight of a new value, once there are enough to smooth.
_RESPONSE = 0.5


class Trend:
    """A value that is off by more than `tolerance` is an outlier, unless the next one is off the same way.

    Two in a row that are off the same way are a change, even by a third of that.
    """

    def __init__(self, tolerance: float) -> None:
        self.value = 1.0
        self._tolerance = tolerance
        self._count, self._provisional = 0, False
        #: The last value, and on which side of the estimate it clearly lay, if any.
        self._last = (0.0, 0)

    def add(self, value: float, provisional: bool = False) -> None:
        """A provisional value counts only if the next one is near it."""
        if not self._count:
            self.value, self._count, self._provisional = value, 1, provisional
            return
        if self._provisional:
            self._provisional = False
            if _side(value, self.value, self._tolerance):
                self.value = value
                return
        (last, last_side), side = self._last, _side(value, self.value, self._tolerance / 3)
        self._last = (value, side)
        is_far = _side(value, self.value, self._tolerance)
        # A slight lean followed by a leap is not yet two signs of the same change.
        if side and side == last_side and (not is_far or _side(last, self.value, self._tolerance)):
            # A change in the middle of a round leaves that round's value somewhere in between.
            self.value = value if _side(last, value, self._tolerance / 3) else (last + value) / 2
            self._count, self._last = 1, (value, 0)
        elif not is_far:
            self._count += 1
            self.value += (value - self.value) * max(_RESPONSE, 1 / self._count)


def _side(value: float, usual: float, tolerance: float) -> int:
    return (value > usual * (1 + tolerance)) - (value * (1 + tolerance) < usual)
