"""The search for the prices at which the `lagrangian` argument proves the highest bound."""

from typing import Literal, NamedTuple

import numpy as np

from splitrt._planning.budget import Budget
from splitrt._planning.cuts import Floats, Ints
from splitrt._planning.paper.instance import Instance
from splitrt._planning.paper.lagrangian import EDGES, LEVELS, RUSHES, STEPS, JobArrays, Prices, job_arrays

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
#: Demand over supply falls a little faster than the deadline grows: a ratio r refutes about r to this power times it.
_ELASTICITY = 0.6
#: A bound or a price that improves by less than this factor has not gained.
_GAIN = 1.01

# The sample of clients.
_LEAST_SAMPLE = 60
_SAMPLING_SHARE = 0.5
#: A deadline that was estimated is tried at this share, and one extrapolated from a proof at the second.
_BELOW_ESTIMATE, _BELOW_PROOF = 0.988, 0.999
#: All clients are surveyed again only if that could raise the bound by this factor.
_WORTH_A_SURVEY = 1.004
#: A sample gives only an estimate, so a pass that raises it by less than this factor counts as idle.
_LEAST_SAMPLED_RAISE = 1.003
#: Under this demand over supply, the ratio has fallen steeply and is no guide to the next deadline.
_STEEP_FALL = 0.9

# Fitting prices to a shortlist.
_MOST_IDLE_SURVEYS = 4
_STEPS_PER_SURVEY = 24
#: A step is taken only while this many surveys' time is left, so that a last survey can still prove something.
_SURVEYS_RESERVED = 1.3
_MOST_OPTIONS_PER_HELPER = 12
#: A survey's speed is judged after this many clients.
_TIMED_CLIENTS = 100
#: A proof that raises the bound by less than this factor counts as idle.
_LEAST_RAISE = 1.0003
#: Beyond this demand over supply the deadline leaps, by at most the second factor.
_FAR_TOO_SHORT, _LONGEST_LEAP = 1.15, 1.25
#: The share by which the deadline may grow between two surveys, at full boldness.
_MOST_GROWTH = 0.15
#: How far demand over supply on the shortlist is aimed above 1: at first, at least and at most.
_FIRST_MARGIN, _LEAST_MARGIN, _MOST_MARGIN = 0.004, 1e-5, 0.03
#: No more demand over supply than this is credited to a set of prices.
_MOST_CREDITED = 1.02

# A step of the prices, in their logarithms.
_FIRST_STRIDE, _LEAST_STRIDE, _MOST_STRIDE = 0.05, 1e-4, 0.4
#: The factors on a stride whose sign has turned, and on one whose sign has held.
_SHRINK, _GROW = 0.5, 1.2
_LEAST_LOG_PRICE, _MOST_LOG_PRICE = -9.0, 3.0
#: Clients spread over the choices within about this share of their cheapest: at first, at least, and its decay a step.
_FIRST_SOFTNESS, _LEAST_SOFTNESS, _SOFTNESS_DECAY = 0.05, 0.004, 0.97
#: A smaller share of a client is left out of the demand.
_LEAST_SHARE = 1e-3


class PricedBound(NamedTuple):
    bound_ms: float
    #: The bound that these prices seem able to prove, whether or not there was time to.
    guess_ms: float
    prices: Prices


class _PriceSurvey(NamedTuple):
    #: What everyone's cheapest choice costs.
    demand: float
    #: Each client's best options on each helper, a column per client.
    shortlist: JobArrays


