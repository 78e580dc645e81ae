"""When a client's parts take their optimizer steps. The client and its helper must agree on it."""

from typing import NamedTuple


class Stepping(NamedTuple):
    #: Batches per step.
    accumulate: int = 1
    #: No part can step before the norm of the whole model's gradient is known.
    clips_norm: bool = False
    #: A helper's clients share one part-2, which steps when `SharedSteps` says.
    shares_part2: bool = False
    #: A client runs the next batch's T1 before this one's T5, and so before part-1's step.
    stale: bool = False

    def is_due(self, batch: int, batches: int) -> bool:
        """Whether a step follows this one of a round's `batches`, which count from 0."""
        return (batch + 1) % self.accumulate == 0 or batch + 1 == batches

    def steps_alone(self, batch: int, batches: int) -> bool:
        """Whether each part steps as soon as its own backward pass is over."""
        return self.is_due(batch, batches) and not self.clips_norm

    def shares_norm(self, batch: int, batches: int) -> bool:
        """Whether the parts step together, once they have added up their gradients' norms."""
        return self.is_due(batch, batches) and self.clips_norm
