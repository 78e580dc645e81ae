"""Predicted against measured peak memory, for a client, a helper and unsplit training.

    python -m benchmarks.memory [JOB ...] [--set TABLE.KEY=VALUE] [--room FACTOR]

Each role runs its tasks for two rounds in a fresh process of its own, on made-up values and without sockets, and with
the job's kernels and deferred gradients. Unsplit training is plain PyTorch. Jobs need `plan.cuts`.

"Measured" is the peak resident memory above that process with its libraries loaded and no part held.
"Process" is its whole peak, with imports, building and profiling. "Idle torch" is its size once it had imported torch.
"""

import argparse
import multiprocessing
import os
import tempfile
from pathlib import Path
from typing import Any

import torch

STATUS = Path("/proc/self/status")
IDLE_STATUS = STATUS.read_text()  # Before anything else is imported.
MODELS = Path(__file__).parents[1] / "models"
CPU = torch.device("cpu")
ROUNDS, BATCHES = 2, 3


def _load(path: Path, settings: list[str]) -> tuple[Any, Any]:
    from splitrt._job.code import Code
    from splitrt._job.load import load_job

    job = load_job(path, settings)
    return job, Code(job.folder, trusted=True)


def predict(path: Path, settings: list[str]) -> tuple[Any, dict[str, float]]:
    from splitrt._job.settings import PlanSettings
    from splitrt._model.whole import WholeModel
    from splitrt._planning.cuts import client_bytes, helper_peak_bytes, scratch_bytes
    from splitrt._profiling.layers import describe_layers
    from splitrt._profiling.overview import cut_as_in_a_run
    from splitrt._training.objective import Objective
    from splitrt._types.profiles import FleetProfile

    job, code = _load(path, settings)
    whole = WholeModel(job.model, code, job.folder, job.train.seed)
    cut_as_in_a_run(whole, Objective(job.train, code), job, code, None)
    outline = whole.skeleton.outline
    fleet, plain = (
        FleetProfile(layers=describe_layers(whole, outline, job.train, plan), clients=[], helpers=[])
        for plan in (job.plan, PlanSettings(kernels="stock", pipeline=False))
    )
    return outline, {
        "client": client_bytes(fleet, job.plan.cuts),
        "helper": helper_peak_bytes(fleet, [job.plan.cuts] * len(job.clients)),
        "unsplit": sum(layer.memory_bytes for layer in plain.layers) + scratch_bytes(plain),
    }


def measure(path: Path, settings: list[str], outline: Any, role: str, memory_bytes: int) -> tuple[int, int, int]:
    """The peak of the rounds, that of the whole process, and that process's size with only torch imported."""
    from splitrt._clock import Clock
    from splitrt._hardware.allocator import release_memory, tidy_memory
    from splitrt._hardware.peak import PeakMemory
    from splitrt._model.parts.skeleton import Skeleton
    from splitrt._profiling.device import profile_device
    from splitrt._profiling.kernels import prepare_kernels
    from splitrt._training.objective import Objective

    job, code = _load(path, settings)
    objective, skeleton, earlier_bytes = Objective(job.train, code), None, 0
    if role != "unsplit":
        skeleton = Skeleton(job.model, code, objective, outline)
        options = {
            "device": CPU,
            "memory_bytes": memory_bytes,
            "clock": Clock(),
            "needed": [job.plan.cuts],
            "pinned": True,
            "plan": job.plan,
            "kernels": prepare_kernels(skeleton.module, objective.optimizers, job.plan, CPU),
        }
        profile_device(skeleton, objective, role=role, **options)
        earlier_bytes = _status_bytes("VmHWM")
    release_memory(CPU)
    meter = PeakMemory(CPU)
    meter.reset()
    for _ in range(ROUNDS):
        if skeleton is None:
            _unsplit_round(job, code, objective, outline)
        elif role == "client":
            _client_round(skeleton, objective, job.plan.cuts, job.plan.pipeline)
        else:
            _helper_round(skeleton, objective, job.plan.cuts, job.plan.pipeline, len(job.clients))
        tidy_memory(CPU)
    return meter.peak_bytes(), max(earlier_bytes, _status_bytes("VmHWM")), _status_bytes("VmRSS", IDLE_STATUS)


def _unsplit_round(job: Any, code: Any, objective: Any, outline: Any) -> None:
    from splitrt._model.batch.synthesize import synthesize
    from splitrt._model.whole import WholeModel

    whole = WholeModel(job.model, code, job.folder, 0)
    optimizer = objective.optimizers.make([held for held in whole.module.parameters() if held.requires_grad])
    for _ in range(BATCHES):
        objective.step(whole.module, synthesize(outline.example)).loss.backward()
        optimizer.step()
        optimizer.zero_grad()


