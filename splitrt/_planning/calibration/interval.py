"""The 90% interval of a prediction: from the profiles at first, and from the run's own errors later."""

import itertools
import math
from collections.abc import Mapping
from statistics import fmean
from typing import NamedTuple

from splitrt._algorithm.codec_choice import NO_CODEC
from splitrt._algorithm.dispatch import Dispatch
from splitrt._algorithm.plan import Choices
from splitrt._planning.round.costs import Costs
from splitrt._planning.round.predict import scale_for
from splitrt._planning.round.simulation import Simulation
from splitrt._types.profiles import DeviceProfile

#: The mean error of a profile in time that is spent computing, and what each unit of a device's jitter adds to it.
_COMPUTING_ERROR, _ERROR_PER_JITTER = 0.06, 0.15
#: The same for time that is spent on links.
_LINK_ERROR = 0.015
#: And if a codec decides the bytes. Its sizes were profiled on one batch, and change as the model learns.
_ENCODED_LINK_ERROR = 0.05
#: Waking up and passing messages, which no profile holds. It matters only in the shortest rounds.
_UNPROFILED_MS = 15.0
#: The probe for how much of a round is computing: every device is slowed by this factor, for so many batches.
_PROBE_SLOWDOWN, _PROBE_BATCHES = 1.25, 8

#: The width of a 90% interval in mean errors. It is 4.1 for normal errors of a known size, and 4.6 for Laplace's.
#: The rest allows for their size being estimated.
_WIDTH = 4.8
#: What is expected of a plan that has run before, as a share of the error of one that has not.
_TRIED_SHARE = 0.6
#: And before any round has run, when memory is fresh and nothing is known of how the devices disturb each other.
_FIRST_SHARE = 1.3
#: An expectation counts as this many rounds, and a past round loses weight by this factor with each new one.
_PRIOR_ROUNDS, _MEMORY = 2.0, 0.92
#: One stalled round must not widen many intervals, so an error counts for at most this many mean errors.
_MOST_ERRORS = 4.0
#: Rounds run long more easily than short. This share of the width lies above the prediction, until errors say more.
_UPPER_SHARE, _UPPER_PRIOR_ROUNDS = 0.56, 12.0


class Interval(NamedTuple):
    """Nine times in ten, the measured time should lie in here."""

    low_ms: float
    high_ms: float


class Uncertainty(NamedTuple):
    """What is known of a prediction's error before any round has shown it."""

    #: The mean error of a prediction from profiles alone, as a logarithm of measured over predicted.
    profile_error: float
    #: From 0, if every client has run its choice before, to 1, if none has.
    untried: float


def profile_error(costs: Costs, choices: Choices, dispatch: Mapping[str, Dispatch]) -> float:
    """Processors repeat themselves far less well than links, so it depends on which of them the round waits for."""
    devices: list[DeviceProfile] = [*costs.fleet.clients, *costs.fleet.helpers]
    scale = scale_for(costs, _PROBE_BATCHES)
    slowed = {device.name: itertools.repeat(_PROBE_SLOWDOWN) for device in devices}
    round_ms, slowed_ms = (
        Simulation(costs, choices, dispatch, scale=scale, noise=noise).run().round_ms for noise in (None, slowed)
    )
    if round_ms <= 0:
        return _COMPUTING_ERROR
    computing = min(1.0, max(0.0, math.log(slowed_ms / round_ms, _PROBE_SLOWDOWN)))
    computing_error = _COMPUTING_ERROR + _ERROR_PER_JITTER * fmean(device.jitter for device in devices)
    link_error = fmean(_LINK_ERROR if each.codec == NO_CODEC else _ENCODED_LINK_ERROR for each in choices.values())
    return computing * computing_error + (1 - computing) * link_error + math.log1p(_UNPROFILED_MS / round_ms)


class _RecentMean:
    def __init__(self, prior: float, prior_weight: float) -> None:
        self.value, self._weight = prior, prior_weight

    def add(self, value: float, weight: float = 1.0) -> None:
        self._weight = self._weight * _MEMORY**weight + weight
        self.value += (value - self.value) * weight / self._weight


class PastErrors:
    """How far off the predictions of one quantity have been, in units of their `profile_error`.

    Plans that had run before and plans that had not are kept apart.
    """

    def __init__(self) -> None:
        self._tried = _RecentMean(_TRIED_SHARE, _PRIOR_ROUNDS)
        self._untried = _RecentMean(1.0, _PRIOR_ROUNDS)
        self._upper_share = _RecentMean(_UPPER_SHARE, _UPPER_PRIOR_ROUNDS)
        self._has_errors = False

    def interval(self, predicted_ms: float, uncertainty: Uncertainty) -> Interval:
        width = _WIDTH * self._size(uncertainty) * uncertainty.profile_error
        above = width * self._upper_share.value
        return Interval(predicted_ms * math.exp(above - width), predicted_ms * math.exp(above))

    def add(self, predicted_ms: float, measured_ms: float, uncertainty: Uncertainty) -> None:
        if predicted_ms <= 0 or measured_ms <= 0:
            return
        error = math.log(measured_ms / predicted_ms) / uncertainty.profile_error
        size = min(abs(error), _MOST_ERRORS * self._size(uncertainty))
        # An untried plan's error also says something about those of the rounds after it, which rest on its times.
        self._tried.add(size * (1 - uncertainty.untried * (1 - _TRIED_SHARE)), 1 - uncertainty.untried / 2)
        self._untried.add(size, uncertainty.untried)
        self._has_errors = True
        # Drawn towards the middle, so that errors on one side never leave the other without room.
        self._upper_share.add(_UPPER_SHARE + math.copysign(_UPPER_SHARE / 3, error))

    def _size(self, uncertainty: Uncertainty) -> float:
        if not self._has_errors:
            return _FIRST_SHARE
        tried = self._tried.value
        return tried + uncertainty.untried * max(0.0, self._untried.value - tried)
