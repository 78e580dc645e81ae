"""One job, run on this machine by several methods in turn."""

import statistics
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from splitrt._coordinator.reporting.watcher import Watcher
from splitrt._errors import NoPlanError, RunError
from splitrt._job.load import load_job
from splitrt._launch.local import run_locally
from splitrt._planning.round.single_cuts import best_single_cuts
from splitrt._report.compared_runs import lost_clients
from splitrt._runs.folder import RunFolder
from splitrt._runs.records import Round
from splitrt._types.profiles import Cuts, FleetProfile
from splitrt._words import some

#: What the paper's runtime does without: free pace, codecs, chosen kernels, micro-batches, unsplit clients, and the
#: changes to the training itself that the fast preset makes.
AS_IN_THE_PAPER = (
    "train.pace=lockstep",
    "wire.codec=none",
    "plan.kernels=stock",
    "plan.pipeline=false",
    "plan.unsplit=false",
    "train.preset=exact",
    "train.variant=v1",
    "train.staleness=0",
    "train.balance=false",
    "train.cpu_bfloat16=false",
    "wire.keep_activations=false",
)


def paper_settings(planner: str, cuts: Cuts | None) -> list[str]:
    """As in the paper: plain lockstep, and the same cuts for every client. None keeps the job's own."""
    pinned = [f"plan.cuts={list(cuts)}", "clients.cuts="] if cuts else []
    return [f"plan.planner={planner}", *AS_IN_THE_PAPER, *pinned]


def best_cuts(fleet: FleetProfile) -> Cuts | None:
    """None if a client is pinned: it has measured only its own parts, so no other pair can be judged."""
    return None if any(client.allowed_cuts for client in fleet.clients) else best_single_cuts(fleet)


@dataclass
class MethodResult:
    """The run of one method."""

    method: str
    folder: RunFolder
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


class MethodRunner:
    """Runs a job by each method, into a folder of its own under `out`."""

    def __init__(self, job_file: Path, settings: Sequence[str], out: Path) -> None:
        self._job_file, self._settings, self._out = job_file, settings, out

    def run(self, method: str, name: str, *settings: str) -> MethodResult:
        folder, job = RunFolder(self._out / name), load_job(self._job_file, [*self._settings, *settings])
        run_locally(job, folder.path, Watcher())
        summary = folder.summary()
        if summary.status != "finished":
            raise RunError(f"The run in {folder.path} was stopped, so the comparison ends here.")
        return MethodResult(method, folder, summary.rounds)

    def run_paper(self, planner: str, cuts: Cuts | None, remark: str = "") -> MethodResult:
        method, name = f"{planner} at the job's own cuts", planner
        if cuts:
            method, name = f"{planner} at {list(cuts)}{remark}", f"{planner}-{cuts[0]}-{cuts[1]}"
        try:
            return self.run(method, name, *paper_settings(planner, cuts))
        except NoPlanError:
            return MethodResult(method, RunFolder(self._out / name), [])

    def run_all(self, cuts: Cuts | None) -> Iterator[MethodResult]:
        """The job as it is; then the baseline, EquiD at `cuts` or else at the best pair; then the others."""
        own = self.run("the job as it is", "job")
        yield own
        fleet = own.folder.fleet()
        assert fleet
        best = best_cuts(fleet)
        if cuts not in (None, best):
            yield self.run_paper("equid", cuts)
        yield self.run_paper("equid", best, ", the best single pair")
        yield self.run_paper("balanced-greedy", cuts or best)
        if load_job(self._job_file, self._settings).wire.codec != "int8":
            yield self.run("the job with int8", "int8", "wire.codec=int8")
