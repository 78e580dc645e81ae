"""Arguments that several commands share. The help of every argument is also its entry in docs/commands.md."""

import re
from pathlib import Path
from typing import Annotated

import typer

from splitrt._errors import InputError
from splitrt._hardware.names import device_name

JobFile = Annotated[Path, typer.Argument(metavar="JOB", help="The job file.")]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="TABLE.KEY=VALUE", help="Change a setting of the job. Repeatable."),
]
Out = Annotated[
    Path | None, typer.Option(metavar="DIR", help="The folder for the results. Default: a new one under runs/.")
]
Resume = Annotated[bool, typer.Option("--resume", help="Continue what is in --out, from its last finished round.")]
FromRound = Annotated[
    int | None,
    typer.Option(metavar="N", help="With --resume, go on from the snapshot of that round, and set later rounds aside."),
]
RunDir = Annotated[
    Path | None,
    typer.Argument(
        metavar="[DIR]",
        help="The folder of a run, a sweep or a fleet's keys, or an operator.ticket. Default: the latest under runs/.",
    ),
]
Advertise = Annotated[
    list[str] | None,
    typer.Option(metavar="HOST[:PORT]", help="The address that peers should dial, as behind NAT. Repeatable."),
]

Join = Annotated[Path, typer.Option(metavar="TICKET", help="This device's ticket file.")]
Name = Annotated[
    str | None,
    typer.Option(
        metavar="NAME", help="This device's name in the job. Default: the host's name, or the first free one."
    ),
]
Device = Annotated[
    str, typer.Option(metavar="DEV", parser=device_name, help="What to compute on: cpu, cuda, cuda:N or auto.")
]
Memory = Annotated[
    str | None, typer.Option(metavar="SIZE", help="The memory to use, such as 2GB. Default: what is available.")
]
Code = Annotated[Path | None, typer.Option(metavar="DIR", help="The folder that holds the job's own .py files.")]
Allow = Annotated[
    list[str] | None, typer.Option(metavar="PACKAGE", help="An installed package that the job may name. Repeatable.")
]
Retry = Annotated[
    float, typer.Option(metavar="SECONDS", min=0, help="How long to keep trying while the coordinator is away.")
]
FleetKeys = Annotated[
    Path | None, typer.Option(metavar="DIR", help="Use the standing fleet whose keys are in this folder.")
]


def refuse_device_beside(keys: Path | None, device: str) -> None:
    if keys is not None and device != "auto":
        raise InputError("The devices of a standing fleet have their own --device. Remove it here.")


def parse_cuts(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"[\[(\s]*([0-9]{1,9})(?:\.0+)?(?:\s*,\s*|\s+)([0-9]{1,9})(?:\.0+)?[\])\s]*", text)
    if not match:
        raise InputError(f"--cuts takes two whole numbers, such as 3,35, not {text!r}.")
    return int(match[1]), int(match[2])
