"""The order of a batch, as data. The devices execute these operations, and the simulator prices them.

    client   load   t1 ─┐          ┌─► t3 ─┬─ weight_gradients  step    ┌─► t5   report
    helper              └─► t2 ────┘       └─► t4 ──────────────────────┴─ weight_gradients  step  hand_in

A task waits for the tensors of the one before, and sends on what it makes, micro-batch by micro-batch. A helper has a
sequence for each of its clients, and `dispatch.choose` says whose next task runs.

A replayed batch has only T2 to T4, on activations that the helper has kept. It is numbered on after the fresh ones.
"""

from collections.abc import Iterator
from typing import Literal, NamedTuple

from splitrt._types.profiles import RoundProfile

ClientKind = Literal[
    "load",  # Read the batch.
    "installed",  # Tell the coordinator that the client can begin.
    "await_go",  # In lockstep, wait until the coordinator lets the batch begin.
    "t1",  # Part-1 forward.
    "t3",  # Part-3 forward, the loss, and part-3 backward.
    "t5",  # Part-1 backward.
    "unsplit",  # All five tasks at once, on the whole model.
    "weight_gradients",  # Those that the backward pass put off, so that its input gradient could leave first.
    "step",  # Of part-3, or of the whole model.
    "share_norm",  # Step both parts, clipped by the whole model's norm, and send the helper that norm.
    "report",  # Tell the coordinator the batch's loss.
    "collect",  # Send it the weights, or the figures of a validation.
]
HelperKind = Literal[
    "t2",  # Part-2 forward.
    "t4",  # Part-2 backward.
    "weight_gradients",
    "step",
    "await_norm",  # Wait for the client's norm, and then step, clipped by it.
    "hand_in",  # The batch is over here, so a shared part-2 need not wait for it any longer.
]


class Algorithm(NamedTuple):
    """What the job's settings mean for the order of a batch."""

    #: Batches per optimizer step.
    accumulate: int = 1
    #: No part can step before the norm of the whole model's gradient is known.
    clips_norm: bool = False
    #: SplitFedV2: a helper's clients share one part-2, which steps when `SharedSteps` says.
    shares_part2: bool = False
    #: How many later batches pass part-1 before a batch's T5.
    staleness: int = 0
    #: The further steps of part-2 and part-3 after each fresh batch. It is the client's plan that sets this.
    replay: int = 0

    @classmethod
    def of_round(cls, profile: RoundProfile) -> "Algorithm":
        return cls(profile.accumulate, profile.clips_norm, profile.shares_part2, int(profile.stale))

    def step_follows(self, batch: int, batches: int) -> bool:
        """Whether the optimizers step after this one of a round's `batches`, which count from 0."""
        return (batch + 1) % self.accumulate == 0 or batch + 1 >= batches

    @staticmethod
    def is_replayed(batch: int, batches: int) -> bool:
        return batch >= batches

    def replays_after(self, batch: int, batches: int) -> range:
        first = batches + batch * self.replay
        return range(first, first + self.replay)

    def latest_fresh(self, batch: int, batches: int) -> int:
        """The batch itself, or the fresh one that this replayed one follows."""
        return (batch - batches) // self.replay if self.is_replayed(batch, batches) else batch


class ClientOperation(NamedTuple):
    kind: ClientKind
    batch: int = -1
    #: A T5 ends with part-1's step.
    steps: bool = False


class HelperOperation(NamedTuple):
    kind: HelperKind
    batch: int
    #: A T4 sends part-2's share of the gradient's norm, for which no weight's gradient can be put off.
    gives_norm: bool = False


def client_operations(
    algorithm: Algorithm, batches: int, *, unsplit: bool = False, lockstep: bool = False, validates: bool = False
) -> Iterator[ClientOperation]:
    """All that a client does in a wave, once it has its weights."""
    yield from _load(0, batches)
    yield ClientOperation("installed")
    for batch in range(batches):
        if lockstep:
            yield ClientOperation("await_go", batch)
        if validates:
            yield from _validate(batch, batches, unsplit=unsplit)
        elif unsplit:
            yield from _train_unsplit(algorithm, batch, batches)
        else:
            yield from _train_split(algorithm, batch, batches)
            yield from _replay(algorithm, batch, batches)
    yield ClientOperation("collect")


def helper_operations(algorithm: Algorithm, batches: int, *, validates: bool = False) -> Iterator[HelperOperation]:
    """All that a helper does for one client in a wave."""
    for fresh in range(batches):
        for batch in (fresh, *algorithm.replays_after(fresh, batches)):
            yield HelperOperation("t2", batch)
            if validates:
                continue
            steps = algorithm.step_follows(batch, batches)
            yield HelperOperation("t4", batch, steps and algorithm.clips_norm)
            yield HelperOperation("weight_gradients", batch)
            if steps:
                yield HelperOperation("await_norm" if algorithm.clips_norm else "step", batch)
            yield HelperOperation("hand_in", batch)


def _train_split(algorithm: Algorithm, batch: int, batches: int) -> Iterator[ClientOperation]:
    """T1 and T3 are the halves of one call of the user's step, so a T1 never comes before the last batch's T3."""
    steps = algorithm.step_follows(batch, batches)
    steps_at_once = steps and not algorithm.clips_norm
    if not batch or not (algorithm.staleness or algorithm.replay):
        yield from _begin(batch, batches)
    yield ClientOperation("t3", batch)
    yield ClientOperation("weight_gradients", batch)
    if steps_at_once:
        yield ClientOperation("step", batch)
    if algorithm.staleness and batch + 1 < batches:
        yield from _begin(batch + 1, batches)
    yield ClientOperation("t5", batch, steps_at_once)
    if steps and algorithm.clips_norm:
        yield ClientOperation("share_norm", batch)
    yield ClientOperation("report", batch)


def _replay(algorithm: Algorithm, fresh: int, batches: int) -> Iterator[ClientOperation]:
    """The next fresh batch leaves first, so that it travels meanwhile.

    A T5 here computes nothing. It waits for the end of T4, so a client never delivers before its helper is through.
    """
    if algorithm.replay and not algorithm.staleness and fresh + 1 < batches:
        yield from _begin(fresh + 1, batches)
    for batch in algorithm.replays_after(fresh, batches):
        yield ClientOperation("t3", batch)
        yield ClientOperation("weight_gradients", batch)
        if not algorithm.clips_norm:
            yield ClientOperation("step", batch)
        yield ClientOperation("t5", batch)
        if algorithm.clips_norm:
            yield ClientOperation("share_norm", batch)


def _train_unsplit(algorithm: Algorithm, batch: int, batches: int) -> Iterator[ClientOperation]:
    yield ClientOperation("unsplit", batch)
    if algorithm.step_follows(batch, batches):
        yield ClientOperation("step", batch)
    yield ClientOperation("report", batch)
    yield from _load(batch + 1, batches)  # In lockstep, it does so while it waits for the others.


def _validate(batch: int, batches: int, *, unsplit: bool) -> Iterator[ClientOperation]:
    """The tasks go forward only."""
    if unsplit:
        yield ClientOperation("unsplit", batch)
    else:
        yield ClientOperation("t1", batch)
        yield ClientOperation("t3", batch)
    yield ClientOperation("report", batch)
    yield from _load(batch + 1, batches)


def _begin(batch: int, batches: int) -> Iterator[ClientOperation]:
    """The next batch is read while this one is with the helper."""
    yield ClientOperation("t1", batch)
    yield from _load(batch + 1, batches)


def _load(batch: int, batches: int) -> Iterator[ClientOperation]:
    if batch < batches:
        yield ClientOperation("load", batch)
