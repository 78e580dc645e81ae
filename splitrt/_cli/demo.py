"""`splitrt demo`: `run` on the built-in job."""

from splitrt._cli.options import Out, Resume, Settings
from splitrt._cli.run import run


def demo(out: Out = None, resume: Resume = False, settings: Settings = None) -> None:
    """Train a small CNN on an emulated fleet of six clients and two helpers. Needs no download."""
    from splitrt._job.load import DEMO_JOB

    run(DEMO_JOB, out, resume, settings)
