"""What one finished round says about the fleet: measured over profiled, for each quantity that it exercised."""

import functools
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from statistics import fmean, median

from msgspec.structs import replace

from splitrt._algorithm.operations import Algorithm
from splitrt._algorithm.plan import Choices
from splitrt._planning.round.costs import MB, Costs
from splitrt._planning.round.timing import ClientTiming
from splitrt._types.profiles import ClientProfile, DeviceProfile
from splitrt._types.spans import Span

#: A device's name, a quantity's name, and whatever else tells quantities apart: a layer, a codec, a peer.
Key = tuple[str | int, ...]

#: Each kind of task's place in `ClientTiming.tasks`.
_TASKS = {"t1": 0, "t2": 1, "t3": 2, "t4": 3, "t5": 4, "train": 2}
#: What each transfer carries, and at which of the two cuts.
_SENDS = {
    "send1": ("output_bytes", 0),
    "send2": ("output_bytes", 1),
    "send3": ("gradient_bytes", 1),
    "send4": ("gradient_bytes", 0),
}
#: The last part of a round, which tells most about the next.
_LATE_SHARE = 0.3
#: A skewness takes at least so many tasks to show, and a larger one comes from one stalled task.
_TASKS_FOR_SKEW, _MOST_SKEW = 12, 4.0
#: Deviations below this are rounding.
_EXACT_MS = 1e-3
_LEAST_RATIO = 0.02
#: A wider spread comes from one stalled task, and would stretch every predicted maximum.
_MOST_JITTER = 0.5
#: Installing or collecting that takes longer than this many times its profile has a fixed cost besides.
_MOST_PER_BYTE = 2.0
#: A task tells something about its layers only if it takes this many times its overhead.
_LEAST_OVER_OVERHEAD = 1.05


@dataclass
class _Tally:
    """The measured and the profiled amounts of one quantity, over a round."""

    measured: float = 0.0
    profiled: float = 0.0
    #: How much of `profiled` is the fixed cost of tasks and steps, which their layers do not change.
    overhead: float = 0.0
    pairs: list[tuple[float, float]] = field(default_factory=list)

    def add(self, measured: float, profiled: float, overhead: float = 0.0) -> None:
        self.measured += measured
        self.profiled += profiled
        self.overhead += overhead
        self.pairs.append((measured, profiled))

    @property
    def ratio(self) -> float:
        return max(_LEAST_RATIO, self.measured / self.profiled)


def work_ratios(costs: Costs, choices: Choices, device: DeviceProfile, spans: Iterable[Span]) -> dict[Key, float]:
    """The device's `speed` over all its tasks, and relative to that, each piece of work that it did.

    A hot board then slows down in layers that it has not run yet, while a badly profiled layer corrects only itself.
    """
    tasks: dict[tuple[str, str], _Tally] = defaultdict(_Tally)
    others: dict[Key, _Tally] = defaultdict(_Tally)
    handling: dict[str, _Tally] = defaultdict(_Tally)
    shares, clips_norm, algorithm = {}, costs.round.clips_norm, Algorithm.of_round(costs.round)
    for span in _whole_batches(spans):
        length_ms = span.end_ms - span.start_ms
        if span.kind in ("install", "collect"):
            if not span.codec_ms:  # Frozen weights are decoded only once.
                handling[span.kind].add(length_ms, _weights_ms(costs, choices, device, span))
            continue
        if span.client not in shares:
            shares[span.client] = costs.workloads[span.client].each()
        own_shares, replay = shares[span.client], choices[span.client].replay
        is_replayed = bool(replay) and algorithm.is_replayed(span.batch, len(own_shares))
        if is_replayed and len(set(own_shares)) > 1:
            continue  # The size of the batch that was drawn is not known here.
        share = own_shares[0] if is_replayed else own_shares[span.batch] if 0 <= span.batch < len(own_shares) else 1.0
        timing = costs.timing(span.client, choices[span.client])
        if span.kind == "load":
            others["load",].add(length_ms, costs.clients[span.client].load_ms * share)
        elif span.kind == "step":
            steps_ms = _steps_ms(timing, span.client == device.name, clips_norm and not is_replayed)
            tasks[span.client, "step"].add(length_ms, sum(steps_ms), len(steps_ms) * device.step_ms)
        else:
            cost = timing.tasks[_TASKS[span.kind]]
            # Without a profiled cost there is nothing to scale, so that time counts as the task's own.
            codec_ms = span.codec_ms if cost.codec_ms else 0.0
            fixed_ms, overhead_ms = cost.fixed_ms, device.task_ms
            if timing.overlapped:
                overhead_ms *= sum(map(len, costs.slices(span.client, choices[span.client])[_TASKS[span.kind]]))
            if span.kind == "t3" and is_replayed:
                fixed_ms, overhead_ms = fixed_ms + device.task_ms, overhead_ms + device.task_ms
            if span.kind == "t5" and algorithm.step_follows(span.batch, len(shares[span.client])) and not clips_norm:
                fixed_ms, overhead_ms = fixed_ms + timing.part1_step_ms, overhead_ms + device.step_ms
            tasks[span.client, span.kind].add(length_ms - codec_ms, fixed_ms + share * cost.compute_ms, overhead_ms)
            task = _TASKS[span.kind]  # It decodes the send before it, and encodes its own.
            for codec in set(choices[span.client].codec.sends[max(0, task - 1) : task + 1]) if not is_replayed else ():
                others["codec", codec].add(codec_ms, share * cost.codec_ms)

    tasks = {key: tally for key, tally in tasks.items() if tally.profiled}
    if not tasks:
        return {}
    speed = _Tally(sum(t.measured for t in tasks.values()), sum(t.profiled for t in tasks.values())).ratio
    for (client, kind), tally in tasks.items():
        # A task's fixed cost follows the speed alone, so the layers account for the rest.
        if tally.profiled > _LEAST_OVER_OVERHEAD * tally.overhead:
            on_client = client == device.name
            # An unsplit client's work is that of a part-3 that begins with the first layer.
            cuts = (0, 0) if choices[client].is_unsplit else choices[client].cuts
            for key in _exercised(kind, cuts, on_client, len(device.forward_ms), clips_norm):
                others[key].add(tally.measured - speed * tally.overhead, tally.profiled - tally.overhead)
    ratios = {(device.name, *key): tally.ratio / speed for key, tally in others.items() if tally.profiled}
    ratios[device.name, "speed"] = speed
    for kind, tally in handling.items():
        # A fixed cost that was charged to a few weights would make every larger part look hopeless.
        per_byte = min(tally.ratio / speed, _MOST_PER_BYTE) if tally.profiled else 1.0
        ratios[device.name, kind] = per_byte
        unexplained_ms = max(0.0, tally.measured / speed - per_byte * tally.profiled)
        ratios[device.name, kind, "fixed_ms"] = unexplained_ms / len(tally.pairs)
    if (jitter := _jitter(tasks.values())) is not None:
        ratios[device.name, "jitter"] = jitter
    if (skew := _skew(tasks.values())) is not None:
        ratios[device.name, "skew"] = 1 + skew  # Like a ratio, it is then positive.
    return ratios


