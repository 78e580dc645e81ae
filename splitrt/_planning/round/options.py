"""Each client's options (cuts, codec and helper) as arrays, without those that others dominate."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from splitrt._algorithm.plan import ClientPlan
from splitrt._errors import NoPlanError
from splitrt._planning.cuts import ROUNDING, scratch_bytes
from splitrt._planning.round.costs import MB, Costs, Value, collect_ms, install_ms
from splitrt._planning.round.network import helper_link
from splitrt._planning.round.uncontended import uncontended
from splitrt._types.profiles import ClientProfile, FleetProfile, HelperProfile

_MOST_PHASES = 3
#: A helper's processor, its incoming link and its outgoing link.
_SHARED_RESOURCES = 3


@dataclass
class OptionTable:
    """One client's options. The last axis of every array runs over them.

    A round is a few stages that follow each other: one at free pace; in lockstep, the start, phases of batches
    with fewer and fewer clients, and the finish. A stage lasts about as long as its busiest resource.
    """

    choices: list[ClientPlan]
    #: The helper's place in the fleet. The place after the last helper stands for none: the client is unsplit.
    helper: np.ndarray
    memory_bytes: np.ndarray
    uncontended_ms: np.ndarray
    load_ms: np.ndarray
    #: By stage: the client's own chain.
    chain_ms: np.ndarray
    #: By stage: its use of the helper's processor, incoming link and outgoing link.
    shared_ms: np.ndarray
    #: Its use of the coordinator, which adds to the round.
    serial_ms: np.ndarray


def room_bytes(fleet: FleetProfile, helper: HelperProfile) -> float:
    return helper.memory_bytes * ROUNDING - scratch_bytes(fleet)


_listed: WeakKeyDictionary[Costs, dict[str, OptionTable]] = WeakKeyDictionary()


def list_options(costs: Costs) -> dict[str, OptionTable]:
    """By client. They are worked out once for each `Costs`. NoPlanError says why a client has none."""
    if costs in _listed:
        return _listed[costs]
    fleet = costs.fleet
    table = costs.cut_table
    least_room_bytes = min((room_bytes(fleet, helper) for helper in fleet.helpers), default=0.0)
    crowded = len(fleet.clients) * table.helper_bytes.max() > least_room_bytes
    phases = _phases(costs)
    options = {}
    for client in fleet.clients:
        groups = list(_groups(costs, client, phases, crowded))
        if client.name in costs.unsplit_choices:
            groups.append(_unsplit_option(costs, client.name, phases))
        if not groups:
            raise NoPlanError(
                f"No plan fits: no helper that {client.name} reaches can hold the middle part of any of its cuts. "
                "Give it a link to a helper with more memory, or lower the batch size."
            )
        arrays = {name: [vars(group)[name] for group in groups] for name in vars(groups[0]) if name != "choices"}
        choices = [choice for group in groups for choice in group.choices]
        options[client.name] = OptionTable(choices, **{k: np.concatenate(v, axis=-1) for k, v in arrays.items()})
    _listed[costs] = options
    return options


def _phases(costs: Costs) -> list[tuple[int, int]]:
    """Ranges of batch numbers, each ending where some client runs out."""
    ends = sorted({workload.batches for workload in costs.workloads.values()})
    ends = sorted({ends[math.ceil(len(ends) * (k + 1) / _MOST_PHASES) - 1] for k in range(_MOST_PHASES)})
    return list(zip([0, *ends], ends, strict=False))


def usable_cuts(costs: Costs, client: ClientProfile) -> Iterator[tuple[int, HelperProfile, np.ndarray, np.ndarray]]:
    """Each helper that could serve the client: its index, its profile, the cuts in two rows, and a copy's memory."""
    table = costs.cut_table
    legal = table.legal(client)
    cuts, demands_bytes = np.stack([table.first[legal], table.second[legal]]), table.helper_bytes[legal]
    for index, helper in enumerate(costs.fleet.helpers):
        usable = costs.can_serve(helper.name, *cuts) & (demands_bytes <= room_bytes(costs.fleet, helper))
        if helper_link(client, helper.name) is not None and helper.max_clients != 0 and usable.any():
            yield index, helper, cuts[:, usable], demands_bytes[usable]


