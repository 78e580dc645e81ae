"""When a part-2 that several clients share takes its steps. The live helper and the round simulator both ask here."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from splitrt._algorithm.dispatch import Dispatch
from splitrt._algorithm.operations import Algorithm
from splitrt._types.profiles import Cuts


class SharedStep(NamedTuple):
    #: Whose gradients make it, in the order of their names.
    contributors: list[str]
    #: Its turn, from 0, and how many the round has. The last batch's replayed steps come after them all.
    turn: int
    turns: int

    def widest(self, cuts: Mapping[str, Cuts]) -> str:
        """The contributor with the most layers on the helper. The step is priced by those, and timed under its name."""
        return max(self.contributors, key=lambda client: len(range(*cuts[client])))


class _Place(NamedTuple):
    """Batches with the same place make one step."""

    turn: int
    #: Only if the clients step one after another.
    client: str
    #: A client's turn has the replayed steps that follow its last batch, and then the fresh one.
    within: int


class SharedSteps:
    """The weights stay as they are from a batch's T2 to its T4, so a step waits for all the batches that belong to it.

    There are as many turns as the client with the most batches would take steps alone. A client with fewer spreads
    them evenly, and ends with the last turn. In lockstep it cannot wait, and takes part in the first turns instead.
    A turn's batches make one step together, or if `sequential` one each, in the order of their clients' names.
    """

    def __init__(
        self, batches: Mapping[str, int], algorithm: Algorithm, *, lockstep: bool = False, sequential: bool = False
    ) -> None:
        self._batches, self._algorithm, self._lockstep, self._sequential = batches, algorithm, lockstep, sequential
        self._turns = math.ceil(max(batches.values(), default=0) / algorithm.accumulate)
        #: By client, how many of its batches have been handed in, and the place of its next if it has one.
        self._done = dict.fromkeys(batches, 0)
        self._places = {client: self._place(client) for client, count in batches.items() if count}
        self._due = min(self._places.values(), default=None)
        self._contributors: set[str] = set()

    @classmethod
    def of(cls, dispatch: Dispatch, batches: Mapping[str, int], algorithm: Algorithm) -> "SharedSteps":
        return cls(batches, algorithm, lockstep=dispatch.lockstep, sequential=dispatch.rule == "sequential")

    def may_begin(self, client: str) -> bool:
        """Whether the weights are those that the client's next batch is to pass."""
        return self._places.get(client) == self._due

    def hand_in(self, client: str) -> None:
        """The client's next batch has given its gradient."""
        self._done[client] += 1
        self._contributors.add(client)
        if self._done[client] < self._batches[client] * (1 + self._algorithm.replay):
            self._places[client] = self._place(client)
        else:
            del self._places[client]

    def drop(self, client: str) -> None:
        """No step waits for this client any longer, and none uses what it has handed in since the last."""
        self._places.pop(client, None)
        self._contributors.discard(client)

    def take_step(self) -> SharedStep | None:
        """The step that is now due, if any."""
        if self._due is None or self._due in self._places.values():
            return None
        step = SharedStep(sorted(self._contributors), self._due.turn, self._turns)
        self._due, self._contributors = min(self._places.values(), default=None), set()
        return step if step.contributors else None

    def _place(self, client: str) -> _Place:
        accumulate, replay = self._algorithm.accumulate, self._algorithm.replay
        batch, within = divmod(self._done[client] + replay, 1 + replay)
        own_step, own_steps = batch // accumulate, math.ceil(self._batches[client] / accumulate)
        spread = -(-(own_step + 1) * self._turns // own_steps) - 1
        return _Place(own_step if self._lockstep else min(spread, self._turns), client * self._sequential, within)