def priced_bound(instance: Instance, bound_ms: float, upper_ms: float, budget: Budget) -> PricedBound:
    """Raises a bound that already covers every client's shortest chain."""
    climber = _Climber(instance, bound_ms)
    everyone = np.arange(len(instance.clients))
    size = max(_SURVEY // max(instance.menu(client).t2.size for client in (0, len(everyone) - 1)), _LEAST_SAMPLE)
    if len(everyone) <= 2 * size:
        bound_ms = _raise_bound(instance, everyone, climber, bound_ms, upper_ms, budget)
        return PricedBound(bound_ms, climber.deadline_ms, climber.prices)
    # A sample, spread from fast clients to slow, proves nothing but finds nearly the same prices far sooner.
    sampling = budget.share(_SAMPLING_SHARE)
    slowness = [0.0 if sampling.spent else instance.menu(client).t1.mean() for client in everyone.tolist()]
    sample = np.argsort(slowness)[((np.arange(size) + 0.5) * len(everyone) / size).astype(int)]
    _raise_bound(instance, sample, climber, bound_ms, upper_ms, sampling)
    deadline_ms, unrefuted_ms = max(bound_ms, _BELOW_ESTIMATE * climber.deadline_ms), upper_ms
    while bound_ms > 0 and (survey := _survey(instance, everyone, climber.prices, deadline_ms, budget)):
        ratio = survey.demand / climber.prices.supply.sum()
        if ratio > _PROOF:
            bound_ms = deadline_ms
            deadline_ms *= _BELOW_PROOF * ratio**_ELASTICITY
        else:
            unrefuted_ms = deadline_ms
            deadline_ms *= _BELOW_ESTIMATE * ratio
        if (ratio < _STEEP_FALL and deadline_ms < bound_ms) or deadline_ms >= unrefuted_ms:
            deadline_ms = (bound_ms + unrefuted_ms) / 2
        if deadline_ms < _WORTH_A_SURVEY * bound_ms:
            break
    return PricedBound(bound_ms, deadline_ms, climber.prices)


def _raise_bound(
    instance: Instance, clients: Ints, climber: "_Climber", bound_ms: float, upper_ms: float, budget: Budget
) -> float:
    """Alternates between surveying all choices, which may refute a deadline, and fitting prices to the best."""
    weight = len(instance.clients) / len(clients)
    least_raise = _LEAST_RAISE if weight == 1 else _LEAST_SAMPLED_RAISE
    margin, expected, idle = _FIRST_MARGIN, None, 0
    shortlists: list[JobArrays] = []
    while idle < _MOST_IDLE_SURVEYS and 0 < bound_ms < upper_ms:
        began_s, deadline_ms = budget.elapsed_s, climber.deadline_ms
        survey = _survey(instance, clients, climber.prices, deadline_ms, budget)
        if survey is None:
            break
        survey_s = budget.elapsed_s - began_s
        ratio = weight * survey.demand / climber.prices.supply.sum()
        if (verdict := climber.judge(ratio)) == "setback":
            expected = None
        elif verdict == "gain" or (ratio > 1 and deadline_ms > bound_ms * least_raise):
            idle = 0
        else:
            idle += 1
        if ratio > _PROOF:
            bound_ms = max(bound_ms, deadline_ms)
        if ratio > _FAR_TOO_SHORT and deadline_ms < upper_ms:
            # A shortlist made for this deadline would be of no use at the next.
            climber.deadline_ms, expected = min(deadline_ms * min(ratio**_ELASTICITY, _LONGEST_LEAP), upper_ms), None
            continue
        if expected is not None:
            # Prices fitted to a shortlist prove a little less of all the choices.
            margin = min(max(expected - ratio, margin / 3, _LEAST_MARGIN), _MOST_MARGIN)
        shortlists = [*shortlists[-2:], survey.shortlist]
        choices = JobArrays._make(np.concatenate(arrays) for arrays in zip(*shortlists, strict=True))
        ceiling_ms = min(upper_ms, (1 + _MOST_GROWTH * climber.boldness) * max(climber.deadline_ms, bound_ms))
        for _ in range(_STEPS_PER_SURVEY):
            if budget.left_s < _SURVEYS_RESERVED * survey_s:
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
) -> _PriceSurvey | None:
    """One pass over every choice of these clients. None if the time does not suffice."""
    helpers = len(instance.helpers)
    keep = max(1, min(_MOST_OPTIONS_PER_HELPER, _SHORTLIST // (len(clients) * helpers))) if instance.has_options else 1
    total, kept = 0.0, []
    rows = np.repeat(np.arange(helpers), keep)
    began_s = budget.elapsed_s
    for done, client in enumerate(clients.tolist()):
        # Half a survey proves nothing, so one that cannot finish gives its time back.
        needed_s = (budget.elapsed_s - began_s) * (len(clients) / done - 1) if done >= _TIMED_CLIENTS else 0.0
        if budget.left_s <= 0.9 * needed_s:
            return None
        menu = instance.menu(client)
        costs = prices.table(menu, deadline_ms)
        total += costs.min()
        best = costs.argmin(axis=1) if keep == 1 else costs.argsort(axis=1)[:, np.arange(keep) % len(menu.cuts)]
        kept.append(job_arrays(menu, rows, best.ravel()))
    return _PriceSurvey(total, JobArrays._make(np.stack(arrays, axis=1) for arrays in zip(*kept, strict=True)))


class _Climber:
    """Resilient propagation: a price moves with the sign of its excess demand, faster while that sign holds."""

    def __init__(self, instance: Instance, deadline_ms: float) -> None:
        self.prices, self.deadline_ms = Prices.flat(instance), deadline_ms
        self._instance = instance
        shape = self.prices.logs.shape
        self._signs, self._strides = np.zeros(shape), np.full(shape, _FIRST_STRIDE)
        self._softness = _FIRST_SOFTNESS
        #: Scales how far the prices and the deadline may move.
        self.boldness = 1.0
        self._best_prices, self._best_ms, self._floor_ms = self.prices, 0.0, deadline_ms

    def judge(self, ratio: float) -> Literal["gain", "flat", "setback"]:
        """Takes demand over supply among all choices. After a setback, it resumes from its best prices, with care."""
        # Roughly the deadline that these prices refute. Little is extrapolated, as demand can fall steeply.
        worth_ms, best_ms = self.deadline_ms * min(ratio, _MOST_CREDITED) ** _ELASTICITY, self._best_ms
        if worth_ms > best_ms:
            self._best_prices, self._best_ms = self.prices, worth_ms
            self.boldness = min(1.0, _GROW * self.boldness)
        elif worth_ms < _SETBACK * best_ms and self.boldness > _LEAST_BOLDNESS:
            # These prices only exploited what their shortlist lacked.
            self.return_to_best()
            self.boldness /= 2
            self._signs[:], self._strides[:] = 0.0, _FIRST_STRIDE * self.boldness
            return "setback"
        return "gain" if worth_ms > _GAIN * best_ms else "flat"

    def return_to_best(self) -> None:
        self.prices, self.deadline_ms = self._best_prices, max(self._best_ms, self._floor_ms)

    def step(self, choices: JobArrays, weight: float) -> float:
        """Returns demand over supply before the step. Each column of `choices` stands for `weight` clients."""
        prices, chain = self.prices, choices.t1 + choices.t2 + choices.t3 + choices.t4 + choices.t5
        deadline_ms = max(self.deadline_ms, chain.min(axis=0).max())
        usable = chain <= deadline_ms
        live = JobArrays._make(values[usable] for values in choices)
        cost, tasks = prices.placed(live, deadline_ms)
        surcharge, rushes = prices.rushed(live, deadline_ms)
        costs = np.full(chain.shape, np.inf)
        costs[usable] = cost + surcharge
        least = costs.min(axis=0)
        ratio = float(weight * least.sum() / prices.supply.sum())
        # Clients spread over their nearly cheapest choices. Otherwise all would jump at once between equal helpers.
        shares = np.exp((least - costs) / (self._softness * least + 1e-12))
        shares = (weight * shares / shares.sum(axis=0))[usable]
        self._softness = max(self._softness * _SOFTNESS_DECAY, _LEAST_SOFTNESS)
        signs = np.sign(self._excess(prices, live, tasks, rushes, shares))
        agreement = signs * self._signs
        growth = np.choose(agreement.astype(int) + 1, [_SHRINK, 1.0, _GROW])
        self._strides = np.clip(self._strides * growth, _LEAST_STRIDE, _MOST_STRIDE * self.boldness)
        self._signs = np.where(agreement < 0, 0.0, signs)
        logs = prices.logs + self._signs * self._strides
        # Only ratios matter: among the levels of all helpers, and within each helper's rise and its fall.
        levels, rise, fall = np.split(logs[:, :-RUSHES], [LEVELS, LEVELS + len(EDGES)], axis=1)
        levels -= levels.max()
        rise -= rise.max(axis=1, keepdims=True)
        fall -= fall.max(axis=1, keepdims=True)
        self.prices = Prices(self._instance, logs.clip(_LEAST_LOG_PRICE, _MOST_LOG_PRICE))
        return ratio

    def _excess(
        self, prices: Prices, live: JobArrays, tasks: list[tuple[Floats, Floats]], rushes: list[Floats], shares: Floats
    ) -> Floats:
        """Demand less supply, for each entry of `Prices.logs`."""
        instance, helpers = self._instance, len(prices.logs)
        bought = shares > _LEAST_SHARE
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
        rush = np.stack([np.bincount(helper, shares * taken[bought], helpers) for taken in rushes], axis=1)
        demand[:, 0] += (rush * prices.surcharges).sum(axis=1)
        ratio = (demand * prices.levels).sum() / prices.supply.sum()
        over = used - ratio * there
        mean = (over * prices.slopes).sum(axis=2, keepdims=True)
        time = mean.sum(axis=1) + ((rush - ratio) * prices.surcharges).sum(axis=1, keepdims=True)
        # A surcharge rises where the rush hour is fuller than the helper's time as a whole.
        rush_over = rush - ratio - time / prices.time_supply[:, None]
        return np.hstack([time, demand[:, 1:] - ratio, (over - mean).reshape(helpers, -1), rush_over])
