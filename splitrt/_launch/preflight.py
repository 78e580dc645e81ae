"""The mistakes that can be reported before the long wait for torch."""

from pathlib import Path

from splitrt import strategies
from splitrt._errors import InputError
from splitrt._job.early_checks import check_named_files
from splitrt._job.extensions import is_own, name_of
from splitrt._job.settings import Job
from splitrt._runs.folder import RunFolder
from splitrt._runs.occupancy import check_folder
from splitrt._words import did_you_mean


def check_before_torch(job: Job, out: Path | None, *, resume: bool = False, clients_are_here: bool) -> None:
    """`out` is the run's folder, or None for a command that trains nothing."""
    if out is not None:
        check_folder(RunFolder(out), job, resume)
    check_named_files(job, clients_are_here=clients_are_here)
    name, built_in = name_of(job.train.strategy), [each for each in strategies.__all__ if "Fed" in each]
    if not is_own(job.train.strategy) and name not in built_in:
        raise InputError(
            f'train.strategy cannot be "{name}".{did_you_mean(name, built_in)} '
            f'The choices are {", ".join(built_in)}, or a class of your own as "file.py:Class".'
        )