def share_key(client: ClientProfile) -> Key:
    """It has the size, as what is learnt holds only for clients with that one."""
    return client.name, "helper_share", str(client.batch_share)


def helper_shares(costs: Costs, choices: Choices, helper: DeviceProfile, spans: Iterable[Span]) -> dict[Key, float]:
    """For each client with a batch size of its own, the share of this helper's time for a full batch that one took.

    A task reads all its weights however few its samples are. Without a full batch to compare, that counts as speed.
    """
    by_client = defaultdict(list)
    for span in spans:
        if span.kind in _TASKS:
            by_client[None if costs.clients[span.client].batch_share == 1 else span.client].append(span)

    def speed(own: list[Span]) -> float | None:
        return work_ratios(costs, choices, helper, own).get((helper.name, "speed"))

    full, shares = speed(by_client.pop(None, [])), {}
    for name, own in by_client.items():
        if full and name and (seen := speed(own)):
            client = costs.clients[name]
            shares[share_key(client)] = median([client.batch_share, client.time_share * seen / full, 1.0])
    return shares


def late_slowdown(costs: Costs, spans: Sequence[Span]) -> float:
    """How much longer tasks took in the last part of the round than the same tasks did in all of it."""
    tasks: dict[tuple[str, str], list[Span]] = defaultdict(list)
    shares = {name: dict(enumerate(workload.each())) for name, workload in costs.workloads.items()}
    for span in _whole_batches(span for span in spans if span.kind in _TASKS):
        if shares[span.client].get(span.batch) == shares[span.client].get(0):  # A short batch is no measure.
            tasks[span.client, span.kind].append(span)
    starts_ms = [span.start_ms for own in tasks.values() for span in own]
    if not starts_ms:
        return 1.0
    late_ms = max(starts_ms) - _LATE_SHARE * (max(starts_ms) - min(starts_ms))
    ratios = []
    for own in tasks.values():
        if mean_ms := fmean(span.end_ms - span.start_ms for span in own):
            ratios += [(span.end_ms - span.start_ms) / mean_ms for span in own if span.start_ms >= late_ms]
    return median(ratios) if ratios else 1.0


