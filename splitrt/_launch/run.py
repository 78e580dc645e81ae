"""A run from its folder's creation to its report, however its devices are started."""

import shlex
from collections.abc import Sequence
from pathlib import Path

from splitrt._coordinator.process import Starter, coordinate
from splitrt._coordinator.reporting.watcher import Watcher
from splitrt._job.settings import Job
from splitrt._report.build import write_report
from splitrt._runs.writer import RunWriter
from splitrt._transport.addresses import Address


def run_and_report(
    job: Job,
    out: Path,
    watcher: Watcher,
    *,
    resume: bool,
    from_round: int | None = None,
    listen: Address | None = None,
    advertise: Sequence[Address] = (),
    starter: Starter | None = None,
    keys: Path | None = None,
) -> None:
    run = RunWriter(out, job, resume, from_round)
    interrupted = False
    try:
        coordinate(job, run, watcher, resume=resume, listen=listen, advertise=advertise, starter=starter, keys=keys)
    except KeyboardInterrupt:
        interrupted = True
        raise
    finally:
        try:
            _report(run, watcher, hurry=interrupted)
        finally:
            run.release()


def _report(run: RunWriter, watcher: Watcher, *, hurry: bool) -> None:
    """The run has its outcome already, and nothing that goes wrong here may replace it."""
    try:
        if run.has_begun:
            write_report(run, hurry=hurry)
    except (Exception, KeyboardInterrupt) as error:
        command = shlex.join(["splitrt", "report", str(run.path)])
        watcher.warn(f"The report is not complete ({str(error) or type(error).__name__}). To try again: {command}")
