"""How long each layer takes on this device.

Layers are timed inside whole passes over as many of them as memory allows, so their times add up to a part's.
"""

import math
import statistics
from collections.abc import Sequence
from typing import Literal

import torch
from msgspec import Struct

from splitrt._clock import Clock
from splitrt._hardware.allocator import keep_freed_memory, return_freed_memory, tidy_memory
from splitrt._hardware.cache import CachedTimes, cache_path
from splitrt._hardware.device import is_out_of_memory
from splitrt._job.settings import Cuts, PlanSettings, TrainSettings
from splitrt._kernels.choices import KernelChoices
from splitrt._kernels.install import TUNING_BUDGET_S
from splitrt._model.parts.skeleton import Skeleton
from splitrt._profiling.bench import Bench, Pass
from splitrt._profiling.cold import fixed_costs_ms
from splitrt._profiling.memory import layer_memory
from splitrt._profiling.reach import Range, Reach
from splitrt._training.objective import Objective
from splitrt._tree import size_bytes
from splitrt._types.batch import tensor_specs
from splitrt._types.profiles import DeviceTimes, Times

#: A client goes no deeper than it can measure in about this long by its own clock.
BUDGET_MS = 20_000.0
_MIN_PASSES, _MAX_PASSES = 3, 15
#: Passes beyond the least number are made while a run of layers has taken less than this.
#: A helper has the time for more, as the clients take longer anyway, and every client's prediction rests on it.
_EXTRA_PASSES_MS = {"client": 1_000.0, "helper": 6_000.0}
#: A pass that is shorter than this is clearly slower after a wait, so it gets one, and is made less often.
_SHORT_PASS_MS, _MAX_RESTED_PASSES = 150.0, 5
#: A client holds at most this share of a large model at a time, unless its own parts are larger.
_CLIENT_SHARE, _SMALL_MODEL_BYTES = 1 / 8, 32 * 2**20
#: With less than this many times the memory that it could need, a device cannot afford the allocator's slack.
_SLACK = 2.5
#: Stepping a tensor has a fixed cost, about that of this many more bytes.
_TENSOR_OVERHEAD_BYTES = 32_768
_CLIENT_PARTS = 2

Role = Literal["client", "helper"]
_PLAIN = PlanSettings(kernels="stock", pipeline=False)


class _CachedProfile(Struct):
    times: DeviceTimes
    #: The choices that the times were measured with.
    kernels: dict[str, str]


def profile_device(
    skeleton: Skeleton,
    objective: Objective,
    *,
    role: Role,
    device: torch.device,
    memory_bytes: int,
    clock: Clock,
    needed: Sequence[Cuts] = (),
    pinned: bool = False,
    plan: PlanSettings = _PLAIN,
    kernels: KernelChoices | None = None,
) -> DeviceTimes:
    """Measure, or recall, this device. A `pinned` client can be given only `needed`, and so measures no more.

    This also settles whether the process keeps freed memory, as the times must be taken the way that it will train.
    `kernels` gets a choice for each layer that is measured.
    """
    outline, train = skeleton.outline, objective.train
    kernels = kernels or KernelChoices(train.batch_size)
    reach = Reach(outline, layer_memory(skeleton, train, plan), memory_bytes, on_helper=role == "helper")
    smallest = reach.smallest_cuts()
    if role == "helper":
        runs = reach.runs(*outline.helper_range(), memory_bytes)
        extent: object = runs
    else:
        held = [
            cuts for cuts in [smallest, *needed] if outline.allows(*cuts) and reach.client_bytes(cuts) <= memory_bytes
        ]
        least = max((a for a, _ in held), default=0), min((b for _, b in held), default=reach.count)
        most = least if pinned else reach.client_limits()
        if plan.unsplit and not pinned and reach.bytes_for((0, reach.count)) <= memory_bytes:
            most = reach.count, 0
        extent = least, most
    could_need_bytes = reach.client_bytes(least) if pinned and role == "client" else reach.bytes_for((0, reach.count))
    tight = device.type == "cpu" and not keep_freed_memory_if_room(memory_bytes, could_need_bytes)
    shapes = [(spec.shape, spec.dtype) for _, spec in tensor_specs(outline.example.batch)]
    model = outline.fingerprint, repr(skeleton.model.args), outline.frozen, skeleton.model.keep_eval, shapes, train.step
    step = repr(train.optimizer), train.accumulate > 1, train.proximal_mu, train.clip_grad_norm, train.clip_grad_value
    computing = train.loss, train.mixed_precision, train.cpu_bfloat16, plan.kernels, plan.pipeline, kernels.used
    path = cache_path(device, (role, tight, clock.identity, model, train.batch_size, step, computing, extent))
    cache = CachedTimes(path, _CachedProfile, clock)
    cached = cache.read()
    if (
        cached
        and all(len(times) == reach.count for times in _all_times(cached.times))
        and kernels.adopt(cached.kernels)
    ):
        return cached.times

    profiler = Profiler(skeleton, objective, device, clock, role, defers=plan.pipeline)
    with kernels.tuning(TUNING_BUDGET_S):
        if role == "client":
            runs = _client_runs(profiler, reach, least, most)
        profile = profiler.measure(runs)
    if profiler.complete:
        cache.write(_CachedProfile(profile, kernels.used))
    return profile


