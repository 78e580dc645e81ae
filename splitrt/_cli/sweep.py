"""`splitrt sweep`: a grid of settings and seeds, on this machine or on a standing fleet."""

from typing import Annotated

import typer

from splitrt._cli.options import Advertise, Device, FleetKeys, JobFile, Out, Resume, Settings, refuse_device_beside
from splitrt._errors import InputError

Seeds = Annotated[
    str | None, typer.Option(metavar="A,B,...", help="Train with each of these seeds. Default: the job's.")
]
Figures = Annotated[
    str | None, typer.Option(metavar="svg|pdf", help="Also draw the figures for a paper. It needs matplotlib.")
]


def sweep(
    job: JobFile,
    vary: Annotated[
        list[str] | None, typer.Option(metavar="TABLE.KEY=A,B,...", help="A setting and its values. Repeatable.")
    ] = None,
    seeds: Seeds = None,
    out: Out = None,
    resume: Resume = False,
    figures: Figures = None,
    settings: Settings = None,
    device: Device = "auto",
    keys: FleetKeys = None,
    listen: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="With --keys, where devices connect. Default: as before.")
    ] = None,
    advertise: Advertise = None,
) -> None:
    """Train a job with every combination of some settings and seeds, and compare the runs."""
    from splitrt._cli.sweep_display import SweepDisplay, trainer
    from splitrt._job.grid import grid_points
    from splitrt._job.load import load_job
    from splitrt._launch.sweep import Sweep, check_points
    from splitrt._report.figures import check_format
    from splitrt._runs.places import choose_sweep_folder
    from splitrt._runs.secret_arguments import hidden_label
    from splitrt._transport.addresses import parse_address

    if figures is not None:
        check_format(figures)
    if keys is None and (listen or advertise):
        raise InputError("--listen and --advertise are for a standing fleet. Add --keys DIR, or remove them.")
    refuse_device_beside(keys, device)
    address = None if listen is None else parse_address(listen, "--listen")
    public = [parse_address(text, "--advertise") for text in advertise or ()]

    common = settings or []
    loaded = load_job(job, common)

    def labels(values: dict[str, str]) -> dict[str, str]:
        varied = load_job(job, [*common, *(f"{setting}={text}" for setting, text in values.items())])
        return {setting: hidden_label(varied, setting, text) for setting, text in values.items()}

    points = grid_points(vary or [], seeds, loaded.train.seed, labels)
    check_points(job, common, points)
    with (
        Sweep(choose_sweep_folder(loaded.file, out, resume, "sweep"), job, common, resume=resume) as runs,
        SweepDisplay(runs, trainer(runs, keys, device, address, public), len(points), figures) as display,
    ):
        runs.take_over(grid_points(vary or [], seeds, loaded.train.seed), points)
        display.schedule(points)
        for point in points:
            display.train(point)
