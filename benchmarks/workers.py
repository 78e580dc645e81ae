"""Two of a helper's tasks at once on one thread each, against one at a time on two threads.

    python -m benchmarks.workers [--turns 15]

The task is that of benchmarks.kernels: forward, backward and a step on ResNet-18's part-2, for a batch of 32 at
32 x 32. Times are by the wall clock and taken in turns, so the machine needs two idle cores.
"""

import argparse
import os
import statistics
import tempfile

import torch

from benchmarks.kernels import Task, middle_of, spread
from splitrt._hardware.allocator import keep_freed_memory
from splitrt._profiling.workers import best_concurrency, time_in_turns

WORKERS = 2


def measure(kernels: str, turns: int) -> None:
    model, inputs = middle_of("resnet18")
    rows = time_in_turns([Task(model, inputs, kernels).run for _ in range(WORKERS)], turns)
    alone_ms, together_ms = (list(column) for column in zip(*rows, strict=True))
    gains = [WORKERS * alone / together for alone, together in rows]
    gain = statistics.median(gains)
    found = best_concurrency({WORKERS: WORKERS / gain})
    print(f"kernels {kernels}: one task {spread(alone_ms)} ms, {WORKERS} at once {spread(together_ms)} ms")
    print(f"  {gain:.2f} ({min(gains):.2f} to {max(gains):.2f}) times the throughput")
    print(f"  a helper that measured this would offer {found.workers if found else 1} worker(s)")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--turns", type=int, default=15)
    arguments = parser.parse_args()
    torch.set_num_threads(WORKERS)
    keep_freed_memory()
    with tempfile.TemporaryDirectory() as cache:
        os.environ["XDG_CACHE_HOME"] = cache
        for kernels in ("stock", "auto"):
            measure(kernels, arguments.turns)


if __name__ == "__main__":
    main()
