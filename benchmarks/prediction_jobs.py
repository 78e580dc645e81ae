"""The jobs of the prediction benchmark. Their rounds are short, so that many of them fit into a few minutes."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from benchmarks import live
from benchmarks.live import MODELS, devices
from benchmarks.shaped import run_shaped


class BenchmarkJob(NamedTuple):
    """Changes to fleet.toml. With `links_mbit`, nothing is emulated, and the kernel shapes the links."""

    settings: list[str]
    rounds: int = 20
    #: Each device's link, up and down.
    links_mbit: Mapping[str, tuple[float, float]] | None = None
    #: Each way.
    delay_ms: float = 0

    def run(self, out: Path, rounds: int | None = None) -> None:
        settings = [*_COMMON, *self.settings, f"train.rounds={rounds or self.rounds}"]
        if self.links_mbit:
            run_shaped(out, settings, self.links_mbit, self.delay_ms)
        else:
            live.run(out / "run", settings)


def _clients(*slowdowns_and_mbit: tuple[float, float]) -> str:
    tables = (f'name = "c{n}", slowdown = {s}, link = "{r}Mbit"' for n, (s, r) in enumerate(slowdowns_and_mbit))
    return devices("clients", *tables)


def _unemulated(clients: int) -> list[str]:
    return [devices("clients", f'name = "c", count = {clients}'), devices("helpers", 'name = "h"')]


def _batches(count: int, size: int) -> list[str]:
    return [f"train.batches_per_round={count}", f"train.batch_size={size}"]


_COMMON = ["data.test=", "plan.time_limit_s=2", 'train.callbacks=["keep_profiles.py:KeepProfiles"]']
_CNN, _LOCKSTEP = MODELS["cnn"], "train.pace=lockstep"
_BOARDS = [_clients((8, 40), (12, 80), (5, 25)), devices("helpers", 'name = "h", slowdown = 3')]
_PAIR = [_clients((6, 60), (4, 30)), devices("helpers", 'name = "h", slowdown = 1.5')]
_CROWD = [
    devices(
        "clients",
        'name = "near", count = 3, slowdown = 10, link = "60Mbit"',
        'name = "far", count = 3, slowdown = 15, link = "20Mbit"',
    ),
    devices("helpers", 'name = "h", count = 2, slowdown = 4, link = "40Mbit"'),
]
_UNEQUAL = ["train.batches_per_round=", "train.batch_size=16", "data.partition=dirichlet", "data.args.limit=180"]

JOBS = {
    "cnn-default": BenchmarkJob([*_CNN, *_BOARDS, *_batches(5, 16)]),
    "cnn-equid-lockstep": BenchmarkJob(
        [*_CNN, *_BOARDS, *_batches(4, 16), _LOCKSTEP, "plan.planner=equid", "plan.cuts=[4, 15]", "wire.codec=none"]
    ),
    "cnn-int8-unequal": BenchmarkJob([*_CNN, *_BOARDS, *_UNEQUAL, "wire.codec=int8"]),
    "cnn-shared-links": BenchmarkJob([*_CNN, *_CROWD, *_batches(3, 16), "plan.planner=ed-fcfs", "plan.cuts=[4, 15]"]),
    "cnn-exact-fp16": BenchmarkJob(
        [*_CNN, *_BOARDS, *_batches(4, 16), _LOCKSTEP, "plan.planner=exact", "wire.codec=fp16"]
    ),
    "mlp-greedy-adam": BenchmarkJob(
        [
            *MODELS["mlp"],
            *_BOARDS,
            *_batches(5, 32),
            _LOCKSTEP,
            "plan.planner=balanced-greedy",
            'train.optimizer={name = "Adam"}',
        ]
    ),
    "one-machine-cnn": BenchmarkJob([*_CNN, *_unemulated(3), *_batches(50, 32), "plan.cuts=[4, 15]"], rounds=10),
    "one-machine-resnet18": BenchmarkJob([*MODELS["resnet18"], *_unemulated(5), *_batches(6, 32)], rounds=5),
    "shaped-cnn": BenchmarkJob(
        [*_CNN, *_batches(3, 16), "plan.cuts=[4, 15]"], links_mbit={"h": (200, 200), "a": (10, 30), "b": (15, 10)}
    ),
    "shaped-cnn-lockstep": BenchmarkJob(
        [*_CNN, *_batches(3, 16), _LOCKSTEP, "plan.cuts=[4, 15]", "wire.codec=none"],
        links_mbit={"h": (100, 100), "a": (10, 20), "b": (20, 40)},
    ),
    "shaped-cnn-delay": BenchmarkJob(
        [*_CNN, *_batches(3, 16), "plan.cuts=[8, 15]"],
        links_mbit={"h": (100, 100), "a": (8, 12), "b": (12, 12)},
        delay_ms=20,
    ),
    "resnet18": BenchmarkJob([*MODELS["resnet18"], *_PAIR, *_batches(4, 16)], rounds=10),
    "resnet101": BenchmarkJob([*MODELS["resnet101"], *_PAIR, *_batches(2, 16), "plan.cuts=[4, 37]"], rounds=5),
    "vgg19": BenchmarkJob([*MODELS["vgg19"], *_PAIR, *_batches(2, 16), "plan.cuts=[5, 42]"], rounds=5),
}
