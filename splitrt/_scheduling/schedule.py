"""The order of one helper's tasks, and the times that follow from an order."""

from collections.abc import Callable, Iterator, Sequence
from heapq import heapify, heappop, heappush
from typing import NamedTuple

from splitrt._scheduling.instance import Job

#: A helper's clients in the order of their tasks. Each appears twice: first for T2, then for T4.
Order = list[int]
Rule = Callable[[Sequence[Job]], Order]


class Schedule(NamedTuple):
    #: By client.
    jobs: list[Job]
    #: By helper.
    orders: list[Order]
    makespan_ms: float


class Slot(NamedTuple):
    job: Job
    is_t4: bool
    start_ms: float
    end_ms: float


def timeline(jobs: Sequence[Job], order: Order) -> Iterator[Slot]:
    """Each task as early as the order allows."""
    now = 0.0
    t4_release: dict[int, float] = {}
    for client in order:
        job, is_t4 = jobs[client], client in t4_release
        start = max(now, t4_release.get(client, job.t1))
        now = start + (job.t4 if is_t4 else job.t2)
        t4_release[client] = now + job.t3
        yield Slot(job, is_t4, start, now)


def finish_ms(jobs: Sequence[Job], order: Order) -> float:
    """When the last of a helper's clients is done."""
    return max((slot.end_ms + slot.job.t5 for slot in timeline(jobs, order) if slot.is_t4), default=0.0)


def with_orders(jobs: Sequence[Job], orders: list[Order]) -> Schedule:
    return Schedule(list(jobs), orders, max(finish_ms(jobs, order) for order in orders))


def by_helper(jobs: Sequence[Job], helpers: int) -> list[list[Job]]:
    groups: list[list[Job]] = [[] for _ in range(helpers)]
    for job in jobs:
        groups[job.helper].append(job)
    return groups


def by_rule(jobs: Sequence[Job], helpers: int, *rules: Rule) -> Schedule:
    """Each helper follows the rule that serves it best."""
    orders = [
        min((rule(group) for rule in rules), key=lambda order: finish_ms(jobs, order))
        for group in by_helper(jobs, helpers)
    ]
    return with_orders(jobs, orders)


def algorithm1(jobs: Sequence[Job]) -> Order:
    """The paper's rule: a released T2, longest T3 first; else a released T4, longest T5 first."""
    return _never_idle(jobs, lambda job, is_t4, _: (is_t4, -(job.t5 if is_t4 else job.t3)))


def first_come(jobs: Sequence[Job]) -> Order:
    return _never_idle(jobs, lambda _job, is_t4, release_ms: (release_ms, is_t4))


def _never_idle(jobs: Sequence[Job], rank: Callable[[Job, bool, float], tuple[float, float]]) -> Order:
    coming = [(job.t1, job.client, False, job) for job in jobs]
    heapify(coming)
    ready: list[tuple[tuple[float, float], int, bool, Job]] = []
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
