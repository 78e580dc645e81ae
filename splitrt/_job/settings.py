"""The settings of a job, as the rest of the code sees them: checked, with counts expanded and sizes as numbers.

`combinations.py` says how they go together. The `#:` comment of a table's field is its entry in docs/job-file.md.
"""

from pathlib import Path
from typing import Annotated, Any, Literal

from msgspec import Meta, Struct, field
from msgspec.structs import replace

from splitrt._algorithm.dispatch import OrderSetting
from splitrt._algorithm.operations import Algorithm
from splitrt._limits import MOST_REPLAY

Cuts = tuple[int, int]
Count = Annotated[int, Meta(ge=1)]
# The upper limit keeps out infinity, and waits that no timer can hold.
Positive = Annotated[float, Meta(gt=0, le=1_000_000)]


PLANNERS = ("auto", "exact", "equid", "approx5", "ed-fcfs", "balanced-greedy")
STRATEGIES = ("FedAvg", "FedOpt", "FedMedian", "FedTrimmedMean", "DPFedAvg")
CODECS = ("auto", "none", "fp16", "int8", "int4", "lossy")
#: A class by name, alone or in a table whose other keys are its arguments.
Named = str | dict[str, Any]
#: Seconds since the first round began, each with the Mbit/s that holds from then on.
Trace = list[tuple[float, float]]


class ModelSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The `[model]` table."""

    #: The function or class that gives the `nn.Module`, or `"torchvision:NAME"`, or `"timm:NAME"`.
    build: str
    #: Keyword arguments for `build`.
    args: dict[str, Any] = {}
    #: A safetensors file, a `state_dict` or a checkpoint to start from. Only the coordinator opens it.
    weights: str | None = None
    #: A function that lists the model's layers, in place of those found automatically.
    blocks: str | None = None
    #: The modules or parameters that are not trained, by name or glob.
    freeze: list[str] = []
    #: The modules that stay in evaluation mode while training, by name or glob.
    keep_eval: list[str] = []
    #: The modules or tensors of which each client keeps its own values, by name or glob.
    local: list[str] = []
    #: With `"trained"`, the run folder holds no frozen weights.
    save: Literal["all", "trained"] = "all"


class DataSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The `[data]` table."""

    #: Each client calls `load(client=NAME, path=PATH, **args)` for its Dataset or DataLoader.
    load: str
    #: The coordinator calls this for the Dataset that it evaluates after each round.
    test: str | None = None
    #: Each client calls this like `load`, for held-out data on which it evaluates after each round.
    validate: str | None = None
    #: A DataLoader's `collate_fn`.
    collate: str | None = None
    #: Keyword arguments for `load` and `validate`, and for `test` where it takes them.
    args: dict[str, Any] = {}
    #: The path for `test`, and for the clients of `splitrt run`. Other clients have `--data`.
    path: str | None = None
    #: The class names, in the order of their numbers. By default they come from the data.
    classes: list[str] | None = None
    #: With `"iid"` or `"dirichlet"`, each client keeps only its share of one dataset.
    partition: Literal["iid", "dirichlet"] | None = None
    #: The Dirichlet concentration. Smaller is more uneven.
    alpha: Positive = 0.5
    #: Calls `load`, `validate` and `test` again before each round.
    reload: bool = False


class TrainSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The `[train]` table."""

    #: Rounds of training and aggregation.
    rounds: Count = 3
    #: Passes over a client's data in a round.
    local_epochs: Count = 1
    #: A fixed number of batches, in place of `local_epochs`. Each round goes on where the last stopped.
    batches_per_round: Count | None = None
    #: Samples in a batch.
    batch_size: Count = 32
    #: Draws a new order for each pass, unless you give a DataLoader.
    shuffle: bool = True
    #: Leaves out a short last batch in training.
    drop_last: bool = False
    #: Seeds the first weights, partitions, shuffles, augmentations and random layers.
    seed: Annotated[int, Meta(ge=0, le=2**63 - 1)] = 0
    #: A round with fewer clients does not count. The default is half of the job's clients, or of `clients_per_round`,
    #: rounded up.
    min_clients: Count | None = None
    #: The size of each round's seeded sample of clients. By default all train.
    clients_per_round: Count | None = None
    #: The body of your loop: `step(model, batch)` returns the loss, or `(loss, scores, targets)`.
    step: str | None = None
    #: For a job without a step, a function `(output, target)` in place of cross-entropy.
    loss: str | None = None
    #: A function `(output, target)` of the whole test set, in place of accuracy.
    metric: str | None = None
    #: Further figures by name, as in `{ f1 = "net.py:f1" }`: functions `(scores, targets)`, or torchmetrics metrics.
    metrics: dict[str, str] = {}
    #: A `torch.optim` class and its arguments, made afresh each round. A table without `name` adjusts the default.
    optimizer: dict[str, Any] = field(default_factory=lambda: {"name": "SGD", "lr": 0.05, "momentum": 0.9})
    #: A `torch.optim.lr_scheduler` class and its arguments, or a function of the optimizer that returns a scheduler.
    schedule: Named | None = None
    #: When the schedule steps. The default is the step for `OneCycleLR`, `CyclicLR` and Lightning's
    #: `interval = "step"`, and else the round.
    schedule_every: Literal["step", "round"] | None = None
    #: Batches per optimizer step.
    accumulate: Count = 1
    #: The largest norm of the whole model's gradient.
    clip_grad_norm: Positive | None = None
    #: The largest size of any one value of the gradient.
    clip_grad_value: Positive | None = None
    #: FedProx adds this times (weight - global weight) to each gradient.
    proximal_mu: Annotated[float, Meta(ge=0, le=1_000_000)] = 0.0
    #: A `GradientRule` class, which sees a part's gradients before each step.
    gradient_rule: Named | None = None
    #: What makes the new global model: a `Strategy` class of your own, or a built-in one.
    strategy: Named = "FedAvg"
    #: `Callback` classes, which the coordinator tells about the run.
    callbacks: list[Named] = []
    #: Ends the run at this test accuracy, such as 0.85.
    stop_at: float | None = None
    #: Ends the run after this many rounds without a better model.
    patience: Count | None = None
    #: Keeps each round whose number is a multiple of this, for `--from-round`.
    snapshot_every: Count | None = None
    #: With `"lockstep"`, all clients start each batch together.
    pace: Literal["free", "lockstep"] = "free"
    #: Clients that have not finished by then are left out of the round.
    round_deadline_s: Positive | None = None
    #: Uses bfloat16 autocast on CUDA devices.
    mixed_precision: bool = False
    #: Uses bfloat16 autocast on the CPUs that have instructions for it.
    cpu_bfloat16: bool = False
    #: `"fast"` aims at reaching an accuracy soonest, and `"paper"` is the paper's method.
    preset: Literal["exact", "fast", "paper"] = "exact"
    #: With `"v2"`, a helper's clients share one part-2.
    variant: Literal["v1", "v2"] = "v1"
    #: A shared part-2 steps after each client's batch, in place of once for all. It may be `"auto"`.
    sequential: bool | Literal["auto"] = False
    #: A shared part-2 ends a round as the mean of its weights over the round's second half.
    tail_average: bool = False
    #: A shared part-2 clips gradients that are much longer than its recent ones.
    clip_spikes: bool = False
    #: The number of further steps of part-2 and part-3 on kept activations after each fresh batch, or `"auto"`.
    replay: Annotated[int, Meta(ge=0, le=MOST_REPLAY)] | Literal["auto"] = 0
    #: With `1`, a client starts a batch before the last one's gradient is back.
    staleness: Literal[0, 1] = 0
    #: Faster clients do more of a round's batches.
    balance: bool = False

    @property
    def algorithm(self) -> Algorithm:
        return Algorithm(self.accumulate, self.clip_grad_norm is not None, self.variant == "v2", self.staleness)


class PlanSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The `[plan]` table."""

    #: What chooses cuts and helpers: a `Planner` class of your own, or a built-in one.
    planner: Named = "auto"
    #: A plan file to run in every round, in place of a planner.
    file: str | None = None
    #: How each helper picks its next task: `"fcfs"` (first come, first served), or the paper's `"algorithm-1"`.
    order: OrderSetting = "auto"
    #: With `[a, b]`, each client keeps `layers[:a]` and `layers[b:]`, and its helper has the rest.
    cuts: Cuts | Literal["auto"] = "auto"
    #: Unless cuts are pinned, all clients get the one pair that is best for the paper's method.
    same_cuts: bool = False
    #: The fewest layers that a client keeps at each end: one number for both, or one for each.
    min_client_layers: Count | Annotated[list[Count], Meta(min_length=2, max_length=2)] = 1
    #: The planner's time limit for one plan.
    time_limit_s: Positive = 10.0
    #: Each device times the ways to compute each layer. `"stock"` leaves the choice to PyTorch.
    kernels: Literal["auto", "stock"] = "auto"
    #: Overlaps work and transfers within a batch.
    pipeline: bool = True
    #: The planner may let a client train the whole model itself.
    unsplit: bool = False
    #: A helper may run a frozen output layer. The labels stay on the client, but the gradient shows them to the helper.
    offload_head: bool = False


class WireSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The `[wire]` table."""

    #: How activations and gradients travel: by a `Codec` class of your own, or a built-in one.
    codec: Named = "auto"
    #: A helper keeps the activations of a frozen part-1, so that they are computed and sent once.
    keep_activations: bool = False
    #: Devices keep frozen weights on disk for later runs, and clients read the largest from there.
    cache_frozen: bool = False


class PrivacySettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The `[privacy]` table."""

    #: The ε of randomised response on each client's class labels.
    label_epsilon: Positive | None = None
    #: The fields of a batch, by key or position, that a helper may get as they are.
    may_cross: list[str | int] = []


class FleetSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    #: The silence after which a peer counts as dead.
    dead_after_s: Positive = 12.0
    #: Starts without absent devices after this long. By default the run waits for all.
    join_wait_s: Annotated[float, Meta(ge=0, le=1_000_000)] | None = None
    #: Accepts devices whose names the job does not list.
    admit_unlisted: bool = False
    #: A device, or a resumed run, may have other files than the job's.
    allow_other_code: bool = False
    #: A device gives up when the job's code has neither computed nor read for this long.
    stuck_after_s: Positive = 300.0


class LinkSettings(Struct, frozen=True, kw_only=True):
    """A device or a network, with what is emulated of its link."""

    name: str
    link_mbit: float | None = None
    #: A key of `Job.traces`: the file, and a checksum by which runs with an edited one are told apart.
    link_trace: str | None = None
    link_delay_ms: float | None = None

    @property
    def paces(self) -> bool:
        return bool(self.link_mbit or self.link_trace)


class NetworkSettings(LinkSettings, frozen=True, kw_only=True):
    half_duplex: bool = False

    def needs_one_machine(self, client: str) -> str:
        return (
            f"{client} is on the emulated network {self.name!r}, whose clients take turns in the memory of the "
            f"coordinator's machine. Run it there, or remove networks.{self.name}.link."
        )


class DeviceSettings(LinkSettings, frozen=True, kw_only=True):
    slowdown: float | None = None
    memory_bytes: int | None = None
    #: Only a client can have one.
    network: NetworkSettings | None = None

    @property
    def emulated(self) -> bool:
        return bool(self.slowdown) or any(each.paces or each.link_delay_ms for each in (self, self.network) if each)


class ClientSettings(DeviceSettings, frozen=True, kw_only=True):
    cuts: Cuts | None = None
    helpers: list[str] | None = None
    data: str | None = None
    batch_size: int | None = None


class HelperSettings(DeviceSettings, frozen=True, kw_only=True):
    max_clients: int | None = None


class Job(Struct, frozen=True, kw_only=True):
    file: Path
    model: ModelSettings
    data: DataSettings
    train: TrainSettings
    plan: PlanSettings
    wire: WireSettings
    fleet: FleetSettings
    clients: list[ClientSettings]
    helpers: list[HelperSettings]
    privacy: PrivacySettings = PrivacySettings()
    #: Where the job names no optimizer, the arguments that it gives for one. A LightningModule then has the choice.
    unnamed_optimizer: dict[str, Any] | None = None
    #: The settings that the job does not give itself, and that `train.preset` has a value for.
    left_to_preset: list[str] = []
    traces: dict[str, Trace] = {}

    @property
    def folder(self) -> Path:
        """What the job's paths are relative to."""
        return self.file.parent

    @property
    def tables_with_code(self) -> tuple[Struct, ...]:
        return self.model, self.data, self.train, self.plan, self.wire

    @property
    def emulated(self) -> bool:
        return any(device.emulated for device in (*self.clients, *self.helpers))

    def train_on(self, device: DeviceSettings) -> TrainSettings:
        """With a client's own batch size."""
        size = device.batch_size if isinstance(device, ClientSettings) else None
        return replace(self.train, batch_size=size) if size else self.train

    def data_path(self, client: ClientSettings | None = None) -> str | None:
        """Where a client on this machine finds its data; without a client, where the coordinator finds its own."""
        path = (client.data if client else None) or self.data.path
        return None if path is None else str(self.folder / Path(path).expanduser())
