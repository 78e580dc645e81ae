"""Predicted against measured round times, over different models, fleets, planners, paces and codecs.

    python -m benchmarks.prediction [JOB ...] [--out DIR] [--bursts] [--rounds N] [--replay] [--hindsight] [--drift]

An error is |predicted - measured| / measured. "Naive" predicts each round by the one before. Each job profiles afresh,
but keeps this machine's choices of kernels. The `shaped` jobs need root, iproute2, vde-switch and vde-wirefilter.
With the same --out, jobs that have finished are not run again. With --drift, one more job runs in their place, in which
a client becomes three times slower at the start of round 4.
"""

import contextlib
import itertools
import os
import shutil
import time
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from statistics import fmean, median
from typing import NamedTuple

from benchmarks import live
from benchmarks.bursts import bursty_load
from benchmarks.prediction_jobs import JOBS
from benchmarks.replay import replayed
from benchmarks.tables import hardware, heading, row
from splitrt._planning.round.costs import Costs
from splitrt._planning.round.critical_path import time_by_resource
from splitrt._planning.round.predict import predict
from splitrt._runs.folder import RunFolder
from splitrt._runs.records import RoundRecord

#: By job.
Runs = Mapping[str, Sequence[RoundRecord]]


class Trial(NamedTuple):
    """One prediction and its outcome, of a round's time or of its batch makespan."""

    predicted_ms: float
    low_ms: float
    high_ms: float
    measured_ms: float

    def error(self, forecast_ms: float | None = None) -> float:
        return abs((forecast_ms or self.predicted_ms) / self.measured_ms - 1)

    @property
    def held(self) -> bool:
        return self.low_ms <= self.measured_ms <= self.high_ms

    @property
    def width(self) -> float:
        return (self.high_ms - self.low_ms) / self.measured_ms


def trials(records: Iterable[RoundRecord], prefix: str = "") -> list[Trial]:
    """With the prefix "batch_", those of the makespan, which only lockstep has."""
    fields = ("predicted_ms", "predicted_low_ms", "predicted_high_ms", "measured_ms")
    figures = ([getattr(record.summary, prefix + field) for field in fields] for record in records)
    return [Trial(*each) for each in figures if None not in each]


def later_errors(runs: Runs, prefix: str = "") -> tuple[float, float]:
    """Ours and the naive forecast's, as means over all rounds after the first."""
    pairs = [pair for records in runs.values() for pair in itertools.pairwise(trials(records, prefix))]
    return fmean(each.error() for _, each in pairs), fmean(each.error(last.measured_ms) for last, each in pairs)


def steady_error(runs: Runs) -> float:
    """That of each job's median round after the first, which nobody knows beforehand. It is all the machine's noise."""
    later = [trials(records)[1:] for records in runs.values()]
    return fmean(each.error(median(trial.measured_ms for trial in own)) for own in later for each in own)


def halfway_error(runs: Runs) -> float:
    records = [record for each in runs.values() for record in each]
    return fmean(trial.error(each.halfway_forecast_ms) for each, trial in zip(records, trials(records), strict=True))


def link_share(record: RoundRecord) -> float:
    times_ms = time_by_resource(record.spans)
    return sum(ms for resource, ms in times_ms.items() if resource.kind == "link") / record.summary.measured_ms


def show_jobs(runs: Runs) -> None:
    heading("Job", "Rounds", "Round (s)", "On links", "Round 1", "Later", "Naive", "Interval held", "New plans")
    for name, records in runs.items():
        own, choices = trials(records), [record.plans[0].choices for record in records]
        row(
            name,
            len(own),
            f"{fmean(each.measured_ms for each in own) / 1e3:.1f}",
            f"{fmean(map(link_share, records)):.0%}",
            f"{own[0].predicted_ms / own[0].measured_ms - 1:+.1%}",
            *(f"{error:.1%}" for error in later_errors({name: records})),
            sum(each.held for each in own),
            sum(before != after for before, after in itertools.pairwise(choices)),
        )


