"""What each piece of a round costs when nothing else is in its way.

The formulas take either one pair of cuts or arrays of them, so the search and the simulation share them.
"""

import math
from collections.abc import Collection, Iterable, Mapping
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np

from splitrt._algorithm.codec_choice import FROZEN_CODEC, LOSSY_STEPS, NO_CODEC, CodecChoice
from splitrt._algorithm.dispatch import Chain
from splitrt._algorithm.plan import Choices, ClientPlan
from splitrt._planning.cuts import CutTable, why_not_unsplit
from splitrt._planning.round.kept_shares import KeptShares, KeptSharesModel
from splitrt._planning.round.network import NetworkPath, coordinator_paths, helper_paths
from splitrt._planning.round.portions import Coding, LayerWork, Portion, TaskEnd, TaskPortions, portions_of
from splitrt._types.micro_batches import Core, find_core, gives_pieces
from splitrt._types.profiles import (
    ClientProfile,
    CodecCost,
    DeviceProfile,
    Encoded,
    FleetProfile,
    HelperProfile,
    LayerProfile,
    RoundProfile,
)

#: A float, or an array with one entry for each pair of cuts.
Value = Any
Held = Mapping[str, Collection[int]]

MB = 1e6
_FREE_CODEC = CodecCost(0.0, 0.0)
#: The rows of an array of sizes by layer.
_OUTPUTS, _GRADIENTS = range(2)
#: Each further piece reads and rearranges a layer's weights again, which costs this many optimizer steps. It is what
#: VGG-19's convolutions took, and is assumed for other layers.
_REREAD_SHARE = 1.4
#: And calling a layer once more is assumed to cost this share of what a task costs as such.
_CALL_SHARE = 0.5
#: A layer takes whole batches if the further pieces would read more weights than this many times its output.
#: It goes by sizes and not by times, because it changes the rounding, which must not depend on a profile's noise.
_MOST_REREADING = 10
#: Adding one more client's gradient to a shared step is assumed to cost this share of the step.
ADDING_SHARE = 0.15


class TaskCost(NamedTuple):
    """One task. A short batch shrinks all of it but `fixed_ms`."""

    fixed_ms: Value
    compute_ms: Value
    codec_ms: Value

    def total_ms(self, batches: float = 1, shares: float = 1.0) -> Value:
        return batches * self.fixed_ms + shares * (self.compute_ms + self.codec_ms)


class _Send(NamedTuple):
    """What crosses a cut in one direction: its codec, and its size before encoding."""

    codec: str
    raw_mb: Value

    def encoding(self, device: DeviceProfile) -> Coding:
        cost = device.codecs.get(self.codec, _FREE_CODEC)
        return Coding((self.raw_mb > 0) * cost.encode_ms, self.raw_mb * cost.encode_ms_per_mb)

    def decoding(self, device: DeviceProfile) -> Coding:
        cost = device.codecs.get(self.codec, _FREE_CODEC)
        return Coding((self.raw_mb > 0) * cost.decode_ms, self.raw_mb * cost.decode_ms_per_mb)


_NO_SEND = _Send("none", 0.0)


