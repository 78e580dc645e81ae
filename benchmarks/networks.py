"""Predictions and plans for clients behind shared queues, which the kernel shapes in network namespaces.

    python -m benchmarks.networks [ROW ...] [--out DIR] [--replay]

No link is emulated, and no network is declared. It needs root and iproute2. An error is |predicted - measured| /
measured, and "same as last" predicts each round by the one before. With the same --out, finished runs are kept.
"""

import os
import shutil
import time
from collections.abc import Mapping, Sequence
from itertools import pairwise
from pathlib import Path
from statistics import fmean, stdev
from typing import NamedTuple

from benchmarks import live
from benchmarks.prediction import Trial, trials
from benchmarks.prediction_jobs import JOBS
from benchmarks.replay import replayed
from benchmarks.shaped import run_shaped
from benchmarks.tables import hardware, heading, row
from splitrt._runs.folder import RunFolder
from splitrt._runs.records import read_record
from splitrt._types.profiles import FleetProfile, SharedMedium

_CALLBACKS = '"keep_profiles.py:KeepProfiles", "networks.py:Reshape"'
_COMMON = [*live.MODELS["cnn"], "data.test=", "plan.time_limit_s=2", "plan.kernels=stock", "train.batch_size=16"]


class QueueJob(NamedTuple):
    """Clients behind queues, and one helper, which the coordinator and the queues reach without a limit."""

    #: For each queue, its clients and its Mbit/s in each round. The last rate stays.
    queues_mbit: Mapping[tuple[str, ...], Sequence[float]]
    rounds: int
    settings: Sequence[str]

    def run(self, out: Path) -> None:
        names = ["h", *sorted(name for names in self.queues_mbit for name in names)]
        settings = [*_COMMON, f"train.callbacks=[{_CALLBACKS}]", f"train.rounds={self.rounds}", *self.settings]
        run_shaped(out, settings, dict.fromkeys(names, ()), queues_mbit=self.queues_mbit)


def _clients(*numbers: int) -> tuple[str, ...]:
    return tuple(f"c{number:02}" for number in numbers)


def _pinned(batches: int) -> list[str]:
    return ["plan.cuts=[4, 15]", f"train.batches_per_round={batches}"]


_SIX = _clients(*range(6))
_IN_TURNS = f'train.callbacks=[{_CALLBACKS}, "networks.py:InTurns"]'
QUEUE_JOBS = {
    "six": QueueJob({_SIX: [16]}, 7, _pinned(3)),
    "twelve": QueueJob({_clients(*range(12)): [16]}, 6, _pinned(2)),
    "two-queues": QueueJob({_clients(0, 2, 4): [8], _clients(1, 3, 5): [12]}, 7, _pinned(3)),
    "change": QueueJob({_SIX: [18, 18, 18, 6, 6, 6, 18]}, 9, _pinned(2)),
    # Only clients that compute more slowly than their helper have a choice to make, so here their speed is emulated.
    "plans": QueueJob({_SIX: [16]}, 8, ["train.batches_per_round=4", "clients.slowdown=40", _IN_TURNS]),
}
#: Private links: the prediction benchmark's own jobs, with fewer rounds.
PRIVATE_JOBS = {"private": "shaped-cnn", "private-lockstep": "shaped-cnn-lockstep"}
_PRIVATE_ROUNDS = 8
ROWS = [*QUEUE_JOBS, *PRIVATE_JOBS]


def record(name: str, out: Path) -> RunFolder:
    folder = RunFolder(out / "run")
    if not (folder.summary_file.exists() and folder.summary().status == "finished"):
        shutil.rmtree(out, ignore_errors=True)
        began_s = time.monotonic()
        if name in QUEUE_JOBS:
            QUEUE_JOBS[name].run(out)
        else:
            JOBS[PRIVATE_JOBS[name]].run(out, _PRIVATE_ROUNDS)
        print(f"{name} took {time.monotonic() - began_s:.0f} s.", flush=True)
    return folder


def _in_words(medium: SharedMedium) -> str:
    rates = "/".join(f"{mbit:.1f}" if mbit else "-" for mbit in (medium.up_mbit, medium.down_mbit))
    return f"{' '.join(medium.clients)} at {rates} Mbit/s{', half duplex' * medium.half_duplex}"


def show_media(folders: Mapping[str, RunFolder]) -> None:
    heading("Row", "Shared media that were found")
    for name, folder in folders.items():
        media = read_record(folder.path / "profiled.json", FleetProfile).networks
        row(name, "; ".join(map(_in_words, media)) or "None")


def show_errors(runs: Mapping[str, Sequence[Trial]]) -> None:
    heading("Row", "Round (s)", "Round 1", "Later", "Same as last")
    for name, own in runs.items():
        row(
            name,
            f"{fmean(each.measured_ms for each in own) / 1e3:.1f}",
            f"{own[0].predicted_ms / own[0].measured_ms - 1:+.1%}",
            f"{fmean(each.error() for each in own[1:]):.1%}",
            f"{fmean(each.error(last.measured_ms) for last, each in pairwise(own)):.1%}",
        )


def show_change(own: Sequence[Trial]) -> None:
    (rates,) = QUEUE_JOBS["change"].queues_mbit.values()
    heading("Round", "Mbit/s", "Predicted (s)", "Measured (s)", "Error", "Same as last")
    for index, each in enumerate(own):
        seconds = (f"{time_ms / 1e3:.2f}" for time_ms in (each.predicted_ms, each.measured_ms))
        same = f"{each.error(own[index - 1].measured_ms):.1%}" if index else ""
        row(index + 1, rates[min(index, len(rates) - 1)], *seconds, f"{each.error():.1%}", same)


def show_plans(folder: RunFolder) -> None:
    rounds, means_ms = folder.summary().rounds, []
    heading("Planned for", "Cuts", "Predicted (s)", "Measured (s)", "Standard deviation (s)")
    for label, own in (("The shared queue", rounds[::2]), ("Private links", rounds[1::2])):
        times_ms = [each.measured_ms for each in own]
        means_ms.append(fmean(times_ms))
        figures_ms = (fmean(each.predicted_ms for each in own), means_ms[-1], stdev(times_ms))
        cuts = sorted({str(cuts) for each in own for cuts in each.cuts.values()})
        row(label, ", ".join(cuts), *(f"{time_ms / 1e3:.2f}" for time_ms in figures_ms))
    print(f"\nKnowing the queue makes a round {means_ms[1] / means_ms[0]:.2f} times as fast, with emulated CPUs.")


def main() -> None:
    parser = live.parser(__doc__)
    parser.add_argument("rows", nargs="*", default=ROWS, metavar="ROW", help=", ".join(ROWS))
    parser.add_argument("--replay", action="store_true", help="judge today's forecaster on the recorded runs")
    arguments = parser.parse_args()
    if unknown := set(arguments.rows).difference(ROWS):
        parser.error(f"there is no row {min(unknown)}")
    out = live.out_folder(arguments).resolve()
    os.environ["XDG_CACHE_HOME"] = str(out / "cache")
    print(f"The runs are kept in {out}.", flush=True)
    folders = {name: record(name, out / name) for name in arguments.rows}

    runs = {
        name: trials(replayed(each) if arguments.replay else (each.record(r.round) for r in each.summary().rounds))
        for name, each in folders.items()
        if name != "plans"
    }
    show_media(folders)
    if steady := {name: own for name, own in runs.items() if name != "change"}:
        show_errors(steady)
    if "change" in runs:
        show_change(runs["change"])
    if "plans" in folders:
        show_plans(folders["plans"])
    print(f"\n{hardware()}")


if __name__ == "__main__":
    main()