def show_totals(runs: Runs) -> None:
    shaped = {name: records for name, records in runs.items() if JOBS[name].links_mbit}
    heading("Time", "Rounds", "Later", "Naive", "Ratio", "Interval held", "Width ÷ error", "Round 1", "Held in round 1")
    for label, some, prefix in (("Round", runs, ""), ("Batch", runs, "batch_"), ("Round, shaped", shaped, "")):
        if by_job := [own for records in some.values() if (own := trials(records, prefix))]:
            every, firsts = [each for own in by_job for each in own], [own[0] for own in by_job]
            ours, naive = later_errors(some, prefix)
            row(
                label,
                len(every),
                f"{ours:.2%}",
                f"{naive:.2%}",
                f"{ours / naive:.2f}",
                f"{fmean(each.held for each in every):.1%}",
                f"{fmean(each.width for each in every) / fmean(each.error() for each in every):.2f}",
                f"{fmean(each.error() for each in firsts):.1%}",
                f"{sum(each.held for each in firsts)} of {len(firsts)}",
            )
    at_start, at_half = fmean(each.error() for own in runs.values() for each in trials(own)), halfway_error(runs)
    heading("The round's end: error at its start", "At its half", "Ratio")
    row(f"{at_start:.2%}", f"{at_half:.2%}", f"{at_half / at_start:.2f}")
    print(f"\nEach job's median round, known in hindsight, is off by {steady_error(runs):.2%} after round 1.")


def show_hindsight(folders: Iterable[RunFolder]) -> None:
    errors = []
    for folder in folders:
        for each in folder.summary().rounds[1:]:
            fleet, plan = live.hindsight(folder, each.round)
            round_ms = predict(Costs(fleet, plan.held), plan.choices, plan.dispatch).round_ms
            errors.append(abs(round_ms / each.measured_ms - 1))
    print(f"\nGiven each round's own task and transfer times, the cost model is off by {fmean(errors):.2%}.")


def show_drift(out: Path) -> None:
    fleet = [*live.MODELS["cnn"], "train.batches_per_round=2", "clients.c3.slowdown=40", "clients.c3.link=4Mbit"]
    heat = ["data.load=drift.py:load", "data.args.hot=c3", "data.args.from_round=4", "train.rounds=7", "data.test="]
    shutil.rmtree(out, ignore_errors=True)
    heading("Round", "Cuts of c3", "Measured (s)", "Error")
    for each in live.run(out, [*fleet, *heat]).summary().rounds:
        error = each.predicted_ms / each.measured_ms - 1
        row(each.round, each.cuts["c3"], f"{each.measured_ms / 1e3:.1f}", f"{error:+.1%}")


def record(name: str, out: Path, cache: Path, rounds: int | None, *, bursts: bool) -> None:
    """A run that did not finish starts again, since a resumed one would have forgotten what it had learned."""
    folder = RunFolder(out / "run")
    if folder.summary_file.exists() and folder.summary().status == "finished":
        return
    for stale in (out, cache / "splitrt" / "profiles"):
        shutil.rmtree(stale, ignore_errors=True)
    began_s = time.monotonic()
    with bursty_load(seed=name) if bursts else contextlib.nullcontext():
        JOBS[name].run(out, rounds)
    print(f"{name} took {time.monotonic() - began_s:.0f} s.", flush=True)


def main() -> None:
    parser = live.parser(__doc__)
    parser.add_argument("jobs", nargs="*", default=list(JOBS), metavar="JOB", help=", ".join(JOBS))
    parser.add_argument("--bursts", action="store_true", help="run beside a process that loads a core in random bursts")
    parser.add_argument("--rounds", type=int, help="of every job, at least 2 (default: each job's own number)")
    parser.add_argument("--cache", type=Path, help="where the choices of kernels are kept (default: in --out)")
    parser.add_argument("--replay", action="store_true", help="judge today's forecaster on the recorded runs")
    parser.add_argument("--hindsight", action="store_true", help="also give the cost model's own error")
    parser.add_argument("--drift", action="store_true", help="only follow a client that slows down for good")
    arguments = parser.parse_args()
    if unknown := set(arguments.jobs) - JOBS.keys():
        parser.error(f"there is no job {min(unknown)}")
    if arguments.rounds is not None and arguments.rounds < 2:
        parser.error("--rounds must be at least 2")
    out = live.out_folder(arguments).resolve()
    cache = (arguments.cache or out / "cache").resolve()
    os.environ["XDG_CACHE_HOME"] = str(cache)
    print(f"The runs are kept in {out}.", flush=True)
    if arguments.drift:
        show_drift(out / "drift")
        return
    for name in arguments.jobs:
        record(name, out / name, cache, arguments.rounds, bursts=arguments.bursts)

    folders = {name: RunFolder(out / name / "run") for name in arguments.jobs}
    runs = {
        name: list(replayed(folder)) if arguments.replay else [folder.record(r.round) for r in folder.summary().rounds]
        for name, folder in folders.items()
    }
    show_jobs(runs)
    show_totals(runs)
    if arguments.hindsight:
        show_hindsight(folders.values())
    print(f"\n{hardware()}")


if __name__ == "__main__":
    main()
