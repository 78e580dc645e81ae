"""The order of one helper's tasks, and the times that follow from an order."""

from collections.abc import Callable, Iterator, Sequence
from heapq import heapify, heappop, heappush
from typing import NamedTuple

from splitrt._algorithm.dispatch import algorithm1_rank
from splitrt._planning.paper.instance import BatchJob

#: A helper's clients in the order of their tasks. Each appears twice: first for T2, then for T4.
ClientOrder = list[int]
OrderRule = Callable[[Sequence[BatchJob]], ClientOrder]


class Schedule(NamedTuple):
    """A solution as the planners work on it, by indices. `Plan` is the same with names and times."""

    #: By client.
    jobs: list[BatchJob]
    #: By helper.
    orders: list[ClientOrder]
    makespan_ms: float


class Slot(NamedTuple):
    """When a helper runs one task."""

    job: BatchJob
    is_t4: bool
    start_ms: float
    end_ms: float


def timeline(jobs: Sequence[BatchJob], order: ClientOrder) -> Iterator[Slot]:
    """Each task as early as the order allows."""
    now = 0.0
    t4_release: dict[int, float] = {}
    for client in order:
        job, is_t4 = jobs[client], client in t4_release
        start = max(now, t4_release.get(client, job.t1))
        now = start + (job.t4 if is_t4 else job.t2)
        t4_release[client] = now + job.t3
        yield Slot(job, is_t4, start, now)


def ends_ms(jobs: Sequence[BatchJob], order: ClientOrder) -> list[float]:
    """When each client is done. It is `timeline` without the slots, which would triple the time of a search."""
    now, ends = 0.0, []
    t4_release: dict[int, float] = {}
    for client in order:
        job = jobs[client]
        if client in t4_release:
            now = max(now, t4_release[client]) + job.t4
            ends.append(now + job.t5)
        else:
            now = max(now, job.t1) + job.t2
            t4_release[client] = now + job.t3
    return ends


def finish_ms(jobs: Sequence[BatchJob], order: ClientOrder) -> float:
    """When the last of a helper's clients is done."""
    return max(ends_ms(jobs, order), default=0.0)


def with_orders(jobs: Sequence[BatchJob], orders: list[ClientOrder]) -> Schedule:
    return Schedule(list(jobs), orders, max(finish_ms(jobs, order) for order in orders))


def by_helper(jobs: Sequence[BatchJob], helpers: int) -> list[list[BatchJob]]:
    groups: list[list[BatchJob]] = [[] for _ in range(helpers)]
    for job in jobs:
        groups[job.helper].append(job)
    return groups


def by_rule(jobs: Sequence[BatchJob], helpers: int, *rules: OrderRule) -> Schedule:
    """Each helper follows the rule that serves it best."""
    orders = [
        min((rule(group) for rule in rules), key=lambda order: finish_ms(jobs, order))
        for group in by_helper(jobs, helpers)
    ]
    return with_orders(jobs, orders)


def algorithm1(jobs: Sequence[BatchJob]) -> ClientOrder:
    return _never_idle(jobs, lambda job, is_t4, _: algorithm1_rank(is_t4, job.t3, job.t5))


def longest_tail(jobs: Sequence[BatchJob]) -> ClientOrder:
    """The task after which its client has furthest to go."""
    return _never_idle(jobs, lambda job, is_t4, _: (-(job.t5 if is_t4 else job.t3 + job.t4 + job.t5), 0.0))


def first_come(jobs: Sequence[BatchJob]) -> ClientOrder:
    return _never_idle(jobs, lambda _job, is_t4, release_ms: (release_ms, is_t4))


#: By the name of the same rule on a live helper.
ORDER_RULES: dict[str, OrderRule] = {"algorithm1": algorithm1, "release": first_come}


def _never_idle(jobs: Sequence[BatchJob], rank: Callable[[BatchJob, bool, float], tuple[float, float]]) -> ClientOrder:
    coming = [(job.t1, job.client, False, job) for job in jobs]
    heapify(coming)
    ready: list[tuple[tuple[float, float], int, bool, BatchJob]] = []
    now, order = 0.0, []
    while coming or ready:
        if not ready:
            now = max(now, coming[0][0])
        while coming and coming[0][0] <= now:
            release_ms, client, is_t4, job = heappop(coming)
            heappush(ready, (rank(job, is_t4, release_ms), client, is_t4, job))
        _, client, is_t4, job = heappop(ready)
        order.append(client)
        now += job.t4 if is_t4 else job.t2
        if not is_t4:
            heappush(coming, (now + job.t3, client, True, job))
    return order
