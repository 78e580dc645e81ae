"""Simulated annealing over cuts, assignment and order. A move re-orders only the one or two helpers that it touches."""

import math
import random
from typing import NamedTuple

import numpy as np

from splitrt._planning.budget import Budget
from splitrt._planning.paper.deadline_order import QueuedTask, order_for_deadline, queued_t2
from splitrt._planning.paper.instance import BatchJob, Instance, JobMenu
from splitrt._planning.paper.lagrangian import Prices, job_arrays
from splitrt._planning.paper.schedule import ClientOrder, Schedule, by_helper, with_orders
from splitrt._planning.plan import meets

#: The deadline lies this share before the best makespan.
_AHEAD = 0.01
#: The last temperature, as a share of the deadline.
_COLD = 0.0005
#: What a ms of work weighs against a ms of delay.
_WORK = 0.1
#: The mean rank, by price, of the cuts that are proposed.
_RANK = 6
#: A helper with this many times its share of the clients is crowded.
_CROWDED = 3
#: A rough speed, only for choosing how hot to start.
_MOVES_PER_S = 12_000


class _Queue(NamedTuple):
    """One helper's clients, and how it does against the current deadline."""

    entries: dict[int, QueuedTask]
    memory: float
    finish_ms: float
    delay_ms: float
    order: ClientOrder


