"""`splitrt ticket`: tickets for single devices, and revoking any."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from splitrt._cli.text import say
from splitrt._errors import InputError


def ticket(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The run's folder, or a fleet's --keys.")],
    client: Annotated[str | None, typer.Option(metavar="NAME", help="Issue a ticket for this client alone.")] = None,
    helper: Annotated[str | None, typer.Option(metavar="NAME", help="Issue a ticket for this helper alone.")] = None,
    revoke: Annotated[
        str | None, typer.Option(metavar="NAME|FILE", help="Withdraw a device's own ticket, or any ticket file.")
    ] = None,
) -> None:
    """Issue a ticket for one device, or revoke a ticket. A running coordinator follows at once."""
    from splitrt._job.names import check_name
    from splitrt._runs import keyring
    from splitrt._runs.folder import RunFolder
    from splitrt._words import did_you_mean

    given = [option for option in (client, helper, revoke) if option is not None]
    if len(given) != 1:
        raise InputError("Give one of --client NAME, --helper NAME and --revoke NAME|FILE.")
    run = RunFolder(folder)
    if revoke is not None:
        grant = keyring.revoke(run, revoke)
        if grant.role == "operator":  # Without one, nobody could stop the run.
            say(f"Revoked the operator's ticket, and wrote a new one to {keyring.issue(run, 'operator', None)}.")
            return
        whose = f"of {grant.name}" if grant.name else f"that every {grant.role} shares"
        say(f"Revoked the ticket {whose}. Devices that joined with it are dismissed.")
        return
    role: Literal["client", "helper"] = "client" if helper is None else "helper"
    name = check_name(client or helper or "")
    if run.info_file.exists():  # A fleet's keys serve jobs that are not written yet.
        job = run.info().job
        listed = [device["name"] for device in job[f"{role}s"]]
        if name not in listed and not job["fleet"]["admit_unlisted"]:
            raise InputError(f"The run's job has no {role} named {name}.{did_you_mean(name, listed)}")
    path = keyring.issue(run, role, name)
    say(f"Wrote {path}. From now on {name} joins only with this ticket.")
