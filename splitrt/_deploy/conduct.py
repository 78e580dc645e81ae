"""A run from its folder's creation to its report, however its devices are started."""

from collections.abc import Sequence
from pathlib import Path

from splitrt._job.settings import Job
from splitrt._roles.coordinator.process import Starter, coordinate
from splitrt._roles.coordinator.watcher import Watcher
from splitrt._runs.writer import RunWriter
from splitrt._wire.addresses import Address


def conduct(
    job: Job,
    out: Path,
    watcher: Watcher,
    *,
    resume: bool,
    listen: Address | None = None,
    advertise: Sequence[Address] = (),
    starter: Starter | None = None,
) -> None:
    run = RunWriter(out, job, resume)
    try:
        coordinate(job, run, watcher, resume=resume, listen=listen, advertise=advertise, starter=starter)
    finally:
        run.release()