class ClientTiming(NamedTuple):
    """The costs of one client under one choice. Tasks and sends are those of a full batch.

    The methods add up `batches` batches whose sizes sum to `shares` full ones, with the optimizer steps that so many
    have on average.
    """

    #: T1 to T5, without any optimizer step.
    tasks: tuple[TaskCost, TaskCost, TaskCost, TaskCost, TaskCost]
    #: What follows T1 to T4.
    send_bytes: tuple[Value, Value, Value, Value]
    has_t5: Value
    #: One optimizer step of each part.
    part1_step_ms: Value
    part2_step_ms: Value
    part3_step_ms: Value
    #: The weights that are trained, and the frozen ones that the device does not have yet.
    client_bytes: Value
    helper_bytes: Value
    client_frozen_bytes: Value
    helper_frozen_bytes: Value
    #: Collecting the client's weights and sending them to the coordinator.
    finish_ms: Value
    up: NetworkPath
    down: NetworkPath
    #: Below 1 where gradients are accumulated.
    steps_per_batch: float
    #: No part steps before T5 has ended, because the gradients are clipped by the whole model's norm.
    steps_wait_for_t5: bool
    #: Of T3 and of T4, the weight gradients that may be computed after the input gradient has left.
    t3_deferrable_ms: Value = 0.0
    t4_deferrable_ms: Value = 0.0
    #: Batches may go in micro-batches, so tasks and transfers need not take turns.
    overlapped: bool = False
    #: The next batch goes forward while this one goes backward.
    stale: bool = False
    #: In place of a step of its own, the helper adds the client's gradient to that of a shared step.
    shares_part2: bool = False
    #: Decoding the client's frozen weights, where they come rounded.
    frozen_decode_ms: Value = 0.0
    #: The share of its samples whose activations the helper has kept. T1 and its send are the means over all batches.
    unsent_share: Value = 0.0

    def send_ms(self, number: int, batches: float = 1, shares: float = 1.0) -> Value:
        path = self.up if number % 2 else self.down
        return batches * path.latency_ms + shares * self.send_bytes[number - 1] * path.ms_per_byte

    def away_ms(self, task: int, batches: float = 1, shares: float = 1.0) -> Value:
        """How long the client waits for T2 or T4, there and back."""
        sends_ms = self.send_ms(task - 1, batches, shares) + self.send_ms(task, batches, shares)
        return sends_ms + self.tasks[task - 1].total_ms(batches, shares)

    def cycle_ms(self, batches: float = 1, shares: float = 1.0) -> Value:
        """From the start of T1 to the end of the client's steps after T5. With overlap, a lower bound on that."""
        t1, t2, t3, _, _ = self.tasks
        own_ms = sum(task.total_ms(batches, shares) for task in (t1, t3, self._t5_with_steps()))
        # A T4 that must give the norm defers nothing.
        always_gives_norm = self.steps_wait_for_t5 and self.steps_per_batch == 1
        t4_deferred_ms = 0.0 if always_gives_norm else shares * self.t4_deferrable_ms
        if self.stale:
            return self._stale_cycle_ms(own_ms, t4_deferred_ms, batches, shares)
        if self.overlapped:
            # Nothing goes backward before the loss, which waits for the last piece.
            sends_ms = [self.send_ms(number, batches, shares) for number in (1, 2, 3, 4)]
            forward_ms = _longest(t1.total_ms(batches, shares), t2.total_ms(batches, shares), *sends_ms[:2])
            t4_ms, t5_ms = (task.total_ms(batches, shares) for task in self.tasks[3:])
            return np.maximum(own_ms, forward_ms + _longest(t4_ms - t4_deferred_ms, t5_ms, *sends_ms[2:]))
        # While its gradient is away, part-3 computes what it deferred, and steps.
        t3_deferred_ms = shares * self.t3_deferrable_ms
        step_ms = 0.0 if self.steps_wait_for_t5 else batches * self.steps_per_batch * self.part3_step_ms
        t4_ms = np.maximum(self.away_ms(4, batches, shares) - t4_deferred_ms, t3_deferred_ms + step_ms)
        return own_ms - t3_deferred_ms + self.away_ms(2, batches, shares) + t4_ms

    def _stale_cycle_ms(self, own_ms: Value, t4_deferred_ms: Value, batches: float, shares: float) -> Value:
        """Between two T3s lie both the way back of one batch and the way out of the next. It is a lower bound."""
        t1_ms, t2_ms, t3_ms, t4_ms, t5_ms = (task.total_ms(batches, shares) for task in self.tasks)
        sends_ms = [self.send_ms(number, batches, shares) for number in (1, 2, 3, 4)]
        if self.overlapped:
            return _longest(own_ms, t2_ms + t4_ms - t4_deferred_ms, *sends_ms)
        out_ms = t1_ms + sends_ms[0] + t2_ms + sends_ms[1] + t3_ms
        back_ms = t3_ms - shares * self.t3_deferrable_ms + sends_ms[2] + t4_ms - t4_deferred_ms + sends_ms[3] + t5_ms
        return _longest(own_ms, out_ms, back_ms)

    def late_step_ms(self, batches: float, shares: float) -> Value:
        """The least that T2s wait for the step of part-2 before them, which waited for the norm."""
        if not self.steps_wait_for_t5 or self.shares_part2:
            return 0.0
        steps = max(0.0, batches * self.steps_per_batch - 1)
        stepping_ms = steps * (self.up.latency_ms + self.part2_step_ms)
        meanwhile_ms = steps * (self.part1_step_ms + self.part3_step_ms)
        meanwhile_ms = meanwhile_ms + self.tasks[0].total_ms(steps, shares) + self.send_ms(1, steps, shares)
        return np.maximum(0.0, stepping_ms - meanwhile_ms)

    def helper_ms(self, batches: float = 1, shares: float = 1.0) -> Value:
        _, t2, _, t4, _ = self.tasks
        return t2.total_ms(batches, shares) + t4.total_ms(batches, shares) + batches * self.helper_step_ms

    @property
    def helper_step_ms(self) -> Value:
        """What stepping costs the helper in an average batch."""
        return self.steps_per_batch * self.part2_step_ms * (ADDING_SHARE if self.shares_part2 else 1.0)

    def chain(self) -> Chain:
        t1, t2, t3, t4, t5 = (task.total_ms() for task in (*self.tasks[:4], self._t5_with_steps()))
        send1, send2, send3, send4 = (self.send_ms(number) for number in (1, 2, 3, 4))
        return Chain(t1 + send1, t2, send2 + t3 + send3, t4, send4 + t5, self.finish_ms)

    def _t5_with_steps(self) -> TaskCost:
        t5 = self.tasks[4]
        step_ms = self.part1_step_ms + self.part3_step_ms if self.steps_wait_for_t5 else self.part1_step_ms
        return t5._replace(fixed_ms=t5.fixed_ms + self.steps_per_batch * step_ms)


