"""`auto` against its lower bound and against EquiD, up to 1,000 clients and 50 helpers.

    python -m benchmarks.planner TESTBED [--only problems|fleets|large]
    python -m benchmarks.planner --files FILE ... [--only problems|fleets|large]

The inputs are drawn from the four workbooks in TESTBED, which are in the folder real_data of
https://github.com/jtirana98/SFL-workflow-optimization, or are your own problem files and fleet files. Every plan is
checked by the tests' validator. A large input repeats a smaller one's devices with their times scaled at random, and is
planned by the command itself, whose peak memory is measured.
"""

import argparse
import json
import random
import subprocess
import sys
import tempfile
import time
from itertools import islice
from pathlib import Path
from statistics import mean
from typing import Any

import msgspec

from benchmarks.instances import LAN, LINKS, SHAPES, draw_fleet, draw_problem, read_testbed, roomy_seeds
from benchmarks.tables import hardware, heading, row
from splitrt import plan
from tests.planning.validator import validate

LIMIT_S, LARGE_LIMIT_S, EQUID_LIMIT_S = 10, 30, 2
CLIENTS, HELPERS = 1000, 50
#: The workbook, the level of heterogeneity, and the numbers of clients and helpers.
PROBLEMS = (
    *(("resnet101_CIFAR", level, *shape) for level in (2, 3) for shape in SHAPES),
    *(("resnet101_CIFAR", level, *shape) for level in (2, 3, 4) for shape in ((50, 2), (100, 5))),
    ("resnet101_MNIST", 4, 100, 5),
    ("vgg19_CIFAR", 3, 50, 2),
)
#: The workbook, the links, and the numbers of clients and helpers.
FLEETS = (
    ("resnet101_CIFAR", "wan", 8, 2),
    ("resnet101_CIFAR", "wan", 60, 5),
    ("resnet101_CIFAR", "lan", 30, 2),
    ("resnet101_CIFAR", "lan", 100, 5),
    ("vgg19_CIFAR", "wan", 12, 2),
    ("vgg19_CIFAR", "lan", 30, 3),
)
#: The drawn inputs that are also enlarged.
LARGE = (
    "resnet101_CIFAR level 3 100x5",
    "resnet101_MNIST level 4 100x5",
    "resnet101_CIFAR wan 60x5",
    "resnet101_CIFAR lan 30x2",
    "resnet101_CIFAR lan 100x5",
    "vgg19_CIFAR lan 30x3",
)
#: `splitrt`, which then prints its own peak memory. The `ru_maxrss` of a child starts at the size of its parent.
MEASURED_COMMAND = """
import atexit, pathlib, sys
from splitrt._cli.main import main
atexit.register(lambda: print(pathlib.Path("/proc/self/status").read_text(), file=sys.stderr))
main()
"""

#: Parsed problem files and fleet files, by name.
Inputs = dict[str, dict[str, Any]]


def draw_inputs(testbed: Path) -> Inputs:
    books, inputs = read_testbed(testbed), {}
    for number, (book, level, clients, helpers) in enumerate(PROBLEMS):
        # With one seed for all, the larger problems would contain the smaller ones.
        seed = next(islice(roomy_seeds(books[book], level, clients, helpers), number, None))
        inputs[f"{book} level {level} {clients}x{helpers}"] = draw_problem(books[book], level, clients, helpers, seed)
    for book, network, clients, helpers in FLEETS:
        links = LAN if network == "lan" else LINKS
        inputs[f"{book} {network} {clients}x{helpers}"] = draw_fleet(books[book], clients, helpers, 0, links)
    return inputs


def gap(result: dict[str, Any]) -> float:
    return result["makespan"] / result["lower_bound"] - 1


def checked_plan(source: dict[str, Any], planner: str, limit_s: float) -> dict[str, Any]:
    result = msgspec.json.decode(msgspec.json.encode(plan(source, planner=planner, time_limit_s=limit_s)))
    validate(source, result)
    return result


