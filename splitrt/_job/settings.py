"""The settings of a job, as the rest of the code sees them: checked, with counts expanded and sizes as numbers."""

from pathlib import Path
from typing import Annotated, Any, Literal

from msgspec import Meta, Struct, field

Cuts = tuple[int, int]
Count = Annotated[int, Meta(ge=1)]
# The upper limit keeps out infinity, and waits that no timer can hold.
Positive = Annotated[float, Meta(gt=0, le=1_000_000)]


class Model(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    build: str
    args: dict[str, Any] = {}
    weights: str | None = None
    blocks: str | None = None
    freeze: list[str] = []


class Data(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    load: str
    test: str | None = None
    args: dict[str, Any] = {}
    path: str | None = None
    classes: list[str] | None = None
    partition: Literal["iid", "dirichlet"] | None = None
    alpha: Positive = 0.5


class Train(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    rounds: Count = 3
    local_epochs: Count = 1
    batches_per_round: Count | None = None
    batch_size: Count = 32
    shuffle: bool = True
    seed: Annotated[int, Meta(ge=0, le=2**63 - 1)] = 0
    min_clients: Count = 1
    optimizer: dict[str, Any] = field(default_factory=lambda: {"name": "SGD", "lr": 0.05, "momentum": 0.9})
    schedule: dict[str, Any] | None = None
    loss: str | None = None
    metric: str | None = None
    pace: Literal["free", "lockstep"] = "free"
    round_deadline_s: Positive | None = None
    mixed_precision: bool = False


class Plan(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    planner: Literal["auto", "equid", "approx5", "ed-fcfs", "balanced-greedy", "exact"] = "auto"
    cuts: Cuts | Literal["auto"] = "auto"
    min_client_layers: Count = 1
    time_limit_s: Positive = 10.0


class Wire(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    codec: Literal["auto", "none", "fp16", "int8"] = "auto"


class Fleet(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    dead_after_s: Positive = 12.0
    join_wait_s: Annotated[float, Meta(ge=0, le=1_000_000)] | None = None
    admit_unlisted: bool = False


class Device(Struct, frozen=True, kw_only=True):
    name: str
    slowdown: float | None = None
    link_mbit: float | None = None
    memory_bytes: int | None = None


class Client(Device, frozen=True, kw_only=True):
    cuts: Cuts | None = None
    helpers: list[str] | None = None
    data: str | None = None


class Helper(Device, frozen=True, kw_only=True):
    max_clients: int | None = None


class Job(Struct, frozen=True, kw_only=True):
    file: Path
    model: Model
    data: Data
    train: Train
    plan: Plan
    wire: Wire
    fleet: Fleet
    clients: list[Client]
    helpers: list[Helper]

    @property
    def folder(self) -> Path:
        """What the job's paths are relative to."""
        return self.file.parent

    @property
    def emulated(self) -> bool:
        return any(device.slowdown or device.link_mbit for device in (*self.clients, *self.helpers))

    def data_path(self, client: Client | None = None) -> str | None:
        """Where a client on this machine finds its data; without a client, where the coordinator finds its own."""
        path = (client.data if client else None) or self.data.path
        return None if path is None else str(self.folder / Path(path).expanduser())
