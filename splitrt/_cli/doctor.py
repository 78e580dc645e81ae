"""`splitrt doctor`."""

from pathlib import Path
from typing import Annotated

import typer

from splitrt._cli.options import Device
from splitrt._cli.text import say
from splitrt._errors import RunError
from splitrt._version import __version__
from splitrt._words import printable


def doctor(
    join: Annotated[
        Path | None, typer.Option(metavar="TICKET", help="Also check the way to this run's coordinator and helpers.")
    ] = None,
    data: Annotated[str | None, typer.Option(metavar="PATH", help="Also check that this data can be read.")] = None,
    device: Device = "auto",
    self_test: Annotated[
        bool, typer.Option("--self-test", help="Also train a small split job here, and compare it with plain PyTorch.")
    ] = False,
) -> None:
    """Check that this machine can take part in a run. Each failure comes with its fix."""
    from splitrt._doctor import machine

    say(f"splitrt {__version__}")
    checkup = machine.check_machine([device], [] if data is None else [data])
    findings = [*checkup.findings, machine.check_solvers()]
    if join is not None and machine.check_curve().verdict == "ok":
        from splitrt._doctor.reachability import check_run

        findings += check_run(join)
    for finding in findings:
        verdict = "FAILED" if finding.verdict == "failed" else finding.verdict
        say(f"{verdict:<7}{finding.subject}: {finding.text}")
        if finding.fix:
            say(f"{'':<7}{finding.fix}")
    failed = [finding.subject for finding in findings if finding.verdict == "failed"]
    if self_test and {"torch", "Packages"}.intersection(failed):
        say("\nThe self-test cannot run until that is mended.")
    elif self_test:
        from splitrt._doctor.self_test import run_self_test

        passed, report = run_self_test(device)
        typer.echo(printable(f"\n{report}"))  # A table, which is not to be wrapped.
        if not passed:
            failed.append("the self-test")
    if failed:
        raise RunError(f"To be mended: {', '.join(dict.fromkeys(failed))}.")
