"""The next value of a noisy series: it smooths noise, ignores an outlier and follows a lasting change."""

import itertools
from collections.abc import Sequence
from statistics import median

#: The level is that of at most so many values, each of which weighs this much less than the one after it.
_MOST_VALUES, _MEMORY = 20, 0.75
#: Until there are values to show it, the noise is taken as this share of the tolerance, which counts as so many values.
_PRIOR_NOISE, _PRIOR_VALUES = 0.25, 2
#: In units of the noise: how far a value can pull the level, and how far off two in a row must be to be a change.
_MOST_PULL, _CHANGE = 1.5, 3.0
#: The persistence that was expected counts as this many values.
_PERSISTENCE_VALUES = 20


class Trend:
    """Forecasts a positive quantity as its level, plus the share of its latest deviation that is likely to persist.

    A value that is off by `tolerance` beyond the series' noise is an outlier. Two in a row that are off the same way,
    by a third of that and by far more than the noise, are a change, and the values before them are forgotten.
    """

    def __init__(self, tolerance: float, persistence: float = 0.25) -> None:
        """`persistence` is the share of a deviation that is expected to last into the next value, until values tell."""
        self.value = self.level = 1.0
        self._tolerance, self._persistence = tolerance, persistence
        self._values: list[float] = []
        self._provisional = False

    def add(self, value: float, provisional: bool = False, latest: float | None = None) -> None:
        """A provisional first value counts only if the next one is near it.

        Where `value` is a mean over some time, `latest` is how things stood at the end of it.
        """
        if self._provisional and _side(value, self.level, self._tolerance):
            self._values.clear()
        self._provisional = provisional and not self._values
        self._values = self._since_change([*self._values[1 - _MOST_VALUES :], value])
        self.level, noise = self._level_and_noise(self._values)
        deviation = _clipped((latest or value) - self.level, _CHANGE * noise)
        self.value = max(0.0, self.level + self._persisting_share(noise) * deviation)

    def _since_change(self, values: list[float]) -> list[float]:
        if len(values) < 3:
            return values
        *earlier, before, last = values
        level, noise = self._level_and_noise(earlier)
        least = max(self._tolerance / 3, _CHANGE * noise / level if level else 0.0)
        if not 0 != _side(before, level, least) == _side(last, level, least):
            return values
        if not _side(before, last, self._tolerance):
            return [before, last]
        # A slight lean followed by a leap is not yet two signs of the same change. But a change in the middle of a
        # round leaves that round's value somewhere in between.
        return [last] if _side(before, level, self._tolerance) else values

    def _level_and_noise(self, values: Sequence[float]) -> tuple[float, float]:
        """Times are skewed, so the level stays near their median, which a mean of them would overshoot."""
        middle = median(values)
        distances = [min(abs(value - middle), self._tolerance * middle) for value in values]
        if len(values) > 2:  # One outlier is not yet noise.
            distances.remove(max(distances))
        prior = _PRIOR_VALUES * _PRIOR_NOISE * self._tolerance * middle
        noise = (sum(distances) + prior) / (len(distances) + _PRIOR_VALUES)
        outlying = self._tolerance + _CHANGE * noise / middle if middle else 0.0
        usual = [value for value in values if not _side(value, middle, outlying)] or [middle]
        weights = [_MEMORY**age for age in range(len(usual))]
        pulls = (_clipped(value - middle, _MOST_PULL * noise) for value in reversed(usual))
        return middle + sum(pull * weight for pull, weight in zip(pulls, weights, strict=True)) / sum(weights), noise

    def _persisting_share(self, noise: float) -> float:
        """The correlation of each deviation with the next."""
        deviations = [_clipped(value - self.level, _CHANGE * noise) for value in self._values]
        prior = _PERSISTENCE_VALUES * noise**2
        products = sum(one * following for one, following in itertools.pairwise(deviations))
        squares = prior + sum(each**2 for each in deviations[:-1])
        return min(1.0, max(0.0, (prior * self._persistence + products) / squares)) if squares else 0.0


def _clipped(value: float, most: float) -> float:
    return max(-most, min(most, value))


def _side(value: float, usual: float, tolerance: float) -> int:
    return (value > usual * (1 + tolerance)) - (value * (1 + tolerance) < usual)
