"""`splitrt keys`."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from splitrt._cli.text import say


def keys(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A new folder, or one that has the fleet's keys.")],
    advertise: Annotated[
        list[str] | None,
        typer.Option(metavar="HOST:PORT", help="Where the devices will find this machine. Repeatable."),
    ] = None,
    listen: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Where runs will listen. Default: the advertised port.")
    ] = None,
) -> None:
    """Make a standing fleet's keys and tickets, before any job exists. Keys that are there already are kept."""
    from splitrt._launch.fleet_keys import make_keys
    from splitrt._runs.folder import RunFolder
    from splitrt._transport.addresses import parse_address

    public = [parse_address(text, "--advertise") for text in advertise or ()]
    keyring, remarks = make_keys(folder, public, None if listen is None else parse_address(listen, "--listen"))
    helper, client = (RunFolder(folder).ticket_file(role) for role in ("helper", "client"))
    quoted = shlex.quote(str(folder))
    say(f"The fleet's keys are in {folder}. Its devices will dial {', '.join(map(str, keyring.addresses))}.")
    say(*remarks, style="yellow")
    say(
        f"Copy {helper} to each helper and {client} to each client, and keep them secret.",
        "Start each device there, under a name that your jobs will use. Their .py files go in the folder of --code.",
        f"  splitrt helper --join {helper.name} --name NAME --code DIR --stay",
        f"  splitrt client --join {client.name} --name NAME --code DIR --data PATH --stay",
        "Then, on this machine, see who has arrived, and train:",
        f"  splitrt status {quoted}",
        f"  splitrt coordinator job.toml --keys {quoted}",
    )
