"""The parts of benchmarks.gpu, which starts each as `python -m benchmarks.gpu_parts PART OUT SIZE`."""

import copy
import os
import shutil
import subprocess
import sys
import time
import traceback
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from statistics import median
from typing import NamedTuple

import torch
from safetensors.torch import load_file, save_file
from torch import nn

from benchmarks import gpu_job
from benchmarks.live import devices
from benchmarks.tables import row
from splitrt._runs.folder import RunFolder
from splitrt._runs.records import RoundRecord, interval_held
from splitrt._units import format_bytes

State = Mapping[str, torch.Tensor]

GPU, HELPER = "cuda:0", "gpu"
LEARNING_RATE, MOMENTUM = 0.003, 0.9
#: Each tensor may differ from plain PyTorch's by this share of how far training moved it.
MOST_DIFFERENCE = 0.01
#: Predicted over used. Plans leave a tenth of a GPU free, and one that asks for far too much turns clients away.
MEMORY_RATIOS = (0.9, 1.5)
MOST_PREDICTION_ERROR = 0.15
TARGET_THROUGHPUT = 0.9


class Size(NamedTuple):
    width: int
    side: int
    batch_size: int
    #: In a round, of all clients together.
    batches: int
    rounds: int


SIZES = {"full": Size(64, 32, 128, 360, 5), "small": Size(8, 16, 8, 12, 2)}
#: Where weights are compared. Few steps, since each one magnifies the rounding of those before it.
COMPARED = Size(8, 16, 16, 6, 3)


class Finding(NamedTuple):
    what: str
    measured: str
    #: None for a figure that is only reported.
    passed: bool | None


def equality(out: Path) -> Iterator[Finding]:
    """One client is on the GPU too, and each has other cuts."""
    first, second = gpu_job.CUTS
    clients = {"a": f"cuts = [{first + 3}, {second - 3}]", "b": "slowdown = 1", "c": "slowdown = 1, cuts = [4, 16]"}
    yield _compare("Equality with plain PyTorch", out, clients, {})


def recovery(out: Path) -> Iterator[Finding]:
    """The helper is then given less than its three copies need, so the round is done again in waves."""
    out.with_suffix(".ran-out").unlink(missing_ok=True)
    clients = dict.fromkeys("abc", "slowdown = 1")
    yield _compare("Equality after running out of memory", out, clients, {gpu_job.RUNS_OUT: str(out)})
    records = _records(RunFolder(out))
    events = [event for record in records for event in record.events if event.startswith(f"{HELPER} ran out of memory")]
    lost = [client for record in records for client in record.summary.left_out]
    measured = f"{' '.join(events) or 'It never ran out.'} {len(lost)} clients were left out."
    yield Finding("Recovery", measured, len(events) == 1 and not lost)


def _compare(what: str, out: Path, clients: Mapping[str, str], environment: Mapping[str, str]) -> Finding:
    torch.manual_seed(0)
    model, samples = gpu_job.build(COMPARED.width, smooth=True), COMPARED.batch_size * COMPARED.batches // len(clients)
    start, weights = copy.deepcopy(model.state_dict()), out.with_suffix(".safetensors")
    save_file(start, weights)
    settings = [f"model.weights={weights}", "model.args.smooth=true", f"data.args.samples={samples}"]
    _train(out, COMPARED, clients, settings, environment)
    expected = _plain_fedavg(model.to(GPU), [gpu_job.load(name, samples, COMPARED.side).tensors for name in clients])
    share, name = largest_difference(load_file(out / "model.safetensors"), expected, start)
    measured = f"{name} is furthest off, by {share:.1e} of its change in training; {MOST_DIFFERENCE:.0e} is allowed"
    return Finding(what, measured, share <= MOST_DIFFERENCE)


