"""Formulas for one client's round with nobody else in the way, which the search evaluates for all cuts at once.

Each is a lower bound on the simulation, which plays `_algorithm/operations.py`. Without staleness or micro-batches,
`round_ms` is exact for a client alone, except that it leaves out three waits: for the helper's step, for lockstep's
signals, and for work that only some of the batches hide.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np

from splitrt._algorithm.plan import ClientPlan
from splitrt._planning.round.costs import MB, Costs, collect_ms, install_ms
from splitrt._planning.round.timing import ClientTiming, Value, Workload


class Uncontended(NamedTuple):
    """The stages of one client's round, for one choice or for arrays of cuts."""

    #: From the start of the round until the client has installed its parts, and until the helper has its copy.
    client_start_ms: Value
    helper_start_ms: Value
    #: Loading and training all of the client's batches.
    batches_ms: Value
    #: From the arrival of the client's update to that of the helper's.
    helper_finish_ms: Value
    #: The helper's computing for this client, from install to collect.
    helper_busy_ms: Value
    #: The whole round. Other clients can only make it longer.
    round_ms: Value


def alone(costs: Costs, client: str, choice: ClientPlan) -> Uncontended:
    return uncontended(costs, client, choice.helper, costs.timing(client, choice))


def uncontended(costs: Costs, client_name: str, helper_name: str, timing: ClientTiming) -> Uncontended:
    client, workload = costs.clients[client_name], costs.workloads[client_name]
    runs, batches, shares, _ = workload
    client_bytes, helper_bytes = timing.client_bytes, timing.helper_bytes
    client_start_ms = costs.coordinator_paths[client_name][1].uncontended_ms(client_bytes + timing.client_frozen_bytes)
    client_start_ms = client_start_ms + timing.frozen_decode_ms + install_ms(client, client_bytes)
    end_ms = timing.finish_ms + costs.round.average_ms_per_mb * (client_bytes + helper_bytes) / MB
    if not helper_name:  # It never waits, so nothing hides the loading of its batches.
        steps_ms = batches * workload.steps_per_batch * timing.part3_step_ms
        batches_ms = client.load_ms * shares + timing.tasks[2].total_ms(batches, shares) + steps_ms
        return Uncontended(client_start_ms, 0.0, batches_ms, 0.0, 0.0, client_start_ms + batches_ms + end_ms)

    helper, (helper_up, helper_down) = costs.helpers[helper_name], costs.coordinator_paths[helper_name]
    helper_install_ms, helper_collect_ms = install_ms(helper, helper_bytes), collect_ms(helper, helper_bytes)
    helper_start_ms = helper_down.uncontended_ms(helper_bytes + timing.helper_frozen_bytes) + helper_install_ms
    helper_finish_ms = helper_up.latency_ms + helper_collect_ms + helper_up.uncontended_ms(helper_bytes)
    # A helper collects once for all its clients, so the fixed part of that is no one's load.
    helper_busy_ms = helper_install_ms + timing.helper_ms(batches, shares) + helper_collect_ms - helper.collect_ms

    first = runs[0][1] if runs else 0.0
    cycles_ms = _cycles_ms(costs, timing, workload)
    batches_ms = client.load_ms * first + cycles_ms + _waits_ms(costs, timing, workload, client.load_ms)
    trained_ms = client_start_ms + batches_ms
    if batches:
        before_t2_ms = 0.0 if costs.lockstep else timing.tasks[0].total_ms(1, first) + timing.send_ms(1, 1, first)
        trained_ms = np.maximum(trained_ms, helper_start_ms + cycles_ms - before_t2_ms)
    round_ms = trained_ms + helper_finish_ms + end_ms
    return Uncontended(client_start_ms, helper_start_ms, batches_ms, helper_finish_ms, helper_busy_ms, round_ms)


