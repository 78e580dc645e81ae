"""Lower bounds on a round: one for any plan of the fleet, and one for any order of tasks in a given plan.

They count each client's own chain and the load on helpers and media, but no jitter, queueing or barriers. So they are
loose in lockstep, and looser with pipelining, for which they assume perfect overlap.
"""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np
from msgspec.structs import replace

from splitrt._algorithm.plan import RoundPlan
from splitrt._planning.round.costs import Costs
from splitrt._planning.round.options import OptionTable, list_options
from splitrt._planning.round.uncontended import medium_ms, uncontended
from splitrt._types.profiles import FleetProfile, HelperProfile


def lower_bound_ms(costs: Costs) -> float:
    """A round of length T uses only options that take at most T alone, and no helper or medium is busy for longer.

    So any weighted mean of the helpers' loads is at most T, even if each client takes its lightest such option,
    and so is the load on each channel of a medium. Pruning loses nothing here, since it keeps the whole front of
    time alone against each load.
    Where batches may go in micro-batches, each option is taken at the most overlap that any count could give.
    """
    if costs.round.lossy:
        costs = Costs(_with_free_codecs(costs.fleet), costs.held)
    options = list_options(costs.with_overlap if costs.may_divide else costs)
    bound_ms = max(float(each.uncontended_ms.min()) for each in options.values())
    for medium in costs.fleet.networks:
        on_it = [options[name] for name in medium.clients if name in options]
        for channel in (0, 1) if on_it else ():
            bound_ms = max(bound_ms, _load_bound_ms((each, each.medium_ms[:, channel].sum(axis=0)) for each in on_it))
    used = np.isin(np.arange(len(costs.helpers)), np.concatenate([each.helper for each in options.values()]))
    if not used.any():
        return bound_ms
    times = [np.array([*helper.forward_ms, *helper.backward_ms], dtype=float) for helper in costs.fleet.helpers]
    weights = used / np.array([np.nansum(each) or 1.0 for each in times])
    # The last weight is that of unsplit clients, who load no helper.
    weights = np.append(weights / weights.sum() / [_most_speedup(helper) for helper in costs.fleet.helpers], 0.0)
    return max(bound_ms, _load_bound_ms((each, weights[each.helper] * each.load_ms) for each in options.values()))


def _load_bound_ms(loads: Iterable[tuple[OptionTable, np.ndarray]]) -> float:
    """Given what each client's options load one resource with. That falls as a longer round admits more options."""
    load_ms, steps = 0.0, []
    for each, loads_ms in loads:
        order = np.argsort(each.uncontended_ms)
        least_ms = np.minimum.accumulate(loads_ms[order])
        load_ms += least_ms[0]
        steps.append([each.uncontended_ms[order], np.diff(least_ms, prepend=least_ms[0])])
    lengths_ms, changes_ms = np.concatenate(steps, axis=1)
    order = np.argsort(lengths_ms)
    return float(np.maximum(lengths_ms[order], load_ms + np.cumsum(changes_ms[order])).min())


def _with_free_codecs(fleet: FleetProfile) -> FleetProfile:
    """Options have one codec for all sends. No mixture beats them all if coding takes no time."""
    return replace(
        fleet,
        clients=[replace(client, codecs={}) for client in fleet.clients],
        helpers=[replace(helper, codecs={}) for helper in fleet.helpers],
    )


def _most_speedup(helper: HelperProfile) -> float:
    """How many ms of load it can get through in one ms."""
    return max(1.0, helper.concurrency.speedup) if helper.concurrency else 1.0


def limit_ms(fleet: FleetProfile, plan: RoundPlan) -> float:
    """The longest of the helpers' and media's loads and the clients' uncontended chains, with weight transfer.

    No dispatch rule can finish this plan sooner. Frozen weights count as held.
    """
    everything = range(len(fleet.layers))
    costs = Costs(fleet, {device.name: everything for device in (*fleet.clients, *fleet.helpers)})
    choices = plan.choices
    busy_ms = {}
    channels_ms: dict[str, np.ndarray] = defaultdict(lambda: np.zeros(2))
    for helper in plan.dispatch:
        up, down = costs.coordinator_paths[helper]
        weights_bytes, update_bytes = costs.helper_transfers(helper, choices)
        busy_ms[helper] = down.uncontended_ms(weights_bytes) + up.uncontended_ms(update_bytes)
    for client, choice in choices.items():
        timing = costs.timing(client, choice)
        times = uncontended(costs, client, choice.helper, timing)
        busy_ms[client] = times.client_start_ms + times.batches_ms + timing.finish_ms
        if medium := costs.media.get(client):
            channels_ms[medium.name] += medium_ms(costs, client, timing).sum(axis=0)
        if not choice.is_unsplit:
            has_workers = bool(plan.dispatch[choice.helper].workers)
            busy_ms[choice.helper] += times.helper_busy_ms / (
                _most_speedup(costs.helpers[choice.helper]) if has_workers else 1
            )
    return float(max([*busy_ms.values(), *map(max, channels_ms.values())]))
