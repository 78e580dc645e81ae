"""The expected time of a round: the mean of a few seeded simulations."""

import functools
import itertools
import math
from array import array
from collections.abc import Iterator, Mapping, Sequence
from statistics import fmean

import numpy as np

from splitrt._algorithm.dispatch import PINNED_RULES, Dispatch, Rule
from splitrt._algorithm.plan import Choices, with_helpers
from splitrt._planning.round.costs import Costs
from splitrt._planning.round.fair_share import tcp_weights
from splitrt._planning.round.simulation import MEDIA, Noise, RoundTime, Simulation
from splitrt._types.profiles import DeviceProfile

#: Choices are compared under this rule, and the others are tried on the winner.
DEFAULT_RULE: Rule = "remaining"
#: Counted over all clients. A longer round is played in miniature: with a share of its batches, and scaled up.
_BATCHES_PER_RUN = 2000
#: A miniature overstates the waits at the start and the end of a round by about half a batch, so it needs this many.
_LEAST_BATCHES = 40
#: With jitter, runs are repeated until they have this many batches in all, in at most so many pairs.
_BATCHES_FOR_JITTER = 600
_MOST_PAIRS = 16
_NOISE_LENGTH = 1009
_MOST_KEPT_FACTORS = 256
#: A log-normal this narrow is as good as symmetric.
_LEAST_SPREAD = 1e-4


def dispatch_by(costs: Costs, choices: Choices, rule: Rule = DEFAULT_RULE) -> dict[str, Dispatch]:
    """A rule that the round pins takes the place of `rule`, so every search compares its plans under that one."""
    rule = PINNED_RULES.get(costs.round.order, rule)
    dispatch: dict[str, Dispatch] = {}
    for client, choice in with_helpers(choices).items():
        own = dispatch.setdefault(choice.helper, Dispatch(rule, {}, lockstep=costs.lockstep))
        own.chains[client] = costs.timing(client, choice).chain()
    return dispatch


def scale_for(costs: Costs, batches: int) -> float:
    """The scale at which no client has more than so many batches."""
    return batches / max(batches, *(workload.batches for workload in costs.workloads.values()))


def predict(costs: Costs, choices: Choices, dispatch: Mapping[str, Dispatch]) -> RoundTime:
    counts = [workload.batches for workload in costs.workloads.values()]
    total = max(1, sum(counts))
    scale = scale_for(costs, max(_LEAST_BATCHES, max(counts) * _BATCHES_PER_RUN // total))
    devices: list[DeviceProfile] = [*costs.fleet.clients, *costs.fleet.helpers]
    noises: list[Noise | None] = [None]
    if any(device.jitter for device in devices) or any(costs.neighbours.values()):
        # Antithetic draws: the noise cancels in the mean, and what is left is the cost of waiting for the slowest.
        pairs = min(_MOST_PAIRS, math.ceil(_BATCHES_FOR_JITTER / 2 / (total * scale)))
        noises = [noise(devices, seed, sign) for seed in range(pairs) for sign in (1, -1)]
    runs = [Simulation(costs, choices, dispatch, scale=scale, noise=each).run() for each in noises]
    round_ms = fmean(run.round_ms for run in runs) * costs.round.stretch
    batch_ms = fmean(run.batch_ms or 0.0 for run in runs) * costs.round.batch_stretch
    return RoundTime(round_ms, batch_ms if costs.lockstep else None)


def noise(devices: list[DeviceProfile], seed: int, sign: int = 1) -> Noise:
    """Factors with a mean of 1, each device's jitter as their standard deviation, and its skew."""
    factors: dict[str, Iterator[float]] = {
        device.name: itertools.cycle(_factors(device.jitter, device.skew, seed, sign, place, len(devices)))
        for place, device in enumerate(devices)
    }
    factors[MEDIA] = tcp_weights(2 * seed + (sign < 0))
    return factors


@functools.lru_cache(maxsize=_MOST_KEPT_FACTORS)
def _factors(jitter: float, skew: float | None, seed: int, sign: int, place: int, devices: int) -> Sequence[float]:
    """Every plan that a search tries gets the same ones, and making them takes longer than a short simulation."""
    # A log-normal's skewness is 3v + v³, where v is its own spread. It is then moved and scaled to the jitter.
    spread = jitter if skew is None else 2 * math.sinh(math.asinh(skew / 2) / 3)
    spread = max(spread, _LEAST_SPREAD)
    sigma = math.sqrt(math.log1p(spread**2))
    deviations = np.expm1(sign * sigma * _normals(seed, devices)[place] - sigma**2 / 2) / spread
    return array("d", np.maximum(0.0, 1 + jitter * deviations).tobytes())


@functools.lru_cache(maxsize=_MOST_PAIRS)
def _normals(seed: int, devices: int) -> np.ndarray:
    return np.random.default_rng(seed).standard_normal((devices, _NOISE_LENGTH))
