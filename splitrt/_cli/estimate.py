"""`splitrt estimate`: a job's forecast, without training."""

from pathlib import Path
from typing import Annotated

import typer

from splitrt._cli.options import Device, FleetKeys, JobFile, Settings, refuse_device_beside


def estimate(
    job: JobFile,
    settings: Settings = None,
    device: Device = "auto",
    hosts: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Profile the devices on their own machines, over SSH.")
    ] = None,
    keys: FleetKeys = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the forecast as JSON, and nothing else.")] = False,
) -> None:
    """Profile the job's fleet, plan, and forecast the whole run. Nothing is trained."""
    import json

    from splitrt._cli.estimating import estimate_job, figures_of, print_figures
    from splitrt._job.load import load_job
    from splitrt._runs.keyring import require_keys

    refuse_device_beside(keys, device)
    if keys:
        require_keys(keys)
    # A callback would take this for a run, and log it as one.
    loaded = load_job(job, [*(settings or ()), "train.callbacks=[]"])
    figures = figures_of(loaded, estimate_job(loaded, device, hosts, keys, quiet=as_json))
    if as_json:
        typer.echo(json.dumps(figures))
    else:
        print_figures(figures)
