"""What cutting costs, and whether a profile adds up, without sockets or codecs.

    python -m benchmarks.parts [JOB ...] [--set TABLE.KEY=VALUE]

A split step (T1 to T5 and the optimizers) and an unsplit one take turns in one thread, timed by its CPU time. The
prediction is the sum of a fresh client profile and a fresh helper profile over the same layers.
"""

import argparse
import os
import statistics
import tempfile
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

from benchmarks.tables import hardware, heading, row
from splitrt._clock import SlowClock
from splitrt._job.code import Code
from splitrt._job.load import DEMO_JOB, load_job
from splitrt._job.settings import Job
from splitrt._model.batch.synthesize import synthesize
from splitrt._model.whole import WholeModel
from splitrt._profiling.device import profile_device
from splitrt._profiling.overview import cut_as_in_a_run
from splitrt._training.objective import Objective
from splitrt._training.part_optimizer import PartOptimizers
from splitrt._training.streaming import StreamedPart
from splitrt._types.micro_batches import WHOLE

CPU = torch.device("cpu")
STEPS = 12


def measure(job: Job) -> tuple[float, float, float]:
    """An unsplit step, a split step, and the prediction of that, in ms."""
    code = Code(job.folder, trusted=True)
    whole, objective = WholeModel(job.model, code, job.folder, 0), Objective(job.train, code)
    cut_as_in_a_run(whole, objective, job, code, None)
    outline = whole.skeleton.outline
    count = len(outline.layers)
    a, b = (count // 4, count - 2) if job.plan.cuts == "auto" else job.plan.cuts
    batch = synthesize(outline.example)

    predicted_ms = 0.0
    for role, layers in (("client", [*range(a), *range(b, count)]), ("helper", range(a, b))):
        options = {"device": CPU, "memory_bytes": 2**40, "clock": SlowClock(1), "needed": [(a, b)], "pinned": True}
        times = profile_device(whole.skeleton, objective, role=role, **options)
        predicted_ms += sum(times.forward_ms[i] + times.backward_ms[i] + times.update_ms[i] for i in layers)
        predicted_ms += times.task_ms * (3 if role == "client" else 2)
        predicted_ms += times.step_ms * (2 if role == "client" else 1)

    parts = whole.skeleton.parts([(0, a), (a, b), (b, count)], whole.state(), CPU)
    first, middle, last = (StreamedPart(part, partial(objective.autocast, CPU)) for part in parts)
    steppers = [PartOptimizers(objective.optimizers).make(part.trained(), 1) for part in parts]
    optimizer = objective.optimizers.make([held for held in whole.module.parameters() if held.requires_grad])

    def split() -> None:
        ((_, sent),) = first.forward(WHOLE, batch, 0)
        ((_, sent),) = middle.forward(WHOLE, _received(sent), 0)
        _, ((_, gradients),) = last.turn(WHOLE, _received(sent), 0, defers=False)
        steppers[2].step()
        ((_, gradients),) = middle.backward(WHOLE, gradients)
        steppers[1].step()
        first.backward(WHOLE, gradients)
        steppers[0].step()

    def unsplit() -> None:
        objective.step(whole.module, batch).loss.backward()
        optimizer.step()
        optimizer.zero_grad()

    pairs = [(_cpu_ms(unsplit), _cpu_ms(split)) for _ in range(STEPS + 2)][2:]
    unsplit_ms, split_ms = map(statistics.median, zip(*pairs, strict=True))
    return unsplit_ms, split_ms, predicted_ms


def _received(sent: Sequence[Tensor]) -> list[Tensor]:
    return [tensor.detach().requires_grad_(tensor.requires_grad) for tensor in sent]


def _cpu_ms(work: Callable[[], None]) -> float:
    began_s = time.thread_time()
    work()
    return (time.thread_time() - began_s) * 1e3


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    resnet = Path(__file__).parents[1] / "models/resnet101/job.toml"
    parser.add_argument("jobs", nargs="*", type=Path, default=[DEMO_JOB, resnet])
    parser.add_argument("--set", action="append", default=[], dest="settings")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    heading("Job", "Unsplit ms", "Split ms", "Ratio", "Predicted ms", "Error")
    with tempfile.TemporaryDirectory() as cache:
        os.environ["XDG_CACHE_HOME"] = cache
        for path in arguments.jobs:
            unsplit_ms, split_ms, predicted_ms = measure(load_job(path, arguments.settings))
            times = f"{unsplit_ms:.1f}", f"{split_ms:.1f}", f"{split_ms / unsplit_ms:.2f}", f"{predicted_ms:.1f}"
            row(path.parent.name, *times, f"{predicted_ms / split_ms - 1:+.1%}")
    print(f"\n{hardware()}, one thread")


if __name__ == "__main__":
    main()