def _groups(costs: Costs, client: ClientProfile, phases: list[tuple[int, int]], crowded: bool) -> Iterator[OptionTable]:
    """The options with one helper and one codec at a time."""
    fleet = costs.fleet
    _, batches, shares, _ = costs.workloads[client.name]
    for index, helper, (a, b), memory_bytes in usable_cuts(costs, client):
        for codec in costs.searched_codecs(client.name):
            timing = costs.timings(client.name, helper.name, codec, a, b)
            times = uncontended(costs, client.name, helper.name, timing)
            sent = timing.send_bytes
            in_ms = shares * (sent[0] + sent[2]) * timing.up.receiver_ms_per_byte
            out_ms = shares * (sent[1] + sent[3]) * timing.down.sender_ms_per_byte
            rivals = [times.helper_busy_ms, *([in_ms + out_ms] if in_ms.any() or out_ms.any() else [])]
            rivals += [memory_bytes] if crowded else []
            fronts = [_front(times.round_ms, rival) for rival in rivals]
            if costs.lockstep:
                fronts.append(_front(times.batches_ms, times.helper_busy_ms))
            keep = np.unique(np.concatenate(fronts))

            zero = np.zeros(len(a))
            helper_up, helper_down = costs.coordinator_paths[helper.name]
            # Unless the helper averages them, every copy's weights go back by themselves.
            own_copy_bytes = zero if costs.round.pre_average else timing.helper_bytes
            own_copy_ms = own_copy_bytes * helper_up.ms_per_byte
            if costs.lockstep:
                chain = [np.maximum(times.client_start_ms, times.helper_start_ms)]
                chain.append(timing.finish_ms + times.helper_finish_ms)
                shared = [[install_ms(helper, timing.helper_bytes), zero, zero]]
                shared.append([collect_ms(helper, timing.helper_bytes) + own_copy_ms, zero, zero])
                for part in _shares_by_phase(phases, batches):
                    chain.append(part * times.batches_ms)
                    shared.append([part * timing.helper_ms(batches, shares), part * in_ms, part * out_ms])
            else:
                # A helper's clients share one transfer of its weights.
                ms_per_byte = costs.round.pre_average * helper_up.ms_per_byte + helper_down.ms_per_byte
                weights_ms = timing.helper_bytes * ms_per_byte * min(1, len(fleet.helpers) / len(fleet.clients))
                chain, shared = [times.round_ms], [[times.helper_busy_ms + weights_ms + own_copy_ms, in_ms, out_ms]]
            serial_ms = _serial_ms(costs, client.name, timing.client_bytes)
            serial_ms = serial_ms + own_copy_bytes * costs.round.average_ms_per_mb / MB
            arrays = (
                zero.astype(int) + index,
                memory_bytes,
                times.round_ms,
                times.helper_busy_ms,
                chain,
                shared,
                serial_ms,
            )
            yield OptionTable(
                [ClientPlan(pair, helper.name, codec) for pair in zip(a[keep].tolist(), b[keep].tolist(), strict=True)],
                *(np.asarray(array)[..., keep] for array in arrays),
            )


def _unsplit_option(costs: Costs, client: str, phases: list[tuple[int, int]]) -> OptionTable:
    choice = costs.unsplit_choices[client]
    timing = costs.timing(client, choice)
    times = uncontended(costs, client, choice.helper, timing)
    chain_ms = [times.round_ms]
    if costs.lockstep:
        parts = _shares_by_phase(phases, costs.workloads[client].batches)
        chain_ms = [times.client_start_ms, timing.finish_ms, *(part * times.batches_ms for part in parts)]
    return OptionTable(
        [choice],
        helper=np.array([len(costs.helpers)]),
        memory_bytes=np.zeros(1),
        uncontended_ms=np.array([times.round_ms]),
        load_ms=np.zeros(1),
        chain_ms=np.array(chain_ms)[:, None],
        shared_ms=np.zeros((len(chain_ms), _SHARED_RESOURCES, 1)),
        serial_ms=np.array([_serial_ms(costs, client, timing.client_bytes)]),
    )


def _shares_by_phase(phases: list[tuple[int, int]], batches: int) -> list[float]:
    """The share of a client's batches that falls into each phase."""
    return [max(0, min(end, batches) - start) / max(batches, 1) for start, end in phases]


def _serial_ms(costs: Costs, client: str, weight_bytes: Value) -> Value:
    """What a client's weights take of the coordinator's link and of its averaging."""
    up, down = costs.coordinator_paths[client]
    link_ms_per_byte = down.sender_ms_per_byte + up.receiver_ms_per_byte
    return weight_bytes * (link_ms_per_byte / 2 + costs.round.average_ms_per_mb / MB)


def _front(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The indices of the points that no other beats in both coordinates."""
    # Most points lose to one good all-rounder, and need not be sorted.
    pivot = np.argmin(x * y)
    rest = np.flatnonzero((x <= x[pivot]) | (y <= y[pivot]))
    order = rest[np.lexsort((y[rest], x[rest]))]
    least = np.minimum.accumulate(y[order])
    return order[np.concatenate(([True], least[1:] < least[:-1]))]
