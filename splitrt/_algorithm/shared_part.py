"""When a part-2 that several clients share takes its steps. The live helper and the round simulator both ask here."""

import math
from collections.abc import Mapping


class SharedSteps:
    """The weights stay as they are from a batch's T2 to its T4, so a step waits for all the batches that belong to it.

    There are as many steps as the client with the most batches would take alone. A client with fewer spreads them
    evenly, and ends with the last step. In lockstep it cannot wait, and takes part in the first steps instead.
    """

    def __init__(self, batches: Mapping[str, int], accumulate: int = 1, *, lockstep: bool = False) -> None:
        self._batches, self._accumulate, self._lockstep = dict(batches), accumulate, lockstep
        self._steps = math.ceil(max(batches.values(), default=0) / accumulate)
        #: By client, how many of its batches have been handed in.
        self._done = {client: 0 for client, count in batches.items() if count}
        self._step = 0
        self._contributors: set[str] = set()

    def may_begin(self, client: str, batch: int) -> bool:
        """Whether the weights are those that this batch is to pass."""
        return self._step_of(client, batch) <= self._step

    def hand_in(self, client: str) -> None:
        """The client's next batch has given its gradient."""
        self._done[client] += 1
        self._contributors.add(client)

    def drop(self, client: str) -> None:
        """No step waits for this client any longer, and none uses what it has handed in since the last."""
        self._done.pop(client, None)
        self._contributors.discard(client)

    def take_step(self) -> list[str]:
        """Whose gradients make the step that is now due, in the order of their names. Empty if none is due."""
        before = self._step
        while self._step < self._steps and not self._awaits_any():
            self._step += 1
        if self._step == before:
            return []
        contributors, self._contributors = sorted(self._contributors), set()
        return contributors

    def _awaits_any(self) -> bool:
        return any(done < self._batches[client] and self.may_begin(client, done) for client, done in self._done.items())

    def _step_of(self, client: str, batch: int) -> int:
        own_step, own_steps = batch // self._accumulate, math.ceil(self._batches[client] / self._accumulate)
        return own_step if self._lockstep else -(-(own_step + 1) * self._steps // own_steps) - 1
