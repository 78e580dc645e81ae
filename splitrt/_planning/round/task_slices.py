"""What a batch in micro-batches costs: which layers take them one by one, and the portions of each task."""

from typing import NamedTuple

from splitrt._algorithm.plan import ClientPlan
from splitrt._planning.round.layer_sums import DeviceSums
from splitrt._types.micro_batches import Core, find_core, gives_micro_batches
from splitrt._types.profiles import Cuts, LayerProfile

#: Each further micro-batch reads and rearranges a layer's weights again, which costs this many optimizer steps. It is
#: what VGG-19's convolutions took, and is assumed for other layers.
_REREAD_SHARE = 1.4
#: And calling a layer once more is assumed to cost this share of a task's fixed cost.
_CALL_SHARE = 0.5
#: A layer takes whole batches if the further micro-batches would read more weights than this many times its output.
#: It goes by sizes and not by times, because it changes the rounding, which must not depend on a profile's noise.
_MOST_REREADING = 10


class Division(NamedTuple):
    """How a batch passes the model in micro-batches."""

    #: How many cross the first cut, and the second.
    counts: tuple[int, int]
    #: Those that could take micro-batches, but have so many weights that they wait for the whole batch.
    heavy_layers: list[int]
    #: In each of the three parts, the layers that take the whole batch.
    cores: tuple[Core, Core, Core]
    #: Joining micro-batches for a core copies them. This is what the copies take on the client, and on the helper.
    joined_bytes: tuple[float, float] = (0.0, 0.0)

    @classmethod
    def of(cls, layers: list[LayerProfile], choice: ClientPlan, most: int) -> "Division":
        (a, b), count = choice.cuts, min(choice.micro_batches, most)
        if count == 1 or not (layers[a - 1].divisible or layers[b - 1].divisible):
            return cls((1, 1), [], (Core(0, a), Core(a, b), Core(b, len(layers))))
        heavy = [
            index
            for index, layer in enumerate(layers)
            if layer.per_sample and (count - 1) * layer.weight_bytes > _MOST_REREADING * layer.output_bytes
        ]
        counts = (
            count if gives_micro_batches(layers, 0, a) else 1,
            count if gives_micro_batches(layers, a, b, heavy) else 1,
        )
        first, middle = find_core(layers, 0, a, heavy), find_core(layers, a, b, heavy)
        last = find_core(layers, b, len(layers), heavy) if counts[1] > 1 else Core(b, len(layers))
        joined_bytes = (
            _joined_bytes(layers, first, 1, counts[0]) + _joined_bytes(layers, last, counts[1], 1),
            _joined_bytes(layers, middle, *counts),
        )
        return cls(counts, heavy, (first, middle, last), joined_bytes)


def _joined_bytes(layers: list[LayerProfile], core: Core, count_in: int, count_out: int) -> float:
    """A core joins the activations that enter it, and the gradients of those that left it."""
    if core.start >= core.stop:
        return 0.0
    entering, leaving = layers[core.start - 1].raw_size, layers[core.stop - 1].raw_size
    return (count_in > 1) * entering.output_bytes + (count_out > 1) * leaving.gradient_bytes


class TaskSlice(NamedTuple):
    """A stretch of a task that runs without a break, and so is one span. A short batch shrinks all but `fixed_ms`."""

    fixed_ms: float = 0.0
    compute_ms: float = 0.0
    codec_ms: float = 0.0
    #: Of `compute_ms`, the weight gradients that can wait.
    deferrable_ms: float = 0.0
    #: A micro-batch leaves when it ends.
    gives: bool = False


#: For each micro-batch that a task takes in, the portions that it then does.
TaskSlices = tuple[tuple[TaskSlice, ...], ...]
#: The ms of encoding or decoding what crosses a cut: for each call, and for a whole batch's bytes.
Coding = tuple[float, float]


class Stages(NamedTuple):
    """One task's layers. Micro-batches come in one by one, pass the core together, and go out one by one."""

    inward: TaskSlice
    #: None if each micro-batch goes straight through.
    core: TaskSlice | None
    outward: TaskSlice


def stages_of(division: Division, cuts: Cuts, client: DeviceSums, helper: DeviceSums, loss_ms: float) -> list[Stages]:
    """Those of T1 to T5, as a `StreamedPart` runs them."""
    (a, b), (at_a, at_b), (first, middle, last) = cuts, division.counts, division.cores

    def forward(device: DeviceSums, start: int, stop: int, count: int = 1) -> TaskSlice:
        return TaskSlice(_repeat_ms(device, start, stop, count), float(device.forward.middle(start, stop)) / count)

    def backward(device: DeviceSums, start: int, stop: int, count: int = 1) -> TaskSlice:
        compute_ms = float(device.backward.middle(start, stop)) / count
        deferrable_ms = float(device.deferrable.middle(start, stop)) / count if start >= a else 0.0
        return TaskSlice(_repeat_ms(device, start, stop, count), compute_ms, deferrable_ms=deferrable_ms)

    has_core = middle.start < middle.stop
    turn = _joined(forward(client, *last), TaskSlice(compute_ms=loss_ms), backward(client, *last))
    return [
        Stages(TaskSlice(), forward(client, *first), forward(client, first.stop, a, at_a)),
        Stages(
            forward(helper, a, middle.start, at_a),
            forward(helper, *middle) if has_core else None,
            forward(helper, middle.stop, b, at_b),
        ),
        Stages(forward(client, b, last.start, at_b), turn, backward(client, b, last.start, at_b)),
        Stages(
            backward(helper, middle.stop, b, at_b),
            backward(helper, *middle) if has_core else None,
            backward(helper, a, middle.start, at_a),
        ),
        Stages(backward(client, first.stop, a, at_a), backward(client, *first), TaskSlice()),
    ]


def slices_of(stages: Stages, task_ms: float, counts: tuple[int, int], coding: tuple[Coding, Coding]) -> TaskSlices:
    """`counts` and `coding` are those of the micro-batches that come in, and of those that go out."""
    call, (count_in, count_out) = TaskSlice(task_ms), counts
    decoding, encoding = (
        TaskSlice(codec_ms=float(call_ms + batch_ms / count))
        for (call_ms, batch_ms), count in zip(coding, counts, strict=True)
    )
    taking, giving = _joined(decoding, stages.inward), _joined(stages.outward, encoding)
    if stages.core is None:
        return ((_joined(call, taking, giving, gives=True),),) * count_in
    # None leaves before the last has come.
    last = (
        _joined(call, taking, stages.core, giving, gives=True),
        *[_joined(call, giving, gives=True)] * (count_out - 1),
    )
    return (*[(_joined(call, taking),)] * (count_in - 1), last)


def _repeat_ms(device: DeviceSums, start: int, stop: int, count: int) -> float:
    """What each of `count` micro-batches takes on top of its share of the layers' time."""
    calls_ms = _CALL_SHARE * device.profile.task_ms * (stop - start)
    return (calls_ms + _REREAD_SHARE * float(device.update.middle(start, stop))) * (count - 1) / count


def _joined(*slices: TaskSlice, gives: bool = False) -> TaskSlice:
    fixed_ms, compute_ms, codec_ms, deferrable_ms, _ = map(sum, zip(*slices, strict=True))
    return TaskSlice(fixed_ms, compute_ms, codec_ms, deferrable_ms, gives)
