"""What splitting costs by itself: one client and one helper with no emulation, beside an unsplit PyTorch step.

    python -m benchmarks.overhead

ResNet-18 at the paper's cuts, one thread per process. The same split over torch.distributed is not encrypted.
splitrt chooses its kernels, so it also runs unsplit, to tell their gain from the cost of splitting.
"""

import itertools
import os
import statistics
import time
from collections.abc import Callable
from multiprocessing.queues import SimpleQueue
from pathlib import Path

import msgspec
import torch
import torchvision
from torch import distributed, multiprocessing, nn

from benchmarks import live
from benchmarks.tables import hardware, heading, row
from splitrt._clock import Clock, monotonic_ms
from splitrt._device.recorder import Recorder
from splitrt.data import fashion_mnist_sample

BATCHES, REPEATS = 30, 3
#: The paper's: the stem and the first block, and the final classifier.
CUTS = [5, 14]
#: The spans that a batch leaves on its client and its helper.
SPANS_PER_BATCH = 12


def batch() -> tuple[torch.Tensor, torch.Tensor]:
    data = fashion_mnist_sample(size=32, channels=3, mean=0.29, std=0.35)
    return torch.utils.data.default_collate([data[index] for index in range(32)])


def optimizer(*modules: nn.Module) -> torch.optim.Optimizer:
    return torch.optim.SGD(nn.ModuleList(modules).parameters(), lr=0.005, momentum=0.9)


def step_ms(step: Callable[[], None], stepper: torch.optim.Optimizer) -> float:
    marks_s = []
    for _ in range(BATCHES):
        marks_s.append(time.perf_counter())
        step()
        stepper.step()
        stepper.zero_grad()
    return statistics.median(after - before for before, after in itertools.pairwise(marks_s)) * 1e3


def unsplit_ms() -> float:
    model, (inputs, labels) = torchvision.models.resnet18(num_classes=10), batch()
    return step_ms(lambda: nn.functional.cross_entropy(model(inputs), labels).backward(), optimizer(model))


def splitrt_ms(out: Path, *, split: bool) -> float:
    # A helper without memory leaves the planner no choice but to have the client train alone.
    helper = 'name = "h"' if split else 'name = "h", memory = 1'
    fleet = [live.devices("clients", 'name = "c"'), live.devices("helpers", helper)]
    settings = [*fleet, f"plan.cuts={CUTS}" if split else "plan.unsplit=true", f"train.batches_per_round={BATCHES}"]
    spans = live.run(out, [*settings, "data.test="]).record(1).spans
    # A task has several spans if its batch travels in pieces.
    starts_ms = {span.batch: span.start_ms for span in reversed(spans) if span.kind == ("t1" if split else "train")}
    return statistics.median(after - before for before, after in itertools.pairwise(sorted(starts_ms.values())))


def gloo_rank(rank: int, rendezvous: Path, results: SimpleQueue) -> None:
    torch.set_num_threads(1)
    distributed.init_process_group("gloo", init_method=rendezvous.as_uri(), rank=rank, world_size=2)
    m, (inputs, labels) = torchvision.models.resnet18(num_classes=10), batch()
    first = nn.Sequential(m.conv1, m.bn1, m.relu, m.maxpool, m.layer1[0])
    middle = nn.Sequential(m.layer1[1], m.layer2, m.layer3, m.layer4, m.avgpool, nn.Flatten())

    def receive(*shape: int) -> torch.Tensor:
        distributed.recv(tensor := torch.empty(shape), 1 - rank)
        return tensor

    def client() -> None:
        distributed.send((sent := first(inputs)).detach(), 1)
        features = receive(32, 512).requires_grad_()
        nn.functional.cross_entropy(m.fc(features), labels).backward()
        distributed.send(features.grad, 1)
        sent.backward(receive(32, 64, 8, 8))

    def helper() -> None:
        received = receive(32, 64, 8, 8).requires_grad_()
        distributed.send((features := middle(received)).detach(), 0)
        features.backward(receive(32, 512))
        distributed.send(received.grad, 0)

    results.put(step_ms(helper, optimizer(middle)) if rank else step_ms(client, optimizer(first, m.fc)))
    distributed.destroy_process_group()


def gloo_ms(rendezvous: Path) -> float:
    results = multiprocessing.get_context("spawn").SimpleQueue()
    multiprocessing.spawn(gloo_rank, (rendezvous, results), nprocs=2)
    return results.get()


def recording_ms() -> float:
    """What a batch's spans cost to record and to encode."""
    recorder, count = Recorder("c", torch.device("cpu"), Clock(), monotonic_ms), 10_000
    began_ms = monotonic_ms()
    for number in range(count):
        with recorder.work("t3", "c", number), recorder.coding(), recorder.coding():
            pass
    msgspec.msgpack.encode(recorder.take())
    return (monotonic_ms() - began_ms) / count * SPANS_PER_BATCH


def main() -> None:
    out = live.out_folder(live.parser(__doc__).parse_args()).resolve()
    os.environ |= {"OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": "lo"}
    torch.set_num_threads(1)
    methods: dict[str, Callable[[int], float]] = {
        "Unsplit PyTorch": lambda _: unsplit_ms(),
        "splitrt, split and encrypted": lambda turn: splitrt_ms(out / f"split-{turn}", split=True),
        "splitrt, unsplit": lambda turn: splitrt_ms(out / f"unsplit-{turn}", split=False),
        "PyTorch, split over gloo": lambda turn: gloo_ms(out / f"gloo-{turn}"),
    }
    turns = [[measure(turn) for measure in methods.values()] for turn in range(REPEATS)]
    columns = list(zip(*turns, strict=True))
    times_ms = [statistics.median(column) for column in columns]
    heading("Method", "Step (ms)", "Least to most (ms)", "Over unsplit PyTorch")
    for method, time_ms, column in zip(methods, times_ms, columns, strict=True):
        row(method, f"{time_ms:.1f}", f"{min(column):.1f} to {max(column):.1f}", f"{time_ms / times_ms[0]:.2f}")
    print(f"\nRecording the timeline takes {recording_ms() / times_ms[1]:.2%} of a step.\n{hardware()}")


if __name__ == "__main__":
    main()