def _equipped(part: Any, objective: Any, without: Any = ()) -> tuple[Any, Any]:
    from splitrt._training.part_optimizer import PartOptimizers
    from splitrt._training.streaming import StreamedPart

    own = {name: parameter for name, parameter in part.trained().items() if name not in without}
    return StreamedPart(part, lambda: objective.autocast(CPU)), PartOptimizers(objective.optimizers).make(own, 1)


def _client_round(skeleton: Any, objective: Any, cuts: tuple[int, int], defers: bool) -> None:
    from splitrt._model.batch.synthesize import synthesize
    from splitrt._types.micro_batches import WHOLE

    ranges = [(0, cuts[0]), (cuts[1], len(skeleton.outline.layers))]
    own = skeleton.parts(ranges, _weights(skeleton, ranges), CPU, adopt=True)
    first, first_optimizer = _equipped(own[0], objective)
    last, last_optimizer = _equipped(own[1], objective, without=own[0].trained())
    batch = synthesize(skeleton.outline.example)
    for _ in range(BATCHES):
        list(first.forward(WHOLE, batch, 0))
        batch = synthesize(skeleton.outline.example)
        list(last.turn(WHOLE, _crossing(skeleton, cuts[1]), 0, defers=defers)[1])
        last.deferred.run()
        last_optimizer.step()
        first.backward(WHOLE, _gradients(skeleton, cuts[0]))
        first_optimizer.step()


def _helper_round(skeleton: Any, objective: Any, cuts: tuple[int, int], defers: bool, clients: int) -> None:
    from splitrt._types.micro_batches import WHOLE

    weights = _weights(skeleton, [cuts])
    parts = [skeleton.parts([cuts], weights, CPU, adopt=index == clients - 1)[0] for index in range(clients)]
    copies = [_equipped(part, objective) for part in parts]
    for _ in range(BATCHES):
        for copy, _ in copies:
            list(copy.forward(WHOLE, _crossing(skeleton, cuts[0]), 0))
        for copy, optimizer in copies:
            list(copy.backward(WHOLE, _gradients(skeleton, cuts[1]), defers=defers))
            copy.deferred.run()
            optimizer.step()


def _weights(skeleton: Any, ranges: list[tuple[int, int]]) -> dict[str, torch.Tensor]:
    shells = skeleton.slots.pick(name for bounds in ranges for name in skeleton.outline.names(*bounds))
    return {name: torch.full(shell.shape, 1e-3).to(shell.dtype) for name, shell in shells.items()}


def _crossing(skeleton: Any, cut: int) -> list[torch.Tensor]:
    from splitrt._profiling.bench import made_up_output

    return made_up_output(skeleton.outline.layers[cut - 1], torch.Generator(), CPU)


def _gradients(skeleton: Any, cut: int) -> list[torch.Tensor | None]:
    return [tensor.detach().zero_() if tensor.requires_grad else None for tensor in _crossing(skeleton, cut)]


def _status_bytes(field: str, status: str | None = None) -> int:
    return int((status or STATUS.read_text()).partition(f"{field}:")[2].split()[0]) * 1024


def main() -> None:
    from benchmarks.tables import hardware, heading, row

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "jobs", nargs="*", type=Path, default=[MODELS / "resnet101/job.toml", MODELS / "vgg19/job.toml"]
    )
    parser.add_argument("--set", action="append", default=[], dest="settings")
    parser.add_argument("--room", type=float, default=1.2, help="each device's memory, as a multiple of the prediction")
    arguments = parser.parse_args()
    heading("Job", "Role", "Predicted MiB", "Measured MiB", "Error", "Process MiB", "Share of unsplit", "Idle torch")
    with tempfile.TemporaryDirectory() as cache:
        os.environ["XDG_CACHE_HOME"] = cache  # So that profiling really happens.
        with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
            for path in arguments.jobs:
                outline, predicted = pool.apply(predict, (path, arguments.settings))
                peaks = {
                    role: pool.apply(measure, (path, arguments.settings, outline, role, round(size * arguments.room)))
                    for role, size in predicted.items()
                }
                for role, (measured, whole, idle) in peaks.items():
                    sizes = f"{predicted[role] / 2**20:.0f}", f"{measured / 2**20:.0f}"
                    error, share = f"{predicted[role] / measured - 1:+.0%}", f"{whole / peaks['unsplit'][1]:.0%}"
                    row(path.parent.name, role, *sizes, error, f"{whole / 2**20:.0f}", share, f"{idle / 2**20:.0f}")
    print(f"\n{hardware()}, {torch.get_num_threads()} thread(s)")


if __name__ == "__main__":
    main()
