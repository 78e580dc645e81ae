"""The settings of a job, as the rest of the code sees them: checked, with counts expanded and sizes as numbers."""

from pathlib import Path
from typing import Any, Literal

from msgspec import Struct, field

Cuts = tuple[int, int]


class Model(Struct, frozen=True, kw_only=True):
    build: str
    args: dict[str, Any] = {}
    weights: str | None = None
    blocks: str | None = None
    freeze: list[str] = []


class Data(Struct, frozen=True, kw_only=True):
    load: str
    test: str | None = None
    args: dict[str, Any] = {}
    path: str | None = None
    classes: list[str] | None = None
    partition: Literal["iid", "dirichlet"] | None = None
    alpha: float = 0.5


class Train(Struct, frozen=True, kw_only=True):
    rounds: int = 3
    local_epochs: int = 1
    batches_per_round: int | None = None
    batch_size: int = 32
    shuffle: bool = True
    seed: int = 0
    min_clients: int = 1
    optimizer: dict[str, Any] = field(default_factory=lambda: {"name": "SGD", "lr": 0.05, "momentum": 0.9})
    schedule: dict[str, Any] | None = None
    loss: str | None = None
    metric: str | None = None
    pace: Literal["free", "lockstep"] = "free"
    round_deadline_s: float | None = None
    mixed_precision: bool = False


class Plan(Struct, frozen=True, kw_only=True):
    planner: Literal["auto", "equid", "approx5", "ed-fcfs", "balanced-greedy", "exact"] = "auto"
    cuts: Cuts | Literal["auto"] = "auto"
    min_client_layers: int = 1
    time_limit_s: float = 10.0


class Wire(Struct, frozen=True, kw_only=True):
    codec: Literal["auto", "none", "fp16", "int8"] = "auto"


class Fleet(Struct, frozen=True, kw_only=True):
    dead_after_s: float = 12.0
    join_wait_s: float | None = None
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
