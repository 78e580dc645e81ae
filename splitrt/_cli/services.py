"""`splitrt systemd` and `splitrt slurm`: another splitrt command, wrapped for a service manager or a cluster."""

from pathlib import Path
from typing import Annotated, Any

import typer

from splitrt._errors import InputError

#: Lets the options after COMMAND through to that command.
WRAPS_A_COMMAND = {"allow_interspersed_args": False}

_DEVICES, _COORDINATORS = ("helper", "client"), ("coordinator", "run")
Command = Annotated[
    list[str],
    typer.Argument(metavar="COMMAND...", help="One of helper, client, coordinator and run, with its arguments."),
]


def systemd(
    context: typer.Context,
    command: Command,
    user: Annotated[str | None, typer.Option(metavar="NAME", help="The user that it runs as. Default: you.")] = None,
) -> None:
    """Print a systemd unit that runs a splitrt command from boot on, and restarts it."""
    from splitrt._launch.services import systemd_unit

    typer.echo(systemd_unit(command, _run_folder(context, command), user), nl=False)


def slurm(context: typer.Context, command: Command) -> None:
    """Print a Slurm batch script that runs a splitrt command. Pipe it to sbatch."""
    from splitrt._launch.services import slurm_script

    typer.echo(slurm_script(command, _run_folder(context, command)), nl=False)


def _run_folder(context: typer.Context, command: list[str]) -> Path | None:
    """Check the command now, while its user is watching. Gives its --out, or None for a device."""
    from splitrt._job.load import load_job

    name, *arguments = command
    if name not in (*_DEVICES, *_COORDINATORS):
        raise InputError(f"{name} cannot be wrapped. Begin with helper, client, coordinator or run.")
    root: Any = context.find_root()
    given = root.command.commands[name].make_context(name, arguments, parent=root).params
    if name in _DEVICES:
        return None
    load_job(Path(given["job"]), given["settings"] or ())
    if given["out"] is None:
        raise InputError(f"Give {name} a folder with --out DIR, so that it finds its run again after a restart.")
    return Path(given["out"])
