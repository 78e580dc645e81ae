"""A Lagrangian bound: put a price on every helper's time and memory, and let each client buy its cheapest choice.

In a schedule that ends by a deadline, the clients together buy at most all that there is. So if their cheapest
choices cost more than that, no such schedule exists. This holds for any prices; `lagrangian_ascent` finds good ones.
A helper's time is dearest in mid-batch and cheap at the ends, when few clients can use it. But where clients stretch
their chains to spare the helpers, their T2s all rush in at the start and their T4s at the end, and a surcharge on
those rush hours prices that. The same prices then tell the local search which choices are worth trying.
"""

from typing import NamedTuple

import numpy as np

from splitrt._planning.cuts import Floats, Ints
from splitrt._planning.paper.instance import Instance, JobMenu

#: The deadline is divided into this many steps. The price changes at `EDGES` steps from either end.
STEPS = 256
EDGES = np.array([0, 1, 2, 4, 7, 11, 16, 23, 32, 44, 60, 80, 104])
#: The first columns of `Prices.logs`: the price of a helper's time, of its memory and of its places.
LEVELS = 3
#: The last columns: the surcharges at the start and at the end, as multiples of the price of time.
RUSHES = 2
#: A surcharge falls by a factor of e over this share of the deadline.
RUSH_SPAN = 0.15


class JobArrays(NamedTuple):
    """Many `BatchJob`s as arrays of one shape. An infinite `t2` marks a choice that does not exist."""

    t1: Floats
    t2: Floats
    t3: Floats
    t4: Floats
    t5: Floats
    memory: Floats
    helper: Ints


def job_arrays(menu: JobMenu, helpers: Ints, options: Ints) -> JobArrays:
    times = (values[helpers, options] for values in (menu.t1, menu.t2, menu.t3, menu.t4, menu.t5))
    return JobArrays._make([*times, menu.memory[options], helpers])


class Prices:
    """What each helper's time, memory and places cost.

    `logs` has a row per helper: the logarithms of those three prices, then of the time's rise and of its fall,
    then of the two surcharges.
    """

    def __init__(self, instance: Instance, logs: Floats) -> None:
        self.logs = logs
        self.levels = np.exp(logs[:, :LEVELS] - logs[:, :LEVELS].max())
        slopes = logs[:, LEVELS:-RUSHES].reshape(len(logs), 2, len(EDGES))
        self.slopes = np.exp(slopes - slopes.max(axis=2, keepdims=True))
        self.slopes /= self.slopes.sum(axis=2, keepdims=True)
        rises = np.zeros((len(logs), 2, STEPS // 2))
        rises[:, :, EDGES] = self.slopes
        halves = rises.cumsum(axis=2)
        per_step = np.hstack([halves[:, 0], halves[:, 1, ::-1], np.zeros((len(logs), 1))]) * self.levels[:, :1] / STEPS
        self._per_step = per_step.ravel()
        # The price of the time up to x, in step s, is _base[s] + x * _per_step[s].
        self._base = (per_step.cumsum(axis=1) - per_step * np.arange(1, STEPS + 2)).ravel()
        self._per_memory = self.levels[:, 1] / np.where(instance.capacity > 0, instance.capacity, 1.0)
        self._per_place = self.levels[:, 2] / np.maximum(instance.slots, 1)
        self.surcharges = np.exp(logs[:, -RUSHES:])
        self._per_rush = (self.surcharges * self.levels[:, :1]).T.copy()
        #: What all of each helper's time is worth, in multiples of its price.
        self.time_supply = halves.sum(axis=(1, 2)) / STEPS + self.surcharges.sum(axis=1)
        #: What all of each helper is worth.
        self.supply = per_step.sum(axis=1) + self.levels[:, 1:].sum(axis=1) + self._per_rush.sum(axis=0)

    @classmethod
    def flat(cls, instance: Instance) -> "Prices":
        logs = np.zeros((len(instance.helpers), LEVELS + 2 * len(EDGES) + RUSHES))
        # Memory and places start nearly free, and time reaches most of its price in the first step from either end.
        logs[:, 1:LEVELS] = -4
        logs[:, [LEVELS, LEVELS + len(EDGES)]] = 2.5
        logs[:, -RUSHES:] = -5
        return cls(instance, logs)

    def cost(self, choices: JobArrays, deadline_ms: float) -> Floats:
        """The least that each choice costs. Its chain must fit the deadline."""
        return self.placed(choices, deadline_ms)[0] + self.rushed(choices, deadline_ms)[0]

    def rushed(self, choices: JobArrays, deadline_ms: float) -> tuple[Floats, list[Floats]]:
        """The least surcharge, and the shares of the early and the late rush hour that each choice then takes.

        The surcharge is convex in time. So a task pays at least the rate at its middle, and nothing is gained by
        waiting between T2 and T4. That leaves one delay x of the whole chain, which costs a / e^x + b * e^x.
        """
        t1, t2, t3, t4, t5 = (values * (1 / (RUSH_SPAN * (deadline_ms or 1.0))) for values in choices[:5])
        whole, t4_start = 1 / RUSH_SPAN, t1 + t2 + t3
        at_t2, at_t4 = np.exp(t1 + t2 / 2), np.exp(t4_start + t4 / 2)
        early = (t2 / at_t2 + t4 / at_t4) / -np.expm1(-whole)
        late = (t2 * at_t2 + t4 * at_t4) / np.expm1(whole)
        per_early, per_late = self._per_rush.take(choices.helper, axis=1)
        cheapest = np.sqrt(per_early * early / np.maximum(per_late * late, 1e-300))
        delay = np.maximum(np.minimum(cheapest, np.exp(whole - t4_start - t4 - t5)), 1.0)
        early /= delay
        late *= delay
        return per_early * early + per_late * late, [early, late]

    def placed(self, choices: JobArrays, deadline_ms: float) -> tuple[Floats, list[tuple[Floats, Floats]]]:
        """The cost before the surcharge, and the start and length in steps of T2 and of T4 where each is cheapest.

        The price rises and then falls, so a task is cheapest as early or as late as its chain allows.
        """
        t1, t2, t3, t4, t5 = (values * (STEPS / (deadline_ms or 1.0)) for values in choices[:5])
        slack = np.maximum(STEPS - (t1 + t2 + t3 + t4 + t5), 0.0)
        row = choices.helper * (STEPS + 1)

        def up_to(time: Floats) -> Floats:
            step = time.astype(np.intp) + row
            return self._base.take(step) + time * self._per_step.take(step)

        total = choices.memory * self._per_memory.take(choices.helper) + self._per_place.take(choices.helper)
        tasks = []
        for early, length in ((t1, t2), (t1 + t2 + t3, t4)):
            late = early + slack
            first, last = up_to(early + length) - up_to(early), up_to(late + length) - up_to(late)
            total += np.minimum(first, last)
            tasks.append((early + slack * (last < first), length))
        return total, tasks

    def table(self, menu: JobMenu, deadline_ms: float) -> Floats:
        """The cost of each of a client's choices; infinite where it cannot meet the deadline."""
        in_time = menu.chain_ms <= deadline_ms * (1 + 1e-12)
        helpers, options = np.nonzero(in_time)
        times = (values[in_time] for values in (menu.t1, menu.t2, menu.t3, menu.t4, menu.t5))
        costs = np.full(in_time.shape, np.inf)
        costs[in_time] = self.cost(JobArrays._make([*times, menu.memory[options], helpers]), deadline_ms)
        return costs
