"""A smooth stand-in for the round's time that scores all of a client's options at once, and a search on it."""

import itertools
import random
import time

import numpy as np

from splitrt._algorithm.plan import Choices
from splitrt._planning.cuts import frozen_bytes, room_bytes
from splitrt._planning.round.costs import Costs
from splitrt._planning.round.options import OptionTable, list_options

_PAIRS_PER_PASS = 120
_MOST_PASSES = 6
_GAIN = 1 - 1e-4


class Surrogate:
    """Each stage counts as the p-norm of its chains and shared resources: a maximum that also feels the runners-up.

    `weight` multiplies the shared resources. Queueing makes a busy helper cost more than its load, by an amount that
    only the simulation knows, so the search tries several weights. Likewise `crowding`: the share of the others on
    a client's medium that are taken to send whenever it does, which lengthens its chain.
    """

    def __init__(self, costs: Costs, power: int, weight: float, crowding: float, *, may_share: bool = True) -> None:
        fleet, options = costs.fleet, list_options(costs)
        self._names, self._options = list(options), list(options.values())
        self._power, self._weight = power, weight
        self._picks = [-1] * len(options)
        stages, resources, _ = self._options[0].shared_ms.shape
        self._picked_chain_powers = np.zeros((stages, len(options)))
        # Unsplit clients are counted on one more helper, which has a place for all and gets no work from them.
        self._shared_ms = np.zeros((stages, resources, len(fleet.helpers) + 1))
        #: Each client's medium, by its place in the fleet, and the load on the media's channels.
        places = {medium.name: place for place, medium in enumerate(fleet.networks)}
        self._media = [places[costs.media[name].name] if name in costs.media else None for name in options]
        self._medium_ms = np.zeros((len(places), stages, 2))
        self._serial_ms = 0.0
        self._room_bytes = np.array([*(room_bytes(fleet, helper) for helper in fleet.helpers), 0.0], dtype=float)
        # By helper: how many copies have each layer, and running sums of the frozen weights that it therefore holds.
        self._frozen_bytes = np.array(frozen_bytes(fleet))
        most_bytes = sum(each.memory_bytes.max() for each in self._options)
        self.counts_sharing = may_share and bool(
            self._frozen_bytes.any() and (most_bytes > self._room_bytes[:-1]).any()
        )
        self._copies = np.zeros((len(fleet.helpers) + 1, len(fleet.layers)), dtype=int)
        self._held_bytes = np.zeros((len(fleet.helpers) + 1, len(fleet.layers) + 1))
        limits = [*(helper.max_clients for helper in fleet.helpers), None]
        self._free_places = np.array([len(options) if limit is None else limit for limit in limits])
        self._option_chain_powers = [
            (each.chain_ms + crowding * costs.neighbours.get(name, 0) * each.medium_ms.sum(axis=1)) ** power
            for name, each in options.items()
        ]

    def choices(self) -> Choices:
        return {
            name: each.choices[pick] for name, each, pick in zip(self._names, self._options, self._picks, strict=True)
        }

    def pack(self, *, overfills: bool = False) -> bool:
        """Find any plan that fits: the most demanding client first, each as small as can be, where most room is.

        If it `overfills`, a client that fits nowhere is placed all the same.
        """
        for client in sorted(range(len(self._options)), key=lambda c: -self._options[c].memory_bytes.min()):
            each = self._options[client]
            fits = np.flatnonzero(self._fits(each))
            if not (len(fits) or overfills):
                return False
            fits = fits if len(fits) else np.arange(len(each.choices))
            keys = (each.uncontended_ms[fits], -self._room_bytes[each.helper[fits]], self._need_bytes(each)[fits])
            self._put(client, int(fits[np.lexsort(keys)[0]]))
        return True

    def adopt(self, choices: Choices) -> None:
        """Start from a plan that fits. A pruned choice gives way to the smallest option with the same helper."""
        for client, (name, each) in enumerate(zip(self._names, self._options, strict=True)):
            if choices[name] in each.choices:
                self._put(client, each.choices.index(choices[name]))
            else:
                same = [index for index, choice in enumerate(each.choices) if choice.helper == choices[name].helper]
                self._put(client, min(same, key=self._need_bytes(each).__getitem__))

    def descend(self, deadline_s: float) -> None:
        """Move single clients, then pairs, until neither gains."""
        count = len(self._options)
        pairs = list(itertools.permutations(range(count), 2))
        shuffler = random.Random(0)
        for _ in range(_MOST_PASSES):
            before_ms = self._score_ms()
            for client in range(count):
                self._put(client, int(self._scores_without(client).argmin()))
            for pair in shuffler.sample(pairs, min(len(pairs), _PAIRS_PER_PASS)):
                if time.monotonic() > deadline_s:
                    return
                self._exchange(*pair)
            if self._score_ms() >= before_ms * (1 - 2e-3):
                return

    def neighbours(self, per_helper: int) -> list[Choices]:
        """Plans that differ in one client, the most promising first."""
        current, found = self.choices(), []
        for client, (name, each) in enumerate(zip(self._names, self._options, strict=True)):
            pick = self._picks[client]
            scores_ms = self._scores_without(client)
            self._put(client, pick)
            scores_ms[pick] = np.inf
            order = np.argsort(scores_ms, kind="stable")
            for helper in range(len(self._free_places)):
                best = order[each.helper[order] == helper][:per_helper]
                found += [(scores_ms[i], name, each.choices[i]) for i in best if scores_ms[i] < np.inf]
        return [{**current, name: choice} for _, name, choice in sorted(found)]

    def _exchange(self, first: int, second: int) -> None:
        """Put `first` on the helper of `second`, which then goes wherever is best."""
        before_ms, picks = self._score_ms(), (self._picks[first], self._picks[second])
        self._put(second, -1)
        scores_ms = self._scores_without(first)
        scores_ms[self._options[first].helper != self._options[second].helper[picks[1]]] = np.inf
        if scores_ms.min() < np.inf:
            self._put(first, int(scores_ms.argmin()))
            scores_ms = self._scores_without(second)
            if scores_ms.min() < before_ms * _GAIN:
                self._put(second, int(scores_ms.argmin()))
                return
        self._put(first, picks[0])
        self._put(second, picks[1])

    def _score_ms(self) -> float:
        return float((self._powers() ** (1 / self._power)).sum()) + self._serial_ms

    def _powers(self) -> np.ndarray:
        powers = self._picked_chain_powers.sum(axis=1) + (self._shared_ms**self._power).sum(axis=(1, 2))
        return powers + (self._medium_ms**self._power).sum(axis=(0, 2)) if len(self._medium_ms) else powers

    def _scores_without(self, client: int) -> np.ndarray:
        """Take the client out, and score each way of putting it back."""
        self._put(client, -1)
        each = self._options[client]
        growth = self._growth(self._shared_ms[:, :, each.helper], each.shared_ms)
        if (medium := self._media[client]) is not None:
            growth += self._growth(self._medium_ms[medium, :, :, None], each.medium_ms)
        powers = np.abs(self._powers()[:, None] + self._option_chain_powers[client] + growth)
        scores_ms = (powers ** (1 / self._power)).sum(axis=0) + self._serial_ms + each.serial_ms
        return np.where(self._fits(each), scores_ms, np.inf)

    def _growth(self, before_ms: np.ndarray, added_ms: np.ndarray) -> np.ndarray:
        return ((before_ms + self._weight * added_ms) ** self._power - before_ms**self._power).sum(axis=1)

    def _fits(self, each: OptionTable) -> np.ndarray:
        # The slack forgives the rounding of adding and removing fractional sizes.
        return (self._need_bytes(each) <= self._room_bytes[each.helper] + 1e-6) & (self._free_places[each.helper] > 0)

    def _need_bytes(self, each: OptionTable) -> np.ndarray:
        """What each option would add to its helper, which holds a frozen weight only once."""
        if not self.counts_sharing:
            return each.memory_bytes
        before_bytes, through_bytes = self._held_bytes[each.helper, each.cuts]
        return each.memory_bytes - (through_bytes - before_bytes)

    def _put(self, client: int, pick: int) -> None:
        """Give the client an option, or with -1 none."""
        each = self._options[client]
        for index, sign in ((self._picks[client], -1), (pick, 1)):
            if index >= 0:
                helper = each.helper[index]
                self._shared_ms[:, :, helper] += sign * self._weight * each.shared_ms[:, :, index]
                if (medium := self._media[client]) is not None:
                    self._medium_ms[medium] += sign * self._weight * each.medium_ms[:, :, index]
                self._serial_ms += sign * each.serial_ms[index]
                self._room_bytes[helper] -= sign * each.memory_bytes[index]
                self._free_places[helper] -= sign
                if self.counts_sharing:
                    self._share_frozen(helper, slice(*each.cuts[:, index]), sign)
        self._picks[client] = pick
        self._picked_chain_powers[:, client] = self._option_chain_powers[client][:, pick] if pick >= 0 else 0.0

    def _share_frozen(self, helper: int, layers: slice, sign: int) -> None:
        """Count a copy in or out. The frozen weights that it has in common with others there take no room."""
        copies = self._copies[helper]
        others = copies[layers] - (sign < 0)
        self._room_bytes[helper] += sign * self._frozen_bytes[layers][others > 0].sum()
        copies[layers] += sign
        self._held_bytes[helper, 1:] = np.cumsum(self._frozen_bytes * (copies > 0))
