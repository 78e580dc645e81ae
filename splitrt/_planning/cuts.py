"""Which cuts a client may take, and what they cost in memory."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from copy import copy
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from splitrt._errors import NoPlanError
from splitrt._types.profiles import ClientProfile, Cuts, FleetProfile, HelperProfile, LayerProfile, at_each_end
from splitrt._units import format_bytes

Floats = NDArray[np.float64]
Ints = NDArray[np.intp]

#: Sums of fractional sizes are compared with a capacity times this, so that 0.1 + 0.2 fits in 0.3.
ROUNDING = 1 + 1e-13
#: Up to this many places to cut, a round's search tries every pair of them.
_MOST_CUTS = 160


def as_for(fleet: FleetProfile, client: ClientProfile) -> FleetProfile:
    """With the memory that the layers need for this client's batches."""
    return replace(fleet, layers=client.own_layers(fleet.layers)) if client.layer_memory else fleet


def client_bytes(fleet: FleetProfile, cuts: Cuts) -> float:
    """What part-1 and part-3 need together."""
    layers = fleet.layers[: cuts[0]] + fleet.layers[cuts[1] :]
    # With staleness, further batches have passed part-1, each with its own copy of the weights.
    again = fleet.layers[: cuts[0]] * _staleness(fleet) if cuts[0] < cuts[1] else []
    return sum(layer.client_memory_bytes for layer in layers + again) + max(layer.scratch_bytes for layer in layers)


def _staleness(fleet: FleetProfile) -> int:
    return fleet.round.stale if fleet.round else 0


def _shared_bytes(fleet: FleetProfile, layer: LayerProfile) -> float:
    """What of a layer's memory a helper holds once, however many of its clients have that layer there."""
    if not (fleet.round and fleet.round.shares_part2):
        return 0.0
    stepped_bytes = (layer.weight_bytes - layer.local_bytes) * (1 + fleet.round.optimizer_copies)
    return min(layer.memory_bytes, layer.frozen_bytes + stepped_bytes)


def _shared_part_bytes(fleet: FleetProfile, layers: Iterable[LayerProfile]) -> float:
    """With the gradient of the shared step."""
    return sum(shared + layer.weight_bytes for layer in layers if (shared := _shared_bytes(fleet, layer)))


def why_not_unsplit(fleet: FleetProfile, client: ClientProfile) -> str | None:
    """Why this client may not train the whole model itself, as the end of a sentence; None if it may."""
    if not (fleet.round and fleet.round.unsplit):
        return "plan.unsplit is not set."
    if client.allowed_cuts is not None:
        return "its cuts are pinned."
    needed_bytes = client_bytes(as_for(fleet, client), (len(fleet.layers), len(fleet.layers)))
    if needed_bytes > client.memory_bytes * ROUNDING:
        need, have = format_bytes(int(needed_bytes)), format_bytes(int(client.memory_bytes))
        return f"the whole model needs {need} of memory, and it has {have}."
    if None in client.forward_ms or None in client.backward_ms:
        return "it was not measured on every layer."
    return None


def helper_bytes(fleet: FleetProfile, cuts: Cuts) -> float:
    """What one copy of part-2 needs by itself. A helper needs `scratch_bytes` for each worker on top of its copies."""
    return sum(layer.memory_bytes - _shared_bytes(fleet, layer) for layer in fleet.layers[cuts[0] : cuts[1]])


def frozen_bytes(fleet: FleetProfile) -> list[float]:
    """By layer: the frozen weights within `helper_bytes`, which a helper holds once for all its copies."""
    if fleet.round is None or fleet.round.shares_part2:
        return [0.0] * len(fleet.layers)
    return [min(layer.frozen_bytes, layer.memory_bytes) for layer in fleet.layers]


