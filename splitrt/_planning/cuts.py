"""Which cuts a client may take, and what they cost in memory."""

from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from splitrt._errors import NoPlanError
from splitrt._types.profiles import ClientProfile, Cuts, FleetProfile, HelperProfile, LayerProfile, at_each_end
from splitrt._units import format_bytes

Floats = NDArray[np.float64]
Ints = NDArray[np.intp]

#: Sums of fractional sizes are compared with a capacity times this, so that 0.1 + 0.2 fits in 0.3.
ROUNDING = 1 + 1e-13


def client_bytes(fleet: FleetProfile, cuts: Cuts) -> float:
    """What part-1 and part-3 need together."""
    layers = fleet.layers[: cuts[0]] + fleet.layers[cuts[1] :]
    # With staleness, further batches have passed part-1, each with its own copy of the weights.
    again = fleet.layers[: cuts[0]] * _staleness(fleet) if cuts[0] < cuts[1] else []
    return sum(layer.memory_bytes for layer in layers + again) + max(layer.scratch_bytes for layer in layers)


def _staleness(fleet: FleetProfile) -> int:
    return fleet.round.stale if fleet.round else 0


def _shared_bytes(fleet: FleetProfile, layer: LayerProfile) -> float:
    """What of a layer's memory a helper holds once, however many of its clients have that layer there."""
    if not (fleet.round and fleet.round.shares_part2):
        return 0.0
    return min(layer.memory_bytes, layer.frozen_bytes + layer.weight_bytes * (1 + fleet.round.optimizer_copies))


def _shared_part_bytes(fleet: FleetProfile, layers: Iterable[LayerProfile]) -> float:
    """With the gradient of the shared step."""
    return sum(shared + layer.weight_bytes for layer in layers if (shared := _shared_bytes(fleet, layer)))


def why_not_unsplit(fleet: FleetProfile, client: ClientProfile) -> str | None:
    """Why this client may not train the whole model itself, as the end of a sentence; None if it may."""
    if not (fleet.round and fleet.round.unsplit):
        return "plan.unsplit is not set."
    if client.allowed_cuts is not None:
        return "its cuts are pinned."
    needed_bytes = client_bytes(fleet, (len(fleet.layers), len(fleet.layers)))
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
    return held_bytes + bool(copies) * workers * max(layer.scratch_bytes for layer in fleet.layers)


def scratch_bytes(fleet: FleetProfile) -> float:
    """What is taken off each helper's memory before any copy is counted. That includes a part-2 that all share."""
    return max(layer.scratch_bytes for layer in fleet.layers) + _shared_part_bytes(fleet, fleet.layers[1:-1])


def room_bytes(fleet: FleetProfile, helper: HelperProfile) -> float:
    """What the helper has for its copies of part-2."""
    return helper.memory_bytes * ROUNDING - scratch_bytes(fleet)


class CutTable:
    """Every pair of cuts that the model allows, or only `pinned`, with sums over the parts as arrays in that order."""

    def __init__(self, fleet: FleetProfile, pinned: Cuts | None = None) -> None:
        count, (first, last) = len(fleet.layers), at_each_end(fleet.min_client_layers)
        points = [point for point in range(first, count - last + 1) if fleet.layers[point - 1].can_cut_after]
        self.cuts = [
            (a, b)
            for a in points
            for b in points
            if a < b and pinned in (None, (a, b)) and all((a <= x < b) == (a <= y < b) for x, y in fleet.ties)
        ]
        if not self.cuts:
            raise NoPlanError(f"No plan fits: {_why_not(fleet, pinned)}")
        self.first, self.second = np.array(self.cuts, dtype=np.intp).T
        self._fleet = fleet
        self._legal: dict[str, Ints] = {}
        self._index = {cuts: index for index, cuts in enumerate(self.cuts)}
        memory = [layer.memory_bytes for layer in fleet.layers]
        scratch = np.array([layer.scratch_bytes for layer in fleet.layers], dtype=float)
        largest = np.maximum(
            np.maximum.accumulate(scratch)[self.first - 1], np.maximum.accumulate(scratch[::-1])[::-1][self.second]
        )
        self.client_bytes = self.part1(memory) * (1 + _staleness(fleet)) + self.part3(memory) + largest
        self.helper_bytes = self.part2([layer.memory_bytes - _shared_bytes(fleet, layer) for layer in fleet.layers])

    def part1(self, values: Sequence[float | None]) -> Floats:
        """The sum over part-1 for each pair of cuts; infinite where a value is None. Likewise for the other parts."""
        return _numbers(values).cumsum()[self.first - 1]

    def part2(self, values: Sequence[float | None]) -> Floats:
        # Differences of running sums would turn one missing layer into NaN for all that follow it.
        return np.triu(np.tile(_numbers(values), (len(values), 1))).cumsum(axis=1)[self.first, self.second - 1]

    def part3(self, values: Sequence[float | None]) -> Floats:
        return _numbers(values)[::-1].cumsum()[::-1][self.second]

    def legal(self, client: ClientProfile) -> Ints:
        """The indices of the cuts that this client may take. NoPlanError says why there are none."""
        if client.name not in self._legal:
            self._legal[client.name] = self._find_legal(client)
        return self._legal[client.name]

    def objection(self, client: ClientProfile, cuts: Cuts) -> str | None:
        """Why this client may not take these cuts, as the end of a sentence; None if it may."""
        if cuts not in self._index:
            return _objection(self._fleet, cuts) or "the cuts are pinned elsewhere."
        index = self._index[cuts]
        if index in self.legal(client):
            return None
        if client.allowed_cuts is None and cuts[0] < client.min_first_cut:
            return f"its first cut must be at least {client.min_first_cut}."
        if client.allowed_cuts is not None and cuts not in map(tuple, client.allowed_cuts):
            return f"it is held to other cuts, such as {list(client.allowed_cuts[0])}."
        if self.client_bytes[index] > client.memory_bytes * ROUNDING:
            need, have = format_bytes(int(self.client_bytes[index])), format_bytes(int(client.memory_bytes))
            return f"its own two parts then need {need} of memory, and it has {have}."
        return "it cannot hold, or was not measured on, a layer that it would keep."

    def _find_legal(self, client: ClientProfile) -> Ints:
        allowed = self.first >= client.min_first_cut
        if client.allowed_cuts is not None:
            allowed[:] = False
            allowed[[self._index[a, b] for a, b in client.allowed_cuts if (a, b) in self._index]] = True
        if not allowed.any():
            raise NoPlanError(f"No plan fits: {self._why_none_allowed(client)}")
        ends_ms = sum(
            part(times) for part in (self.part1, self.part3) for times in (client.forward_ms, client.backward_ms)
        )
        measured = allowed & np.isfinite(ends_ms)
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
