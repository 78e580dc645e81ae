"""A fleet file: per-layer profiles of the model and of every device.

Fields with a default are optional. A fleet with a `round` is planned for a whole round; without, for one batch.
"""

from collections.abc import Sequence
from typing import Annotated, Literal

from msgspec import Meta, Struct
from msgspec.structs import astuple, replace

from splitrt._limits import MOST_REPLAY
from splitrt._types.activation_cache import CacheOutlook
from splitrt._types.micro_batches import MOST_MICRO_BATCHES

FLEET_FORMAT = 1
#: From this rate on, processors limit a path as much as any network does.
FAST_MBIT = 500.0

Cuts = tuple[int, int]
#: Per layer. None where the device cannot hold the layer or was not measured on it.
Times = list[float | None]


def at_each_end(min_client_layers: int | Sequence[int]) -> tuple[int, int]:
    """The least layers of part-1 and of part-3."""
    first, last = (min_client_layers, min_client_layers) if isinstance(min_client_layers, int) else min_client_layers
    return first, last


class Link(Struct, omit_defaults=True):
    """A path as the dialling device sees it. `latency_ms` is one way."""

    up_mbit: float
    down_mbit: float
    latency_ms: float = 0.0


class Encoded(Struct):
    """What one codec makes of a layer's output and of its gradient."""

    output_bytes: float
    gradient_bytes: float

    def scaled(self, factor: float) -> "Encoded":
        return Encoded(self.output_bytes * factor, self.gradient_bytes * factor)


class CodecCost(Struct):
    """Time per 10^6 bytes before encoding, and what each call costs besides."""

    encode_ms_per_mb: float
    decode_ms_per_mb: float
    encode_ms: float = 0.0
    decode_ms: float = 0.0

    def scaled(self, factor: float) -> "CodecCost":
        return CodecCost(*(time * factor for time in astuple(self)))


class LayerProfile(Struct, omit_defaults=True):
    """One layer's sizes at a full batch, which are the same on every device."""

    name: str
    output_bytes: float
    memory_bytes: float
    #: Short-lived memory: a part needs the largest of its layers' on top of the sum, and a helper needs it once.
    scratch_bytes: float = 0
    #: The share of `memory_bytes` that is held only between the backward pass and the step.
    stepping_bytes: float = 0
    #: Trainable parameters and buffers, which travel both ways each round.
    weight_bytes: float = 0
    #: Frozen parameters, which a device gets once.
    frozen_bytes: float = 0
    #: Their size when rounded. None means that they must stay exact.
    rounded_frozen_bytes: float | None = None
    #: None means `output_bytes`; 0 means that nothing up to here is trained, so no gradient comes back.
    gradient_bytes: float | None = None
    can_cut_after: bool = True
    encoded: dict[str, Encoded] = {}
    #: It treats samples independently, so micro-batches can pass it one by one.
    per_sample: bool = False
    #: Its output can be divided by sample, so that it can cross a cut in micro-batches.
    divisible: bool = False
    #: Its output for a sample never changes, so a helper can keep it.
    repeats: bool = False
    #: Its frozen weights are also the last layer's, so they cost a client nothing more. An offloaded head's are.
    borrows_frozen: bool = False
    #: The share of `weight_bytes` that is personal, and so travels for each client by itself.
    local_bytes: float = 0
    #: Each client's state of a gradient rule, which travels both ways; and a strategy's broadcast, which a device gets.
    state_bytes: float = 0
    broadcast_bytes: float = 0

    @property
    def state_memory_bytes(self) -> float:
        """The share of `memory_bytes` for those two. A rule holds its old state while it makes the new."""
        return 2 * self.state_bytes + self.broadcast_bytes

    @property
    def client_memory_bytes(self) -> float:
        return self.memory_bytes - self.borrows_frozen * self.frozen_bytes

    @property
    def rounded_bytes(self) -> float:
        return self.frozen_bytes if self.rounded_frozen_bytes is None else self.rounded_frozen_bytes

    @property
    def raw_size(self) -> Encoded:
        return Encoded(self.output_bytes, self.output_bytes if self.gradient_bytes is None else self.gradient_bytes)

    def size(self, codec: str) -> Encoded:
        return self.encoded.get(codec) or self.raw_size