def copies_bytes(fleet: FleetProfile, copies: Sequence[Cuts]) -> float:
    """What these copies of part-2 need together on one helper."""
    frozen, users = frozen_bytes(fleet), Counter(index for cuts in copies for index in range(*cuts))
    repeated_bytes = sum(frozen[index] * (count - 1) for index, count in users.items())
    return sum(helper_bytes(fleet, cuts) for cuts in copies) - repeated_bytes


def helper_peak_bytes(fleet: FleetProfile, copies: Sequence[Cuts], workers: int = 1) -> float:
    """What a helper will hold at most. That is less than is set aside if only one copy per worker has gradients."""
    held_bytes = copies_bytes(fleet, copies)
    held_bytes += _shared_part_bytes(fleet, (fleet.layers[i] for i in {i for cuts in copies for i in range(*cuts)}))
    terms = fleet.round
    all_keep_gradients = terms is not None and (terms.accumulate > 1 or terms.clips_norm or terms.shares_part2)
    if not all_keep_gradients:
        stepping = sorted(sum(layer.stepping_bytes for layer in fleet.layers[a:b]) for a, b in copies)
        held_bytes -= sum(stepping[:-workers])
    return held_bytes + bool(copies) * workers * _most_scratch_bytes(fleet)


def scratch_bytes(fleet: FleetProfile) -> float:
    """What is taken off each helper's memory before any copy is counted. That includes a part-2 that all share."""
    return _most_scratch_bytes(fleet) + _shared_part_bytes(fleet, fleet.layers[1:-1])


def _most_scratch_bytes(fleet: FleetProfile) -> float:
    larger = (scratch for each in fleet.clients if each.batch_share > 1 for _, scratch in each.layer_memory or ())
    return max([*(layer.scratch_bytes for layer in fleet.layers), *larger])


def room_bytes(fleet: FleetProfile, helper: HelperProfile) -> float:
    """What the helper has for its copies of part-2."""
    return helper.memory_bytes * ROUNDING - scratch_bytes(fleet)