def _whole_batches(spans: Iterable[Span]) -> list[Span]:
    """One span for each task or transfer of a batch, which adds up its micro-batches and its deferred work."""
    merged: dict[object, Span] = {}
    for place, span in enumerate(spans):
        key = (span.kind, span.client, span.batch) if span.kind in _TASKS or span.kind in _SENDS else place
        if earlier := merged.get(key):
            span = replace(
                earlier,
                end_ms=earlier.end_ms + span.end_ms - span.start_ms,
                size_bytes=earlier.size_bytes + span.size_bytes,
                codec_ms=earlier.codec_ms + span.codec_ms,
            )
        merged[key] = span
    return list(merged.values())


def _steps_ms(timing: ClientTiming, on_client: bool, clips_norm: bool) -> list[float]:
    """The optimizer steps that one `step` span holds. That of part-1 is otherwise the end of T5."""
    if not on_client:
        return [timing.part2_step_ms]
    if clips_norm and timing.has_t5:
        return [timing.part1_step_ms, timing.part3_step_ms]
    return [timing.part3_step_ms]


def _exercised(kind: str, cuts: tuple[int, int], on_client: bool, layers: int, clips_norm: bool) -> Iterator[Key]:
    a, b = cuts
    if not on_client:
        part = [*range(a, b)]
    elif kind in ("t1", "t5"):
        part = [*range(a)]
    elif kind == "step" and clips_norm:
        part = [*range(a), *range(b, layers)]
    else:
        part = [*range(b, layers)]
    quantities = {
        "t1": ["forward"],
        "t2": ["forward"],
        "t3": ["forward", "backward"],
        "train": ["forward", "backward"],
        "t4": ["backward"],
        "t5": ["backward"] if clips_norm else ["backward", "update"],
        "step": ["update"],
    }
    yield from ((quantity, layer) for quantity in quantities[kind] for layer in part)
    if kind in ("t3", "train"):
        yield ("loss",)


def _weights_ms(costs: Costs, choices: Choices, device: DeviceProfile, span: Span) -> float:
    if device.name in choices:
        size_bytes = costs.timing(device.name, choices[device.name]).client_bytes
    else:
        served = [span.client] if span.client else [c for c in choices if choices[c].helper == device.name]
        size_bytes = sum(costs.timing(client, choices[client]).helper_bytes for client in served)
    return size_bytes / MB * (device.install_ms_per_mb if span.kind == "install" else device.collect_ms_per_mb)


def _jitter(tallies: Iterable[_Tally]) -> float | None:
    """The spread of each task about its own mean, with long tasks weighing more."""
    squares = weight = 0.0
    for tally in tallies:
        if len(tally.pairs) > 2:
            deviations = sum((measured - tally.ratio * profiled) ** 2 for measured, profiled in tally.pairs)
            squares += deviations * len(tally.pairs) / (len(tally.pairs) - 1)
            weight += sum((tally.ratio * profiled) ** 2 for _, profiled in tally.pairs)
    return min(_MOST_JITTER, math.sqrt(squares / weight)) if weight else None


def _skew(tallies: Iterable[_Tally]) -> float | None:
    """The skewness of the same deviations: 0 if they are symmetric, and more where a few tasks are very late."""
    deviations = [
        measured - tally.ratio * profiled
        for tally in tallies
        if len(tally.pairs) > 2
        for measured, profiled in tally.pairs
    ]
    if len(deviations) < _TASKS_FOR_SKEW or not (variance := fmean(each**2 for each in deviations)) > _EXACT_MS**2:
        return None
    return min(_MOST_SKEW, max(0.0, fmean(each**3 for each in deviations) / math.pow(variance, 1.5)))


def size_ratios(costs: Costs, choices: Choices, spans: Iterable[Span]) -> dict[Key, float]:
    """How well each client's outputs and gradients encode, over both cuts and, relative to that, at each."""
    overall: dict[Key, _Tally] = defaultdict(_Tally)
    by_layer: dict[tuple[Key, int], _Tally] = defaultdict(_Tally)
    shares = {name: workload.each() for name, workload in costs.workloads.items()}
    sizes = functools.cache(lambda client, codec: costs.clients[client].sizes(costs.fleet.layers, codec))
    for span in _whole_batches(spans):
        if span.kind in _SENDS and 0 <= span.batch < len(shares[span.client]):
            quantity, cut = _SENDS[span.kind]
            choice = choices[span.client]
            if span.kind == "send1" and costs.timing(span.client, choice).unsent_share:
                continue  # Its size tells how much was kept, and not how well it encodes.
            layer, codec = choice.cuts[cut] - 1, choice.codec.sends[list(_SENDS).index(span.kind)]
            if full_bytes := getattr(sizes(span.client, codec)[layer], quantity):
                key: Key = (span.client, quantity, codec)
                for tally in (overall[key], by_layer[key, layer]):
                    tally.add(span.size_bytes, full_bytes * shares[span.client][span.batch])
    ratios = {key: tally.ratio for key, tally in overall.items()}
    for (key, layer), tally in by_layer.items():
        ratios[(*key, layer)] = tally.ratio / overall[key].ratio
    return ratios