def _plain_fedavg(model: nn.Module, datasets: Sequence[tuple[torch.Tensor, ...]]) -> State:
    """The datasets are of one length."""
    for _ in range(COMPARED.rounds):
        states = []
        for tensors in datasets:
            local = copy.deepcopy(model)
            optimizer = torch.optim.SGD(local.parameters(), LEARNING_RATE, MOMENTUM)
            for images, labels in zip(*(each.to(GPU).split(COMPARED.batch_size) for each in tensors), strict=True):
                optimizer.zero_grad()
                nn.functional.cross_entropy(local(images), labels).backward()
                optimizer.step()
            states.append(local.state_dict())
        model.load_state_dict({name: sum(each[name].double() for each in states) / len(states) for name in states[0]})
    return {name: tensor.cpu() for name, tensor in model.state_dict().items()}


def largest_difference(found: State, expected: State, start: State) -> tuple[float, str]:
    """Tensor by tensor, so that a small one cannot hide behind a large one. A NaN counts as infinitely far off."""

    def distance(one: State, name: str) -> torch.Tensor:
        return (one[name].double() - expected[name].double()).norm()

    return max(((distance(found, name) / distance(start, name)).nan_to_num(torch.inf).item(), name) for name in start)


def serving(out: Path, count: int, size: Size) -> Iterator[Finding]:
    """One run with so many clients on CPUs, under torch's defaults, between two timings of the plain loop."""
    plain_rates = _plain_loop(size)
    settings = [f"train.batches_per_round={size.batches // count}", f"data.args.samples={8 * size.batch_size}"]
    records = _train(out, size, {f"c{number}": "slowdown = 1" for number in range(count)}, settings, {})
    plain_rates += _plain_loop(size)
    clients, (first, *later) = f"{count} client{'s' * (count > 1)}", records

    predicted_bytes = max(plan.memory_bytes[HELPER] for record in records for plan in record.plans)
    used_bytes = max(record.usage[HELPER].peak_bytes for record in records)
    ratio, (least, most) = predicted_bytes / used_bytes, MEMORY_RATIOS
    measured = f"{format_bytes(predicted_bytes)} predicted, {format_bytes(used_bytes)} used: {ratio:.2f}"
    yield Finding(f"Memory, {clients}", f"{measured}; {least} to {most} is allowed", least <= ratio <= most)

    error = median(abs(_error(record)) for record in later)
    held = sum(bool(interval_held(record.summary)) for record in records)
    measured = (
        f"off by {_error(first):+.0%} in round 1, then by a median of {error:.0%}; {MOST_PREDICTION_ERROR:.0%} is "
        f"allowed. The interval held in {held} of {len(records)} rounds"
    )
    if any(record.summary.overloaded for record in records):
        measured += ". Devices waited for a core"
    yield Finding(f"Prediction, {clients}", measured, error <= MOST_PREDICTION_ERROR if size == SIZES["full"] else None)

    rates, busy_shares = zip(*map(_throughput, later), strict=True)
    measured = (
        f"{median(rates) / median(plain_rates):.2f} of the plain loop's: {_spread(rates)} against "
        f"{_spread(plain_rates)} samples a second on {torch.cuda.get_device_name(GPU)}. "
        f"The helper had work {median(busy_shares):.0%} of the time"
    )
    yield Finding(f"Throughput, {clients}", measured + f". The target is {TARGET_THROUGHPUT}" * (count == 12), None)


def _error(record: RoundRecord) -> float:
    return record.summary.predicted_ms / record.summary.measured_ms - 1


def _throughput(record: RoundRecord) -> tuple[float, float]:
    """Samples a second from the helper's first T2 to its last step, and the share of that time in which it worked."""
    if not (record.spans_complete and record.summary.trained_samples):
        raise RuntimeError(f"Round {record.summary.round} has more spans than are stored. Give it fewer batches.")
    spans = [span for span in record.spans if span.device == HELPER and span.kind in ("t2", "t4", "step")]
    length_ms = max(span.end_ms for span in spans) - min(span.start_ms for span in spans)
    busy_ms = sum(span.end_ms - span.start_ms for span in spans)
    return 1e3 * record.summary.trained_samples / length_ms, busy_ms / length_ms


