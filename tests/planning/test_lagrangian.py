"""The bound is true only if no legal timing is cheaper than a choice's cost, and no helper sells more than it has."""

from itertools import pairwise

import numpy as np
import pytest

from splitrt._planning.paper.instance import from_fleet
from splitrt._planning.paper.lagrangian import LEVELS, RUSH_SPAN, JobArrays, Prices
from splitrt._planning.read import parse_input
from tests.planning.cases import random_fleet

DEADLINE_MS = 700.0


def random_prices(draw):
    instance = from_fleet(parse_input(random_fleet(0, clients=3, helpers=2, layers=6, plain=True), "test"))
    logs = draw.uniform(-4, 2, Prices.flat(instance).logs.shape)
    # Only time has a price.
    logs[:, 1:LEVELS] = -np.inf
    return Prices(instance, logs)


def choice(times_ms):
    return JobArrays(*np.array(times_ms, dtype=float)[:, None], np.zeros(1), np.zeros(1, dtype=int))


@pytest.mark.parametrize("seed", range(20))
def test_a_surcharge_is_just_below_that_of_the_cheapest_legal_timing(seed):
    draw = np.random.default_rng(seed)
    prices = random_prices(draw)
    t1, t2, t3, t4, t5, slack = draw.dirichlet([1, 0.3, 2, 0.3, 1, 1]) * DEADLINE_MS
    grid_ms = np.linspace(0, DEADLINE_MS, 100_001)
    falling = np.exp(-(grid_ms[1:] + grid_ms[:-1]) / 2 / DEADLINE_MS / RUSH_SPAN)
    early, late = prices.surcharges[0] * prices.levels[0, 0]
    up_to = np.append(0, np.cumsum((early * falling + late * falling[::-1]) / falling.sum()))

    def paid(start_ms, length_ms):
        return np.interp(start_ms + length_ms, grid_ms, up_to) - np.interp(start_ms, grid_ms, up_to)

    waits_ms = np.linspace(0, slack, 2000)
    # T4 is delayed at least as much as T2.
    least = (np.minimum.accumulate(paid(t1 + waits_ms, t2)) + paid(t1 + t2 + t3 + waits_ms, t4)).min()
    surcharge = prices.rushed(choice([t1, t2, t3, t4, t5]), DEADLINE_MS)[0].item()
    assert surcharge <= least * (1 + 1e-4)
    # The rate at a task's middle is below its mean rate by at most this factor.
    half = max(t2, t4) / 2 / DEADLINE_MS / RUSH_SPAN
    assert surcharge * np.sinh(half) / half >= least * (1 - 1e-4)


def test_clients_that_fill_a_helper_pay_what_its_time_is_worth():
    prices = random_prices(np.random.default_rng(0))
    edges_ms = np.linspace(0, DEADLINE_MS, 501)
    paid = sum(
        prices.cost(choice([start_ms, end_ms - start_ms, 0, 0, DEADLINE_MS - end_ms]), DEADLINE_MS).item()
        for start_ms, end_ms in pairwise(edges_ms)
    )
    assert 0.9999 * prices.supply[0] <= paid <= prices.supply[0]
