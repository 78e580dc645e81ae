"""A first good schedule: clients are placed one by one, guided by the prices and checked against the real order."""

import numpy as np

from splitrt._planning.budget import Budget
from splitrt._planning.cuts import Floats, Ints
from splitrt._planning.paper.deadline_order import QueuedTask, order_for_deadline, queued_t2
from splitrt._planning.paper.instance import BatchJob, Instance, JobMenu
from splitrt._planning.paper.lagrangian import Prices, job_arrays
from splitrt._planning.paper.schedule import Schedule, algorithm1, by_rule, with_orders

#: A client with a choice of cuts is offered to this many helpers, the emptiest.
_HELPERS = 8
#: The ranks of the choices that it tries: the cheapest few, then ever larger strides, to reach some with slack.
_RANKS = [tried + int(1.25**tried) - 1 for tried in range(30)]


def sketch(instance: Instance, budget: Budget) -> Schedule | None:
    """A rough schedule in one quick pass: each client acts as if all on its helper took the same cuts as it does."""
    crowd = max(1.0, len(instance.clients) / len(instance.helpers))
    loads, free, places = np.zeros(len(instance.helpers)), instance.capacity.copy(), instance.slots.copy()
    jobs = []
    for client in range(len(instance.clients)):
        menu = instance.menu(client)
        ends_ms = menu.t1 + menu.t3 + menu.t5 + crowd * (menu.t2 + menu.t4)
        ends_ms[(menu.memory > free[:, None]) | (places == 0)[:, None]] = np.inf
        if budget.spent or np.isinf(ends_ms.min()):
            return None
        rows, options = np.arange(len(loads)), ends_ms.argmin(axis=1)
        work_ms = np.where(np.isinf(ends_ms[rows, options]), np.inf, menu.t2[rows, options] + menu.t4[rows, options])
        helper = int((loads + work_ms).argmin())
        jobs.append(menu.job(helper, options[helper]))
        loads[helper] += work_ms[helper]
        free[helper] -= jobs[-1].memory
        places[helper] -= 1
    return by_rule(jobs, len(loads), algorithm1)


def build(instance: Instance, prices: Prices, deadline_ms: float, budget: Budget) -> Schedule | None:
    """The dearest clients go first. None if memory or time runs out before the last."""
    builder = _Builder(instance, prices, deadline_ms)
    clients = range(len(instance.clients))
    jobs = {}
    for client in sorted(clients, key=lambda client: 0.0 if budget.spent else -builder.size(instance.menu(client))):
        job = None if budget.spent else builder.place(instance.menu(client), budget)
        if job is None:
            return None
        jobs[client] = job
    return with_orders(
        [jobs[client] for client in clients], [order_for_deadline(e, deadline_ms)[2] for e in builder.entries]
    )


class _Builder:
    """The helpers as they fill up, while clients are placed one by one."""

    def __init__(self, instance: Instance, prices: Prices, deadline_ms: float) -> None:
        self.entries: list[list[QueuedTask]] = [[] for _ in instance.helpers]
        self._prices, self._deadline_ms = prices, deadline_ms
        self._free, self._places = instance.capacity.copy(), instance.slots.copy()
        self._fill, self._delay_ms = np.zeros(len(self._free)), np.zeros(len(self._free))

    def size(self, menu: JobMenu) -> float:
        helper = np.flatnonzero(np.isfinite(menu.t2).any(axis=1))[:1]
        return float(self._costs(menu, helper)[2].min())

    def _costs(self, menu: JobMenu, helpers: Ints) -> tuple[Ints, Ints, Floats]:
        """The choices that fit on these helpers and meet the deadline, or else come closest to it."""
        chain_ms = menu.t1[helpers] + menu.t2[helpers] + menu.t3[helpers] + menu.t4[helpers] + menu.t5[helpers]
        chain_ms[menu.memory > self._free[helpers, None]] = np.inf
        deadline_ms = max(self._deadline_ms, chain_ms.min())
        rows, options = np.nonzero(chain_ms <= deadline_ms)
        return helpers[rows], options, self._prices.cost(job_arrays(menu, helpers[rows], options), deadline_ms)

    def place(self, menu: JobMenu, budget: Budget) -> BatchJob | None:
        room = (np.isfinite(menu.t2) & (menu.memory <= self._free[:, None])).any(axis=1) & (self._places > 0)
        helpers = np.flatnonzero(room)
        if not len(helpers):
            return None
        if len(menu.cuts) > 1:
            helpers = helpers[self._fill[helpers].argsort()[:_HELPERS]]
        helpers, options, costs = self._costs(menu, helpers)
        shares = costs / self._prices.supply[helpers]
        # In ms of an average helper, and dearer on one that is fuller than the others.
        scores = costs / self._prices.supply.mean() * self._deadline_ms
        scores *= np.exp(1.5 * (self._fill[helpers] + shares / 2 - self._fill.mean()).clip(-5, 5))
        best = (np.inf, 0, 0.0)
        ranks = scores.argsort()
        for rank in _RANKS:
            if rank and budget.spent:
                break
            if rank >= len(ranks) or scores[ranks[rank]] >= best[0]:
                break
            at = ranks[rank]
            job = menu.job(helpers[at], options[at])
            _, delay_ms, _ = order_for_deadline([*self.entries[job.helper], queued_t2(job)], self._deadline_ms)
            best = min(best, (scores[at] + 1.5 * max(delay_ms - self._delay_ms[job.helper], 0.0), at, delay_ms))
        _, at, delay_ms = best
        job = menu.job(helpers[at], options[at])
        self.entries[job.helper].append(queued_t2(job))
        self._delay_ms[job.helper] = delay_ms
        self._fill[job.helper] += shares[at]
        self._free[job.helper] -= job.memory
        self._places[job.helper] -= 1
        return job
