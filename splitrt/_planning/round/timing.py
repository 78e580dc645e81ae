"""What the cost model says of one client's batches. The formulas and the simulation both start from these."""

import math
from typing import Any, NamedTuple

from splitrt._algorithm.dispatch import Chain
from splitrt._planning.round.network import NetworkPath
from splitrt._types.profiles import ClientProfile

#: A float, or an array with one entry for each pair of cuts.
Value = Any


class TaskCost(NamedTuple):
    """One task. A short batch shrinks all of it but `fixed_ms`."""

    fixed_ms: Value = 0.0
    compute_ms: Value = 0.0
    codec_ms: Value = 0.0

    def total_ms(self, batches: float = 1, shares: float = 1.0) -> Value:
        """For so many batches, whose sizes add up to `shares` full ones."""
        return batches * self.fixed_ms + shares * (self.compute_ms + self.codec_ms)


_NO_PATH = NetworkPath("", "", 0.0, 0.0, 0.0)


class ClientTiming(NamedTuple):
    """The costs of one client's plan, for a full batch. The defaults are those of a client without a helper."""

    #: T1 to T5, without any optimizer step.
    tasks: tuple[TaskCost, ...]
    #: What the client gets and sends back: trained weights and state. What it only gets: the frozen weights that it
    #: does not have yet, and a broadcast. And the time to decode rounded ones.
    client_bytes: Value
    client_frozen_bytes: Value
    frozen_decode_ms: Value
    #: Collecting the client's weights and sending them to the coordinator.
    finish_ms: Value
    #: One optimizer step of each part.
    part3_step_ms: Value
    part2_step_ms: Value = 0.0
    part1_step_ms: Value = 0.0
    #: What stepping adds to an average batch after its T4 on the helper, and after its T5 on the client.
    helper_step_ms: Value = 0.0
    client_step_ms: Value = 0.0
    helper_bytes: Value = 0.0
    helper_frozen_bytes: Value = 0.0
    #: The share of `helper_bytes` that is this client's alone.
    helper_own_bytes: Value = 0.0
    #: What follows T1 to T4, and the paths to the helper and back.
    send_bytes: tuple[Value, ...] = (0.0, 0.0, 0.0, 0.0)
    up: NetworkPath = _NO_PATH
    down: NetworkPath = _NO_PATH
    has_t5: Value = False
    #: Of T3 and of T4, the weight gradients that may be computed after the input gradient has left.
    t3_deferrable_ms: Value = 0.0
    t4_deferrable_ms: Value = 0.0
    #: Batches may go in micro-batches, so tasks and transfers need not take turns.
    overlapped: bool = False
    #: The share of its samples whose activations the helper has kept. T1 and its send are the means over all batches.
    unsent_share: Value = 0.0

    def send_ms(self, number: int, batches: float = 1, shares: float = 1.0) -> Value:
        """The transfer after T1, T2, T3 or T4."""
        path = self.up if number % 2 else self.down
        return batches * path.latency_ms + shares * self.send_bytes[number - 1] * path.ms_per_byte

    def helper_ms(self, batches: float, shares: float) -> Value:
        _, t2, _, t4, _ = self.tasks
        return t2.total_ms(batches, shares) + t4.total_ms(batches, shares) + batches * self.helper_step_ms

    def chain(self) -> Chain:
        t1, t2, t3, t4, t5 = (task.total_ms() for task in self.tasks)
        send1, send2, send3, send4 = (self.send_ms(number) for number in (1, 2, 3, 4))
        return Chain(t1 + send1, t2, send2 + t3 + send3, t4, send4 + t5 + self.client_step_ms, self.finish_ms)


class Workload(NamedTuple):
    """A client's batches in one round."""

    #: Run-length coded: so many batches, each this share of a full one.
    runs: list[tuple[int, float]]
    batches: int
    #: The sum of their sizes, in full batches.
    shares: float
    #: Batches per optimizer step.
    accumulate: int

    @classmethod
    def of(cls, client: ClientProfile, accumulate: int) -> "Workload":
        runs = [(1, 1.0)] if client.batches is None else [run for run in client.batches if run[0]]
        return cls(runs, sum(count for count, _ in runs), sum(count * share for count, share in runs), accumulate)

    @property
    def steps_per_batch(self) -> float:
        return math.ceil(self.batches / self.accumulate) / self.batches if self.batches else 1.0

    def each(self) -> list[float]:
        return [share for count, share in self.runs for _ in range(count)]
