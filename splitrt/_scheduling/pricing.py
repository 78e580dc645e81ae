"""The search for the prices that prove the highest bound."""

from typing import Literal, NamedTuple

import numpy as np

from splitrt._scheduling.budget import Budget
from splitrt._scheduling.cuts import Floats, Ints
from splitrt._scheduling.instance import Instance
from splitrt._scheduling.prices import EDGES, STEPS, Choices, Prices, choices_of

#: How many choices are kept between two passes over all of them.
_SHORTLIST = 16_000
#: With more choices than twice this, prices are first fitted to a sample of the clients.
_SURVEY = 600_000
#: Demand over supply that rounding cannot explain.
_PROOF = 1 + 1e-9
#: Prices that prove less than this share of what earlier ones did are given up.
_SETBACK = 0.9
#: Strides shorter than this share of the usual would get nowhere.
_LEAST_BOLDNESS = 0.03


class Priced(NamedTuple):
    bound_ms: float
    #: The bound that these prices seem able to prove, whether or not there was time to.
    guess_ms: float
    prices: Prices


def priced_bound(instance: Instance, bound_ms: float, upper_ms: float, budget: Budget) -> Priced:
    """Raises a bound that already covers every client's shortest chain."""
    climber = _Climber(instance, bound_ms)
    everyone = np.arange(len(instance.clients))
    size = max(_SURVEY // max(instance.menu(client).t2.size for client in (0, len(everyone) - 1)), 60)
    if len(everyone) <= 2 * size:
        bound_ms = _raise_bound(instance, everyone, climber, bound_ms, upper_ms, budget)
        return Priced(bound_ms, climber.deadline_ms, climber.prices)
    # A sample, spread from fast clients to slow, proves nothing but finds nearly the same prices far sooner.
    sampling = budget.share(0.35)
    slowness = [0.0 if sampling.spent else instance.menu(client).t1.mean() for client in everyone.tolist()]
    sample = np.argsort(slowness)[((np.arange(size) + 0.5) * len(everyone) / size).astype(int)]
    _raise_bound(instance, sample, climber, bound_ms, upper_ms, sampling)
    deadline_ms, unrefuted_ms = max(bound_ms, 0.98 * climber.deadline_ms), upper_ms
    while bound_ms > 0 and (survey := _survey(instance, everyone, climber.prices, deadline_ms, budget)):
        ratio = survey[0] / climber.prices.supply.sum()
        bound_ms, unrefuted_ms = (deadline_ms, unrefuted_ms) if ratio > _PROOF else (bound_ms, deadline_ms)
        # Demand over supply falls a little faster than the deadline grows, or else steeply somewhere in between.
        deadline_ms *= 0.998 * ratio**0.6 if ratio > _PROOF else 0.98 * ratio
        if (ratio < 0.9 and deadline_ms < bound_ms) or deadline_ms >= unrefuted_ms:
            deadline_ms = (bound_ms + unrefuted_ms) / 2
        if deadline_ms < 1.01 * bound_ms:
            break
    return Priced(bound_ms, deadline_ms, climber.prices)


def _raise_bound(
    instance: Instance, clients: Ints, climber: "_Climber", bound_ms: float, upper_ms: float, budget: Budget
) -> float:
    """Alternates between surveying all choices, which may refute a deadline, and fitting prices to the best."""
    weight = len(instance.clients) / len(clients)
    margin, expected, idle = 0.004, None, 0
    shortlists: list[Choices] = []
    while idle < 4 and 0 < bound_ms < upper_ms:
        began_s, deadline_ms = budget.elapsed_s, climber.deadline_ms
        survey = _survey(instance, clients, climber.prices, deadline_ms, budget)
        if survey is None:
            break
        survey_s = budget.elapsed_s - began_s
        ratio = weight * survey[0] / climber.prices.supply.sum()
        if (verdict := climber.judge(ratio)) == "setback":
            expected = None
        elif verdict == "gain" or (ratio > 1 and deadline_ms > bound_ms * 1.0003):
            idle = 0
        else:
            idle += 1
        if ratio > _PROOF:
            bound_ms = max(bound_ms, deadline_ms)
        if ratio > 1.15 and deadline_ms < upper_ms:
            # A shortlist made for this deadline would be of no use at the next.
            climber.deadline_ms, expected = min(deadline_ms * min(ratio**0.6, 1.25), upper_ms), None
            continue
        if expected is not None:
            # Prices fitted to a shortlist prove a little less of all the choices.
            margin = min(max(expected - ratio, margin / 3, 1e-5), 0.03)
        shortlists = [*shortlists[-2:], survey[1]]
        choices = Choices._make(np.concatenate(arrays) for arrays in zip(*shortlists, strict=True))
        ceiling_ms = min(upper_ms, (1 + 0.15 * climber.boldness) * max(climber.deadline_ms, bound_ms))
        for _ in range(24):
            if budget.left_s < 1.3 * survey_s:
                break
            expected = climber.step(choices, weight)
            wanted_ms = climber.deadline_ms * (expected / (1 + margin)) ** 0.5
            climber.deadline_ms = min(max(wanted_ms, bound_ms), ceiling_ms)
        if budget.left_s < survey_s:
            break
    climber.return_to_best()
    return bound_ms


def _survey(
    instance: Instance, clients: Ints, prices: Prices, deadline_ms: float, budget: Budget
) -> tuple[float, Choices] | None:
    """What everyone's cheapest choice costs, and each client's best options on each helper, a column per client."""
    helpers = len(instance.helpers)
    keep = max(1, min(12, _SHORTLIST // (len(clients) * helpers))) if instance.has_options else 1
    total, kept = 0.0, []
    rows = np.repeat(np.arange(helpers), keep)
    began_s = budget.elapsed_s
    for done, client in enumerate(clients.tolist()):
        # Half a survey proves nothing, so one that cannot finish gives its time back.
        needed_s = (budget.elapsed_s - began_s) * (len(clients) / done - 1) if done >= 100 else 0.0
        if budget.left_s <= 0.9 * needed_s:
            return None
        menu = instance.menu(client)
        costs = prices.table(menu, deadline_ms)
        total += costs.min()
        best = costs.argmin(axis=1) if keep == 1 else costs.argsort(axis=1)[:, np.arange(keep) % len(menu.cuts)]
        kept.append(choices_of(menu, rows, best.ravel()))
    return total, Choices._make(np.stack(arrays, axis=1) for arrays in zip(*kept, strict=True))


class _Climber:
    """Resilient propagation: a price moves with the sign of its excess demand, faster while that sign holds."""

    def __init__(self, instance: Instance, deadline_ms: float) -> None:
        self.prices, self.deadline_ms = Prices.flat(instance), deadline_ms
        self._instance = instance
        shape = self.prices.logs.shape
        self._signs, self._strides = np.zeros(shape), np.full(shape, 0.05)
        self._softness = 0.05
        #: Scales how far the prices and the deadline may move.
        self.boldness = 1.0
        self._best_prices, self._best_ms, self._floor_ms = self.prices, 0.0, deadline_ms

    def judge(self, ratio: float) -> Literal["gain", "flat", "setback"]:
        """Takes demand over supply among all choices. After a setback, it resumes from its best prices, with care."""
        # Roughly the deadline that these prices refute. Little is extrapolated, as demand can fall steeply.
        worth_ms, best_ms = self.deadline_ms * min(ratio, 1.02) ** 0.6, self._best_ms
        if worth_ms > best_ms:
            self._best_prices, self._best_ms = self.prices, worth_ms
            self.boldness = min(1.0, 1.2 * self.boldness)
        elif worth_ms < _SETBACK * best_ms and self.boldness > _LEAST_BOLDNESS:
            # These prices only exploited what their shortlist lacked.
            self.return_to_best()
            self.boldness /= 2
            self._signs[:], self._strides[:] = 0.0, 0.05 * self.boldness
            return "setback"
        return "gain" if worth_ms > 1.01 * best_ms else "flat"

    def return_to_best(self) -> None:
        self.prices, self.deadline_ms = self._best_prices, max(self._best_ms, self._floor_ms)

    def step(self, choices: Choices, weight: float) -> float:
        """Returns demand over supply before the step. Each column of `choices` stands for `weight` clients."""
        prices, chain = self.prices, choices.t1 + choices.t2 + choices.t3 + choices.t4 + choices.t5
        deadline_ms = max(self.deadline_ms, chain.min(axis=0).max())
        usable = chain <= deadline_ms
        live = Choices._make(values[usable] for values in choices)
        cost, tasks = prices.placed(live, deadline_ms)
        costs = np.full(chain.shape, np.inf)
        costs[usable] = cost
        least = costs.min(axis=0)
        ratio = float(weight * least.sum() / prices.supply.sum())
        # Clients spread over their nearly cheapest choices. Otherwise all would jump at once between equal helpers.
        shares = np.exp((least - costs) / (self._softness * least + 1e-12))
        shares = (weight * shares / shares.sum(axis=0))[usable]
        self._softness = max(self._softness * 0.97, 0.004)
        signs = np.sign(self._excess(prices, live, tasks, shares))
        agreement = signs * self._signs
        growth = np.choose(agreement.astype(int) + 1, [0.5, 1.0, 1.2])
        self._strides = np.clip(self._strides * growth, 1e-4, 0.4 * self.boldness)
        self._signs = np.where(agreement < 0, 0.0, signs)
        logs = prices.logs + self._signs * self._strides
        for part in np.split(logs, [3, 3 + len(EDGES)], axis=1):
            part -= part.max() if part.shape[1] == 3 else part.max(axis=1, keepdims=True)
        self.prices = Prices(self._instance, np.maximum(logs, -9.0))
        return ratio

    def _excess(self, prices: Prices, live: Choices, tasks: list[tuple[Floats, Floats]], shares: Floats) -> Floats:
        """Demand less supply, for each entry of `Prices.logs`."""
        instance, helpers = self._instance, len(prices.logs)
        bought = shares > 1e-3
        shares, helper = shares[bought], live.helper[bought]
        size = helpers * (STEPS + 2)
        changes = np.zeros(size)
        for start, length in tasks:
            for time, weight in ((start[bought], shares), (start[bought] + length[bought], -shares)):
                step = time.astype(np.intp)
                at, part = step + helper * (STEPS + 2), time - step
                changes += np.bincount(at, weight * (1 - part), size) + np.bincount(at + 1, weight * part, size)
        busy = changes.reshape(helpers, -1).cumsum(axis=1)[:, :STEPS] / STEPS
        middle = STEPS // 2
        # From each edge to the middle, on either side.
        outward = np.stack([busy[:, middle - 1 :: -1], busy[:, middle:]], axis=1)
        used, there = outward.cumsum(axis=2)[:, :, middle - 1 - EDGES], (middle - EDGES) / STEPS
        demand = np.stack(
            [
                (used * prices.slopes).sum(axis=(1, 2)),
                np.bincount(helper, shares * live.memory[bought], helpers) / np.maximum(instance.capacity, 1e-300),
                np.bincount(helper, shares, helpers) / np.maximum(instance.slots, 1),
            ],
            axis=1,
        )
        ratio = (demand * prices.levels).sum() / prices.supply.sum()
        over = used - ratio * there
        mean = (over * prices.slopes).sum(axis=2, keepdims=True)
        return np.hstack([mean.sum(axis=1), demand[:, 1:] - ratio, (over - mean).reshape(helpers, -1)])
