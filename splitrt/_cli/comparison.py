"""`splitrt compare JOB`: its round times by several methods, which run on this machine in turn."""

import statistics
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from splitrt._cli.text import say
from splitrt._coordinator.reporting.watcher import Watcher
from splitrt._errors import NoPlanError, RunError
from splitrt._job.combinations import PRESETS
from splitrt._job.load import load_job
from splitrt._launch.local import run_locally
from splitrt._planning.round.single_cuts import best_single_cuts
from splitrt._report.compared_runs import lost_clients
from splitrt._runs.folder import RunFolder
from splitrt._runs.places import choose_folder
from splitrt._runs.records import Round
from splitrt._table import text_table
from splitrt._types.profiles import Cuts, FleetProfile
from splitrt._units import format_bytes, format_ms
from splitrt._words import some

_NOT_IN_THE_PAPER = ("plan.file", "plan.order", "plan.unsplit", "train.balance", "train.cpu_bfloat16", *PRESETS["fast"])
#: A preset gives way to the job's own settings, so those are removed.
AS_IN_THE_PAPER = (*(f"{setting}=" for setting in (*PRESETS["paper"], *_NOT_IN_THE_PAPER)), "train.preset=paper")


def paper_settings(planner: str, cuts: Cuts | None) -> list[str]:
    """The paper's method with this planner, and the same cuts for every client. None keeps the job's own."""
    pinned = [f"plan.cuts={list(cuts)}", "clients.cuts="] if cuts else []
    return [*AS_IN_THE_PAPER, f"plan.planner={planner}", *pinned]


def best_cuts(fleet: FleetProfile) -> Cuts | None:
    """None if a client is pinned: it has measured only its own parts, so no other pair can be judged."""
    return None if any(client.allowed_cuts for client in fleet.clients) else best_single_cuts(fleet)


@dataclass
class MethodResult:
    """The run of one method."""

    method: str
    #: Empty if the method finds no plan, as B-G may not.
    rounds: list[Round]

    @property
    def title(self) -> str:
        return f"{self.method} (lost {some(self.lost)})" if self.lost else self.method

    @property
    def lost(self) -> list[str]:
        return lost_clients(self.rounds)

    def mean(self, figure: str) -> float:
        return statistics.fmean(getattr(each, figure) for each in self.rounds)


def compare_round_times(job_file: Path, settings: Sequence[str], cuts: Cuts | None, out: Path | None) -> None:
    job = load_job(job_file, settings)
    folder = choose_folder(job.file, out, resume=False)
    say(f"Training {job.train.rounds} round(s) by each method in turn, into {folder}.")
    results = []
    for result in run_methods(job_file, settings, folder, cuts):
        results.append(result)
        say(f"  {result.title}: {format_ms(result.mean('measured_ms')) if result.rounds else 'no plan'}")
    rows = [_row(result, baseline=results[1]) for result in results]
    say(text_table(["Method", "Round", "Predicted", "Speed-up", "Sent", "Test metric"], rows))
    if job.emulated:
        say("The devices' speeds and links were emulated.")
    if any(each.overloaded for result in results for each in result.rounds):
        say("The machine was too busy to keep up in some rounds, which took too long.")


def _row(result: MethodResult, baseline: MethodResult) -> list[str]:
    """Times and bytes are the means over the rounds."""
    if not result.rounds:
        return [result.method, "no plan"]
    measured_ms, metric = result.mean("measured_ms"), result.rounds[-1].test_accuracy
    is_fair = baseline.rounds and not (baseline.lost or result.lost)
    return [
        result.title,
        format_ms(measured_ms),
        format_ms(result.mean("predicted_ms")),
        f"{baseline.mean('measured_ms') / measured_ms:.2f}" if is_fair else "",
        format_bytes(result.mean("bytes")),
        "" if metric is None else f"{metric:.4f}",
    ]


def run_methods(job_file: Path, settings: Sequence[str], out: Path, cuts: Cuts | None) -> Iterator[MethodResult]:
    """The job as it is; then the baseline, EquiD at `cuts` or else at the best pair; then the others."""

    def run(method: str, name: str, *changes: str) -> MethodResult:
        folder = RunFolder(out / name)
        run_locally(load_job(job_file, [*settings, *changes]), folder.path, Watcher())
        summary = folder.summary()
        if summary.status != "finished":
            raise RunError(f"The run in {folder.path} was stopped, so the comparison ends here.")
        return MethodResult(method, summary.rounds)

    def run_paper(planner: str, cuts: Cuts | None, remark: str = "") -> MethodResult:
        method, name = f"{planner} at the job's own cuts", planner
        if cuts:
            method, name = f"{planner} at {list(cuts)}{remark}", f"{planner}-{cuts[0]}-{cuts[1]}"
        try:
            return run(method, name, *paper_settings(planner, cuts))
        except NoPlanError:
            return MethodResult(method, [])

    yield run("the job as it is", "job")
    fleet = RunFolder(out / "job").fleet()
    assert fleet
    best = best_cuts(fleet)
    if cuts not in (None, best):
        yield run_paper("equid", cuts)
    yield run_paper("equid", best, ", the best single pair")
    yield run_paper("balanced-greedy", cuts or best)
    if load_job(job_file, settings).wire.codec != "int8":
        yield run("the job with int8", "int8", "wire.codec=int8")
