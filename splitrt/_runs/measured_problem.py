"""`problem.json`: the paper's five times as a round measured them, without the waits that its own order caused."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from statistics import fmean
from typing import Any

import msgspec

from splitrt._algorithm.codec_choice import CodecChoice
from splitrt._algorithm.plan import ClientPlan
from splitrt._planning.cuts import copies_bytes, helper_bytes, room_bytes
from splitrt._planning.paper.problem import Problem, ProblemClient, ProblemHelper
from splitrt._planning.round.costs import Costs
from splitrt._planning.round.network import helper_link
from splitrt._runs.records import Round, RoundRecord
from splitrt._runs.tasks import TaskName, TaskTimes, tasks_of
from splitrt._types.profiles import FleetProfile

#: By task, the time that it takes in one batch.
_Means = dict[str, float]
#: A client's T2, and its T4 with all else that keeps the helper from its next task.
_HelperTimes = tuple[float, float]


def measured_problem(record: RoundRecord, fleet: FleetProfile) -> dict[str, Any] | None:
    """As JSON data. None if no client of this fleet had one of its helpers in that round."""
    finished, costs = record.summary, Costs(fleet, {})
    choices = {name: choice for name in costs.clients if (choice := _choice(finished, name, costs))}
    means = _means(record, costs, choices)
    choices = {name: choice for name, choice in choices.items() if name in means}
    if not choices:
        return None
    # A helper holds frozen weights once for all its clients, so they come off its memory and not out of each demand.
    copies = [choice.cuts for choice in choices.values()]
    demands = {cuts: copies_bytes(fleet, [cuts, cuts]) - copies_bytes(fleet, [cuts]) for cuts in set(copies)}
    shared_bytes = copies_bytes(fleet, copies) - sum(map(demands.__getitem__, copies))
    clients = []
    for name, choice in choices.items():
        own = means[name]
        t1, t3 = own["t1"] + own["send1"], own["send2"] + own["t3"] + own["send3"]
        t5 = own["send4"] + own["t5"] + costs.round.clips_norm * own["client_step"]
        saved_bytes = helper_bytes(fleet, choice.cuts) - helper_bytes(costs.fleet_for(name), choice.cuts)
        demand = round(demands[choice.cuts] - saved_bytes)
        clients.append(ProblemClient(name, round(t1, 3), round(t3, 3), round(t5, 3), demand))
    helpers = []
    for helper, times in zip(fleet.helpers, _helper_times(record, costs, choices, means), strict=True):
        t2, t4 = ([pair and round(pair[task], 3) for pair in times] for task in range(2))
        memory = max(0, math.floor(room_bytes(fleet, helper) - shared_bytes))
        helpers.append(ProblemHelper(helper.name, memory, t2, t4, helper.max_clients))
    cuts = {name: pair for name, pair in finished.cuts.items() if name in choices or pair is None}
    return msgspec.to_builtins(Problem(clients, helpers, cuts=cuts)) | {
        "measured": {
            "round": finished.round,
            "assignment": {name: choice.helper for name, choice in choices.items()},
            "batch_ms": finished.batch_measured_ms,
            "emulated": fleet.emulated,
            "overloaded": finished.overloaded,
        },
    }


def _choice(finished: Round, client: str, costs: Costs) -> ClientPlan | None:
    """From the summary and not from the plan, which a fault may have changed."""
    cuts, helper = finished.cuts.get(client), finished.assignment.get(client)
    if not (cuts and helper and helper in costs.helpers and helper_link(costs.clients[client], helper)):
        return None
    codec = CodecChoice.from_name(finished.codecs[client])
    return ClientPlan(cuts, helper, codec, finished.micro_batches.get(client, 1))


def _means(record: RoundRecord, costs: Costs, choices: Mapping[str, ClientPlan]) -> dict[str, _Means]:
    """By client, over the full batches of its last attempt."""
    tasks = tasks_of(record.spans)
    contended = set(_contended(tasks, costs.fleet))
    attempts = {name.client: name.attempt for name in tasks if name.task == "t1"}
    fresh = {(name.client, name.batch) for name in tasks if name.task == "t1"}
    short = {client: _short_batches(costs.workloads[client].each()) for client in choices}
    lengths: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    for name, times in tasks.items():
        client, length_ms = name.client, times.busy_ms
        is_full = (client, name.batch) in fresh and name.batch not in short.get(client, ())
        if client in choices and name.attempt == attempts.get(client) and is_full:
            if name in contended:
                timing = costs.timing(client, choices[client])
                path = timing.up if name.sender == client else timing.down
                length_ms = min(length_ms, path.uncontended_ms(times.size_bytes))
            lengths[client]["client_step" if name[:2] == ("step", client) else name.task].append(length_ms)
    means: dict[str, _Means] = {}
    for client, own in lengths.items():
        if batches := len(own.get("t2", ())):
            means[client] = defaultdict(float, {task: fmean(each) for task, each in own.items()})
            for task in ("t4_deferred", "step", "client_step"):  # Not every batch has these.
                means[client][task] = sum(own[task]) / batches
    return means


def _short_batches(shares: list[float]) -> set[int]:
    full = max(shares, default=1.0)
    return {batch for batch, share in enumerate(shares) if share < full}


def _contended(tasks: Mapping[TaskName, TaskTimes], fleet: FleetProfile) -> Iterator[TaskName]:
    """The transfers that met another at their sender, at their receiver or on a shared medium."""
    media = {client: medium.name for medium in fleet.networks for client in medium.clients}
    ending_last: dict[tuple[str, str], TaskName] = {}
    for name, times in tasks.items():
        if name.sender:
            places = [("from", name.sender), ("to", name.device)]
            places += [("on", media[end]) for end in (name.sender, name.device) if end in media]
            for place in places:
                other = ending_last.get(place)
                if other and tasks[other].end_ms > times.start_ms:
                    yield from (name, other)
                if not other or times.end_ms > tasks[other].end_ms:
                    ending_last[place] = name


def _helper_times(
    record: RoundRecord, costs: Costs, choices: Mapping[str, ClientPlan], means: Mapping[str, _Means]
) -> Iterator[list[_HelperTimes | None]]:
    """For each helper, by client.

    A client was measured only on its own helper. On another it gets that one's profile at its cuts, scaled by what
    that helper's own clients took against their profiles, if it had any.
    """
    profiles: dict[tuple[ClientPlan, float], _HelperTimes] = {}

    def profiled(client: str, helper: str) -> _HelperTimes:
        choice = msgspec.structs.replace(choices[client], helper=helper)
        if (key := (choice, costs.clients[client].time_share)) not in profiles:
            timing = costs.timing(client, choice)
            profiles[key] = timing.tasks[1].total_ms(), timing.tasks[3].total_ms() + timing.helper_step_ms
        return profiles[key]

    def scales(clients: list[str]) -> list[float]:
        expected = [sum(profiled(client, choices[client].helper)[task] for client in clients) for task in range(2)]
        return [sum(measured[client][task] for client in clients) / ms if ms else 1 for task, ms in enumerate(expected)]

    with_workers = {helper for plan in record.plans for helper, each in plan.dispatch.items() if each.workers}
    measured: dict[str, _HelperTimes] = {}
    for client, choice in choices.items():
        own, concurrency = means[client], costs.helpers[choice.helper].concurrency
        # The paper's helper gives all its threads to one task.
        slowdown = concurrency.slowdown if concurrency and choice.helper in with_workers else 1.0
        measured[client] = own["t2"] / slowdown, (own["t4"] + own["t4_deferred"] + own["step"]) / slowdown
    for helper in costs.helpers:
        t2_scale, t4_scale = scales([client for client in choices if choices[client].helper == helper])
        times: list[_HelperTimes | None] = []
        for client, choice in choices.items():
            if choice.helper == helper:
                times.append(measured[client])
            elif helper_link(costs.clients[client], helper) and costs.can_serve(helper, *choice.cuts):
                t2_ms, t4_ms = profiled(client, helper)
                times.append((t2_scale * t2_ms, t4_scale * t4_ms))
            else:
                times.append(None)
        yield times
