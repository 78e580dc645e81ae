"""The mistakes that can be reported before the long wait for torch."""

from pathlib import Path

from splitrt._job.early_checks import check_named_files
from splitrt._job.settings import Job
from splitrt._planning.solvers import require_solvers_of
from splitrt._runs.folder import RunFolder
from splitrt._runs.occupancy import check_folder


def check_before_torch(
    job: Job, out: Path | None, *, resume: bool = False, from_round: int | None = None, clients_are_here: bool
) -> None:
    """`out` is the run's folder, or None for a command that trains nothing."""
    if out is not None:
        check_folder(RunFolder(out), job, resume, from_round)
    check_named_files(job, clients_are_here=clients_are_here)
    require_solvers_of(job)
