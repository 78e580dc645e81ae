"""Whether any process of a long run grows.

    python -m benchmarks.soak [JOB] [--rounds 200] [--set TABLE.KEY=VALUE]

It starts `splitrt run`, and reads every process's resident memory as each round is committed. Without a job, three
clients and two helpers train the demo's model, not emulated. The exit status is 1 if any process is ever more than 5%
larger than at round 10. "Unshared" leaves out libraries and forked pages, and so shows a leak sooner.
"""

import argparse
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from pathlib import Path

import psutil
import torch

from splitrt._hardware.describe import describe_hardware
from splitrt._job.load import DEMO_JOB, load_job
from splitrt._runs.folder import RunFolder

BASE_ROUND, MOST_GROWTH = 10, 0.05
_SMALL_JOB = """
model = { build = "net.py:build" }
train = { batches_per_round = 2, batch_size = 16, optimizer = { name = "SGD", lr = 0.01, momentum = 0.9 } }
clients = [{ name = "client", count = 3 }]
helpers = [{ name = "helper", count = 2, max_clients = 2 }]

[data]
load = "splitrt.data:fashion_mnist_sample"
test = "splitrt.data:fashion_mnist_sample"
args = { limit = 96 }
partition = "iid"
"""

#: By process and round: resident bytes, and the unshared ones among them.
Sizes = dict[str, dict[int, tuple[int, int]]]


def small_job(folder: Path) -> Path:
    shutil.copy(DEMO_JOB.with_name("net.py"), folder)
    (folder / "job.toml").write_text(_SMALL_JOB)
    return folder / "job.toml"


def soak(job: Path, settings: list[str], rounds: int, out: Path) -> Sizes:
    settings = [*settings, f"train.rounds={rounds + 1}"]  # So that everyone is still there after the last that counts.
    loaded, folder = load_job(job, settings), RunFolder(out)
    names = [device.name for device in (*loaded.helpers, *loaded.clients)]
    command = [sys.executable, "-m", "splitrt", "run", str(job), "--out", str(out), *(f"--set={s}" for s in settings)]
    sizes: Sizes = defaultdict(dict)
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as run:
        for number in range(BASE_ROUND, rounds + 1):
            while not folder.round_file(number).exists():
                if run.poll() is not None:
                    raise SystemExit(f"The run ended with status {run.returncode} before round {number}.")
                time.sleep(0.005)
            for name, pid in {"coordinator": run.pid, **{name: _pid(folder, name) for name in names}}.items():
                memory = psutil.Process(pid).memory_full_info()
                sizes[name][number] = memory.rss, memory.uss
    return sizes


def _pid(folder: RunFolder, name: str) -> int:
    return int(re.findall(r"\(process (\d+)\)", folder.log_file(name).read_text())[-1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("job", nargs="?", type=Path)
    parser.add_argument("--rounds", type=int, default=200)
    parser.add_argument("--set", action="append", default=[], dest="settings")
    options = parser.parse_args()
    if options.rounds <= BASE_ROUND:
        parser.error(f"--rounds must be above {BASE_ROUND}")
    with tempfile.TemporaryDirectory() as scratch:
        sizes = soak(options.job or small_job(Path(scratch)), options.settings, options.rounds, Path(scratch, "run"))

    print(f"{describe_hardware(torch.device('cpu'))}\n")
    print(f"| Process | MiB at round {BASE_ROUND} | At {options.rounds} | Most | Growth at most | Unshared MiB |")
    print("|---|--:|--:|--:|--:|--:|")
    growths = []
    for name, by_round in sizes.items():
        resident, unshared = ([pair[kind] / 2**20 for pair in by_round.values()] for kind in (0, 1))
        growths.append(max(resident) / resident[0] - 1)
        figures = f"{resident[0]:.1f} | {resident[-1]:.1f} | {max(resident):.1f} | {growths[-1]:+.1%}"
        print(f"| {name} | {figures} | {unshared[0]:.1f} to {unshared[-1]:.1f} |")
    sys.exit(max(growths) > MOST_GROWTH)


if __name__ == "__main__":
    main()
