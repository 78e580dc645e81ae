"""Every message between joined devices. Tensors travel beside a message, as blobs.

A wave is one plan carried out. A round is one wave, unless some clients have to start again.
"""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from splitrt._algorithm.dispatch import Dispatch
from splitrt._algorithm.plan import ClientPlan
from splitrt._job import settings
from splitrt._transport.addresses import Address
from splitrt._transport.blobs import CodecName
from splitrt._transport.keys import Key
from splitrt._types.activation_cache import CacheOrder
from splitrt._types.batch import Example
from splitrt._types.data_stats import DataStats
from splitrt._types.figures import Figures
from splitrt._types.micro_batches import WHOLE, MicroBatch
from splitrt._types.outline import Behaviour, Outline
from splitrt._types.profiles import CodecCost, Concurrency, Cuts, DeviceTimes, Link
from splitrt._types.rates import Rates
from splitrt._types.spans import Span

Count = Annotated[int, Meta(ge=0, le=1 << 53)]
_ProbeBytes = Annotated[int, Meta(ge=0, le=64 << 20)]
_Digest = Annotated[str, Meta(pattern=r"\A[0-9a-f]{64}\Z")]
#: It names a file on a device, so it can be nothing but one digest or two.
_FileName = Annotated[str, Meta(pattern=r"\A[0-9a-f]{64}(\.[0-9a-f]{64})?\Z")]


MOST_PROBLEM_CHARACTERS = 2000
_Problem = Annotated[str, Meta(max_length=MOST_PROBLEM_CHARACTERS)]
MOST_WARNINGS = 16
Warnings = Annotated[list[_Problem], Meta(max_length=MOST_WARNINGS)]
#: By codec, for each of the first layers: factors on the encoded size of its output, and of its gradient.
SizeFactors = dict[str, list[tuple[float, float]]]


#: Stands for all of a helper's clients, where they share a part-2.
SHARED = ""


class _Message(Struct, tag=True):
    pass


# Joining, in this order.


class Setup(_Message):
    """The job, without its paths. A client is share `index` of `count` when the data is partitioned."""

    model: settings.ModelSettings
    data: settings.DataSettings
    train: settings.TrainSettings
    index: int
    count: int
    wire: settings.WireSettings = settings.WireSettings()
    plan: settings.PlanSettings = settings.PlanSettings()
    privacy: settings.PrivacySettings = settings.PrivacySettings()
    #: If a resume has changed a client's batch size: the rounds before, as (how many, its size in them).
    earlier_sizes: list[tuple[Count, Annotated[int, Meta(ge=1)]]] = []


class DataSummary(Struct):
    """What a client tells about its data: sizes and shapes, but no sample."""

    samples: Count
    #: A round's batch sizes, as (how many, size).
    batches: list[tuple[Count, Count]]
    #: Its largest full batch.
    example: Example
    classes: list[str] | None
    load_ms: float
    #: Batches of a few samples, in other shapes where shapes vary, to rehearse on.
    small: Annotated[list[Example], Meta(max_length=4)] = []
    #: The mean size of a sample, as a share of its size in `example`.
    fill: float = 1.0
    #: Of `data.validate`.
    held_out_batches: Count = 0
    #: With `privacy.label_epsilon`, names the draw of its labels, so that a second draw is counted.
    label_draw: Annotated[str, Meta(max_length=64)] = ""
    #: With `privacy.label_epsilon`, the number of classes that its responses range over.
    label_classes: Count = 0
    #: Batches of `data.validate`, to rehearse on.
    held_out: Annotated[list[Example], Meta(max_length=4)] = []
    #: Its batches as a DataLoader makes them, largest first, if those above stack a list of numbers.
    unstacked: Annotated[list[Example], Meta(max_length=5)] = []
    #: A DataLoader of the user's makes the batches, so their number does not follow from the job.
    has_loader: bool = False
    #: Its stream showed no end, so `samples` is only what a round reads.
    is_endless: bool = False
    #: The dataset names classes, but its labels do not index them.
    has_mapped_labels: bool = False
    stats: DataStats | None = None
    #: It was started with `--data`, or `data.load` has no use for a path.
    has_path: bool = False
    #: Under `data.partition`, a few bits by which the coordinator tells whether all clients loaded the same dataset.
    sketch: Annotated[list[bool], Meta(max_length=64)] = []
    #: The names of a CSV file's features, in their order.
    columns: list[str] | None = None


class Described(_Message):
    dataset: DataSummary | None = None
    #: A digest of each of the job's files that the device has, by path.
    code: dict[str, str] = {}
    warnings: Warnings = []
    #: Under `data.reload`, the error for which a client has no dataset yet.
    problem: _Problem = ""