def show_plans(kind: str, inputs: Inputs) -> None:
    """On a fleet, EquiD would take its cuts from `auto`, so the two are compared only on problems."""
    heading(kind, "auto (ms)", "Above its bound", "Below EquiD", "Optimal", "Seconds")
    results = []
    for name, source in inputs.items():
        result, below_equid = checked_plan(source, "auto", LIMIT_S), ""
        if "layers" not in source:
            below_equid = f"{1 - result['makespan'] / checked_plan(source, 'equid', EQUID_LIMIT_S)['makespan']:.2%}"
        optimal = "yes" if result["optimal"] else "no"
        row(name, f"{result['makespan']:.0f}", f"{gap(result):.2%}", below_equid, optimal, f"{result['seconds']:.2f}")
        results.append(result)
    gaps, proven = [gap(result) for result in results], sum(result["optimal"] for result in results)
    row("All", "", f"{mean(gaps):.2%}, at most {max(gaps):.2%}", "", f"{proven} of {len(results)}", "")


def enlarged(source: dict[str, Any]) -> dict[str, Any]:
    draw = random.Random(0)
    picks = [draw.randrange(len(source["clients"])) for _ in range(CLIENTS)]
    clients = [{**source["clients"][pick], "name": f"c{index}"} for index, pick in enumerate(picks)]
    helpers = [{**source["helpers"][i % len(source["helpers"])], "name": f"h{i}"} for i in range(HELPERS)]
    for device in clients + helpers:
        speed = draw.uniform(0.85, 1.15)
        for key in device.keys() & {"t1", "t3", "t5"}:
            device[key] *= speed
        for key in device.keys() & {"t2", "t4"}:
            device[key] = [device[key][pick] * speed for pick in picks]
        for key in device.keys() & {"forward_ms", "backward_ms"}:
            device[key] = [ms * speed for ms in device[key]]
    return {**source, "clients": clients, "helpers": helpers}


def show_large_plans(kind: str, inputs: Inputs) -> None:
    heading(kind, "auto (ms)", "Above its bound", "Seconds", "Whole command (s)", "Peak (MiB)")
    for name, small in inputs.items():
        source = enlarged(small)
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "large.json"
            path.write_text(json.dumps(source))
            arguments = ["plan", str(path), "--json", "--time-limit", str(LARGE_LIMIT_S)]
            began_s = time.perf_counter()
            done = subprocess.run([sys.executable, "-c", MEASURED_COMMAND, *arguments], capture_output=True, text=True)
            whole_s = time.perf_counter() - began_s
        if done.returncode:
            sys.exit(done.stderr)
        result, peak_mib = json.loads(done.stdout), int(done.stderr.rpartition("VmHWM:")[2].split()[0]) / 1024
        validate(source, result)
        seconds = f"{result['seconds']:.1f}", f"{whole_s:.1f}"
        row(name, f"{result['makespan']:.0f}", f"{gap(result):.2%}", *seconds, round(peak_mib))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("testbed", nargs="?", type=Path)
    source.add_argument("--files", nargs="+", type=Path, metavar="FILE")
    parser.add_argument("--only", choices=("problems", "fleets", "large"))
    arguments = parser.parse_args()
    if arguments.files:
        inputs = large = {str(path): json.loads(path.read_text()) for path in arguments.files}
    else:
        inputs = draw_inputs(arguments.testbed)
        large = {name: inputs[name] for name in LARGE}
    fleets = {name: each for name, each in inputs.items() if "layers" in each}
    problems = {name: each for name, each in inputs.items() if name not in fleets}
    parts = {
        "problems": (show_plans, "Problem", problems),
        "fleets": (show_plans, "Fleet", fleets),
        "large": (show_large_plans, f"{CLIENTS:,} x {HELPERS}, drawn from", large),
    }
    for name, (show, kind, chosen) in parts.items():
        if chosen and arguments.only in (None, name):
            show(kind, chosen)
    print(f"\n{hardware()}")


if __name__ == "__main__":
    main()
