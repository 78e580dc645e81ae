"""`splitrt launch`: the whole fleet, over SSH."""

from pathlib import Path
from typing import Annotated

import typer

from splitrt._cli.coordinator import Keys
from splitrt._cli.options import FromRound, JobFile, Out, Resume, Settings
from splitrt._cli.text import say


def launch(
    job: JobFile,
    hosts: Annotated[Path, typer.Option(metavar="FILE", help="The hosts file, which gives each device its machine.")],
    out: Out = None,
    resume: Resume = False,
    from_round: FromRound = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Print what would be done, and contact no host.")] = False,
    install: Annotated[bool, typer.Option("--install", help="First install this splitrt on every host.")] = False,
    settings: Settings = None,
    keys: Keys = None,
) -> None:
    """Start the job's devices on other machines over SSH, coordinate them from here, and gather their logs."""
    from splitrt._cli.display import Display
    from splitrt._job.load import load_job
    from splitrt._launch import remote
    from splitrt._launch.dry_run import describe_launch
    from splitrt._launch.hosts import load_hosts
    from splitrt._launch.preflight import check_before_torch
    from splitrt._runs.keyring import check_keys, choose_keys
    from splitrt._runs.places import choose_folder

    loaded = load_job(job, settings or ())
    placed = load_hosts(hosts, loaded)
    if keys and not dry_run:
        check_keys(keys)
    folder = choose_folder(loaded.file, out, resume, from_round, reserve=not dry_run)
    keys = choose_keys(keys, folder, resume)
    if dry_run:
        say(*describe_launch(loaded, placed, folder, install=install, keys=keys))
        return
    check_before_torch(loaded, folder, resume=resume, from_round=from_round, clients_are_here=False)
    with Display(loaded) as display:
        remote.launch(loaded, placed, folder, display, resume=resume, from_round=from_round, install=install, keys=keys)
