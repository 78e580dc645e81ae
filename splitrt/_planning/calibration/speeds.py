"""How fast each device will be: a drift that they all share, times a factor of its own."""

from collections.abc import Collection, Mapping
from statistics import median

from splitrt._planning.calibration.trend import Trend

#: What devices share, such as a host or a warm room, tends to last longer than what befalls one of them.
_SHARED_PERSISTENCE = 0.7


class Speeds:
    """Each device's measured over profiled time.

    The shared drift is seen on all devices at once, and so with less noise. It also moves those that sat a round out.
    """

    def __init__(self, tolerance: float) -> None:
        self._tolerance = tolerance
        self._shared = Trend(tolerance, _SHARED_PERSISTENCE)
        self._own: dict[str, Trend] = {}

    def add(self, ratios: Mapping[str, float], new: Collection[str], at_the_end: float = 1.0) -> None:
        """`at_the_end` is how much slower than in the whole round the devices were in its last part."""
        if drifts := [ratio / self._own[name].level for name, ratio in ratios.items() if name in self._own]:
            # Of two devices, either may be the odd one. The level then has the casting vote.
            shared = median([*drifts, self._shared.level] if len(drifts) < 3 else drifts)
            self._shared.add(shared, latest=shared * at_the_end)
        else:
            shared = self._shared.level
            self._shared.add(shared, provisional=True, latest=shared * at_the_end)
        for name, ratio in ratios.items():
            self._own.setdefault(name, Trend(self._tolerance)).add(ratio / shared, provisional=name in new)

    def expected(self) -> dict[str, float]:
        return {name: self._shared.value * own.value for name, own in self._own.items()}

    def forget(self, device: str) -> None:
        self._own.pop(device, None)
