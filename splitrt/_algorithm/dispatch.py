"""Which task a helper runs next. The live helper and the round simulator both ask here."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Literal, NamedTuple

from msgspec import Struct

Task = Literal["t2", "t4"]
Rule = Literal["algorithm1", "release", "remaining", "planned", "given", "sequential"]
#: A helper's tasks, each with its client. With one T2 and one T4 for each it is a batch's, and else the round's.
Order = list[tuple[str, Task]]
OrderSetting = Literal["auto", "fcfs", "algorithm-1"]
#: The rule that each value of `plan.order` pins.
PINNED_RULES: dict[str, Rule] = {"fcfs": "release", "algorithm-1": "algorithm1"}


class Ready(NamedTuple):
    """A task whose input has arrived."""

    client: str
    task: Task
    released_ms: float
    #: How many of the client's batches come after this one.
    batches_left: int


class Chain(Struct):
    """The predicted times of one client's batch, transfers included."""

    t1_ms: float
    t2_ms: float
    t3_ms: float
    t4_ms: float
    t5_ms: float
    #: After its last batch: collecting its weights and sending them.
    finish_ms: float = 0.0


class Planned(Struct, array_like=True):
    """One place in the fixed order of a lockstep batch."""

    client: str
    task: Task
    #: Since the batch began.
    start_ms: float


class Dispatch(Struct):
    """One helper's rule, as data that crosses the wire.

    - `algorithm1`: a T2 if there is one, longest T3 first; else a T4, longest T5 first.
    - `release`: in order of release.
    - `remaining`: the client with the longest way to the end of its round first; in lockstep, of its batch.
    - `planned`: the order of `order`, which is one lockstep batch. It waits for a late task only briefly.
    - `given`: the order of `given`, to the letter.
    - `sequential`: a shared part-2 steps after each client's batch, so `SharedSteps` leaves only one task ready.
    """

    rule: Rule
    chains: dict[str, Chain]
    order: list[Planned] = []
    lockstep: bool = False
    #: Each client's worker, counted from 0. Each follows the rule among its own clients. Empty for one task at a time.
    workers: dict[str, int] = {}
    given: Order = []

    @property
    def rule_name(self) -> str:
        """As users see it."""
        return next((name for name, rule in PINNED_RULES.items() if rule == self.rule), self.rule)


def repeats(order: Order) -> bool:
    """Whether this is the order of one batch."""
    return len(set(order)) == len(order)


def in_full(order: Order, batches: Mapping[str, int]) -> Iterator[tuple[str, Task]]:
    """The tasks of a round in which the clients have so many batches."""
    if not (order and repeats(order)):
        return iter(order)
    numbers = range(max(batches.values(), default=0))
    return ((client, task) for batch in numbers for client, task in order if batch < batches.get(client, 0))


class Turns:
    """Where a helper stands in a given order. A client's own tasks have only one order, so its name says it all."""

    def __init__(self, order: Order, batches: Mapping[str, int]) -> None:
        self._present = set(batches)
        self._clients = filter(self._present.__contains__, (client for client, _ in in_full(order, batches)))
        #: Whose task is next. None after the last.
        self.client = next(self._clients, None)

    def advance(self) -> None:
        """The task has taken its last micro-batch."""
        self.client = next(self._clients, None)

    def drop(self, client: str) -> None:
        self._present.discard(client)
        if client == self.client:
            self.advance()


def choose(
    dispatch: Dispatch,
    ready: Sequence[Ready],
    awaited: Collection[tuple[str, Task]],
    batch_ms: float,
    turn: str | None = None,
) -> Ready | float | None:
    """The task to run now; or for how many ms to hold the helper for a better one; or None, to wait for another.

    `ready` is not empty. Only `planned` uses `awaited`, the tasks of this batch that have not arrived yet, and
    `batch_ms`, the batch's age. Only `given` uses `turn`, which is `Turns.client`.
    """
    chains = dispatch.chains
    if dispatch.rule == "given":
        return next((each for each in ready if each.client == turn), None)
    if len(ready) == 1 and dispatch.rule != "planned":
        return ready[0]
    if dispatch.rule == "algorithm1":
        return min(ready, key=lambda r: algorithm1_rank(r.task == "t4", chains[r.client].t3_ms, chains[r.client].t5_ms))
    if dispatch.rule == "release":
        return min(ready, key=lambda r: r.released_ms)
    if dispatch.rule == "remaining":
        return max(ready, key=lambda r: _remaining_ms(chains[r.client], r, dispatch.lockstep))
    return _follow_order(dispatch, ready, awaited, batch_ms)


def algorithm1_rank(is_t4: bool, t3_ms: float, t5_ms: float) -> tuple[bool, float]:
    """The paper's Algorithm 1 runs the released task of least rank: a T2, longest T3 first; else the longest T5."""
    return is_t4, -(t5_ms if is_t4 else t3_ms)


def _remaining_ms(chain: Chain, task: Ready, lockstep: bool) -> float:
    tail_ms = chain.t5_ms + (chain.t3_ms + chain.t4_ms if task.task == "t2" else 0.0)
    if lockstep:
        return tail_ms
    batch_ms = chain.t1_ms + chain.t2_ms + chain.t3_ms + chain.t4_ms + chain.t5_ms
    return tail_ms + task.batches_left * batch_ms + chain.finish_ms


def _follow_order(
    dispatch: Dispatch, ready: Sequence[Ready], awaited: Collection[tuple[str, Task]], batch_ms: float
) -> Ready | float:
    by_key = {(r.client, r.task): r for r in ready}
    due_ms: float | None = None
    for planned in dispatch.order:
        key = (planned.client, planned.task)
        if key in by_key:
            chain = dispatch.chains[planned.client]
            length_ms = chain.t2_ms if planned.task == "t2" else chain.t4_ms
            if due_ms is None or batch_ms + length_ms <= due_ms:
                return by_key[key]
            # The plan wants an absent task first. Once that is late by half of this one, waiting no longer pays.
            hold_ms = due_ms + length_ms / 2 - batch_ms
            return hold_ms if hold_ms > 1e-6 else by_key[key]
        if due_ms is None and key in awaited:
            due_ms = planned.start_ms
    return ready[0]
