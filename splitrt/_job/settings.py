"""The settings of a job, as the rest of the code sees them: checked, with counts expanded and sizes as numbers.

`combinations.py` says how they go together.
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

    #: The function or class that gives the module, or "torchvision:NAME", or "timm:NAME".
    build: str
    args: dict[str, Any] = {}
    #: A file to start from, which only the coordinator opens.
    weights: str | None = None
    #: A function that lists the layers, in place of those found automatically.
    blocks: str | None = None
    #: Patterns for the parameters that are not trained.
    freeze: list[str] = []
    #: Patterns for the modules that stay in evaluation mode while training.
    keep_eval: list[str] = []
    #: Patterns for the modules and tensors of which each client keeps its own values from round to round.
    local: list[str] = []
    #: Whether the run folder holds the frozen weights too.
    save: Literal["all", "trained"] = "all"


class DataSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The `[data]` table."""

    #: Gives a client its training data.
    load: str
    #: Gives the coordinator the data that it evaluates each round's model on.
    test: str | None = None
    #: Gives a client its own held-out data, and is called like `load`.
    validate: str | None = None
    #: A DataLoader's `collate_fn`.
    collate: str | None = None
    args: dict[str, Any] = {}
    path: str | None = None
    #: The class names, in the order of their numbers.
    classes: list[str] | None = None
    #: How one dataset is divided among the clients of an experiment.
    partition: Literal["iid", "dirichlet"] | None = None
    #: The concentration of the Dirichlet partition. Smaller is more uneven.
    alpha: Positive = 0.5
    #: Call `load`, `validate` and `test` again before each round.
    reload: bool = False


class TrainSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The `[train]` table."""

    rounds: Count = 3
    local_epochs: Count = 1
    #: A fixed number of batches, in place of `local_epochs`.
    batches_per_round: Count | None = None
    batch_size: Count = 32
    shuffle: bool = True
    #: Leave out a short last batch.
    drop_last: bool = False
    seed: Annotated[int, Meta(ge=0, le=2**63 - 1)] = 0
    #: A round with fewer clients does not count. `Quorum.least_clients` has the default.
    min_clients: Count | None = None
    #: The size of each round's seeded sample of clients. All by default.
    clients_per_round: Count | None = None
    #: The body of the user's loop: `step(model, batch)` gives the loss, or (loss, scores, targets).
    step: str | None = None
    #: A function of (output, targets), for a job without a step.
    loss: str | None = None
    #: A function of (output, targets) that takes the place of accuracy.
    metric: str | None = None
    #: Further figures by name: functions of (scores, targets), or torchmetrics metrics.
    metrics: dict[str, str] = {}
    #: A `torch.optim` class, its arguments, and optionally `groups`.
    optimizer: dict[str, Any] = field(default_factory=lambda: {"name": "SGD", "lr": 0.05, "momentum": 0.9})
    #: A `torch.optim.lr_scheduler` class and its arguments, or a function of the optimizer that returns a scheduler.
    schedule: Named | None = None
    #: By default, as that kind of scheduler is meant to be stepped.
    schedule_every: Literal["step", "round"] | None = None
    #: Batches per optimizer step.
    accumulate: Count = 1
    #: The largest norm of the whole model's gradient, and the largest size of any one of its values.
    clip_grad_norm: Positive | None = None
    clip_grad_value: Positive | None = None
    #: FedProx adds this times (weight - global weight) to each gradient.
    proximal_mu: Annotated[float, Meta(ge=0, le=1_000_000)] = 0.0
    #: A `GradientRule`, which sees a part's gradients before each step.
    gradient_rule: Named | None = None
    #: One of `STRATEGIES`, or a `Strategy` class. It selects each round's clients and makes the new global model.
    strategy: Named = "FedAvg"
    #: `Callback` classes that the coordinator tells about the run.
    callbacks: list[Named] = []
    #: End at this test accuracy, or after so many rounds without a better model.
    stop_at: float | None = None
    patience: Count | None = None
    #: Keep each round whose number is a multiple of this, to go back to.
    snapshot_every: Count | None = None
    pace: Literal["free", "lockstep"] = "free"
    #: Clients that have not finished by then are left out of the round.
    round_deadline_s: Positive | None = None
    #: bfloat16 autocast on CUDA devices.
    mixed_precision: bool = False
    #: The same on the CPUs that have instructions for bfloat16.
    cpu_bfloat16: bool = False
    #: Values for the settings that the job does not give: the quickest way to an accuracy, or the paper's method.
    preset: Literal["exact", "fast", "paper"] = "exact"
    #: "v2": a helper's clients share one part-2.
    variant: Literal["v1", "v2"] = "v1"
    #: That part-2 steps after each client's batch, in place of once for all. "auto": where the planner finds it pays.
    sequential: bool | Literal["auto"] = False
    #: That part-2 ends a round as the mean of its weights over the round's second half.
    tail_average: bool = False
    #: That part-2 clips each gradient that is much longer than its recent ones.
    clip_spikes: bool = False
    #: Further steps of part-2 and part-3 on kept activations, after each fresh batch. "auto": the planner decides.
    replay: Annotated[int, Meta(ge=0, le=MOST_REPLAY)] | Literal["auto"] = 0
    #: 1: a client starts a batch before the last one's gradient is back.
    staleness: Literal[0, 1] = 0
    #: Faster clients do more of a round's batches.
    balance: bool = False

    @property
    def algorithm(self) -> Algorithm:
        return Algorithm(self.accumulate, self.clip_grad_norm is not None, self.variant == "v2", self.staleness)


class PlanSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The `[plan]` table."""

    #: One of `PLANNERS`, or a `Planner` class.
    planner: Named = "auto"
    #: A plan to run in every round, in place of a planner's.
    file: str | None = None
    #: The rule by which each helper picks its next task, whatever the planner.
    order: OrderSetting = "auto"
    cuts: Cuts | Literal["auto"] = "auto"
    #: Where no cuts are pinned, all clients get the one pair that is best for the paper's method.
    same_cuts: bool = False
    #: The least that a client keeps at each end: one number for both, or one for each.
    min_client_layers: Count | Annotated[list[Count], Meta(min_length=2, max_length=2)] = 1
    time_limit_s: Positive = 10.0
    #: "auto" has each device time the ways to compute each layer; "stock" leaves the choice to PyTorch.
    kernels: Literal["auto", "stock"] = "auto"
    #: Overlap work and transfers within a batch, by micro-batches and deferred weight gradients.
    pipeline: bool = True
    #: The planner may leave a client without a helper, to train the whole model itself.
    unsplit: bool = False
    #: A helper may run a frozen output layer. The labels stay on the client, but the gradient shows them.
    offload_head: bool = False


class WireSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The `[wire]` table."""

    #: One of `CODECS`, or a `Codec` class.
    codec: Named = "auto"
    #: A helper keeps the activations of a frozen part-1, so that its client need not compute or send them again.
    keep_activations: bool = False
    #: Devices keep frozen weights on disk, for later runs, and clients leave the largest there.
    cache_frozen: bool = False


class PrivacySettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The `[privacy]` table."""

    #: The ε of randomised response on class labels.
    label_epsilon: Positive | None = None
    #: The fields of a batch, by key or position, that a helper may get as they are.
    may_cross: list[str | int] = []


class FleetSettings(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    dead_after_s: Positive = 12.0
    join_wait_s: Annotated[float, Meta(ge=0, le=1_000_000)] | None = None
    admit_unlisted: bool = False
    #: A device, or a resumed run, may have other files than the job's.
    allow_other_code: bool = False
    #: A device gives up when the job's code has neither computed nor read for so long.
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