class ListStored(_Message):
    """Under `wire.cache_frozen`: the SHA-256 of each of the model's frozen weights."""

    digests: list[_Digest]


class Stored(_Message):
    """Those of them that a device has on its disk, as they are or rounded. It says so again after each `Hold`."""

    exact: list[str]
    rounded: list[str]


class Measure(_Message):
    outline: Outline
    #: Cuts that the profile must cover.
    needed: list[Cuts]
    #: The client will be given nothing but `needed`.
    pinned: bool
    codecs: list[CodecName]
    #: How many devices share this one's machine, itself included.
    neighbours: Annotated[int, Meta(ge=1)]
    #: The coordinator's digests of the job's files. A device that has others must show the same `behaviour`.
    code: dict[str, str] = {}
    behaviour: Behaviour | None = None
    #: The kernels that the run has used so far, which the device is to keep.
    kernels: dict[str, str] = {}
    #: The coordinator has sized the codecs on made-up samples, so a client is to compare its own with those.
    wants_size_factors: bool = False
    #: The whole fleet is on the coordinator's host, and nothing is emulated.
    on_loopback: bool = False


class Measured(_Message):
    profile: DeviceTimes
    codecs: dict[str, CodecCost]
    memory_bytes: Count
    hardware: str
    #: The kernel that it chose for each kind of layer on its kind of processor.
    kernels: dict[str, str] = {}
    #: From a helper that gets more done with several tasks at once.
    concurrency: Concurrency | None = None
    #: The numbers of the cores that it computes on. None on a GPU.
    cores: list[int] | None = None
    size_factors: SizeFactors = {}


class Introduce(_Message):
    """A client is to dial this helper; a helper is to let this client in."""

    name: str
    key: Key
    addresses: list[Address] = []


class Introduced(_Message):
    """The helper now lets this key in, so its client may dial."""

    key: Key


class Forget(_Message):
    name: str


class Probe(_Message):
    peer: str


class Ping(_Message):
    number: int
    reply_bytes: _ProbeBytes


class Pong(_Message):
    number: int


class Probed(_Message):
    peer: str
    link: Link | None


class Burst(_Message):
    """A client is to move so many bytes to and from a helper or the coordinator, both at once, as other clients do."""

    hub: str
    up_bytes: _ProbeBytes = 0
    down_bytes: _ProbeBytes = 0


class Timed(_Message):
    """A burst on the run's clock. For `busy_ms` of it, the client's threads computed or waited for a core."""

    began_ms: float
    ended_ms: float
    busy_ms: float


class BurstLost(_Message):
    """The helper fell silent or left first."""

    hub: str


class Reachability(_Message):
    """Whether a client hears the helper with this key: sent when that is first known, and when it changes."""

    key: Key
    reachable: bool


# Before a round.


class StartTraces(_Message):
    """To a device whose emulated link follows a trace: when the first round began."""

    began_ms: float


class Recount(_Message):
    """A client is to take the length of its data as it is now, and keep to it until it is asked again.

    Under `data.reload` it loads the data again first. One that has never had any answers with `Described`.
    """

    classes: list[str] | None
    round: Annotated[int, Meta(ge=1)] = 1


class Recounted(_Message):
    """As in `DataSummary`. A client that has too few samples for now has no batches."""

    samples: Count
    batches: list[tuple[Count, Count]]
    held_out_batches: Count
    has_loader: bool = False
    # The rest is for `data.reload`.
    stats: DataStats | None = None
    #: The classes that its training and held-out data name, and the run does not.
    new_classes: list[str] = []
    #: By the run's numbers, if that was quick to find.
    highest_label: Count | None = None
    #: The errors for which it has no training data, and no held-out data.
    problem: _Problem = ""
    held_out_problem: _Problem = ""


# A wave.


class Placement(ClientPlan, frozen=True, kw_only=True):
    """One client's plan, with its share of a wave's work."""

    client: str
    batches: int
    samples: int
    #: Under `train.balance`, FedNova's factor on the change of its parameters.
    update_factor: float = 1.0
    #: None unless the helper is to keep the activations of the client's frozen part-1.
    keeping: CacheOrder | None = None
    #: Layers that take whole batches although they could take micro-batches.
    heavy_layers: tuple[int, ...] = ()
    #: False to validate the global model's values of `model.local`, in place of the client's own.
    personal: bool = True


class FrozenWeight(Struct, frozen=True, array_like=True):
    name: str
    dtype: str
    shape: tuple[Count, ...]
    rounded: bool = False
    #: Under `wire.cache_frozen`, what it is called on the device's disk.
    file: _FileName | None = None


