"""`splitrt init`: a job to start from."""

import os
import shlex
from pathlib import Path
from typing import Annotated

import typer

from splitrt._cli.text import say
from splitrt._errors import InputError

_TEMPLATE = Path(__file__).parent / "template"


def init(
    folder: Annotated[Path, typer.Argument(metavar="[DIR]", help="Where to write the files.")] = Path(),
) -> None:
    """Write a commented job, with a model file, a data file and a hosts file to edit."""
    from splitrt._job.load import DEMO_JOB

    sources = [_TEMPLATE / "job.toml", DEMO_JOB.with_name("net.py"), _TEMPLATE / "data.py"]
    if taken := [source.name for source in sources if os.path.lexists(folder / source.name)]:
        raise InputError(
            f"{folder.absolute()} already has {', '.join(taken)}. Nothing was written; name another folder."
        )
    if not os.path.lexists(folder / "hosts.toml"):  # One hosts file can serve job after job.
        sources.append(_TEMPLATE / "hosts.toml")
    written: list[Path] = []
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for source in sources:
            with (folder / source.name).open("xb") as file:
                written.append(folder / source.name)
                file.write(source.read_bytes())
    except OSError as error:
        for path in written:
            path.unlink()
        raise InputError(f"{folder} cannot be used as a folder: {error.strerror}. Name another.") from None
    say(f"Wrote {', '.join(map(str, written))}. The job trains as it stands:")
    say(f"  splitrt run {shlex.quote(str(written[0]))}")
