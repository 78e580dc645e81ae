"""Running a job from Python."""

import os
from collections.abc import Sequence
from pathlib import Path

from splitrt._api.runs import Run, read_run
from splitrt._platform import require_unix


def run(
    job: str | os.PathLike[str],
    *,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    settings: Sequence[str] = (),
    device: str = "auto",
) -> Run:
    """Train a job with its whole fleet on this machine, like `splitrt run`, but print nothing.

    Each of `settings` is what `--set` takes, such as "train.rounds=5". Raises InputError for bad input or a fleet
    that cannot fit, and RunError if the run fails.
    """
    require_unix("Training")
    from splitrt._coordinator.watcher import Watcher
    from splitrt._job.load import load_job
    from splitrt._launch.local import run_locally
    from splitrt._runs.places import choose_folder

    loaded = load_job(Path(job), [settings] if isinstance(settings, str) else settings)
    folder = choose_folder(loaded.file, None if out is None else Path(out), resume)
    run_locally(loaded, folder, Watcher(), resume=resume, device=device)
    return read_run(folder)