def _plain_loop(size: Size) -> list[float]:
    """Samples a second in three turns. Its tensors are on the GPU already, and it waits only at the end of a turn."""
    model, (first, second) = gpu_job.build(size.width), gpu_job.CUTS
    inputs = model[:first](gpu_job.load("", size.batch_size, size.side).tensors[0]).detach().to(GPU)
    part2 = model[first:second].to(GPU)
    gradient = torch.randn(size.batch_size, 8 * size.width).div(1e3 * size.batch_size).to(GPU)
    optimizer, steps, rates = torch.optim.SGD(part2.parameters(), LEARNING_RATE, MOMENTUM), size.batches // 6, []
    for _ in range(4):
        torch.cuda.synchronize(GPU)
        began_s = time.perf_counter()
        for _ in range(steps):
            optimizer.zero_grad()
            part2(inputs.detach().requires_grad_()).backward(gradient)
            optimizer.step()
        torch.cuda.synchronize(GPU)
        rates.append(steps * size.batch_size / (time.perf_counter() - began_s))
    torch.cuda.empty_cache()
    return rates[1:]  # The first turn loads kernels and raises the GPU's clock.


def _spread(rates: Sequence[float]) -> str:
    return f"{median(rates):,.0f} ({min(rates):,.0f} to {max(rates):,.0f})"


def _train(
    out: Path, size: Size, clients: Mapping[str, str], settings: Sequence[str], environment: Mapping[str, str]
) -> list[RoundRecord]:
    """By `splitrt run`, so that no device is forked from this process, which has a CUDA context.

    Under `--device auto`, a slowdown of 1 keeps a client on one core at its own speed. On the GPU, clients would take
    turns with the helper.
    """
    settings = [
        f"model.args.width={size.width}",
        f"data.args.side={size.side}",
        f"train.batch_size={size.batch_size}",
        f"train.rounds={size.rounds}",
        f"train.optimizer={{name = 'SGD', lr = {LEARNING_RATE}, momentum = {MOMENTUM}}}",
        f"plan.cuts={list(gpu_job.CUTS)}",
        devices("clients", *(f'name = "{name}", {table}' for name, table in clients.items())),
        *settings,
    ]
    if (out / "run.json").exists():
        shutil.rmtree(out)
    command = [sys.executable, "-m", "splitrt", "run", str(Path(__file__).with_name("gpu.toml")), "--out", str(out)]
    command += [word for setting in settings for word in ("--set", setting)]
    log = out.with_suffix(".log")
    with log.open("w") as file:
        done = subprocess.run(command, stdout=file, stderr=subprocess.STDOUT, env={**os.environ, **environment})
    if done.returncode:
        raise RuntimeError(f"The run failed, and {log} ends: {' '.join(log.read_text().splitlines()[-2:])}")
    folder, gpu = RunFolder(out), torch.cuda.get_device_name(GPU)
    on_gpu = {name for name, hardware in folder.info().hardware.items() if gpu in hardware}
    if on_gpu != (meant := {HELPER, *(name for name, table in clients.items() if "slowdown" not in table)}):
        raise RuntimeError(f"{sorted(on_gpu)} ran on the GPU, and not {sorted(meant)}. See {out / 'logs'}.")
    return _records(folder)


def _records(folder: RunFolder) -> list[RoundRecord]:
    return [folder.record(each.round) for each in folder.summary().rounds]


def run_part(part: str, out: Path, size: Size) -> bool:
    passed = True
    try:
        if not torch.cuda.is_available():
            row(part, f"torch {torch.__version__} finds no GPU. Try splitrt doctor --device cuda:0", "FAILED")
            return False
        named = {"equality": equality, "recovery": recovery}.get(part)
        for finding in named(out / part) if named else serving(out / part, int(part), size):
            row(finding.what, finding.measured, {True: "passed", False: "FAILED", None: "not judged"}[finding.passed])
            passed &= finding.passed is not False
    except Exception as error:
        traceback.print_exc()
        row(part, f"{type(error).__name__}: {' '.join(str(error).split())}", "FAILED")
        return False
    return passed


if __name__ == "__main__":
    # Autograd's GPU threads can abort a Python that shuts down just after a backward pass.
    os._exit(not run_part(sys.argv[1], Path(sys.argv[2]), SIZES[sys.argv[3]]))
