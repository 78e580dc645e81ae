"""`splitrt coordinator`: a run whose devices the user starts."""

from pathlib import Path
from typing import Annotated

import typer

from splitrt._cli.options import Advertise, FromRound, JobFile, Out, Resume, Settings

Keys = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="Use a standing fleet's keys in this folder, or make them there."),
]


def coordinator(
    job: JobFile,
    listen: Annotated[
        str | None,
        typer.Option(metavar="HOST:PORT", help="Where devices connect. Default: port 5570. Port 0 picks one."),
    ] = None,
    advertise: Advertise = None,
    out: Out = None,
    resume: Resume = False,
    from_round: FromRound = None,
    settings: Settings = None,
    keys: Keys = None,
) -> None:
    """Write the tickets, wait for the job's devices, and train."""
    from splitrt._cli.display import Display
    from splitrt._job.load import load_job
    from splitrt._launch.fleet import run_on_fleet
    from splitrt._runs.keyring import check_keys, choose_keys
    from splitrt._runs.places import choose_folder
    from splitrt._transport.addresses import parse_address

    loaded = load_job(job, settings or ())
    address = None if listen is None else parse_address(listen, "--listen")
    public = [parse_address(text, "--advertise") for text in advertise or ()]
    if keys:
        check_keys(keys)
    folder = choose_folder(loaded.file, out, resume, from_round)
    keys = choose_keys(keys, folder, resume)
    with Display(loaded, join_commands=True) as display:
        run_on_fleet(
            loaded, folder, display, keys, resume=resume, from_round=from_round, listen=address, advertise=public
        )