class CutTable:
    """The pairs of cuts that a search tries, with sums over the parts as arrays in that order.

    These are all that the model allows, or only `pinned`. Pairs grow with the square of the layers, so a model with
    more than `most_cuts` places to cut has them thinned out. A pair that is left out is still legal.
    """

    def __init__(self, fleet: FleetProfile, pinned: Cuts | None = None, *, most_cuts: int = _MOST_CUTS) -> None:
        self._legal: dict[str, Ints] = {}
        self._by_memory: dict[object, CutTable] = {}
        self._weigh_layers(fleet)
        groups = _cut_groups(fleet)
        if not groups or (pinned and _objection(fleet, pinned)):
            raise NoPlanError(f"No plan fits: {_why_not(fleet, pinned)}")
        is_deep = not pinned and max(map(len, groups)) > most_cuts
        #: Some client could take a pair that is not here.
        self.is_thinned = is_deep and any(client.allowed_cuts is None for client in fleet.clients)
        if pinned:
            pairs = np.array([pinned]).T
        elif is_deep:
            listed = {(a, b) for client in fleet.clients for a, b in client.allowed_cuts or ()}
            listed_pairs = np.array([cuts for cuts in listed if not _objection(fleet, cuts)], dtype=np.intp)
            pairs = np.hstack(
                [listed_pairs.reshape(-1, 2).T, *(self._thinned_pairs(each, most_cuts) for each in groups)]
            )
        else:
            pairs = np.hstack([_pairs(group, group) for group in groups])
        self._keys = np.unique(self._key(*pairs))
        self.first, self.second = np.divmod(self._keys, len(fleet.layers))
        self._weigh_pairs()

    def _weigh_layers(self, fleet: FleetProfile) -> None:
        self._fleet = fleet
        memory = np.array([layer.client_memory_bytes for layer in fleet.layers], dtype=float)
        scratch = np.array([layer.scratch_bytes for layer in fleet.layers], dtype=float)
        # By cut: what a client holds before it and after it, and the largest scratch among those layers.
        self._part1_bytes, self._part3_bytes = _before(memory) * (1 + _staleness(fleet)), _after(memory)
        self._part1_scratch, self._part3_scratch = _before(scratch, np.maximum), _after(scratch, np.maximum)
        self._copy_bytes = [layer.memory_bytes - _shared_bytes(fleet, layer) for layer in fleet.layers]

    def _weigh_pairs(self) -> None:
        self.client_bytes = self._client_bytes(self.first, self.second)
        self.helper_bytes = self.part2(self._copy_bytes)

    def of(self, client: ClientProfile) -> "CutTable":
        """The same pairs, with the memory that they need for this client's batches."""
        if client.layer_memory and client.layer_memory not in self._by_memory:
            self._by_memory[client.layer_memory] = own = self._layers_weighed_for(client)
            own._weigh_pairs()
        return self._by_memory.get(client.layer_memory, self)

    def _layers_weighed_for(self, client: ClientProfile) -> "CutTable":
        own = copy(self)
        own._weigh_layers(as_for(self._fleet, client))
        return own

    @cached_property
    def cuts(self) -> list[Cuts]:
        return list(zip(self.first.tolist(), self.second.tolist(), strict=True))

    def part1(self, values: Sequence[float | None]) -> Floats:
        """The sum over part-1 for each pair of cuts; infinite where a value is None. Likewise for the other parts."""
        return _before(_numbers(values))[self.first]

    def part2(self, values: Sequence[float | None]) -> Floats:
        # Differences of running sums would turn one missing layer into NaN for all that follow it.
        numbers, (firsts, starts) = _numbers(values), np.unique(self.first, return_index=True)
        rows = zip(firsts, np.split(self.second, starts[1:]), strict=True)
        return np.concatenate([numbers[a : seconds[-1]].cumsum()[seconds - a - 1] for a, seconds in rows])

    def part3(self, values: Sequence[float | None]) -> Floats:
        return _after(_numbers(values))[self.second]

    def legal(self, client: ClientProfile) -> Ints:
        """The indices of the cuts that this client may take. NoPlanError says why there are none."""
        if client.name not in self._legal:
            self._legal[client.name] = self.of(client)._find_legal(client)
        return self._legal[client.name]

    def objection(self, client: ClientProfile, cuts: Cuts) -> str | None:
        """Why this client may not take these cuts, as the end of a sentence; None if it may."""
        if reason := _objection(self._fleet, cuts):
            return reason
        self.legal(client)  # Where it may take none, that is the thing to say.
        if client.allowed_cuts is None and cuts[0] < client.min_first_cut:
            return f"its first cut must be at least {client.min_first_cut}."
        if client.allowed_cuts is not None and cuts not in map(tuple, client.allowed_cuts):
            return f"it is held to other cuts, such as {list(client.allowed_cuts[0])}."
        if (need_bytes := self.of(client)._client_bytes(*cuts)) > client.memory_bytes * ROUNDING:
            need, have = format_bytes(int(need_bytes)), format_bytes(int(client.memory_bytes))
            return f"its own two parts then need {need} of memory, and it has {have}."
        latest_first, earliest_second = _measured_ends(client)
        if cuts[0] > latest_first or cuts[1] < earliest_second:
            return "it cannot hold, or was not measured on, a layer that it would keep."
        return None

    def _key(self, a: Any, b: Any) -> Any:
        return a * len(self._fleet.layers) + b

    def _client_bytes(self, a: Any, b: Any) -> Any:
        return self._part1_bytes[a] + self._part3_bytes[b] + np.maximum(self._part1_scratch[a], self._part3_scratch[b])

    def _thinned_pairs(self, group: Ints, most_cuts: int) -> Ints:
        """With each client's smallest own parts and its smallest part-2, so that a tight fleet still gets a plan."""
        clients, kept = self._fleet.clients, _spread_out(self._fleet, group, most_cuts)
        earliest = group.searchsorted([client.min_first_cut for client in clients]).clip(max=len(group) - 1)
        limits = {
            (each.memory_bytes, each.min_first_cut, *_measured_ends(each), each.layer_memory): each for each in clients
        }
        pairs = [_pairs(np.union1d(kept, group[earliest]), kept)]
        for (memory_bytes, earliest_first, latest_first, earliest_second, _), client in limits.items():
            own = self._layers_weighed_for(client)
            before_bytes = _before(np.array(own._copy_bytes))
            first = group[(earliest_first <= group) & (group <= latest_first)]
            left_bytes = memory_bytes * ROUNDING - own._part1_bytes[first]
            # Part-3 shrinks as its cut moves on, so bisection finds the earliest cut at which it fits.
            earliest_seconds = (
                np.searchsorted(-own._part3_bytes, own._part1_scratch[first] - left_bytes),
                np.searchsorted(-own._part3_bytes - own._part3_scratch, -left_bytes),
                np.maximum(first + 1, earliest_second),
            )
            places = group.searchsorted(np.max(earliest_seconds, axis=0))
            if (exists := places < len(group)).any():
                fitting = np.stack([first[exists], group[places[exists]]])
                pairs.append(fitting[:, [np.argmin(before_bytes[fitting[1]] - before_bytes[fitting[0]])]])
        return np.hstack(pairs)

    def _find_legal(self, client: ClientProfile) -> Ints:
        allowed = self.first >= client.min_first_cut
        if client.allowed_cuts is not None:
            count = len(self._fleet.layers)
            allowed = np.isin(self._keys, [self._key(a, b) for a, b in client.allowed_cuts if 0 < a < b < count])
        if not allowed.any():
            raise NoPlanError(f"No plan fits: {self._why_none_allowed(client)}")
        latest_first, earliest_second = _measured_ends(client)
        measured = allowed & (self.first <= latest_first) & (self.second >= earliest_second)
        fits = self.client_bytes <= client.memory_bytes * ROUNDING
        # A live client measures nothing that it cannot hold, so the lack of memory comes first as a cause.
        if not measured.any() and (allowed & fits).any():
            a, b = self.cuts[int(np.where(allowed, self.client_bytes, np.inf).argmin())]
            ends = [*range(a), *range(b, len(self._fleet.layers))]
            index = next(i for i in ends if client.forward_ms[i] is None or client.backward_ms[i] is None)
            raise NoPlanError(
                f"No plan fits: {client.name} cannot hold, or was not measured on, "
                f"layer {self._fleet.layers[index].name}, which it keeps even at cuts [{a}, {b}]. "
                "Give it more memory, or allow other cuts."
            )
        fitting = measured & fits
        if not fitting.any():
            index = int(np.where(measured if measured.any() else allowed, self.client_bytes, np.inf).argmin())
            raise NoPlanError(
                f"No plan fits: {client.name} has {format_bytes(int(client.memory_bytes))}, and its smallest parts, "
                f"at cuts {list(self.cuts[index])}, need {format_bytes(int(self.client_bytes[index]))}. "
                "Give it more memory, or use a smaller batch."
            )
        return np.flatnonzero(fitting)

    def _why_none_allowed(self, client: ClientProfile) -> str:
        if client.allowed_cuts is None:
            return (
                f"the first cut of {client.name} must be at least {client.min_first_cut} (its min_first_cut), "
                f"and the latest on offer is {self.first.max()}. Allow a later first cut."
            )
        if not client.allowed_cuts:
            return f"{client.name} has an empty list of allowed_cuts. List some, or remove the list."
        a, b = client.allowed_cuts[0]
        if reason := _objection(self._fleet, (a, b)):
            return f"{client.name} is held to cuts such as [{a}, {b}], but {reason}"
        return f"cuts {list(self.cuts[0])} are not among the allowed_cuts of {client.name}, such as [{a}, {b}]."


