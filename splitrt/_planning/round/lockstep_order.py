"""A fixed order of one lockstep batch on each helper, for the `planned` rule."""

import time
from collections.abc import Iterator

from splitrt._algorithm.dispatch import Dispatch, Planned, Ready, Task, choose
from splitrt._algorithm.plan import Choices
from splitrt._planning.round.costs import Costs
from splitrt._planning.round.predict import dispatch_by

TaskOrder = list[tuple[str, Task]]

#: How many tasks may be timed for one helper, over all the orders that are tried.
_EFFORT = 150_000


def plan_orders(costs: Costs, choices: Choices, deadline_s: float) -> dict[str, Dispatch]:
    dispatch = dispatch_by(costs, choices, "planned")
    for each in dispatch.values():
        batch = _Batch(costs, choices, each)
        order = batch.improve(min(batch.greedy_orders(), key=batch.score), deadline_s)
        each.order = retimed(costs, choices, each, order)
    return dispatch


def retimed(costs: Costs, choices: Choices, dispatch: Dispatch, order: TaskOrder) -> list[Planned]:
    starts_ms, _ = _Batch(costs, choices, dispatch).play(order)
    return [Planned(*task, start_ms) for task, start_ms in zip(order, starts_ms, strict=True)]


class _Batch:
    """One helper's share of a full batch, on uncontended links."""

    def __init__(self, costs: Costs, choices: Choices, dispatch: Dispatch) -> None:
        self._chains = dispatch.chains
        #: What keeps the helper busy right after each T4. A step that waits for the norm comes later.
        self._step_ms = {
            client: 0.0 if costs.round.clips_norm else costs.timing(client, choices[client]).helper_step_ms
            for client in dispatch.chains
        }

    def play(self, order: TaskOrder) -> tuple[list[float], list[float]]:
        """When each task starts, and when each client ends."""
        free_ms, starts_ms, ends_ms = 0.0, [], []
        back_ms: dict[str, float] = {}
        for client, task in order:
            chain = self._chains[client]
            if task == "t2":
                start_ms = max(free_ms, chain.t1_ms)
                free_ms = start_ms + chain.t2_ms
                back_ms[client] = free_ms + chain.t3_ms
            else:
                start_ms = max(free_ms, back_ms[client])
                ends_ms.append(start_ms + chain.t4_ms + chain.t5_ms)
                free_ms = start_ms + chain.t4_ms + self._step_ms[client]
            starts_ms.append(start_ms)
        return starts_ms, ends_ms

    def score(self, order: TaskOrder) -> tuple[float, float]:
        """The makespan; the tie-break leaves slack for jitter, and leads the search across plateaus."""
        ends_ms = self.play(order)[1]
        return round(max(ends_ms), 6), round(sum(end_ms**4 for end_ms in ends_ms) ** 0.25, 6)

    def greedy_orders(self) -> Iterator[TaskOrder]:
        for dispatch in (Dispatch("remaining", self._chains, lockstep=True), Dispatch("algorithm1", self._chains)):
            waiting = [Ready(client, "t2", chain.t1_ms, 0) for client, chain in self._chains.items()]
            now_ms, order = 0.0, []
            while waiting:
                now_ms = max(now_ms, min(task.released_ms for task in waiting))
                task = choose(dispatch, [task for task in waiting if task.released_ms <= now_ms], (), now_ms)
                assert isinstance(task, Ready)
                waiting.remove(task)
                order.append((task.client, task.task))
                chain = self._chains[task.client]
                if task.task == "t2":
                    now_ms += chain.t2_ms
                    waiting.append(Ready(task.client, "t4", now_ms + chain.t3_ms, 0))
                else:
                    now_ms += chain.t4_ms + self._step_ms[task.client]
            yield order

    def improve(self, order: TaskOrder, deadline_s: float) -> TaskOrder:
        """Move one task at a time for as long as that gains."""
        best, effort, improved = self.score(order), _EFFORT, True
        while improved:
            improved = False
            for client, task in list(order):
                rest = [other for other in order if other != (client, task)]
                twin = rest.index((client, "t4" if task == "t2" else "t2"))
                for place in range(twin + 1) if task == "t2" else range(twin + 1, len(order)):
                    moved = [*rest[:place], (client, task), *rest[place:]]
                    effort -= len(order)
                    if (score := self.score(moved)) < best:
                        order, best, improved = moved, score, True
                if effort < 0 or time.monotonic() > deadline_s:
                    return order
        return order
