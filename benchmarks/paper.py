"""The paper's Table I and Figures 2 to 4, on new draws from the testbed workbooks, with `auto` added.

    python -m benchmarks.paper TESTBED [--out DIR] [--draws N] [--time-limit SECONDS]

TESTBED holds resnet101_CIFAR.xlsx, resnet101_MNIST.xlsx, vgg19_CIFAR.xlsx and vgg19_MNIST.xlsx, from the folder
real_data of https://github.com/jtirana98/SFL-workflow-optimization. Tables go to standard output and figures to DIR.
Every plan is checked by the tests' validator.
"""

import argparse
from collections.abc import Sequence
from itertools import islice
from pathlib import Path
from statistics import mean
from typing import Any

import matplotlib
import msgspec
import numpy as np
from matplotlib.figure import Figure

from benchmarks.instances import BOOKS, FASTEST, LINKS, SHAPES, draw_problem, read_testbed, roomy_seeds
from benchmarks.tables import hardware, heading, row
from splitrt import Plan, plan
from tests.planning.validator import validate

COLOURS = {"balanced-greedy": "#999999", "ed-fcfs": "#e69f00", "equid": "#0072b2", "auto": "#009e73"}
#: The paper's Table I by level, in the order of SHAPES: EquiD's suboptimality in %, and the seconds for the optimum.
PAPER = {
    2: ((6.15, 63.52), (0.00, 42.82), (1.67, 140.07), (7.79, 94.07), (19.77, 146.65), (2.78, 449.84)),
    3: ((2.10, 71.21), (0.56, 60.11), (2.86, 136.54), (1.94, 156.77), (0.00, 241.97), (2.50, 683.34)),
}
#: A plan for each draw, by planner.
Plans = dict[str, list[Plan]]