def _longest(*times_ms: Value) -> Value:
    return reduce(np.maximum, times_ms)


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

    def steps_after(self, batch: int) -> bool:
        """Whether the optimizers step after this batch, counted from 0."""
        return (batch + 1) % self.accumulate == 0 or batch + 1 == self.batches

    def each(self) -> list[float]:
        return [share for count, share in self.runs for _ in range(count)]


class _Sums:
    """Sums over ranges of layers. Unmeasured layers count as 0; `measured` tells where there are none."""

    def __init__(self, values: Iterable[float | None]) -> None:
        array = np.array([0.0, *values], dtype=float)
        self._sums = np.nancumsum(array)
        self._gaps = np.cumsum(np.isnan(array))

    def middle(self, a: Value, b: Value) -> Value:
        return self._sums[b] - self._sums[a]

    def first(self, a: Value) -> Value:
        return self._sums[a]

    def last(self, b: Value) -> Value:
        return self._sums[-1] - self._sums[b]

    def measured(self, a: Value, b: Value) -> Value:
        return self._gaps[a] == self._gaps[b]


class _Profile:
    def __init__(self, device: DeviceProfile, layers: list[LayerProfile], held: Collection[int]) -> None:
        self._task_ms = device.task_ms
        self.forward = _Sums(device.forward_ms)
        self.backward = _Sums(device.backward_ms)
        pairs = zip(device.deferred_ms or (), device.backward_ms, strict=False)
        deferred_ms = [min(deferred or 0.0, backward or 0.0) for deferred, backward in pairs]
        self.deferrable = _Sums(deferred_ms or [0.0] * len(layers))
        self.update = _Sums(device.update_ms or [0.0] * len(layers))
        self.frozen = _Sums(0.0 if index in held else layer.frozen_bytes for index, layer in enumerate(layers))
        self.rounded_frozen = _Sums(0.0 if index in held else _rounded_bytes(each) for index, each in enumerate(layers))

    def forward_work(self, start: int, stop: int) -> LayerWork:
        return LayerWork(float(self.forward.middle(start, stop)), 0.0, self._repeat_ms(start, stop))

    def backward_work(self, start: int, stop: int, *, defers: bool) -> LayerWork:
        deferrable_ms = float(self.deferrable.middle(start, stop)) if defers else 0.0
        return LayerWork(float(self.backward.middle(start, stop)), deferrable_ms, self._repeat_ms(start, stop))

    def _repeat_ms(self, start: int, stop: int) -> float:
        return _CALL_SHARE * self._task_ms * (stop - start) + _REREAD_SHARE * float(self.update.middle(start, stop))


