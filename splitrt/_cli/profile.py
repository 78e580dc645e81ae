"""`splitrt profile`: a job's model, layer by layer, on this device."""

from typing import Annotated

import typer

from splitrt._cli.options import Device, JobFile, Memory, Settings
from splitrt._cli.text import PlainConsole


def profile(
    job: JobFile,
    settings: Settings = None,
    device: Device = "auto",
    memory: Memory = None,
    data: Annotated[
        str | None, typer.Option(metavar="PATH", help="The data to take a batch from. Default: the first client's.")
    ] = None,
) -> None:
    """Show the model's layers on this device: times, output sizes, memory, and what a client would keep."""
    from splitrt._job.early_checks import check_named_files
    from splitrt._job.load import load_job
    from splitrt._units import parse_bytes

    loaded = load_job(job, settings or ())
    check_named_files(loaded, clients_are_here=False)
    memory_bytes = None if memory is None else parse_bytes(memory)

    from splitrt._cli.layers import print_overview
    from splitrt._profiling.overview import survey_job

    with PlainConsole(stderr=True).status("Cutting and timing the model"):
        overview = survey_job(loaded, device, memory_bytes, data)
    print_overview(overview)
