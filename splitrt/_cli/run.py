"""`splitrt run`: the whole fleet on this machine. `splitrt demo` runs the built-in job so."""

from splitrt._cli.options import Device, FromRound, JobFile, Out, Resume, Settings


def run(
    job: JobFile,
    out: Out = None,
    resume: Resume = False,
    settings: Settings = None,
    device: Device = "auto",
    from_round: FromRound = None,
) -> None:
    """Train a job with its whole fleet on this machine."""
    from splitrt._cli.display import Display
    from splitrt._job.load import load_job
    from splitrt._launch.local import run_locally
    from splitrt._runs.places import choose_folder

    loaded = load_job(job, settings or ())
    folder = choose_folder(loaded.file, out, resume, from_round)
    with Display(loaded) as display:
        run_locally(loaded, folder, display, resume=resume, from_round=from_round, device=device)


def demo(out: Out = None, resume: Resume = False, settings: Settings = None, from_round: FromRound = None) -> None:
    """Train a small CNN on an emulated fleet of six clients and two helpers. It downloads nothing."""
    from splitrt._job.load import DEMO_JOB

    run(DEMO_JOB, out, resume, settings, from_round=from_round)
