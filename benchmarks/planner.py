"""`auto` against the best known makespans, and at 1,000 clients and 50 helpers.

    python -m benchmarks.planner DATA [--only problems|fleets|large]

DATA holds problems/, fleets/, and the best known makespans in problems.json and fleets.json. Every plan is checked by
the tests' validator. The large inputs are drawn from those files, with every time scaled at random, and are planned
by the command itself, whose peak memory is measured.
"""

import argparse
import json
import os
import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import mean
from typing import Any

import msgspec

from benchmarks.tables import hardware, heading, row
from splitrt._api.plan import plan
from tests.scheduling.validator import validate

LIMIT_S, LARGE_LIMIT_S = 10, 30
CLIENTS, HELPERS = 1000, 50
LARGE = (
    "problems/resnet101-cifar-level3-100x5.json",
    "problems/resnet101-mnist-level4-100x5.json",
    "fleets/resnet101-60x5-wan.json",
    "fleets/resnet101-100x5-lan.json",
    "fleets/resnet101-30x2-lan.json",
    "fleets/vgg19-30x3-lan.json",
)


def gap(result: dict[str, Any]) -> float:
    return result["makespan"] / result["lower_bound"] - 1


def known(data: Path, kind: str) -> list[dict[str, Any]]:
    heading(kind.title(), "auto (ms)", "Above best known", "Above its bound", "Optimal", "Seconds")
    results = []
    for name, reference in json.loads((data / f"{kind}.json").read_text()).items():
        source = json.loads((data / kind / name).read_text())
        result = msgspec.json.decode(msgspec.json.encode(plan(source, time_limit_s=LIMIT_S)))
        validate(source, result)
        above = result["makespan"] / reference["best_known"] - 1
        results.append({**result, "name": name, "above": above})
        optimal = "yes" if result["optimal"] else "no"
        figures = f"{result['makespan']:.0f}", f"{above:+.2%}", f"{gap(result):.2%}"
        row(name.removesuffix(".json"), *figures, optimal, f"{result['seconds']:.2f}")
    return results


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


def large(data: Path) -> list[tuple[str, str, bool]]:
    heading("1,000 x 50, drawn from", "auto (ms)", "Above its bound", "Seconds", "Whole command (s)", "Peak (MiB)")
    targets = []
    for name in LARGE:
        source = enlarged(json.loads((data / name).read_text()))
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "large.json"
            path.write_text(json.dumps(source))
            command = [sys.executable, "-c", "from splitrt._cli.main import main; main()", "plan", str(path), "--json"]
            began = time.perf_counter()
            with subprocess.Popen([*command, "--time-limit", str(LARGE_LIMIT_S)], stdout=subprocess.PIPE) as process:
                result = json.load(process.stdout)
                peak_mib = os.wait4(process.pid, 0)[2].ru_maxrss / 1024
            whole_s = time.perf_counter() - began
        validate(source, result)
        stem, seconds = Path(name).stem, result["seconds"]
        row(
            stem, f"{result['makespan']:.0f}", f"{gap(result):.2%}", f"{seconds:.1f}", f"{whole_s:.1f}", round(peak_mib)
        )
        met = seconds <= LARGE_LIMIT_S and peak_mib < 2048 and gap(result) <= 0.1
        measured = f"{seconds:.1f} s, {peak_mib:.0f} MiB, {gap(result):.1%}"
        targets.append((f"1,000 x 50 from {stem}: on time, under 2 GiB, within 10% of its bound", measured, met))
    return targets


def problems(data: Path) -> list[tuple[str, str, bool]]:
    results = known(data, "problems")
    small = [result for result in results if len(result["assignment"]) <= 15]
    proven, slowest_s = sum(result["optimal"] for result in small), max(result["seconds"] for result in small)
    average, worst = mean(result["above"] for result in results), max(result["above"] for result in results)
    return [
        (
            "Table I shapes: proven optimal, each within 1 s",
            f"{proven} of {len(small)}, slowest {slowest_s:.2f} s",
            proven == len(small) and slowest_s <= 1,
        ),
        ("Problems: on average within 0.3% of the best known", f"{average:+.2%}", average <= 0.003),
        ("Problems: none more than 2% above it", f"{worst:+.2%}", worst <= 0.02),
    ]


def fleets(data: Path) -> list[tuple[str, str, bool]]:
    results = known(data, "fleets")
    worst, widest = max(each["above"] for each in results), max(gap(each) for each in results if "lan" in each["name"])
    return [
        ("Fleets: none more than 1% above the best known", f"{worst:+.2%}", worst <= 0.01),
        ("lan fleets: within 15% of the bound", f"{widest:.1%}", widest <= 0.15),
    ]


def main() -> None:
    parts = {"problems": problems, "fleets": fleets, "large": large}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--only", choices=parts)
    arguments = parser.parse_args()
    targets = [each for name, part in parts.items() if arguments.only in (None, name) for each in part(arguments.data)]
    heading("Target", "Measured", "Met")
    for target, measured, met in targets:
        row(target, measured, "yes" if met else "NO")
    print(f"\n{hardware()}")


if __name__ == "__main__":
    main()
