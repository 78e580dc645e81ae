"""Sharing a round's batches out so that its clients finish together. Their total stays the job's."""

import heapq
import math
import time
from collections.abc import Mapping

from msgspec.structs import replace

from splitrt._algorithm.plan import Choices
from splitrt._planning.round.costs import Costs, Held
from splitrt._planning.round.feasibility import fits
from splitrt._planning.round.improvement import NEW_TRAINING, Candidate
from splitrt._planning.round.search import search
from splitrt._planning.round.uncontended import alone
from splitrt._types.profiles import FleetProfile

#: By client, its batches in one round.
Counts = dict[str, int]

#: A client does from half to three times its own batches. With fewer, FedNova would magnify little but noise.
_LEAST_SHARE, _MOST_SHARE = 0.5, 3
#: New counts suit other cuts, which in turn suit other counts.
_PASSES = 2


def balanced_counts(
    fleet: FleetProfile, held: Held, time_limit_s: float, in_use: tuple[Counts, Choices] | None = None
) -> Counts:
    """`fleet` has the job's own batches. `in_use` is the last round's, which stay unless a change clearly gains."""
    own = Costs(fleet, held)
    counts = {client: workload.batches for client, workload in own.workloads.items()}
    if in_use and in_use[0].keys() == in_use[1].keys() == counts.keys() and fits(own, in_use[1]):
        counts, choices = in_use
        return _clearly_better(own, choices, counts)
    for _ in range(_PASSES):
        costs = Costs(with_counts(fleet, counts), held)
        choices = search(costs, time.monotonic() + time_limit_s / _PASSES, quick=True).choices
        before, counts = counts, _clearly_better(own, choices, counts)
        if counts == before:
            break
    return counts


def with_counts(fleet: FleetProfile, counts: Mapping[str, int]) -> FleetProfile:
    """A client's short batches no longer have fixed places in the round, so each batch counts with the mean size."""
    clients = []
    for client in fleet.clients:
        runs = client.batches or [(1, 1.0)]
        own, count = sum(number for number, _ in runs), counts.get(client.name)
        if count not in (None, own):
            client = replace(client, batches=[(count, sum(number * share for number, share in runs) / own)])
        clients.append(client)
    return replace(fleet, clients=clients)


def _clearly_better(own: Costs, choices: Choices, counts: Counts) -> Counts:
    def round_ms(tried: Counts) -> float:
        return Candidate.of(Costs(with_counts(own.fleet, tried), own.held), choices).round_ms

    # Where a helper is the limit, a client's speed alone overstates what it can take on.
    best = min((_fill(own, choices, most_share) for most_share in (1.5, 2, _MOST_SHARE)), key=round_ms)
    return best if round_ms(best) < NEW_TRAINING.goal_ms(round_ms(counts)) else counts


def _fill(own: Costs, choices: Choices, most_share: float) -> Counts:
    """Each client starts with its least, and each further batch goes to the one that would end it first."""
    counts, queue = {}, []
    for client, choice in choices.items():
        batches = own.workloads[client].batches
        times = alone(own, client, choice)
        batch_ms = float(times.batches_ms) / batches
        counts[client] = math.ceil(batches * _LEAST_SHARE)
        end_ms = float(times.round_ms) + (counts[client] + 1 - batches) * batch_ms
        if counts[client] < int(batches * most_share):
            queue.append((end_ms, client, batch_ms))
    heapq.heapify(queue)
    for _ in range(sum(workload.batches for workload in own.workloads.values()) - sum(counts.values())):
        end_ms, client, batch_ms = heapq.heappop(queue)
        counts[client] += 1
        if counts[client] < int(own.workloads[client].batches * most_share):
            heapq.heappush(queue, (end_ms + batch_ms, client, batch_ms))
    return counts
