"""`splitrt doctor`."""

import re
from pathlib import Path
from typing import Annotated

import typer

from splitrt._cli.options import Device
from splitrt._errors import InputError, RunError


def doctor(
    join: Annotated[
        Path | None, typer.Option(metavar="TICKET", help="Also check the way to this run's coordinator and helpers.")
    ] = None,
    data: Annotated[str | None, typer.Option(metavar="PATH", help="Also check that this data can be read.")] = None,
    device: Device = "auto",
) -> None:
    """Check that this machine can take part in a run. Each failure comes with its fix."""
    from splitrt._cli.text import printable
    from splitrt._launch import checks
    from splitrt._version import __version__

    device = device.strip().lower()
    if not re.fullmatch(checks.DEVICE_PATTERN, device):
        raise InputError(f"--device {device} is not a device. Use cpu, cuda, cuda:N or auto.")
    typer.echo(f"splitrt {__version__}")
    findings = [*checks.check_machine([device])[0], checks.check_solvers()]
    if data is not None:
        findings.append(checks.check_data(data))
    if join is not None and checks.check_curve().verdict == "ok":
        from splitrt._launch.reachability import check_run

        findings += check_run(join)
    for finding in findings:
        verdict = "FAILED" if finding.verdict == "failed" else finding.verdict
        typer.echo(printable(f"{verdict:<7}{finding.subject}: {finding.text}"))
        if finding.fix:
            typer.echo(printable(f"{'':<7}{finding.fix}"))
    if failed := [finding.subject for finding in findings if finding.verdict == "failed"]:
        raise RunError(f"To be mended: {', '.join(failed)}.")
