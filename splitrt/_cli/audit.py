"""`splitrt audit`: what a helper could learn from a job's activations and gradients."""

import contextlib
import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import msgspec
import typer

from splitrt._cli.options import JobFile, Settings, parse_cuts
from splitrt._cli.text import PlainConsole, say
from splitrt._errors import InputError
from splitrt._table import text_table

if TYPE_CHECKING:
    from splitrt._audit.result import Audit
    from splitrt._types.profiles import FleetProfile

_DEFAULT_PAGE = Path("audit.html")


def audit(
    job: JobFile,
    settings: Settings = None,
    weights: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The weights to probe. Default: those that the job starts from.")
    ] = None,
    data: Annotated[str | None, typer.Option(metavar="PATH", help="The data to probe. Default: the clients'.")] = None,
    cuts: Annotated[str | None, typer.Option(metavar="A,B", help="Probe only this pair of cuts.")] = None,
    fleet: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A run's fleet.json, to show what each deeper cut costs.")
    ] = None,
    samples: Annotated[int, typer.Option(metavar="N", min=30, help="The most samples to probe.")] = 3000,
    as_json: Annotated[bool, typer.Option("--json", help="Print the figures as JSON, and nothing else.")] = False,
    html: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The page to write. Default: audit.html, or none with --json.")
    ] = None,
) -> None:
    """Measure how much of the labels and inputs a helper could recover at each pair of cuts. Nothing is sent."""
    from splitrt._files import write_file
    from splitrt._job.early_checks import check_named_files
    from splitrt._job.load import load_job

    loaded, pinned = load_job(job, settings or ()), None if cuts is None else parse_cuts(cuts)
    check_named_files(loaded, clients_are_here=data is None)
    if weights and not weights.is_file():
        raise InputError(f"--weights: {weights} is no file. Name one, such as model.safetensors in a run's folder.")
    measured = _read_fleet(fleet) if fleet else None
    page = html or (None if as_json else _DEFAULT_PAGE)
    if page and page.exists() and any(file and file.exists() and page.samefile(file) for file in (job, weights, fleet)):
        raise InputError(f"--html would overwrite {page}. Give another name, such as audit.html.")

    from splitrt._audit.auditor import AuditOptions, audit_job
    from splitrt._audit.page import audit_page

    # The user's code may print, which must not end up in the JSON.
    with PlainConsole(stderr=True).status("") as status, contextlib.redirect_stdout(sys.stderr):
        audited = audit_job(loaded, AuditOptions(weights, data, pinned, measured, samples), status.update)
    if as_json:
        typer.echo(json.dumps(msgspec.to_builtins(audited.audit)))
    else:
        _print(audited.audit)
    if page:
        write_file(page, audit_page(str(job), audited), private=True)  # It shows real samples.
        say(f"Page: {page}", err=as_json)


def _read_fleet(path: Path) -> "FleetProfile":
    from splitrt._planning.read import read_input
    from splitrt._types.profiles import FleetProfile

    source = read_input(path)
    if not isinstance(source, FleetProfile):
        raise InputError(f"--fleet: {path} is a problem file, which has no layers. Give a run's fleet.json.")
    return source


def _print(found: "Audit") -> None:
    from splitrt._audit.words import place_table, table_note, verdict

    say(text_table(*place_table(found), text_columns=2), "")
    say(verdict(found), style="bold")
    say(table_note(found), *found.notes)