def install_ms(device: DeviceProfile, size_bytes: Value) -> Value:
    return device.install_ms + device.install_ms_per_mb * size_bytes / MB


def collect_ms(device: DeviceProfile, size_bytes: Value) -> Value:
    return device.collect_ms + device.collect_ms_per_mb * size_bytes / MB


def gradient_bytes(layer: LayerProfile) -> float:
    return layer.output_bytes if layer.gradient_bytes is None else layer.gradient_bytes


def _rounded_bytes(layer: LayerProfile) -> float:
    return layer.frozen_bytes if layer.rounded_frozen_bytes is None else layer.rounded_frozen_bytes


def encoded_size(layer: LayerProfile, codec: str) -> Encoded:
    return layer.encoded.get(codec) or Encoded(layer.output_bytes, gradient_bytes(layer))


def own_sizes(client: ClientProfile, layers: list[LayerProfile], codec: str) -> list[Encoded]:
    """Each layer's, with this client's data."""
    return client.encoded.get(codec) or [encoded_size(layer, codec) for layer in layers]


def _in_all(portions: TaskPortions) -> TaskCost:
    costs = [(each.fixed_ms, each.compute_ms, each.codec_ms) for taken in portions for each in taken]
    return TaskCost(*map(sum, zip(*costs, strict=True)))