class DeviceTimes(Struct, kw_only=True):
    """What a device measures of itself. `DeviceProfile` explains the fields."""

    forward_ms: Times
    backward_ms: Times
    update_ms: Times
    #: Of `backward_ms`, what can wait until the input gradient has been sent.
    deferred_ms: Times | None = None
    task_ms: float = 0.0
    step_ms: float = 0.0
    install_ms: float = 0.0
    install_ms_per_mb: float = 0.0
    collect_ms_per_mb: float = 0.0
    jitter: float = 0.0


class DeviceProfile(Struct, kw_only=True, omit_defaults=True):
    """What the planners know of any device: its memory, and its times for each layer at a full batch."""

    name: str
    memory_bytes: float
    forward_ms: Times
    backward_ms: Times
    #: The optimizer's step.
    update_ms: Times | None = None
    #: Of `backward_ms`, what can wait until the input gradient has been sent.
    deferred_ms: Times | None = None
    #: What every task costs, whatever its layers.
    task_ms: float = 0.0
    #: And what every step of an optimizer costs.
    step_ms: float = 0.0
    #: Setting up a part from received weights, and checking or averaging it at the end, per 10^6 bytes of weights.
    install_ms_per_mb: float = 0.0
    collect_ms_per_mb: float = 0.0
    #: What each of the two costs on top of that, however few the weights.
    install_ms: float = 0.0
    collect_ms: float = 0.0
    codecs: dict[str, CodecCost] = {}
    #: The standard deviation of a task's time, as a share of its mean.
    jitter: float = 0.0
    #: The skewness of a task's time: 0 if it is symmetric. None means that of a log-normal time with this jitter.
    skew: Annotated[float, Meta(ge=0, le=100)] | None = None
    #: The path to the coordinator, which the weights take.
    coordinator: Link | None = None


class ClientProfile(DeviceProfile, kw_only=True, omit_defaults=True):
    """A client, with its links and the batches that it trains on."""

    up_mbit: float
    down_mbit: float
    allowed_cuts: list[Cuts] | None = None
    #: The least first cut that it may be given, unless `allowed_cuts` lists its cuts.
    min_first_cut: int = 1
    #: The helpers that it reaches. None means all of them, at `up_mbit` and `down_mbit`.
    links: dict[str, Link] | None = None
    #: Each batch of a round as a share of a full batch, run-length coded: [[10, 1.0], [1, 0.25]].
    batches: list[tuple[int, float]] | None = None
    load_ms: float = 0.0
    loss_ms: float = 0.0
    #: By codec, for each layer: the sizes that this client's data gives, where they differ from the layers' own.
    encoded: dict[str, list[Encoded]] = {}
    #: None unless its helper may keep its activations.
    repetition: CacheOutlook | None = None
    #: Its full batch, as a share of the one that the layers and the helpers are described for. All its own figures
    #: are for its own.
    batch_share: Annotated[float, Meta(gt=0)] = 1.0
    #: The share of a helper's times that such a batch has been seen to take. None means `batch_share`.
    helper_share: Annotated[float, Meta(gt=0)] | None = None
    #: Each layer's `memory_bytes` and `scratch_bytes` with such a batch, and no state. None means the layers' own.
    layer_memory: tuple[tuple[float, float], ...] | None = None

    @property
    def time_share(self) -> float:
        return self.helper_share or self.batch_share

    def own_layers(self, layers: list[LayerProfile]) -> list[LayerProfile]:
        """With the memory that they need for this client's batches, here or on a helper."""
        if self.layer_memory is None:
            return layers
        pairs = zip(layers, self.layer_memory, strict=True)
        return [
            replace(layer, memory_bytes=held + layer.state_memory_bytes, scratch_bytes=scratch)
            for layer, (held, scratch) in pairs
        ]

    def sizes(self, layers: Sequence[LayerProfile], codec: str) -> list[Encoded]:
        """Each layer's, with this client's data."""
        return self.encoded.get(codec) or [layer.size(codec).scaled(self.batch_share) for layer in layers]