class Hold(_Message):
    """The frozen weights to keep from now on, and those of them that the device has not held until now."""

    names: list[str]
    new: list[FrozenWeight]


class Fetch(_Message):
    """A device asks for those of a `Hold`'s weights that are not on its disk."""

    weights: list[FrozenWeight]
    #: It tells this fetch's pieces from those of one that the device broke off.
    number: int = 0


class Pieces(_Message):
    """The next values of the weights that were asked for. Each blob is a piece of one weight."""

    fetch: int = 0


class Taken(_Message):
    """A device has got to one `Pieces`, so a further one may leave."""


class Train(_Message):
    """To a client, with the weights of its parts."""

    wave: int
    round: int
    placement: Placement
    lockstep: bool
    classes: list[str] | None
    #: Evaluate the weights on the held-out data, and train nothing.
    validates: bool = False
    rates: Rates = []


class Serve(_Message):
    """To a helper, with the weights of its clients' part-2."""

    wave: int
    round: int
    placements: list[Placement]
    dispatch: Dispatch
    #: Send the update in double precision.
    precise: bool
    #: Merge the clients' copies before sending them. Else, and for `model.local`, each blob names its client.
    pre_average: bool = True
    validates: bool = False
    #: For each client's copy of part-2; or for a shared one, under `SHARED`.
    rates: dict[str, Rates] = {}
    #: The memory that the plan expects the helper to need, without kept activations.
    planned_bytes: float = 0.0


class Installed(_Message):
    wave: int


class Go(_Message):
    """In lockstep, the next batch begins."""

    wave: int


class Activations(_Message):
    """It has no tensors if the step passed the batch over before it called the model."""

    wave: int
    batch: int
    micro_batch: MicroBatch = WHOLE


class Gradients(_Message):
    wave: int
    batch: int
    #: With a helper's last micro-batch, if a step that is clipped by norm follows: part-2's share of the squared norm.
    squared_norm: float | None = None
    #: That of the activations whose gradients these are.
    micro_batch: MicroBatch = WHOLE
    #: From a client: the step passed the batch over, so there are no gradients.
    skipped: bool = False


class GradientNorm(_Message):
    """From a client after T5: the norm of the whole model's gradient. Its helper now clips part-2's, and steps."""

    wave: int
    batch: int
    norm: float


class BatchDone(_Message):
    wave: int
    batch: int
    loss: float
    #: 0 if the step passed the batch over.
    samples: Count


class Cancel(_Message):
    wave: int
    client: str


class Collect(_Message):
    """A helper is to pre-average the copies of these clients, whose own updates have arrived."""

    wave: int
    clients: list[str]


class TrainedWeights(_Message):
    """Trained weights. A helper's hold every client that it was asked to collect, but for the `rejected`."""

    wave: int
    rejected: dict[str, str] = {}
    #: The optimizer steps that a client took, or a helper's shared part-2.
    steps: Count = 0
    warnings: Warnings = []
    #: Under `data.reload`, the samples whose files a client found deleted.
    gone_samples: Count = 0


class Validated(_Message):
    """A client's figures on its held-out data, and what its loss and its accuracy are means over."""

    wave: int
    figures: Figures
    loss_weight: Annotated[float, Meta(ge=0, le=1e15)]
    labels: Count
    warnings: Warnings = []


class Trace(_Message):
    """Spans on the coordinator's clock; the memory peak so far; and by how much a busy machine delayed the work."""

    wave: int
    spans: list[Span]
    peak_bytes: float
    behind_ms: float


class Rest(_Message):
    """The round is over: a good time to give memory back."""


# At any time.


class Failed(_Message):
    """`input` is the user's mistake, `error` an exception. `client` says whose work it was, if anyone's.

    Under `data.reload`, `data` is a batch that could not be read.
    """

    kind: Literal["input", "error", "memory", "data"]
    reason: str
    wave: int = -1
    client: str = ""


class Leave(_Message):
    reason: str


class Finish(_Message):
    """The device is to exit, with this status."""

    exit_status: Literal[0, 1, 2]
    reason: str


Message = (
    Setup
    | Described
    | ListStored
    | Stored
    | Measure
    | Measured
    | Introduce
    | Introduced
    | Forget
    | Probe
    | Ping
    | Pong
    | Probed
    | Burst
    | Timed
    | BurstLost
    | Reachability
    | StartTraces
    | Recount
    | Recounted
    | Hold
    | Fetch
    | Pieces
    | Taken
    | Train
    | Serve
    | Installed
    | Go
    | Activations
    | Gradients
    | GradientNorm
    | BatchDone
    | Cancel
    | Collect
    | TrainedWeights
    | Validated
    | Trace
    | Rest
    | Failed
    | Leave
    | Finish
)