class Costs:
    """The cost model's view of one fleet, indexed for quick answers. The fleet must not change meanwhile.

    `held` lists, by device, the layers whose frozen weights need not travel. With `overlapped`, the timings are lower
    bounds for any number of micro-batches. With `looks_ahead`, those of a client whose activations may be kept are the
    means over the rounds that are left, so that a dear first pass is weighed against the cheap ones after it.
    """

    def __init__(self, fleet: FleetProfile, held: Held, *, overlapped: bool = False, looks_ahead: bool = False) -> None:
        self._overlapped, self._looks_ahead = overlapped, looks_ahead
        self._kept = KeptSharesModel(fleet)
        self.fleet = fleet
        self.held = held
        self.round = fleet.round or RoundProfile(pace="lockstep")
        self.lockstep = self.round.pace == "lockstep"
        self.codecs = self.round.codecs or ["none"]
        self.clients = {client.name: client for client in fleet.clients}
        self.helpers = {helper.name: helper for helper in fleet.helpers}
        self.workloads = {client.name: Workload.of(client, self.round.accumulate) for client in fleet.clients}
        devices: list[ClientProfile | HelperProfile] = [*fleet.clients, *fleet.helpers]
        #: By device: to the coordinator, and back.
        self.coordinator_paths = {d.name: coordinator_paths(fleet, d) for d in devices}
        self._profiles = {d.name: _Profile(d, fleet.layers, held.get(d.name, ())) for d in devices}
        self._weights = _Sums(layer.weight_bytes for layer in fleet.layers)
        self._raw_mb = np.array([[layer.output_bytes, gradient_bytes(layer)] for layer in fleet.layers]).T / MB
        self._has_gradient = np.array([layer.gradient_bytes != 0 for layer in fleet.layers])
        self._sizes: dict[tuple[str, str], np.ndarray] = {}
        self._timings: dict[tuple[str, ClientPlan], ClientTiming] = {}
        self._portions: dict[tuple[str, ClientPlan], tuple[TaskPortions, ...]] = {}
        divisible = any(layer.divisible for layer in fleet.layers)
        #: Whether any client could be given micro-batches.
        self.may_divide = self.round.pipeline and self.round.most_micro_batches > 1 and divisible

    @cached_property
    def with_overlap(self) -> "Costs":
        return Costs(self.fleet, self.held, overlapped=True, looks_ahead=self._looks_ahead)

    @cached_property
    def cut_table(self) -> CutTable:
        return CutTable(self.fleet)

    @cached_property
    def unsplit_choices(self) -> Choices:
        """For the clients that may train the whole model themselves."""
        return {
            name: ClientPlan((len(self.fleet.layers),) * 2, "", self._with_frozen(name, NO_CODEC))
            for name, client in self.clients.items()
            if not why_not_unsplit(self.fleet, client)
        }

    def searched_codecs(self, client: str) -> list[CodecChoice]:
        """Those that a search tries. Of the lossy ones it needs only the smallest, and the others come in later."""
        if not self.round.lossy:
            return list(map(CodecChoice.uniform, self.codecs))
        return [self._with_frozen(client, CodecChoice.uniform(codec)) for codec in (*LOSSY_STEPS[0], *LOSSY_STEPS[-1])]

    def allows_codec(self, codec: CodecChoice) -> bool:
        may_mix = self.round.lossy or len(set(codec.sends)) == 1
        return may_mix and set(codec.sends) <= set(self.codecs) and (self._may_round_frozen or not codec.rounds_frozen)

    @cached_property
    def _may_round_frozen(self) -> bool:
        return self.round.lossy and any(_rounded_bytes(layer) < layer.frozen_bytes for layer in self.fleet.layers)

    def _with_frozen(self, client: str, codec: CodecChoice) -> CodecChoice:
        """This codec, and rounded frozen weights if the client's link is slower than its decoding."""
        if not self._may_round_frozen:
            return codec
        (exact_bytes, _), (rounded_bytes, decode_ms) = (self._frozen(client, rounds, 0, 0) for rounds in (False, True))
        saved_ms = (exact_bytes - rounded_bytes) * self.coordinator_paths[client][1].ms_per_byte
        return codec._replace(rounds_frozen=bool(saved_ms > decode_ms))

    def _frozen(self, client: str, rounds: bool, a: Value, b: Value) -> tuple[Value, Value]:
        """The bytes of the frozen weights that the client lacks at these cuts, and the time to decode them."""
        own = self._profiles[client]
        rounds_ahead = self._rounds_ahead(client)
        exact_bytes = (own.frozen.first(a) + own.frozen.last(b)) / rounds_ahead
        if not rounds:
            return exact_bytes, 0.0
        decode_ms = exact_bytes / MB * self.clients[client].codecs.get(FROZEN_CODEC, _FREE_CODEC).decode_ms_per_mb
        return (own.rounded_frozen.first(a) + own.rounded_frozen.last(b)) / rounds_ahead, decode_ms

    def _rounds_ahead(self, client: str) -> int:
        repetition = self.clients[client].repetition
        return repetition.rounds_left if repetition and self._looks_ahead else 1

    def can_serve(self, helper: str, a: Value, b: Value) -> Value:
        profile = self._profiles[helper]
        return profile.forward.measured(a, b) & profile.backward.measured(a, b)

    def timing(self, client: str, choice: ClientPlan) -> ClientTiming:
        """With plain floats, which the simulation adds up several times faster than NumPy's."""
        if (client, choice) not in self._timings:
            if choice.is_unsplit:
                timing = self._unsplit_timing(client, choice.codec)
            else:
                timing = self.timings(
                    client, choice.helper, choice.codec, *choice.cuts, keeps=choice.micro_batches == 1
                )
            numbers = {name: value.item() for name, value in timing._asdict().items() if isinstance(value, np.generic)}
            numbers["tasks"] = tuple(TaskCost(*map(float, task)) for task in timing.tasks)
            numbers["send_bytes"] = tuple(map(float, timing.send_bytes))
            if self.pieces(choice) != (1, 1):
                numbers |= {"tasks": tuple(map(_in_all, self.portions(client, choice))), "overlapped": True}
            self._timings[client, choice] = timing._replace(**numbers)
        return self._timings[client, choice]

    def pieces(self, choice: ClientPlan) -> tuple[int, int]:
        """How many a batch has on the first cut and on the second."""
        count = self._count(choice)
        if count == 1:
            return 1, 1
        layers, (a, b), heavy = self.fleet.layers, choice.cuts, self.heavy_layers(choice)
        return count if gives_pieces(layers, 0, a) else 1, count if gives_pieces(layers, a, b, heavy) else 1

    def _count(self, choice: ClientPlan) -> int:
        is_divisible = any(self.fleet.layers[cut - 1].divisible for cut in choice.cuts)
        return min(choice.micro_batches, self.round.most_micro_batches) if is_divisible else 1

    def heavy_layers(self, choice: ClientPlan) -> list[int]:
        """Those that could take this choice's pieces, but have so many weights that they are to wait for them all."""
        further = self._count(choice) - 1
        return [
            index
            for index, layer in enumerate(self.fleet.layers)
            if layer.per_sample and further * layer.weight_bytes > _MOST_REREADING * layer.output_bytes
        ]

    def cores(self, choice: ClientPlan) -> tuple[Core, Core, Core]:
        """Those of the three parts."""
        layers, (a, b), heavy = self.fleet.layers, choice.cuts, set(self.heavy_layers(choice))
        last = find_core(layers, b, len(layers), heavy) if self.pieces(choice)[1] > 1 else Core(b, len(layers))
        return find_core(layers, 0, a, heavy), find_core(layers, a, b, heavy), last

    def portions(self, client: str, choice: ClientPlan) -> tuple[TaskPortions, ...]:
        """Those of T1 to T5."""
        if (client, choice) not in self._portions:
            if self.pieces(choice) == (1, 1):
                timing = self.timing(client, choice)
                deferrable_ms = (0.0, 0.0, timing.t3_deferrable_ms, timing.t4_deferrable_ms, 0.0)
                pairs = zip(timing.tasks, deferrable_ms, strict=True)
                self._portions[client, choice] = tuple(((Portion(*task, ms, gives=True),),) for task, ms in pairs)
            else:
                self._portions[client, choice] = self._divided(client, choice)
        return self._portions[client, choice]

    def _divided(self, name: str, choice: ClientPlan) -> tuple[TaskPortions, ...]:
        """As a `StreamedPart` runs them: pieces pass a part's head and tail by themselves, and its core together."""
        client, helper = self.clients[name], self.helpers[choice.helper]
        own, other, (a, b) = self._profiles[name], self._profiles[choice.helper], choice.cuts
        at_a, at_b = self.pieces(choice)
        back_a, back_b = bool(self._has_gradient[a - 1]), bool(self._has_gradient[b - 1])
        out_a, out_b, grad_b, grad_a = (
            send._replace(raw_mb=float(send.raw_mb)) for send in self._sends(choice.codec, a, b)
        )

        def backward(profile: _Profile, start: int, stop: int, runs: bool = True) -> LayerWork:
            return profile.backward_work(start, stop, defers=start >= a) if runs else LayerWork()

        first, middle, last = self.cores(choice)
        has_core = middle.start < middle.stop
        turn = backward(own, *last)
        turn = turn._replace(compute_ms=own.forward_work(*last).compute_ms + client.loss_ms + turn.compute_ms)
        t1 = portions_of(
            client.task_ms,
            TaskEnd(),
            own.forward_work(*first),
            TaskEnd(at_a, out_a.encoding(client), own.forward_work(first.stop, a)),
        )
        t2 = portions_of(
            helper.task_ms,
            TaskEnd(at_a, out_a.decoding(helper), other.forward_work(a, middle.start)),
            other.forward_work(*middle) if has_core else None,
            TaskEnd(at_b, out_b.encoding(helper), other.forward_work(middle.stop, b)),
        )
        t3 = portions_of(
            client.task_ms,
            TaskEnd(at_b, out_b.decoding(client), own.forward_work(b, last.start)),
            turn,
            TaskEnd(at_b, grad_b.encoding(client), backward(own, b, last.start)),
        )
        t4 = portions_of(
            back_b * helper.task_ms,
            TaskEnd(at_b, grad_b.decoding(helper), backward(other, middle.stop, b, back_b)),
            backward(other, *middle, back_b) if has_core else None,
            TaskEnd(at_a, grad_a.encoding(helper), backward(other, a, middle.start, back_b)),
        )
        t5 = portions_of(
            back_a * client.task_ms,
            TaskEnd(at_a, grad_a.decoding(client), backward(own, first.stop, a, back_a)),
            backward(own, *first, back_a),
            TaskEnd(),
        )
        return t1, t2, t3, t4, t5

    def timings(
        self, client_name: str, helper_name: str, codec: CodecChoice, a: Value, b: Value, *, keeps: bool = True
    ) -> ClientTiming:
        """Without `keeps`, as for micro-batches, no activations are kept on the helper."""
        client, helper = self.clients[client_name], self.helpers[helper_name]
        own, other = self._profiles[client_name], self._profiles[helper_name]
        back_a, back_b = self._has_gradient[a - 1], self._has_gradient[b - 1]
        out_a, out_b, grad_b, grad_a = self._sends(codec, a, b)
        frozen_bytes, frozen_decode_ms = self._frozen(client_name, codec.rounds_frozen, a, b)
        batches_ahead = self.workloads[client_name].shares * self._rounds_ahead(client_name)
        kept = self._kept.shares(client, helper, a, b, batches_ahead) if keeps else KeptShares()
        out_a = out_a._replace(raw_mb=out_a.raw_mb * (1 - kept.unsent))
        rerun_layers = client.repetition.rerun_layers if client.repetition else 0
        t1_ms = own.forward.first(a) - kept.uncomputed * own.forward.middle(rerun_layers, a)

        def coding_ms(device: DeviceProfile, decoded: _Send, encoded: _Send) -> Value:
            return sum(decoded.decoding(device)) + sum(encoded.encoding(device))

        def step_ms(device: DeviceProfile, update_ms: Value) -> Value:
            return update_ms + (update_ms > 0) * device.step_ms

        t3_ms = own.forward.last(b) + client.loss_ms + own.backward.last(b)
        client_bytes = self._weights.first(a) + self._weights.last(b)
        upload_ms = self.coordinator_paths[client_name][0].uncontended_ms(client_bytes)
        up, down = helper_paths(client, helper)
        return ClientTiming(
            tasks=(
                TaskCost(client.task_ms, t1_ms, coding_ms(client, _NO_SEND, out_a)),
                TaskCost(helper.task_ms, other.forward.middle(a, b), coding_ms(helper, out_a, out_b)),
                TaskCost(client.task_ms, t3_ms, coding_ms(client, out_b, grad_b)),
                TaskCost(
                    back_b * helper.task_ms, back_b * other.backward.middle(a, b), coding_ms(helper, grad_b, grad_a)
                ),
                TaskCost(back_a * client.task_ms, back_a * own.backward.first(a), coding_ms(client, grad_a, _NO_SEND)),
            ),
            send_bytes=(
                self._encoded_bytes(client, out_a.codec)[_OUTPUTS, a - 1] * (1 - kept.unsent),
                self._encoded_bytes(client, out_b.codec)[_OUTPUTS, b - 1],
                back_b * self._encoded_bytes(client, grad_b.codec)[_GRADIENTS, b - 1],
                back_a * self._encoded_bytes(client, grad_a.codec)[_GRADIENTS, a - 1],
            ),
            has_t5=back_a,
            part1_step_ms=back_a * step_ms(client, own.update.first(a)),
            part2_step_ms=back_b * step_ms(helper, other.update.middle(a, b)),
            part3_step_ms=step_ms(client, own.update.last(b)),
            client_bytes=client_bytes,
            helper_bytes=self._weights.middle(a, b),
            client_frozen_bytes=frozen_bytes,
            helper_frozen_bytes=other.frozen.middle(a, b),
            finish_ms=collect_ms(client, client_bytes) + upload_ms,
            up=up,
            down=down,
            steps_per_batch=self.workloads[client_name].steps_per_batch,
            steps_wait_for_t5=self.round.clips_norm,
            t3_deferrable_ms=self.round.pipeline * own.deferrable.last(b),
            t4_deferrable_ms=self.round.pipeline * back_b * other.deferrable.middle(a, b),
            overlapped=self._overlapped,
            stale=self.round.stale,
            shares_part2=self.round.shares_part2,
            unsent_share=kept.unsent,
            frozen_decode_ms=frozen_decode_ms,
        )

    def _sends(self, codec: CodecChoice, a: Value, b: Value) -> list[_Send]:
        """What follows T1 to T4."""
        (out_a, grad_a), (out_b, grad_b) = self._raw_mb[:, a - 1], self._raw_mb[:, b - 1]
        return list(map(_Send, codec.sends, (out_a, out_b, grad_b, grad_a)))

    def _unsplit_timing(self, client_name: str, codec: CodecChoice) -> ClientTiming:
        """As if part-3 were the whole model: T3 and its step do all the work, and nothing crosses a cut."""
        client, own = self.clients[client_name], self._profiles[client_name]
        nothing = TaskCost(0.0, 0.0, 0.0)
        whole = TaskCost(client.task_ms, own.forward.last(0) + client.loss_ms + own.backward.last(0), 0.0)
        model_bytes, update_ms = self._weights.last(0), own.update.last(0)
        upload_ms = self.coordinator_paths[client_name][0].uncontended_ms(model_bytes)
        frozen_bytes, frozen_decode_ms = self._frozen(client_name, codec.rounds_frozen, 0, 0)
        no_path = NetworkPath(client_name, client_name, 0.0, 0.0, 0.0)
        return ClientTiming(
            tasks=(nothing, nothing, whole, nothing, nothing),
            send_bytes=(0.0, 0.0, 0.0, 0.0),
            has_t5=False,
            part1_step_ms=0.0,
            part2_step_ms=0.0,
            part3_step_ms=update_ms + (update_ms > 0) * client.step_ms,
            client_bytes=model_bytes,
            helper_bytes=0.0,
            client_frozen_bytes=frozen_bytes,
            frozen_decode_ms=frozen_decode_ms,
            helper_frozen_bytes=0.0,
            finish_ms=collect_ms(client, model_bytes) + upload_ms,
            up=no_path,
            down=no_path,
            steps_per_batch=self.workloads[client_name].steps_per_batch,
            steps_wait_for_t5=self.round.clips_norm,
        )

    def helper_transfers(self, helper: str, choices: Choices) -> tuple[float, float]:
        """The bytes of a helper's `weights` and of its `update`."""
        copies = [0] * len(self.fleet.layers)
        for choice in choices.values():
            if choice.helper == helper:
                for index in range(*choice.cuts):
                    copies[index] += 1
        held = self.held.get(helper, ())
        weights_bytes = update_bytes = 0.0
        for index, layer in enumerate(self.fleet.layers):
            if copies[index]:
                weights_bytes += layer.weight_bytes + (0 if index in held else layer.frozen_bytes)
                update_bytes += layer.weight_bytes * self._update_width(copies[index])
        return weights_bytes, update_bytes

    def _update_width(self, copies: int) -> float:
        """The bytes that a helper sends back for each byte of a layer's weights."""
        return self.round.update_width if self.round.pre_average and copies > 1 else copies

    def _encoded_bytes(self, client: ClientProfile, codec: str) -> np.ndarray:
        if (client.name, codec) not in self._sizes:
            sizes = own_sizes(client, self.fleet.layers, codec)
            self._sizes[client.name, codec] = np.array([[s.output_bytes, s.gradient_bytes] for s in sizes]).T
        return self._sizes[client.name, codec]