class Annealer:
    """Aims at a deadline a little before the best makespan so far, and minimises the delays past it."""

    def __init__(self, instance: Instance, prices: Prices, best: Schedule) -> None:
        self.best = best
        self._instance, self._prices = instance, prices
        self._capacity, self._slots = instance.capacity.tolist(), instance.slots.tolist()
        self._random = random.Random(0)
        self._rankings: dict[tuple[int, int], list[int]] = {}
        self._ranks_all = len(instance.clients) * len(instance.helpers) <= 2000
        self._ranked_ms = self._deadline_ms = best.makespan_ms
        self._jobs = list(best.jobs)
        self._queues: list[_Queue] = []

    def run(self, bound_ms: float, moves: float, budget: Budget) -> Schedule:
        """Cools down once, over this many moves or the budget, whichever is less."""
        self._aim(
            bound_ms, [{j.client: queued_t2(j) for j in group} for group in by_helper(self._jobs, len(self._slots))]
        )
        self._keep_if_best()
        total_s, done = budget.left_s, 0
        # With few moves for each client, there is no time to undo what heat would do to a good start.
        hot = min(max(2e-5 * min(moves, total_s * _MOVES_PER_S) / len(self._jobs), 0.0015), 0.01)
        while not budget.spent and done < moves and not meets(self.best.makespan_ms, bound_ms):
            progress = max(done / moves, 1 - budget.left_s / (total_s or 1.0))
            if self._deadline_ms > max(bound_ms, self.best.makespan_ms * (1 - _AHEAD / 2)):
                self._aim(bound_ms, [queue.entries for queue in self._queues])
            temperature_ms = self._deadline_ms * hot * (_COLD / hot) ** progress
            finishes = [queue.finish_ms for queue in self._queues]
            late = [helper for helper, ms in enumerate(finishes) if ms > self._deadline_ms]
            late += [finishes.index(max(finishes))] * (1 + len(late) // 4)
            for _ in range(4):
                self._try(self._propose(late), -temperature_ms * math.log(1 - self._random.random()))
            done += 4
        # The ordering may have waited for a task that it then passed over, so the order's own times can be earlier.
        return with_orders(self.best.jobs, self.best.orders)

    def _aim(self, bound_ms: float, groups: list[dict[int, QueuedTask]]) -> None:
        self._deadline_ms = max(bound_ms, self.best.makespan_ms * (1 - _AHEAD))
        if self.best.makespan_ms < 0.97 * self._ranked_ms:
            self._rankings, self._ranked_ms = {}, self.best.makespan_ms
        self._queues = [self._queue(group, sum(self._jobs[client].memory for client in group)) for group in groups]

    def _queue(self, entries: dict[int, QueuedTask], memory: float) -> _Queue:
        return _Queue(entries, memory, *order_for_deadline(list(entries.values()), self._deadline_ms))

    def _offer(self, client: int, helper: int) -> BatchJob | None:
        """One of the client's choices on that helper, most likely a cheap one."""
        menu, now = self._instance.menu(client), self._jobs[client]
        option = 0
        if len(menu.cuts) > 1:
            if helper != now.helper and self._random.random() < 0.3:
                option = int(menu.cuts.searchsorted(now.cuts))
            else:
                # Ranking takes as long as several moves, so a large fleet borrows the ranking on the present helper.
                ranked = self._ranked(menu, helper if self._ranks_all else now.helper)
                cheap = self._random.random() < 0.9
                rank = int(self._random.expovariate(1 / _RANK)) if cheap else -self._random.randint(1, 2)
                option = ranked[rank % len(ranked)]
        job = menu.job(helper, option)
        return job if job.chain_ms <= self._ranked_ms else None

    def _ranked(self, menu: JobMenu, helper: int) -> list[int]:
        """The cheapest options in order, then the two with the shortest chain."""
        if (menu.client, helper) not in self._rankings:
            chain_ms = menu.t1[helper] + menu.t2[helper] + menu.t3[helper] + menu.t4[helper] + menu.t5[helper]
            options = np.flatnonzero(chain_ms <= self._ranked_ms)
            costs = self._prices.cost(job_arrays(menu, np.full(len(options), helper), options), self._ranked_ms)
            ranked = np.concatenate([options[costs.argsort()[: 5 * _RANK]], chain_ms.argsort()[:2]])
            self._rankings[menu.client, helper] = ranked.tolist()
        return self._rankings[menu.client, helper]

    def _propose(self, late: list[int]) -> list[tuple[BatchJob, QueuedTask]]:
        draw, pick = self._random.random, self._random.choice
        here = pick(late) if draw() < 0.7 else pick(self._jobs).helper
        if not self._queues[here].order:
            return []
        job, kind = self._jobs[pick(self._queues[here].order)], draw()
        if kind < 0.08:
            spread_ms = self._deadline_ms * 0.3 * draw() ** 2
            return [(job, queued_t2(job, self._random.gauss(0, spread_ms), self._random.gauss(0, spread_ms)))]
        there = self._random.randrange(len(self._queues))
        if self._instance.has_options and kind < 0.55:
            there = here
        # One helper often gathers all the clients with little work. Ordering them would take most of the time.
        crowding = max(len(self._queues[i].entries) for i in (here, there)) * len(self._queues) / len(self._jobs)
        if crowding > _CROWDED and draw() * crowding > 1:
            return []
        moved = self._offer(job.client, there)
        if moved is None:
            return []
        changes = [(moved, queued_t2(moved))]
        if self._queues[there].order and draw() < (0.3 if there == here else 0.7):
            other = self._offer(pick(self._queues[there].order), here)
            if other is None or other.client == job.client:
                return []
            changes.append((other, queued_t2(other)))
        return changes

    def _try(self, changes: list[tuple[BatchJob, QueuedTask]], allowance_ms: float) -> None:
        groups: dict[int, dict[int, QueuedTask]] = {}
        memory: dict[int, float] = {}
        for job, task in changes:
            old = self._jobs[job.client]
            for helper in (job.helper, old.helper):
                if helper not in groups:
                    groups[helper], memory[helper] = dict(self._queues[helper].entries), self._queues[helper].memory
                    allowance_ms += self._queues[helper].delay_ms
            del groups[old.helper][job.client]
            groups[job.helper][job.client] = task
            memory[old.helper] -= old.memory
            memory[job.helper] += job.memory
            # Less work is better even where it is not late: it makes room for the clients that are.
            allowance_ms -= _WORK * (job.t2 + job.t4 - old.t2 - old.t4)
        if any(memory[i] > self._capacity[i] or len(group) > self._slots[i] for i, group in groups.items()):
            return
        queues = {}
        for helper, group in groups.items():
            if allowance_ms < 0:
                return
            queues[helper] = self._queue(group, memory[helper])
            allowance_ms -= queues[helper].delay_ms
        if allowance_ms < 0 or not queues:
            return
        for job, _ in changes:
            self._jobs[job.client] = job
        for helper, queue in queues.items():
            self._queues[helper] = queue
        self._keep_if_best()

    def _keep_if_best(self) -> None:
        best_ms = self.best.makespan_ms
        if all(queue.finish_ms < best_ms for queue in self._queues) and self._instance.fits(self._jobs):
            orders = [queue.order for queue in self._queues]
            self.best = Schedule(list(self._jobs), orders, max(queue.finish_ms for queue in self._queues))
