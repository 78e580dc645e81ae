"""`splitrt workbook`: a testbed workbook as a fleet file."""

import re
from pathlib import Path
from typing import Annotated

import msgspec
import typer

from splitrt._cli.text import say
from splitrt._errors import InputError
from splitrt._files import write_file
from splitrt._units import parse_bytes, parse_mbit

_DEVICE = re.compile(r"(?P<sheet>[^:@]+)(?::(?P<count>[1-9][0-9]{0,4}))?(?:@(?P<rate>.+))?")
_USUAL_HELPERS = ("vm", "laptop")


def workbook(
    file: Annotated[Path, typer.Argument(metavar="WORKBOOK", help="An .xlsx file of per-layer measurements.")],
    clients: Annotated[
        list[str] | None,
        typer.Option(
            "--client",
            metavar="SHEET[:COUNT][@RATE]",
            help="Make clients from that sheet, as in d1:8@20Mbit. Repeatable. Default: every other sheet, at 10Mbit.",
        ),
    ] = None,
    helpers: Annotated[
        list[str] | None,
        typer.Option(
            "--helper",
            metavar="SHEET[:COUNT]",
            help="Make helpers from that sheet. Repeatable. Default: VM and laptop.",
        ),
    ] = None,
    client_memory: Annotated[str, typer.Option(metavar="SIZE", help="Each client's memory.")] = "4GB",
    helper_memory: Annotated[str, typer.Option(metavar="SIZE", help="Each helper's memory.")] = "16GB",
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The new fleet file. Default: standard output.")
    ] = None,
) -> None:
    """Turn a workbook of per-layer measurements into a fleet file."""
    from splitrt._planning.workbook.reader import read_workbook, to_fleet

    if out is not None and out.exists():
        raise InputError(f"{out} exists already. Remove it, or name another file.")
    book = read_workbook(file)
    say(*book.remarks, err=True)
    usual = [(sheet, 1) for sheet in book.devices if sheet.casefold() in _USUAL_HELPERS]
    servers = [_parse(text, "--helper")[:2] for text in helpers] if helpers else usual
    taken = {sheet.casefold() for sheet, _ in servers + usual}
    others = (sheet for sheet in book.devices if sheet.casefold() not in taken and book.is_measured(sheet))
    boards = [_parse(text, "--client") for text in clients] if clients else [(sheet, 1, 10.0) for sheet in others]
    if not servers or not boards:
        flag = "--client" if servers else "--helper"
        raise InputError(f"{file}: say with {flag} which sheets to use. Its devices are {', '.join(book.devices)}.")
    fleet = to_fleet(book, boards, servers, parse_bytes(client_memory), parse_bytes(helper_memory))
    data = msgspec.json.encode(fleet) + b"\n"
    if out is None:
        typer.echo(data, nl=False)
        return
    write_file(out, data)
    counts = f"{len(fleet.layers)} layers, {len(fleet.clients)} clients and {len(fleet.helpers)} helpers"
    say(f"Wrote {out}: {counts}.")


def _parse(text: str, flag: str) -> tuple[str, int, float]:
    match = _DEVICE.fullmatch(text.strip())
    if not match or (match["rate"] and flag == "--helper"):
        example = "d1:8@20Mbit" if flag == "--client" else "VM:2"
        raise InputError(f"{flag} {text!r} is not understood. Write it like {example}.")
    return match["sheet"], int(match["count"] or 1), parse_mbit(match["rate"] or 10)
