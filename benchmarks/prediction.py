"""Predicted against measured round times, over different models, fleets, planners, paces and codecs.

    python -m benchmarks.prediction [JOB ...] [--rounds N]

An error is |predicted - measured| / measured. Each job profiles afresh. The `shaped` jobs need root, iproute2,
vde-switch and vde-wirefilter. In `drift`, a client becomes three times slower at the start of round 3.
"Last round's time" is the error of predicting each later round by the one before: how well this machine repeats itself.
"In hindsight" is the error of the cost model once it has that round's own task and transfer times.
"""

import itertools
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks import live
from benchmarks.live import MODELS, devices
from benchmarks.shaped import run_shaped
from benchmarks.tables import hardware, heading, row
from splitrt._runs.folder import RunFolder
from splitrt._runs.records import Round
from splitrt._scheduling.round.costs import Costs
from splitrt._scheduling.round.predict import predict

LOCKSTEP, SHORT = "train.pace=lockstep", "train.batches_per_round=4"
BOARDS = [
    devices(
        "clients",
        *(f'name = "c{n}", slowdown = {s}, link = "{r}Mbit"' for n, (s, r) in enumerate([(12, 25), (25, 50), (6, 15)])),
    ),
    devices("helpers", 'name = "h", slowdown = 2'),
]
CROWD = [
    devices(
        "clients",
        'name = "near", count = 6, slowdown = 15, link = "60Mbit"',
        'name = "far", count = 4, slowdown = 25, link = "20Mbit"',
    ),
    devices("helpers", 'name = "h", count = 2, slowdown = 5, link = "40Mbit"'),
]
UNEQUAL = ["train.batches_per_round=", "data.partition=dirichlet", "data.args.limit=1500"]

EMULATED = {
    "cnn-default": [*MODELS["cnn"]],
    "cnn-equid-lockstep": [
        *MODELS["cnn"],
        LOCKSTEP,
        SHORT,
        "plan.planner=equid",
        "plan.cuts=[4, 15]",
        "wire.codec=none",
    ],
    "cnn-int8-unequal": [*MODELS["cnn"], *UNEQUAL, "wire.codec=int8"],
    "cnn-shared-links": [*MODELS["cnn"], *CROWD, SHORT, "plan.planner=ed-fcfs", "plan.cuts=[4, 15]"],
    "cnn-exact-fp16": [*MODELS["cnn"], *BOARDS, LOCKSTEP, "plan.planner=exact", "wire.codec=fp16"],
    "mlp-greedy-adam": [*MODELS["mlp"], LOCKSTEP, "plan.planner=balanced-greedy", 'train.optimizer={name = "Adam"}'],
    "resnet18-default": [*BOARDS, SHORT],
    "resnet18-frozen-lockstep": [*BOARDS, SHORT, LOCKSTEP, 'model.freeze=["conv1", "bn1", "layer1"]'],
    "mobilenet-int8": [*MODELS["mobilenet"], *BOARDS, "wire.codec=int8"],
}
#: Settings, each device's link up and down in Mbit/s, and the delay each way in ms.
SHAPED = {
    "shaped-cnn": (
        [*MODELS["cnn"], "plan.cuts=[4, 15]"],
        {"h": (200, 200), "a": (10, 30), "b": (25, 25), "c": (15, 8)},
        0,
    ),
    "shaped-resnet18-lockstep": (
        [LOCKSTEP, SHORT, "wire.codec=none"],
        {"h": (500, 500), "a": (10, 20), "b": (20, 40)},
        0,
    ),
    "shaped-cnn-delay": ([*MODELS["cnn"], "plan.cuts=[8, 15]"], {"h": (100, 100), "a": (8, 12), "b": (12, 12)}, 20),
}


def times_ms(rounds: list[Round], batch: bool) -> list[tuple[float, float]]:
    """Predicted and measured. Only lockstep has a batch makespan."""
    pairs = [(r.batch_predicted_ms, r.batch_measured_ms) if batch else (r.predicted_ms, r.measured_ms) for r in rounds]
    return [(predicted, measured) for predicted, measured in pairs if predicted and measured]


def errors(rounds: list[Round], batch: bool) -> list[float]:
    return [predicted / measured - 1 for predicted, measured in times_ms(rounds, batch)]


