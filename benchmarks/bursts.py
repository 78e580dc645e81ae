"""A neighbour that loads one core in random bursts, for half of the time."""

import contextlib
import os
import random
import subprocess
import sys
import time
from collections.abc import Iterator

#: The mean length of a burst, and of a pause. Both are exponentially distributed.
MEAN_S = 1.0


@contextlib.contextmanager
def bursty_load(seed: str) -> Iterator[None]:
    process = subprocess.Popen([sys.executable, __file__, seed])
    try:
        yield
    finally:
        process.kill()
        process.wait()


def main() -> None:
    draw, parent = random.Random(sys.argv[1]), os.getppid()
    while os.getppid() == parent:
        time.sleep(draw.expovariate(1 / MEAN_S))
        until_s = time.monotonic() + draw.expovariate(1 / MEAN_S)
        while time.monotonic() < until_s:
            pass


if __name__ == "__main__":
    main()
