"""How long a client's round, and a helper's work for it, take with nobody else in the way."""

from typing import NamedTuple

import numpy as np

from splitrt._scheduling.round.costs import MB, Costs, Route, Value, collect_ms, install_ms
from splitrt._types.profiles import FleetProfile
from splitrt._types.round_plan import RoundPlan


class Alone(NamedTuple):
    #: From the start of the round until the client has installed its parts, and until the helper has its copy.
    client_start_ms: Value
    helper_start_ms: Value
    #: Loading and training all of the client's batches.
    batches_ms: Value
    #: From the arrival of the client's update to that of the helper's.
    helper_finish_ms: Value
    #: The helper's computing for this client, from install to collect.
    load_ms: Value
    #: The whole round. Other clients can only make it longer.
    round_ms: Value


def alone(costs: Costs, client_name: str, helper_name: str, route: Route) -> Alone:
    client, helper = costs.clients[client_name], costs.helpers[helper_name]
    runs, batches, shares, _ = costs.workloads[client_name]
    _, client_down = costs.coordinator_paths[client_name]
    helper_up, helper_down = costs.coordinator_paths[helper_name]
    client_bytes, helper_bytes = route.client_bytes, route.helper_bytes
    helper_install_ms, helper_collect_ms = install_ms(helper, helper_bytes), collect_ms(helper, helper_bytes)

    client_start_ms = client_down.alone_ms(client_bytes + route.client_frozen_bytes) + install_ms(client, client_bytes)
    helper_start_ms = helper_down.alone_ms(helper_bytes + route.helper_frozen_bytes) + helper_install_ms
    helper_finish_ms = helper_up.latency_ms + helper_collect_ms + helper_up.alone_ms(helper_bytes)

    first, last = (runs[0][1], runs[-1][1]) if runs else (0.0, 0.0)
    cycles_ms = route.cycle_ms(batches, shares)
    # Each batch but the first is loaded while the one before it waits for T2.
    hidden_ms = route.away_ms(2, max(batches - 1, 0), shares - last)
    unhidden_ms = client.load_ms * (shares - first) - hidden_ms
    # A wait for the helper's late step hides loading too, so only the longer of the two is certain.
    batches_ms = client.load_ms * first + cycles_ms + np.maximum(route.late_step_ms(batches, shares), unhidden_ms)
    trained_ms = client_start_ms + batches_ms
    if batches:
        before_t2_ms = route.tasks[0].total_ms(1, first) + route.send_ms(1, 1, first)
        from_t2_ms = cycles_ms - (0.0 if costs.lockstep else before_t2_ms)
        trained_ms = np.maximum(trained_ms, helper_start_ms + from_t2_ms)
    average_ms = costs.round.average_ms_per_mb * (client_bytes + helper_bytes) / MB
    return Alone(
        client_start_ms,
        helper_start_ms,
        batches_ms,
        helper_finish_ms,
        # A helper collects once for all its clients, so the fixed part of that is no one's load.
        load_ms=helper_install_ms + route.helper_ms(batches, shares) + helper_collect_ms - helper.collect_ms,
        round_ms=trained_ms + route.finish_ms + helper_finish_ms + average_ms,
    )


def limit_ms(fleet: FleetProfile, plan: RoundPlan) -> float:
    """The larger of the busiest helper's load and the slowest client's uncontended chain, with weight transfer.

    No dispatch rule can finish this plan sooner. Frozen weights count as held.
    """
    everything = range(len(fleet.layers))
    costs = Costs(fleet, {device.name: everything for device in (*fleet.clients, *fleet.helpers)})
    choices = plan.choices
    busy_ms = {}
    for helper in plan.dispatch:
        up, down = costs.coordinator_paths[helper]
        weights_bytes, update_bytes = costs.helper_transfers(helper, choices)
        busy_ms[helper] = down.alone_ms(weights_bytes) + up.alone_ms(update_bytes)
    for client, choice in choices.items():
        route = costs.route(client, choice)
        times = alone(costs, client, choice.helper, route)
        busy_ms[client] = times.client_start_ms + times.batches_ms + route.finish_ms
        busy_ms[choice.helper] += times.load_ms
    return float(max(busy_ms.values()))
