"""A run whose devices are started by others: by hand, by a service manager, or long ago with --stay."""

from collections.abc import Sequence
from pathlib import Path

from splitrt._coordinator.reporting.watcher import Watcher
from splitrt._job.settings import Job
from splitrt._launch.loading import load_coordinator
from splitrt._launch.preflight import check_before_torch
from splitrt._transport.addresses import Address


def run_on_fleet(
    job: Job,
    out: Path,
    watcher: Watcher,
    keys: Path | None,
    *,
    resume: bool = False,
    from_round: int | None = None,
    listen: Address | None = None,
    advertise: Sequence[Address] = (),
) -> None:
    """Without a standing fleet's `keys`, the run has tickets of its own."""
    check_before_torch(job, out, resume=resume, from_round=from_round, clients_are_here=False)
    load_coordinator()
    from splitrt._launch.run import run_and_report

    run_and_report(
        job, out, watcher, resume=resume, from_round=from_round, listen=listen, advertise=advertise, keys=keys
    )