def keep_freed_memory_if_room(memory_bytes: float, needed_bytes: float) -> bool:
    """Returns whether this process keeps it from now on."""
    has_room = memory_bytes >= _SLACK * needed_bytes
    (keep_freed_memory if has_room else return_freed_memory)()
    return has_room


def first_run_stop(
    skeleton: Skeleton, train: TrainSettings, plan: PlanSettings, memory_bytes: int, profile: DeviceTimes
) -> int:
    """How many of the first layers a client has measured, and may hold at once."""
    reach = Reach(skeleton.outline, layer_memory(skeleton, train, plan), memory_bytes)
    measured = [*profile.forward_ms[:-1], None].index(None)
    runs = reach.runs(0, measured, _client_run_bytes(reach))
    return runs[0][1] if runs and runs[0][0] == 0 else 0


def _client_run_bytes(reach: Reach) -> int:
    return max(_SMALL_MODEL_BYTES, round(_CLIENT_SHARE * reach.bytes_for((0, reach.count))))


def _all_times(profile: DeviceTimes) -> list[Times]:
    return [profile.forward_ms, profile.backward_ms, profile.update_ms, profile.deferred_ms or profile.forward_ms]


def _client_runs(profiler: "Profiler", reach: Reach, least: Cuts, most: Cuts) -> list[Range]:
    """Go inward from both ends for as long as the budget allows, first where little work and many bytes are."""
    a, b = least[0], max(least)
    own_bytes = max(reach.bytes_for((0, a)), reach.bytes_for((b, reach.count)))
    run_bytes = max(own_bytes, _client_run_bytes(reach))
    if a < min(b, most[0]) or b > max(a, most[1]):
        front_ms = sum(profiler.try_out(*run) for run in reach.runs(0, a, run_bytes))
        back_ms = sum(profiler.try_out(*run) for run in reach.runs(b, reach.count, run_bytes))
        sizes = [layer.output_bytes if layer.can_cut_after else math.inf for layer in profiler.layers]
        # Each layer is tried out, and then measured.
        while a < b and (front_ms + back_ms) * (_MIN_PASSES + 1) < BUDGET_MS:
            front_bytes, back_bytes = min(sizes[:a], default=math.inf), min(sizes[b - 1 : -1], default=math.inf)
            if a < most[0] and (front_ms * back_bytes <= back_ms * front_bytes or b <= most[1]):
                front_ms += profiler.try_out(a, a := reach.after(a))
            elif b > most[1]:
                back_ms += profiler.try_out(reach.before(b), b)
                b = reach.before(b)
            else:
                break
        # Layers without weights cost little, and a pooling layer among them makes the best place to cut.
        while a < min(b, most[0]) and not any(layer.state for layer in profiler.layers[a : reach.after(a)]):
            a = reach.after(a)
    return reach.runs(0, a, run_bytes) + reach.runs(b, reach.count, run_bytes)


