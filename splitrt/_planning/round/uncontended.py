"""How long a client's round, and a helper's work for it, take with nobody else in the way."""

from typing import NamedTuple

import numpy as np

from splitrt._algorithm.plan import ClientPlan
from splitrt._planning.round.costs import MB, ClientTiming, Costs, Value, collect_ms, install_ms


class Uncontended(NamedTuple):
    """The stages of one client's round, for one choice or for arrays of cuts. Each is a lower bound on the real one."""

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
    if not helper_name:
        return _unsplit(costs, client_name, timing)
    client, helper = costs.clients[client_name], costs.helpers[helper_name]
    runs, batches, shares, _ = costs.workloads[client_name]
    _, client_down = costs.coordinator_paths[client_name]
    helper_up, helper_down = costs.coordinator_paths[helper_name]
    client_bytes, helper_bytes = timing.client_bytes, timing.helper_bytes
    helper_install_ms, helper_collect_ms = install_ms(helper, helper_bytes), collect_ms(helper, helper_bytes)

    client_start_ms = client_down.uncontended_ms(client_bytes + timing.client_frozen_bytes)
    client_start_ms = client_start_ms + timing.frozen_decode_ms + install_ms(client, client_bytes)
    helper_start_ms = helper_down.uncontended_ms(helper_bytes + timing.helper_frozen_bytes) + helper_install_ms
    helper_finish_ms = helper_up.latency_ms + helper_collect_ms + helper_up.uncontended_ms(helper_bytes)

    first, last = (runs[0][1], runs[-1][1]) if runs else (0.0, 0.0)
    cycles_ms = timing.cycle_ms(batches, shares)
    # Each batch but the first is loaded while the one before it waits for T2.
    hidden_ms = timing.away_ms(2, max(batches - 1, 0), shares - last)
    unhidden_ms = client.load_ms * (shares - first) - hidden_ms
    # A wait for the helper's late step hides loading too, so only the longer of the two is certain.
    waits_ms = (
        0.0 if timing.overlapped or costs.round.stale else np.maximum(timing.late_step_ms(batches, shares), unhidden_ms)
    )
    batches_ms = client.load_ms * first + cycles_ms + waits_ms
    trained_ms = client_start_ms + batches_ms
    if batches:
        before_t2_ms = timing.tasks[0].total_ms(1, first) + timing.send_ms(1, 1, first)
        from_t2_ms = cycles_ms - (0.0 if costs.lockstep else before_t2_ms)
        trained_ms = np.maximum(trained_ms, helper_start_ms + from_t2_ms)
    average_ms = costs.round.average_ms_per_mb * (client_bytes + helper_bytes) / MB
    return Uncontended(
        client_start_ms,
        helper_start_ms,
        batches_ms,
        helper_finish_ms,
        # A helper collects once for all its clients, so the fixed part of that is no one's load.
        helper_busy_ms=helper_install_ms + timing.helper_ms(batches, shares) + helper_collect_ms - helper.collect_ms,
        round_ms=trained_ms + timing.finish_ms + helper_finish_ms + average_ms,
    )


def _unsplit(costs: Costs, client_name: str, timing: ClientTiming) -> Uncontended:
    """The client never waits for a helper, so nothing hides the loading of its batches."""
    client = costs.clients[client_name]
    _, batches, shares, _ = costs.workloads[client_name]
    _, down = costs.coordinator_paths[client_name]
    start_ms = down.uncontended_ms(timing.client_bytes + timing.client_frozen_bytes)
    start_ms += timing.frozen_decode_ms + install_ms(client, timing.client_bytes)
    batches_ms = client.load_ms * shares + timing.cycle_ms(batches, shares)
    average_ms = costs.round.average_ms_per_mb * timing.client_bytes / MB
    round_ms = start_ms + batches_ms + timing.finish_ms + average_ms
    return Uncontended(start_ms, 0.0, batches_ms, 0.0, helper_busy_ms=0.0, round_ms=round_ms)
