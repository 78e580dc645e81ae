"""A fixed order of one lockstep batch on each helper, for the `planned` rule.

On uncontended links that is the paper's problem, so an order lists each client twice: for its T2, and for its T4.
"""

import time
from collections.abc import Sequence

from splitrt._algorithm.dispatch import Dispatch, Planned
from splitrt._algorithm.plan import Choices
from splitrt._planning.paper.instance import BatchJob
from splitrt._planning.paper.schedule import ClientOrder, algorithm1, ends_ms, longest_tail, timeline
from splitrt._planning.round.costs import Costs
from splitrt._planning.round.predict import dispatch_by

#: How many tasks may be timed for one helper, over all the orders that are tried.
_EFFORT = 150_000


def plan_orders(costs: Costs, choices: Choices, deadline_s: float) -> dict[str, Dispatch]:
    dispatch = dispatch_by(costs, choices, "planned")
    for each in dispatch.values():
        jobs, names = _jobs(costs, choices, each), list(each.chains)
        start = min(longest_tail(jobs), algorithm1(jobs), key=lambda order: _score(jobs, order))
        each.order = retimed(costs, choices, each, [names[client] for client in _improved(jobs, start, deadline_s)])
    return dispatch


def retimed(costs: Costs, choices: Choices, dispatch: Dispatch, order: Sequence[str]) -> list[Planned]:
    slots = timeline(_jobs(costs, choices, dispatch), list(map(list(dispatch.chains).index, order)))
    return [Planned(name, "t4" if slot.is_t4 else "t2", slot.start_ms) for name, slot in zip(order, slots, strict=True)]


def _jobs(costs: Costs, choices: Choices, dispatch: Dispatch) -> list[BatchJob]:
    """The helper's step keeps it busy after T4, while T5 is under way. One that waits for the norm comes later."""
    jobs = []
    for index, (client, chain) in enumerate(dispatch.chains.items()):
        step_ms = 0.0 if costs.round.clips_norm else costs.timing(client, choices[client]).helper_step_ms
        times_ms = chain.t1_ms, chain.t2_ms, chain.t3_ms, chain.t4_ms + step_ms, chain.t5_ms - step_ms
        jobs.append(BatchJob(*times_ms, memory=0.0, client=index, helper=0, cuts=0))
    return jobs


def _score(jobs: list[BatchJob], order: ClientOrder) -> tuple[float, float]:
    """The makespan; the tie-break leaves slack for jitter, and leads the search across plateaus."""
    ends = ends_ms(jobs, order)
    return round(max(ends), 6), round(sum(end_ms**4 for end_ms in ends) ** 0.25, 6)


def _improved(jobs: list[BatchJob], order: ClientOrder, deadline_s: float) -> ClientOrder:
    """Move one task at a time for as long as that gains."""
    best, effort, improved = _score(jobs, order), _EFFORT, True
    while improved:
        improved = False
        for job, is_t4, _, _ in list(timeline(jobs, order)):
            t2, t4 = (place for place, client in enumerate(order) if client == job.client)
            rest = [client for place, client in enumerate(order) if place != (t4 if is_t4 else t2)]
            for place in range(t2 + 1, len(order)) if is_t4 else range(t4):
                moved = [*rest[:place], job.client, *rest[place:]]
                effort -= len(order)
                if (score := _score(jobs, moved)) < best:
                    order, best, improved = moved, score, True
            if effort < 0 or time.monotonic() > deadline_s:
                return order
    return order
