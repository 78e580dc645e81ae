"""Whole commands by the clock, with warm caches, in turns with an earlier commit. It needs a git clone.

  python -m benchmarks.command [JOB ...] [--turns N]

resnet18   four emulated boards and a helper, three rounds of five batches
demo       splitrt demo
cnn        a small CNN from a file of the job's, with two clients and a helper that are not emulated
"""

import compileall
import json
import os
import shutil
import statistics
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from benchmarks import live
from benchmarks.speed import CLONE, released_tree
from benchmarks.tables import hardware, heading, row

EARLIER_COMMIT = "bb9d205"
_SHORT = ["run", str(live.JOBS.resolve() / "short.toml")]
_CNN = [*live.MODELS["cnn"], live.devices("clients", 'name = "pc", count = 2'), "train.batches_per_round=20"]
JOBS = {"resnet18": _SHORT, "demo": ["demo"], "cnn": [*_SHORT, *(f"--set={each}" for each in _CNN)]}


class Timing(NamedTuple):
    total_s: float
    #: Until the first plan is printed.
    start_s: float
    #: As the run reports them.
    rounds_s: float

    @property
    def rest_s(self) -> float:
        return self.total_s - self.start_s - self.rounds_s


def time_command(tree: Path, arguments: Sequence[str], folder: Path) -> Timing:
    """`folder` keeps the caches from one command to the next."""
    out = folder / "run"
    shutil.rmtree(out, ignore_errors=True)
    environment = os.environ | {"PYTHONPATH": str(tree), "XDG_CACHE_HOME": str(folder), "PYTHONUNBUFFERED": "1"}
    command = [sys.executable, "-m", "splitrt", *arguments, "--out", str(out)]
    began_s = time.perf_counter()
    with subprocess.Popen(command, cwd=tree, env=environment, stdout=subprocess.PIPE, text=True) as process:
        plans_s = [time.perf_counter() - began_s for line in process.stdout if line.startswith("Plan by")]
    total_s = time.perf_counter() - began_s
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    rounds = json.loads((out / "summary.json").read_text())["rounds"]
    return Timing(total_s, plans_s[0], sum(each["measured_ms"] for each in rounds) / 1e3)


def _spread(numbers: Sequence[float], digits: str = ".1f") -> str:
    return f"{statistics.median(numbers):{digits}} ({min(numbers):{digits}} to {max(numbers):{digits}})"


def main() -> None:
    parser = live.parser(__doc__)
    parser.add_argument("jobs", nargs="*", default=list(JOBS), metavar="JOB", help=", ".join(JOBS))
    parser.add_argument("--turns", type=int, default=3, help="of each commit on each job (default: 3)")
    arguments = parser.parse_args()
    if unknown := set(arguments.jobs) - JOBS.keys():
        parser.error(f"there is no job {min(unknown)}")
    if arguments.turns < 1:
        parser.error("--turns must be at least 1")
    out = live.out_folder(arguments).resolve()
    trees = {EARLIER_COMMIT: released_tree(out, EARLIER_COMMIT), "today": CLONE}
    for tree in trees.values():
        compileall.compile_dir(tree / "splitrt", quiet=1)  # As an installation does.

    parts = "Start-up (s)", "Rounds (s)", "Rest (s)", "Rounds' share"
    heading("Job", "Commit", "Command (s)", *parts, "Speed-up", "Start-up, nothing cached (s)")
    for job in arguments.jobs:
        folders = {name: out / f"{job}-{name}" for name in trees}
        cold, warm = {}, {name: [] for name in trees}
        for name, tree in trees.items():
            shutil.rmtree(folders[name], ignore_errors=True)
            cold[name] = time_command(tree, [*JOBS[job], "--set=train.rounds=1"], folders[name])
        for _ in range(arguments.turns):
            for name, tree in trees.items():
                warm[name].append(time_command(tree, JOBS[job], folders[name]))
        for name, turns in warm.items():
            speed_ups = [then.total_s / now.total_s for then, now in zip(warm[EARLIER_COMMIT], turns, strict=True)]
            row(
                job,
                name,
                *(_spread([getattr(each, part) for each in turns]) for part in (*Timing._fields, "rest_s")),
                _spread([each.rounds_s / each.total_s for each in turns], ".0%"),
                "" if name == EARLIER_COMMIT else _spread(speed_ups, ".2f"),
                f"{cold[name].start_s:.1f}",
            )
    print(f"\nMedians of {arguments.turns} turns, with the least and the most. {hardware()}")


if __name__ == "__main__":
    main()