def medium_ms(costs: Costs, client: str, timing: ClientTiming) -> np.ndarray:
    """The time that it takes of its medium: for its weights, its batches and its update, on each of two channels."""
    (up, down), sent, shares = costs.coordinator_paths[client], timing.send_bytes, costs.workloads[client].shares
    ups = 0.0, shares * (sent[0] + sent[2]), timing.client_bytes
    downs = timing.client_bytes + timing.client_frozen_bytes, shares * (sent[1] + sent[3]), 0.0
    up_ms = np.array(np.broadcast_arrays(*ups)) * up.medium_ms_per_byte
    down_ms = np.array(np.broadcast_arrays(*downs)) * down.medium_ms_per_byte
    return np.stack([up_ms + down_ms, 0 * down_ms] if up.channel == down.channel else [up_ms, down_ms], axis=1)


def crowded_ms(costs: Costs, client: str, choice: ClientPlan) -> float:
    """Its round alone, but with everyone on its medium sending as much, at the same moments. This is no bound."""
    round_ms = float(alone(costs, client, choice).round_ms)
    if neighbours := costs.neighbours.get(client):
        round_ms += neighbours * float(medium_ms(costs, client, costs.timing(client, choice)).sum())
    return round_ms


def _cycles_ms(costs: Costs, timing: ClientTiming, workload: Workload) -> Value:
    """From the start of T1 to the end of the client's steps after T5, summed over its batches."""
    _, batches, shares, _ = workload
    t1, t2, t3, t4, t5 = (task.total_ms(batches, shares) for task in timing.tasks)
    send1, send2, send3, send4 = (timing.send_ms(number, batches, shares) for number in (1, 2, 3, 4))
    own_ms = t1 + t3 + t5 + batches * timing.client_step_ms
    t3_deferred_ms = shares * timing.t3_deferrable_ms
    # T4's gradient leaves before its deferred work. A T4 that must give the norm defers nothing.
    if not (costs.round.clips_norm and workload.steps_per_batch == 1):
        t4 = t4 - shares * timing.t4_deferrable_ms
    if costs.round.stale and timing.overlapped:
        return _longest(own_ms, t2 + t4, send1, send2, send3, send4)
    if costs.round.stale:  # Between two T3s lie both the way out of one batch and the way back of the one before.
        return _longest(own_ms, t1 + send1 + t2 + send2 + t3, t3 - t3_deferred_ms + send3 + t4 + send4 + t5)
    if timing.overlapped:  # Nothing goes backward before the loss, which waits for the last micro-batch.
        return _longest(own_ms, _longest(t1, send1, t2, send2) + _longest(send3, t4, send4, t5))
    # While its gradient is away, part-3 computes what it deferred, and steps.
    steps_ms = 0.0 if costs.round.clips_norm else batches * workload.steps_per_batch * timing.part3_step_ms
    away_ms = send1 + t2 + send2 + _longest(send3 + t4 + send4, t3_deferred_ms + steps_ms)
    return own_ms - t3_deferred_ms + away_ms


def _waits_ms(costs: Costs, timing: ClientTiming, workload: Workload, load_ms: float) -> Value:
    """What the cycles wait for: loading, or the helper's step. One hides the other, so only the longer is certain."""
    runs, batches, shares, _ = workload
    if timing.overlapped or costs.round.stale or not runs:
        return 0.0
    # Each batch but the first is loaded while the one before it waits for T2.
    earlier = batches - 1, shares - runs[-1][1]
    hidden_ms = timing.send_ms(1, *earlier) + timing.tasks[1].total_ms(*earlier) + timing.send_ms(2, *earlier)
    loading_ms = load_ms * (shares - runs[0][1]) - hidden_ms
    if not costs.round.clips_norm or costs.round.shares_part2:
        return _longest(0.0, loading_ms)
    # Part-2 steps only once the norm has come, and the next T2 waits for that.
    steps = max(0.0, batches * workload.steps_per_batch - 1)
    stepping_ms = steps * (timing.up.latency_ms + timing.part2_step_ms - timing.part1_step_ms - timing.part3_step_ms)
    meanwhile_ms = timing.tasks[0].total_ms(steps, shares) + timing.send_ms(1, steps, shares)
    return _longest(0.0, loading_ms, stepping_ms - meanwhile_ms)


def _longest(*times_ms: Value) -> Value:
    return reduce(np.maximum, times_ms)
