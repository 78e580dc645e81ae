"""A helper's task with stock kernels and with chosen ones, against its operation count at this core's product rate.

    python -m benchmarks.kernels [--models resnet18 resnet101 vgg19] [--turns 5]

The task is the forward pass, the backward pass and an SGD step with momentum, on all that lies between the model's
first layers and its classifier, for a batch of 32 at 32 x 32. Times are the CPU time of one thread, taken in turns.
"""

import argparse
import copy
import os
import statistics
import tempfile
import time
from collections import Counter
from collections.abc import Callable

import torch
import torchvision
from torch import Tensor, nn
from torch.utils.flop_counter import FlopCounterMode

from benchmarks.jobs import nets
from splitrt._hardware.allocator import keep_freed_memory
from splitrt._job.settings import PlanSettings, TrainSettings
from splitrt._kernels.install import TUNING_BUDGET_S
from splitrt._profiling.kernels import prepare_kernels
from splitrt._training.optimizers import Optimizers

MODELS = ("resnet18", "resnet101", "vgg19")
BATCH_SIZE = 32
TRAIN = TrainSettings(batch_size=BATCH_SIZE, optimizer={"name": "SGD", "lr": 1e-6, "momentum": 0.9})


def middle_of(name: str) -> tuple[nn.Module, Tensor]:
    """Part-2, and what enters it."""
    if name == "vgg19":
        layers = list(nets.vgg19().children())
        return nn.Sequential(*layers[2:-1]), torch.randn(BATCH_SIZE, 64, 32, 32)
    model = torchvision.models.get_model(name)
    return nn.Sequential(model.layer1, model.layer2, model.layer3, model.layer4), torch.randn(BATCH_SIZE, 64, 8, 8)


def cpu_ms(work: Callable[[], object]) -> float:
    began_s = time.thread_time()
    work()
    return (time.thread_time() - began_s) * 1e3


def product_rate() -> float:
    """Operations per ms in a large matrix product."""
    matrix = torch.randn(1024, 1024)
    return 2 * 1024**3 / min(cpu_ms(lambda: matrix @ matrix) for _ in range(5))


class Task:
    """One copy of part-2 with its optimizer."""

    def __init__(self, model: nn.Module, inputs: Tensor, kernels: str) -> None:
        self._model, self._inputs, optimizers = copy.deepcopy(model), inputs, Optimizers(TRAIN)
        plan = PlanSettings(kernels=kernels, pipeline=False)
        self.choices = prepare_kernels(self._model, optimizers, plan, torch.device("cpu"))
        self._optimizer = optimizers.make(self._model.parameters())
        with self.choices.tuning(TUNING_BUDGET_S):
            self.first_ms = sum(self.run())

    def passes(self) -> None:
        self._model(self._inputs.detach().requires_grad_()).square().mean().backward()

    def step(self) -> None:
        self._optimizer.step()
        self._optimizer.zero_grad()

    def run(self) -> tuple[float, float]:
        return cpu_ms(self.passes), cpu_ms(self.step)


def spread(times_ms: list[float]) -> str:
    return f"{statistics.median(times_ms):.0f} ({min(times_ms):.0f} to {max(times_ms):.0f})"


def measure(name: str, turns: int) -> None:
    model, inputs = middle_of(name)
    stock, chosen = Task(model, inputs, "stock"), Task(model, inputs, "auto")
    with FlopCounterMode(display=False) as counter:
        stock.passes()
    stock.step()
    rows = [(stock.run(), chosen.run(), counter.get_total_flops() / product_rate()) for _ in range(turns)]
    stock_ms, chosen_ms = ([sum(row[side]) for row in rows] for side in (0, 1))
    count_ms = statistics.median(row[2] for row in rows)
    saved_ms = [statistics.median(row[0][part] - row[1][part] for row in rows) for part in (0, 1)]
    typical_ms = statistics.median(chosen_ms)
    print(f"{name}: stock {spread(stock_ms)} ms, chosen {spread(chosen_ms)} ms, count / rate {count_ms:.0f} ms")
    print(f"  {statistics.median(stock_ms) / typical_ms:.2f} times faster; {typical_ms / count_ms:.2f} times the count")
    print(f"  saved: {saved_ms[0]:.0f} ms in the layers, {saved_ms[1]:.0f} ms in the step")
    print(f"  tuning: {chosen.first_ms - typical_ms:.0f} ms; winners: {dict(Counter(chosen.choices.used.values()))}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=MODELS)
    parser.add_argument("--turns", type=int, default=5)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    keep_freed_memory()
    for name in arguments.models:
        with tempfile.TemporaryDirectory() as cache:
            os.environ["XDG_CACHE_HOME"] = cache
            measure(name, arguments.turns)


if __name__ == "__main__":
    main()
