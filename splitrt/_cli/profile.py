"""`splitrt profile`: a job's model, layer by layer, on this device."""

from pathlib import Path
from typing import Annotated

import typer


def profile(
    job: Annotated[Path, typer.Argument(metavar="JOB", help="The job file.")],
    settings: Annotated[
        list[str] | None, typer.Option("--set", metavar="TABLE.KEY=VALUE", help="Override a setting of the job.")
    ] = None,
    device: Annotated[str, typer.Option(metavar="DEV", help="cpu, cuda, cuda:N or auto.")] = "auto",
    memory: Annotated[
        str | None, typer.Option(metavar="SIZE", help="What a client here may use. Default: what is available.")
    ] = None,
    data: Annotated[
        str | None, typer.Option(metavar="PATH", help="The data to take a batch from. Default: the first client's.")
    ] = None,
) -> None:
    """Show the model's layers on this device: times, output sizes, memory, and what a client would keep."""
    from rich.console import Console

    from splitrt._job.load import load_job
    from splitrt._units import parse_bytes

    loaded = load_job(job, settings or ())
    memory_bytes = None if memory is None else parse_bytes(memory)

    from splitrt._profiling.overview import survey_job
    from splitrt._report.layers import print_overview

    with Console(stderr=True).status("Cutting and timing the model"):
        overview = survey_job(loaded, device, memory_bytes, data)
    print_overview(overview)