class Profiler:
    """Times runs of layers, and gathers a profile from them."""

    def __init__(
        self,
        skeleton: Skeleton,
        objective: Objective,
        device: torch.device,
        clock: Clock,
        role: Role,
        *,
        defers: bool = False,
    ) -> None:
        self._skeleton, self._objective, self._device, self._clock = skeleton, objective, device, clock
        self._role, self._defers = role, defers
        #: False once a run of layers was left out because the device ran out of memory after all.
        self.complete = True
        self.layers = skeleton.outline.layers
        count = len(self.layers)
        self._profile = DeviceTimes(forward_ms=[None] * count, backward_ms=[None] * count, update_ms=[None] * count)
        if defers:
            self._profile.deferred_ms = [None] * count
        self._installs_ms: list[float] = []
        self._collect_ms = self._weight_mb = self._spread_ms = self._total_ms = 0.0

    def _bench(self, start: int, stop: int) -> Bench:
        bench = Bench(self._skeleton, self._objective, self._device, self._clock, start, stop, defers=self._defers)
        bench.warm_up()
        return bench

    def try_out(self, start: int, stop: int) -> float:
        """Roughly what one pass over those layers takes."""
        try:
            return self._bench(start, stop).run(by_layer=False).total_ms
        except (MemoryError, RuntimeError) as error:
            if not is_out_of_memory(error):
                raise
            return BUDGET_MS
        finally:
            tidy_memory(self._device)

    def measure(self, runs: Sequence[Range]) -> DeviceTimes:
        self._profile.task_ms, self._profile.step_ms = fixed_costs_ms(self._objective, self._device, self._clock)
        for start, stop in runs:
            try:
                self._measure_run(start, stop, _EXTRA_PASSES_MS[self._role] * 2 / max(2, len(runs)))
            except (MemoryError, RuntimeError) as error:
                if not is_out_of_memory(error):
                    raise
                self.complete = False
            tidy_memory(self._device)
        profile = self._profile
        if self._weight_mb:
            # A client's parts hold so few weights that setting them up is mostly a fixed cost.
            fixed_ms = min(self._installs_ms) if self._role == "client" else 0.0
            profile.install_ms = _CLIENT_PARTS * fixed_ms
            profile.install_ms_per_mb = sum(ms - fixed_ms for ms in self._installs_ms) / self._weight_mb
            profile.collect_ms_per_mb = self._collect_ms / self._weight_mb
        if self._total_ms:
            profile.jitter = self._spread_ms / self._total_ms
        return profile

    def _measure_run(self, start: int, stop: int, extra_ms: float) -> None:
        bench = self._bench(start, stop)
        passes = [bench.run()]
        if rested := passes[0].total_ms < _SHORT_PASS_MS:
            passes.clear()
        most = min(_MAX_PASSES, _MAX_RESTED_PASSES / self._clock.rest_share) if rested else _MAX_PASSES
        while len(passes) < _MIN_PASSES or (len(passes) < most and _sum_ms(passes) < extra_ms):
            passes.append(bench.run(rested=rested))
        # Reading the clock drains a GPU's queue, so there the layers get only their shares from those passes.
        wholes = [bench.run(by_layer=False, rested=rested) for _ in passes] if self._device.type == "cuda" else passes
        profile = self._profile
        forward_ms = _share([p.forward_ms for p in passes], [sum(p.forward_ms) for p in wholes])
        backward_ms = _share([p.backward_ms for p in passes], [sum(p.backward_ms) for p in wholes])
        # A pass's first layer also paid a task's fixed cost. That is counted in `task_ms`, whichever layer comes first.
        excess_ms = profile.task_ms - _typical([p.task_ms for p in passes])
        forward_ms[0] = max(forward_ms[0] / 2, forward_ms[0] - excess_ms)
        backward_ms[-1] = backward_ms[-1] and max(backward_ms[-1] / 2, backward_ms[-1] - excess_ms)
        steps_ms = [max(p.update_ms / 10, p.update_ms - profile.step_ms) for p in wholes]
        profile.forward_ms[start:stop], profile.backward_ms[start:stop] = forward_ms, backward_ms
        if profile.deferred_ms is not None:
            deferred_ms = _share([p.deferred_ms for p in passes], [sum(p.deferred_ms) for p in wholes])
            profile.deferred_ms[start:stop] = map(min, deferred_ms, backward_ms)
        profile.update_ms[start:stop] = _share([self._step_weights(start, stop)], steps_ms)[1:]
        totals_ms = [p.total_ms for p in wholes]
        self._total_ms += _typical(totals_ms)
        self._spread_ms += statistics.stdev(totals_ms)
        # A helper's copies are large enough for their slow first pass to matter. It counts as part of setting them up.
        first_ms = max(0.0, bench.fresh_pass_ms() - _typical(totals_ms)) if self._role == "helper" else 0.0
        self._installs_ms.append(bench.install_ms + first_ms)
        self._collect_ms += bench.collect_ms(averaging=self._role == "helper")
        self._weight_mb += bench.weight_bytes / 1e6

    def _step_weights(self, start: int, stop: int) -> list[float]:
        """Each layer's part in an optimizer step, which is timed as a whole, after that of earlier tied layers."""
        skeleton, outline = self._skeleton, self._skeleton.outline
        left = set(filter(skeleton.is_trained, outline.names(start, stop)))
        weights = []
        for names in [outline.names(0, start), *(layer.state for layer in outline.layers[start:stop])]:
            own = left.intersection(names)
            left -= own
            weights.append(float(sum(size_bytes(skeleton.slots[name]) + _TENSOR_OVERHEAD_BYTES for name in own)))
        return weights


def _sum_ms(passes: Sequence[Pass]) -> float:
    return sum(each.total_ms for each in passes)


def _typical(samples: Sequence[float]) -> float:
    """The mean without the extremes: a round adds up means, but one disturbed pass must not decide it."""
    trim = (len(samples) + 7) // 10
    return statistics.fmean(sorted(samples)[trim : len(samples) - trim])


def _share(rows: Sequence[Sequence[float]], totals_ms: Sequence[float]) -> list[float]:
    """The typical total, divided in the proportions of the typical row."""
    weights = [_typical(column) for column in zip(*rows, strict=True)]
    scale = _typical(totals_ms) / sum(weights) if sum(weights) > 0 else 0.0
    return [weight * scale for weight in weights]
