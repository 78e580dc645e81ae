"""Each client's options (cuts, codec and helper) as arrays, without those that others dominate."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from splitrt._errors import NoPlanError
from splitrt._scheduling.cuts import ROUNDING, scratch_bytes
from splitrt._scheduling.round.alone import alone
from splitrt._scheduling.round.costs import MB, Costs, collect_ms, install_ms
from splitrt._scheduling.round.network import helper_link
from splitrt._types.profiles import ClientProfile, FleetProfile, HelperProfile
from splitrt._types.round_plan import Choice

_MOST_PHASES = 3


@dataclass
class Options:
    """One client's options. The last axis of every array runs over them.

    A round is a few stages that follow each other: one at free pace; in lockstep, the start, phases of batches
    with fewer and fewer clients, and the finish. A stage lasts about as long as its busiest resource.
    """

    choices: list[Choice]
    helper: np.ndarray
    memory_bytes: np.ndarray
    alone_ms: np.ndarray
    load_ms: np.ndarray
    #: By stage: the client's own chain.
    chain_ms: np.ndarray
    #: By stage: its use of the helper's processor, incoming link and outgoing link.
    shared_ms: np.ndarray
    #: Its use of the coordinator, which adds to the round.
    serial_ms: np.ndarray


def room_bytes(fleet: FleetProfile, helper: HelperProfile) -> float:
    return helper.memory_bytes * ROUNDING - scratch_bytes(fleet)


def list_options(costs: Costs) -> dict[str, Options]:
    fleet = costs.fleet
    table = costs.cut_table
    crowded = len(fleet.clients) * table.helper_bytes.max() > min(room_bytes(fleet, helper) for helper in fleet.helpers)
    phases = _phases(costs)
    options = {}
    for client in fleet.clients:
        groups = list(_groups(costs, client, phases, crowded))
        if not groups:
            raise NoPlanError(
                f"No plan fits: no helper that {client.name} reaches can hold the middle part of any of its cuts. "
                "Give it a link to a helper with more memory, or lower the batch size."
            )
        arrays = {name: [vars(group)[name] for group in groups] for name in vars(groups[0]) if name != "choices"}
        choices = [choice for group in groups for choice in group.choices]
        options[client.name] = Options(choices, **{k: np.concatenate(v, axis=-1) for k, v in arrays.items()})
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


def _groups(costs: Costs, client: ClientProfile, phases: list[tuple[int, int]], crowded: bool) -> Iterator[Options]:
    """The options with one helper and one codec at a time."""
    fleet = costs.fleet
    _, batches, shares, _ = costs.workloads[client.name]
    to_coordinator, from_coordinator = costs.coordinator_paths[client.name]
    for index, helper, (a, b), memory_bytes in usable_cuts(costs, client):
        for codec in costs.codecs:
            route = costs.routes(client.name, helper.name, codec, a, b)
            times = alone(costs, client.name, helper.name, route)
            sent = route.send_bytes
            in_ms = shares * (sent[0] + sent[2]) * route.up.receiver_ms_per_byte
            out_ms = shares * (sent[1] + sent[3]) * route.down.sender_ms_per_byte
            rivals = [times.load_ms, *([in_ms + out_ms] if in_ms.any() or out_ms.any() else [])]
            rivals += [memory_bytes] if crowded else []
            fronts = [_front(times.round_ms, rival) for rival in rivals]
            if costs.lockstep:
                fronts.append(_front(times.batches_ms, times.load_ms))
            keep = np.unique(np.concatenate(fronts))

            zero = np.zeros(len(a))
            helper_up, helper_down = costs.coordinator_paths[helper.name]
            # Unless the helper averages them, every copy's weights go back by themselves.
            own_copy_bytes = zero if costs.round.pre_average else route.helper_bytes
            own_copy_ms = own_copy_bytes * helper_up.ms_per_byte
            if costs.lockstep:
                chain = [np.maximum(times.client_start_ms, times.helper_start_ms)]
                chain.append(route.finish_ms + times.helper_finish_ms)
                shared = [[install_ms(helper, route.helper_bytes), zero, zero]]
                shared.append([collect_ms(helper, route.helper_bytes) + own_copy_ms, zero, zero])
                for start, end in phases:
                    part = max(0, min(end, batches) - start) / max(batches, 1)
                    chain.append(part * times.batches_ms)
                    shared.append([part * route.helper_ms(batches, shares), part * in_ms, part * out_ms])
            else:
                # A helper's clients share one transfer of its weights.
                ms_per_byte = costs.round.pre_average * helper_up.ms_per_byte + helper_down.ms_per_byte
                weights_ms = route.helper_bytes * ms_per_byte * min(1, len(fleet.helpers) / len(fleet.clients))
                chain, shared = [times.round_ms], [[times.load_ms + weights_ms + own_copy_ms, in_ms, out_ms]]
            serial_ms_per_byte = from_coordinator.sender_ms_per_byte + to_coordinator.receiver_ms_per_byte
            serial_ms = route.client_bytes * (serial_ms_per_byte / 2 + costs.round.average_ms_per_mb / MB)
            serial_ms = serial_ms + own_copy_bytes * costs.round.average_ms_per_mb / MB
            arrays = (zero.astype(int) + index, memory_bytes, times.round_ms, times.load_ms, chain, shared, serial_ms)
            yield Options(
                [Choice(pair, codec, helper.name) for pair in zip(a[keep].tolist(), b[keep].tolist(), strict=True)],
                *(np.asarray(array)[..., keep] for array in arrays),
            )


def _front(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The indices of the points that no other beats in both coordinates."""
    # Most points lose to one good all-rounder, and need not be sorted.
    pivot = np.argmin(x * y)
    rest = np.flatnonzero((x <= x[pivot]) | (y <= y[pivot]))
    order = rest[np.lexsort((y[rest], x[rest]))]
    least = np.minimum.accumulate(y[order])
    return order[np.concatenate(([True], least[1:] < least[:-1]))]


def lower_bound_ms(costs: Costs, options: dict[str, Options]) -> float:
    """A round of length T uses only options that take at most T alone, and no helper works for more than T.

    So any weighted mean of the helpers' loads is at most T, even if each client takes its lightest such option.
    Pruning loses nothing here, since it keeps the whole front of time alone against load.
    """
    bound_ms = max(float(each.alone_ms.min()) for each in options.values())
    used = np.isin(np.arange(len(costs.helpers)), np.concatenate([each.helper for each in options.values()]))
    times = [np.array([*helper.forward_ms, *helper.backward_ms], dtype=float) for helper in costs.fleet.helpers]
    weights = used / np.array([np.nansum(each) or 1.0 for each in times])
    weights /= weights.sum()

    # Lower the mean load step by step, as a longer round admits more options.
    load_ms, steps = 0.0, []
    for each in options.values():
        order = np.argsort(each.alone_ms)
        least_ms = np.minimum.accumulate((weights[each.helper] * each.load_ms)[order])
        load_ms += least_ms[0]
        steps.append([each.alone_ms[order], np.diff(least_ms, prepend=least_ms[0])])
    lengths_ms, changes_ms = np.concatenate(steps, axis=1)
    order = np.argsort(lengths_ms)
    return max(bound_ms, float(np.maximum(lengths_ms[order], load_ms + np.cumsum(changes_ms[order])).min()))