def changes(rounds: list[Round], batch: bool) -> list[float]:
    return [before / after - 1 for (_, before), (_, after) in itertools.pairwise(times_ms(rounds, batch))]


def show(name: str, rounds: list[Round]) -> None:
    name += " (machine overloaded)" if any(each.overloaded for each in rounds) else ""
    listed = (" ".join(f"{each:+.1%}" for each in errors(rounds, batch)) for batch in (False, True))
    row(name, f"{rounds[-1].measured_ms / 1e3:.1f}", *listed)


def errors_in_hindsight(folder: RunFolder, batch: bool) -> Iterator[float]:
    for each in folder.summary().rounds[1:]:
        fleet, plan = live.hindsight(folder, each.round)
        round_ms, batch_ms = predict(Costs(fleet, plan.held), plan.choices, plan.dispatch)
        predicted, measured = (batch_ms, each.batch_measured_ms) if batch else (round_ms, each.measured_ms)
        if predicted and measured:
            yield predicted / measured - 1


def summarise(group: str, folders: list[RunFolder]) -> None:
    runs = [folder.summary().rounds for folder in folders]
    for what, batch in (("round", False), ("batch", True)):
        first = np.abs([each for rounds in runs for each in errors(rounds[:1], batch)])
        later = np.abs([each for rounds in runs for each in errors(rounds[1:], batch)])
        if len(later):
            naive = np.abs([each for rounds in runs for each in changes(rounds, batch)])
            informed = np.abs([each for folder in folders for each in errors_in_hindsight(folder, batch)])
            figures = (first, later, later <= 0.08, naive, informed)
            row(f"{group}, {what} ({len(first)} jobs)", *(f"{figure.mean():.1%}" for figure in figures))


def drift(out: Path) -> None:
    """The old plan is measured too: its cuts and helpers, pinned, on the fleet as it is after the change."""
    fleet = [*MODELS["cnn"], "clients.c3.slowdown=40", "clients.c3.link=4Mbit"]
    heat = ["data.load=drift.py:load", "data.args.hot=c3", "data.args.from_round=3", "train.rounds=6"]
    rounds = live.run(out / "drift", [*fleet, *heat]).summary().rounds
    old = rounds[1]
    pins = [f"clients.{name}.cuts={list(cuts)}" for name, cuts in old.cuts.items()]
    pins += [f'clients.{name}.helpers=["{helper}"]' for name, helper in old.assignment.items()]
    pinned = live.run(out / "old-plan", [*fleet, *pins, "clients.c3.slowdown=120", "train.rounds=2"]).summary().rounds
    heading("Round", "Cuts of c3", "Measured (s)", "Error")
    for label, each in [*((each.round, each) for each in rounds), ("The old plan, after the change", pinned[-1])]:
        row(label, list(each.cuts["c3"]), f"{each.measured_ms / 1e3:.1f}", f"{errors([each], False)[0]:+.1%}")


def main() -> None:
    parser = live.parser(__doc__)
    parser.add_argument("jobs", nargs="*", default=[*EMULATED, *SHAPED, "drift"], metavar="JOB")
    parser.add_argument("--rounds", type=int, default=4)
    arguments = parser.parse_args()
    out, length = live.out_folder(arguments), f"train.rounds={arguments.rounds}"
    runs: dict[str, list[RunFolder]] = {"Emulated": [], "Shaped": []}
    heading("Job", "Round (s)", "Error of each round", "Error of its batch makespan")
    for name in arguments.jobs:
        os.environ["XDG_CACHE_HOME"] = str(out.resolve() / "profiles" / name)
        if name in EMULATED:
            runs["Emulated"].append(folder := live.run(out / name, [*EMULATED[name], length]))
        elif name in SHAPED:
            settings, links_mbit, delay_ms = SHAPED[name]
            runs["Shaped"].append(folder := run_shaped(out / name, [*settings, length], links_mbit, delay_ms))
        else:
            continue
        show(name, folder.summary().rounds)
    heading("Jobs", "Round 1", "Later rounds", "Later rounds within 8%", "Last round's time", "In hindsight")
    for group, each in runs.items():
        summarise(group, each)
    if "drift" in arguments.jobs:
        drift(out)
    print(f"\n{hardware()}")


if __name__ == "__main__":
    main()