def _cut_groups(fleet: FleetProfile) -> list[Ints]:
    """The places where the model may be cut. Two make a pair only within a group, where they part the same ties."""
    count, (first, last) = len(fleet.layers), at_each_end(fleet.min_client_layers)
    cuts = np.array([a for a in range(first, count - last + 1) if fleet.layers[a - 1].can_cut_after], dtype=np.intp)
    x, y = np.array(fleet.ties, dtype=np.intp).reshape(-1, 2).T
    groups = defaultdict(list)
    for cut in cuts:
        groups[((x < cut) != (y < cut)).tobytes() if fleet.ties else b""].append(cut)
    return [np.array(group) for group in groups.values() if len(group) > 1]


def _pairs(firsts: Ints, seconds: Ints) -> Ints:
    """In two rows."""
    rows, columns = np.nonzero(firsts[:, None] < seconds)
    return np.stack([firsts[rows], seconds[columns]])


def _spread_out(fleet: FleetProfile, cuts: Ints, most: int) -> Ints:
    """At most so many of them: the one with the smallest output in each stretch of the model.

    Stretches are short at the ends, where one layer more matters to a client, and where the layers are large.
    """
    if len(cuts) <= most:
        return cuts
    from_an_end = np.geomspace(1, len(cuts) / 2, most // 3).astype(np.intp)
    before_bytes = _before(np.array([layer.memory_bytes for layer in fleet.layers], dtype=float))[cuts]
    by_memory = before_bytes.searchsorted(np.linspace(before_bytes[0], before_bytes[-1], most // 3))
    edges = np.unique([0, len(cuts), *from_an_end, *(len(cuts) - from_an_end), *by_memory])
    output_bytes = np.array([layer.output_bytes for layer in fleet.layers])[cuts - 1]
    return cuts[[start + output_bytes[start:stop].argmin() for start, stop in pairwise(edges)]]


def _measured_ends(client: ClientProfile) -> Cuts:
    """The latest first cut and the earliest second cut at which it has times for all the layers that it keeps."""
    gaps = np.flatnonzero(np.isinf(_numbers(client.forward_ms) + _numbers(client.backward_ms)))
    return (int(gaps[0]), int(gaps[-1]) + 1) if len(gaps) else (len(client.forward_ms), 0)


def _before(values: Floats, combine: np.ufunc = np.add) -> Floats:
    """By cut, from 0 to the number of layers."""
    return combine.accumulate(np.append(0.0, values))


def _after(values: Floats, combine: np.ufunc = np.add) -> Floats:
    return _before(values[::-1], combine)[::-1]


def _numbers(values: Sequence[float | None]) -> Floats:
    numbers = np.array(values, dtype=float)
    numbers[np.isnan(numbers)] = np.inf
    return numbers


def _why_not(fleet: FleetProfile, pinned: Cuts | None) -> str:
    if pinned is not None:
        return f"cuts {list(pinned)} were asked for, but {_objection(fleet, pinned)}"
    count, least = len(fleet.layers), fleet.min_client_layers
    needed = sum(at_each_end(least)) + 1
    if count < needed:
        return (
            f"the model has {count} layers, and three parts with min_client_layers = {least} need {needed}. "
            "Divide the model into more layers, or lower min_client_layers."
        )
    return "the model has no two places to cut that leave min_client_layers at each end and keep tied layers together."


def _objection(fleet: FleetProfile, cuts: Cuts) -> str | None:
    """Why the model cannot be cut there."""
    (a, b), count, least = cuts, len(fleet.layers), fleet.min_client_layers
    if not 0 < a < b < count:
        return f"the model has {count} layers, so cuts [a, b] need 0 < a < b < {count}."
    first, last = at_each_end(least)
    if a < first or count - b < last:
        return f"min_client_layers = {least} needs a >= {first} and b <= {count - last}."
    for point in cuts:
        if not fleet.layers[point - 1].can_cut_after:
            return f"the model cannot be cut after layer {fleet.layers[point - 1].name}."
    for x, y in fleet.ties:
        if (a <= x < b) != (a <= y < b):
            return f"layers {fleet.layers[x].name} and {fleet.layers[y].name} share weights and must stay together."
    return None
