"""Each client's options (cuts, codec and helper) as arrays, without those that others dominate."""

import math
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np

from splitrt._algorithm.codec_choice import CodecChoice
from splitrt._algorithm.plan import ClientPlan
from splitrt._errors import NoPlanError
from splitrt._planning.cuts import frozen_bytes, room_bytes
from splitrt._planning.round.costs import MB, Costs, collect_ms, install_ms
from splitrt._planning.round.feasibility import searched_codecs, unsplit_choice, usable_cuts, why_no_helper
from splitrt._planning.round.layer_sums import LayerSums
from splitrt._planning.round.uncontended import Uncontended, medium_ms, uncontended

_MOST_PHASES = 3


@dataclass
class OptionTable:
    """One client's options. The last axis of every array runs over them.

    A round is a few stages that follow each other: one at free pace; in lockstep, the start, phases of batches
    with fewer and fewer clients, and the finish. A stage lasts about as long as its busiest resource.
    """

    choices: list[ClientPlan]
    #: The helper's place in the fleet. The place after the last helper stands for none: the client is unsplit.
    helper: np.ndarray
    #: In two rows.
    cuts: np.ndarray
    #: What it takes of an empty helper.
    memory_bytes: np.ndarray
    uncontended_ms: np.ndarray
    load_ms: np.ndarray
    #: By stage: the client's own chain.
    chain_ms: np.ndarray
    #: By stage: its use of the helper's processor, incoming link and outgoing link.
    shared_ms: np.ndarray
    #: By stage: its use of its medium's two channels.
    medium_ms: np.ndarray
    #: Its use of the coordinator, which adds to the round.
    serial_ms: np.ndarray


_listed: WeakKeyDictionary[Costs, dict[str, OptionTable]] = WeakKeyDictionary()


def list_options(costs: Costs) -> dict[str, OptionTable]:
    """By client. They are worked out once for each `Costs`. NoPlanError says why a client has none."""
    if costs in _listed:
        return _listed[costs]
    fleet = costs.fleet
    least_room_bytes = min((room_bytes(fleet, helper) for helper in fleet.helpers), default=0.0)
    is_crowded = sum(costs.cut_table.of(each).helper_bytes.max() for each in fleet.clients) > least_room_bytes
    phases, options = _phases(costs), {}
    for client in fleet.clients:
        groups = [
            _group(costs, client.name, helper.name, codec, cuts, memory_bytes, phases, is_crowded)
            for helper, cuts, memory_bytes in usable_cuts(costs, client)
            for codec in searched_codecs(costs, client.name)
        ]
        if unsplit := unsplit_choice(costs, client.name):
            cuts = np.array([unsplit.cuts]).T
            groups.append(_group(costs, client.name, "", unsplit.codec, cuts, np.zeros(1), phases, is_crowded))
        if not groups:
            raise NoPlanError(f"No plan fits: {why_no_helper(costs, client)}")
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


def _group(
    costs: Costs,
    client: str,
    helper: str,
    codec: CodecChoice,
    cuts: np.ndarray,
    memory_bytes: np.ndarray,
    phases: list[tuple[int, int]],
    is_crowded: bool,
) -> OptionTable:
    """A client's options with one helper, or none, and one codec."""
    _, batches, shares, _ = costs.workloads[client]
    timing, zero = costs.timings(client, helper, codec, *cuts), np.zeros(len(memory_bytes))
    times = Uncontended(*(zero + each for each in uncontended(costs, client, helper, timing)))
    sent = timing.send_bytes
    in_ms = zero + shares * (sent[0] + sent[2]) * timing.up.receiver_ms_per_byte
    out_ms = zero + shares * (sent[1] + sent[3]) * timing.down.sender_ms_per_byte
    rivals = [times.helper_busy_ms, *([in_ms + out_ms] if in_ms.any() or out_ms.any() else [])]
    if is_crowded:
        rivals.append(memory_bytes)
        if any(frozen := frozen_bytes(costs.fleet)):  # A copy takes less beside others with the same frozen weights.
            rivals.append(memory_bytes - LayerSums(frozen).middle(*cuts))
    fronts = [_front(times.round_ms, rival) for rival in rivals]
    if costs.lockstep:
        fronts.append(_front(times.batches_ms, times.helper_busy_ms))
    # On the medium: the weights, the batches and the update.
    air_ms = medium_ms(costs, client, timing) if client in costs.media else np.zeros((3, 2, len(zero)))
    if air_ms.any():
        channels_ms, all_ms = air_ms.sum(axis=0), air_ms.sum(axis=(0, 1))
        fronts += [_front(times.round_ms, each) for each in (all_ms, *channels_ms)]
        fronts += [_front(times.round_ms + costs.neighbours[client] * all_ms, rival) for rival in rivals]
    keep = np.unique(np.concatenate(fronts))

    # Unless the helper averages them, every copy's weights go back by themselves.
    own_copy_bytes = zero + timing.helper_own_bytes if costs.round.pre_average else timing.helper_bytes
    start_ms = finish_ms = weights_ms = zero
    if helper:
        profile, (up, down) = costs.helpers[helper], costs.coordinator_paths[helper]
        start_ms = install_ms(profile, timing.helper_bytes)
        finish_ms = collect_ms(profile, timing.helper_bytes) + own_copy_bytes * up.ms_per_byte
        # A helper's clients share one transfer of its weights.
        share = min(1, len(costs.helpers) / len(costs.clients))
        shared_bytes = timing.helper_bytes - timing.helper_own_bytes
        weights_ms = shared_bytes * (costs.round.pre_average * up.ms_per_byte + down.ms_per_byte) * share
        weights_ms = weights_ms + own_copy_bytes * up.ms_per_byte + timing.helper_own_bytes * down.ms_per_byte
    if costs.lockstep:
        chain = [np.maximum(times.client_start_ms, times.helper_start_ms), timing.finish_ms + times.helper_finish_ms]
        shared = [[start_ms, zero, zero], [finish_ms, zero, zero]]
        on_medium = [air_ms[0], air_ms[2]]
        for start, end in phases:
            part = max(0, min(end, batches) - start) / max(batches, 1)
            chain.append(part * times.batches_ms)
            shared.append([zero + part * timing.helper_ms(batches, shares), part * in_ms, part * out_ms])
            on_medium.append(part * air_ms[1])
    else:
        chain, shared = [times.round_ms], [[times.helper_busy_ms + weights_ms, in_ms, out_ms]]
        on_medium = [air_ms.sum(axis=0)]
    up, down = costs.coordinator_paths[client]
    serial_ms = timing.client_bytes * (down.sender_ms_per_byte + up.receiver_ms_per_byte) / 2
    serial_ms = serial_ms + (timing.client_bytes + own_copy_bytes) * costs.round.average_ms_per_mb / MB
    place = np.full(len(zero), [*costs.helpers, ""].index(helper))
    arrays = place, cuts, memory_bytes, times.round_ms, times.helper_busy_ms, chain, shared, on_medium, serial_ms
    choices = [ClientPlan((a, b), helper, codec) for a, b in cuts.T[keep].tolist()]
    return OptionTable(choices, *(np.asarray(array)[..., keep] for array in arrays))


def _front(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The indices of the points that no other beats in both coordinates."""
    # Most points lose to one good all-rounder, and need not be sorted.
    pivot = np.argmin(x * y)
    rest = np.flatnonzero((x <= x[pivot]) | (y <= y[pivot]))
    order = rest[np.lexsort((y[rest], x[rest]))]
    least = np.minimum.accumulate(y[order])
    return order[np.concatenate(([True], least[1:] < least[:-1]))]
