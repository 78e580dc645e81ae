"""`splitrt report`."""

from pathlib import Path
from typing import Annotated

import typer

from splitrt._cli.text import say


def report(
    folder: Annotated[
        Path | None, typer.Argument(metavar="[DIR]", help="The run's folder. Default: the latest under runs/.")
    ] = None,
    number: Annotated[
        int | None, typer.Option("--round", metavar="N", help="Include this round's timeline, and open at it.")
    ] = None,
) -> None:
    """Rebuild a run's report.html, and its files for other programs, even if it failed or is still going."""
    from splitrt._report.build import write_report
    from splitrt._runs.folder import RunFolder
    from splitrt._runs.places import latest_folder

    say(f"Report: {write_report(RunFolder(folder or latest_folder()), opened=number)}")
