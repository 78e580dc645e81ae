"""A client's time and memory for a frozen output layer and its loss: with all logits, in slices, and offloaded.

    python -m benchmarks.output_layer [--turns 5]

The three ways take turns on made-up values, on one thread. The time is the processor's, for a forward and a backward
pass. The memory is the peak beside the layer's weight. It takes under a minute.
"""

import argparse
import statistics
import time
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

from benchmarks.tables import hardware, heading, row
from splitrt._hardware.allocator import release_memory, return_freed_memory
from splitrt._hardware.peak import PeakMemory
from splitrt._model.finders.deferred_logits import linear

CPU = torch.device("cpu")
#: The vocabulary, the width, and the tokens of a batch.
CASES = {
    "SmolLM2-135M, 64 tokens": (49_152, 576, 64),
    "SmolLM2-135M, 1,024 tokens": (49_152, 576, 1024),
    "A billion parameters, 64 tokens": (128_256, 2048, 64),
}
WAYS: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "All logits": functional.linear,
    "In slices": lambda hidden, weight: linear(hidden, weight, None, None),
    "Offloaded": lambda hidden, weight: linear(hidden, weight, None, torch.zeros(len(hidden), requires_grad=True)),
}


def one_batch(way: str, weight: Tensor, tokens: int) -> tuple[float, int]:
    hidden, labels = torch.randn(tokens, weight.shape[1], requires_grad=True), torch.randint(len(weight), (tokens,))
    release_memory(CPU)
    meter = PeakMemory(CPU)
    meter.reset()
    began_s = time.process_time()
    functional.cross_entropy(WAYS[way](hidden, weight), labels).backward()
    return time.process_time() - began_s, meter.peak_bytes()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--turns", type=int, default=5)
    turns = parser.parse_args().turns
    torch.set_num_threads(1)
    return_freed_memory()
    heading("Case", "Way", "Time as a share of the first way's", "Memory (MiB)")
    for case, (classes, width, tokens) in CASES.items():
        weight = torch.empty(classes, width).uniform_(-0.05, 0.05)
        _, *taken = ({way: one_batch(way, weight, tokens) for way in WAYS} for _ in range(1 + turns))
        for way in WAYS:
            shares = [turn[way][0] / turn["All logits"][0] for turn in taken]
            spread = f"{statistics.median(shares):.3f} ({min(shares):.3f} to {max(shares):.3f})"
            row(case, way, spread, f"{max(turn[way][1] for turn in taken) / 2**20:.1f}")
    print(f"\n{hardware()}")


if __name__ == "__main__":
    main()