class Concurrency(Struct):
    """Several tasks at once on a helper, each on an equal share of its threads."""

    workers: Annotated[int, Meta(ge=2, le=1024)]
    #: How many times longer each task then takes.
    slowdown: Annotated[float, Meta(ge=1, le=1e6)]

    @property
    def speedup(self) -> float:
        """How many times as much gets done while all workers are busy."""
        return self.workers / self.slowdown


class HelperProfile(DeviceProfile, kw_only=True, omit_defaults=True):
    """A helper, with what limits the clients that it can serve."""

    max_clients: int | None = None
    #: None means that it runs one task at a time.
    concurrency: Concurrency | None = None
    #: Its own link, which its clients share. None means that it never limits them.
    up_mbit: float | None = None
    down_mbit: float | None = None


class RoundProfile(Struct, kw_only=True, omit_defaults=True):
    """What a live round adds to its batches."""

    pace: Literal["free", "lockstep"]
    #: The codecs that the planner may choose from for each client.
    codecs: list[str] = []
    #: Each of a client's four sends may have its own codec, and gets the most exact one that costs no time.
    lossy: bool = False
    #: The coordinator's own link, and its FedAvg time per 10^6 bytes of updates.
    up_mbit: float | None = None
    down_mbit: float | None = None
    average_ms_per_mb: float = 0.0
    #: Bytes of a helper's pre-averaged update per byte of weights: 2 where it is sent in double precision.
    update_width: float = 1.0
    #: Measured over simulated time, of a round and of a lockstep batch: what the cost model leaves unexplained.
    stretch: float = 1.0
    batch_stretch: float = 1.0
    #: Batches per optimizer step.
    accumulate: int = 1
    #: Gradients are clipped by the whole model's norm, so no part steps before its client's T5 has ended.
    clips_norm: bool = False
    #: Helpers merge their clients' copies before they send them. Else each copy travels by itself.
    pre_average: bool = True
    #: The planner may use micro-batches, and helpers compute weight gradients after sending the input gradient.
    pipeline: bool = False
    #: A batch has no more micro-batches than samples, and a user's codec takes it whole.
    most_micro_batches: int = MOST_MICRO_BATCHES
    #: The planner may leave a client without a helper.
    unsplit: bool = False
    #: A helper's clients share one part-2.
    shares_part2: bool = False
    #: Bytes of the optimizer's state, and of a running mean, per byte of weights. They are then held once.
    optimizer_copies: float = 0.0
    #: How many further batches a client starts before one's gradient is back. A file may say true for 1.
    stale: bool | int = 0
    #: As `train.sequential` and `train.replay`, and the size of a full batch, which a client keeps for replay.
    sequential: bool | Literal["auto"] = False
    replay: Annotated[int, Meta(ge=0, le=MOST_REPLAY)] | Literal["auto"] = 0
    batch_bytes: float = 0
    #: The state of a user's codec for one client, on that client and on its helper. It travels both ways.
    codec_state_bytes: tuple[float, float] = (0, 0)
    #: The rule that every helper is held to, whatever the planner.
    order: Literal["auto", "fcfs", "algorithm-1"] = "auto"
    #: All devices are on one machine, and take turns on so many cores. Their times are those with a core to themselves.
    shared_cores: Annotated[int, Meta(ge=1)] | None = None


class SharedMedium(Struct, kw_only=True, omit_defaults=True):
    """A bottleneck that several clients share, such as an access point. All that they send and get crosses it."""

    name: str
    clients: list[str]
    #: For all of them together, as they see it. None where it never limits them.
    up_mbit: float | None = None
    down_mbit: float | None = None
    #: Both directions share the air, so a transfer in one takes time from those in the other.
    half_duplex: bool = False


class FleetProfile(Struct, kw_only=True):
    """All that a plan is made from."""

    format: int = FLEET_FORMAT
    layers: list[LayerProfile]
    clients: list[ClientProfile]
    helpers: list[HelperProfile]
    #: One number for both ends of the model, or one for each.
    min_client_layers: int | list[int] = 1
    #: Pairs of layers that share weights, so both must be on the client or both on the helper.
    ties: list[tuple[int, int]] = []
    #: A client is on at most one. Its `Link`s are the paths as they are while nobody else uses the medium.
    networks: list[SharedMedium] = []
    emulated: bool = False
    round: RoundProfile | None = None