class Study:
    def __init__(self, testbed: Path, out: Path, draws: int, limit_s: float) -> None:
        self.books = read_testbed(testbed)
        self.out, self.draws, self.limit_s = out, draws, limit_s

    def run(self, book: str, level: int, shape: tuple[int, int], planners: Sequence[str], seeds: list[int]) -> Plans:
        links = FASTEST if book.startswith("vgg") else LINKS
        plans: Plans = {planner: [] for planner in planners}
        for seed in seeds:
            problem = draw_problem(self.books[book], level, *shape, seed, links)
            for planner in planners:
                limit_s = max(self.limit_s, 10) if planner == "exact" else self.limit_s
                plans[planner].append(plan(problem, planner=planner, time_limit_s=limit_s))
                validate(problem, msgspec.to_builtins(plans[planner][-1]))
        return plans

    def seeds(self, book: str, level: int, shape: tuple[int, int]) -> list[int]:
        return list(islice(roomy_seeds(self.books[book], level, *shape), self.draws))

    def table1(self) -> None:
        columns = ("EquiD above optimum: paper", "here, mean", "here, worst", "auto, worst")
        heading("Level", "Clients x helpers", *columns, "Optimum (s): paper", "here, slowest", "Proven")
        for level, published in PAPER.items():
            for shape, (above, seconds) in zip(SHAPES, published, strict=True):
                seeds = list(range(3 * self.draws))
                plans = self.run(BOOKS[0], level, shape, ("exact", "equid", "auto"), seeds)
                equid, auto = excess(plans, "equid", "exact"), excess(plans, "auto", "exact")
                shares = (f"{share:.2%}" for share in (above / 100, mean(equid), max(equid), max(auto)))
                proven = f"{sum(each.optimal for each in plans['exact'])} of {len(seeds)}"
                slowest_s = max(each.seconds for each in plans["exact"])
                row(level, label(shape), *shares, seconds, f"{slowest_s:.2f}", proven)

    def figure2(self) -> None:
        heading(
            "Level 3", "Clients x helpers", *(f"{name} (s)" for name in COLOURS), "EquiD below B-G", "auto below B-G"
        )
        figure, shapes = Figure(figsize=(10, 2.8), layout="constrained"), ((50, 2), (75, 5), (100, 5))
        for book, axes in zip(BOOKS, figure.subplots(1, len(BOOKS)), strict=True):
            cases = [self.run(book, 3, shape, COLOURS, self.seeds(book, 3, shape)) for shape in shapes]
            for shape, plans in zip(shapes, cases, strict=True):
                gains = (spread([-x for x in excess(plans, name, "balanced-greedy")]) for name in ("equid", "auto"))
                row(book, label(shape), *(f"{mean_s(plans[name]):.1f}" for name in COLOURS), *gains)
            bars(axes, map(label, shapes), {name: [mean_s(plans[name]) for plans in cases] for name in COLOURS})
            axes.set(title=book.replace("_", ", "), xlabel="Clients x helpers")
        self.save(figure, "figure2", "Batch makespan (s)")

    def figure3(self) -> None:
        heading("Clients x helpers", "Level", "B-G above EquiD", "B-G above auto")
        figure, levels = Figure(figsize=(7, 2.8), layout="constrained"), (1, 2, 3, 4)
        for shape, axes in zip(((50, 2), (100, 5)), figure.subplots(1, 2, sharey=True), strict=True):
            means: dict[str, list[float]] = {"equid": [], "auto": []}
            for level in levels:
                plans = self.run(
                    BOOKS[0], level, shape, ["balanced-greedy", *means], self.seeds(BOOKS[0], level, shape)
                )
                above = {name: excess(plans, "balanced-greedy", name) for name in means}
                row(label(shape), level, *map(spread, above.values()))
                for name, shares in above.items():
                    means[name].append(100 * mean(shares))
            bars(axes, map(str, levels), means)
            axes.set(title=f"{shape[0]} clients, {shape[1]} helpers", xlabel="Heterogeneity level")
        self.save(figure, "figure3", "B-G's makespan is larger by (%)")

    def figure4(self) -> None:
        counts, sizes = (2, 3, 4, 5), (50, 75, 100, 125)
        heading("Clients", "Planner", *(f"{helpers} helpers (s)" for helpers in counts), "From 2 to 5 helpers")
        figure = Figure(figsize=(10, 2.8), layout="constrained")
        seeds = self.seeds(BOOKS[1], 4, (max(sizes), min(counts)))
        for clients, axes in zip(sizes, figure.subplots(1, len(sizes), sharey=True), strict=True):
            cases = [self.run(BOOKS[1], 4, (clients, helpers), ("equid", "auto"), seeds) for helpers in counts]
            for name in cases[0]:
                gains = [1 - b.makespan / a.makespan for a, b in zip(cases[0][name], cases[-1][name], strict=True)]
                row(clients, name, *(f"{mean_s(plans[name]):.0f}" for plans in cases), spread(gains))
            bars(axes, map(str, counts), {name: [mean_s(plans[name]) for plans in cases] for name in cases[0]})
            axes.set(title=f"{clients} clients", xlabel="Helpers")
        self.save(figure, "figure4", "Batch makespan (s)")

    def save(self, figure: Figure, name: str, y_label: str) -> None:
        figure.axes[0].set_ylabel(y_label)
        figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
        figure.savefig(self.out / f"paper-{name}.png", dpi=90)


def label(shape: tuple[int, int]) -> str:
    return f"{shape[0]} x {shape[1]}"


def mean_s(plans: list[Plan]) -> float:
    return mean(each.makespan for each in plans) / 1000


def excess(plans: Plans, planner: str, over: str) -> list[float]:
    return [a.makespan / b.makespan - 1 for a, b in zip(plans[planner], plans[over], strict=True)]


def spread(shares: list[float]) -> str:
    return f"{mean(shares):.1%} ({min(shares) + 0.0:.1%} to {max(shares) + 0.0:.1%})"


def bars(axes: Any, labels: Any, series: dict[str, list[float]]) -> None:
    width = 0.8 / len(series)
    for index, (name, values) in enumerate(series.items()):
        axes.bar(np.arange(len(values)) + (index + 0.5) * width - 0.4, values, width, label=name, color=COLOURS[name])
    names = list(labels)
    axes.set_xticks(range(len(names)), names)
    axes.spines[["top", "right"]].set_visible(False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("testbed", type=Path)
    parser.add_argument("--out", type=Path, default=Path("docs/images"))
    parser.add_argument("--draws", type=int, default=3, help="for each bar; Table I takes three times as many")
    parser.add_argument("--time-limit", type=float, default=1.0)
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    matplotlib.rcParams["font.size"] = 9
    study = Study(arguments.testbed, arguments.out, arguments.draws, arguments.time_limit)
    for part in (study.table1, study.figure2, study.figure3, study.figure4):
        part()
    print(f"\n{hardware()}")


if __name__ == "__main__":
    main()
