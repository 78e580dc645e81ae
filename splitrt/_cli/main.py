"""The `splitrt` command. Nothing heavy is imported until a command runs."""

import functools
import gc
import signal
import sys
from collections.abc import Callable
from typing import Annotated

import typer

from splitrt._cli.audit import audit
from splitrt._cli.compare import compare
from splitrt._cli.coordinator import coordinator
from splitrt._cli.device import client, helper
from splitrt._cli.doctor import doctor
from splitrt._cli.estimate import estimate
from splitrt._cli.hang_up import survive_hang_ups
from splitrt._cli.help import Command, Group
from splitrt._cli.init import init
from splitrt._cli.keys import keys
from splitrt._cli.launch import launch
from splitrt._cli.plan import plan
from splitrt._cli.profile import profile
from splitrt._cli.progress import announcing_torch, tell_terminal
from splitrt._cli.report import report
from splitrt._cli.run import demo, run
from splitrt._cli.services import WRAPS_A_COMMAND, slurm, systemd
from splitrt._cli.status import status
from splitrt._cli.stop import stop
from splitrt._cli.sweep import sweep
from splitrt._cli.text import say
from splitrt._cli.ticket import ticket
from splitrt._cli.workbook import workbook
from splitrt._errors import SplitrtError
from splitrt._platform import require_unix
from splitrt._version import __version__

_COMMANDS: dict[str, tuple[Callable[..., None], ...]] = {
    "On this machine": (demo, init, run, sweep, compare),
    "On a fleet": (launch, keys, coordinator, helper, client, status, stop, ticket, doctor),
    "Before and after": (profile, estimate, audit, plan, workbook, report),
}
#: These only read and write files, so they work on Windows too.
_PORTABLE = (init, plan, workbook, report)
#: What the commands that may wait in silence say first.
_OPENINGS: dict[Callable[..., None], str] = {
    compare: "Preparing the comparison.",
    launch: "Reading the job, and contacting its hosts.",
    status: "Looking for the run.",
    stop: "Asking the run to stop.",
    report: "Writing the report.",
    workbook: "Reading the workbook.",
}
#: A message can quote what the user wrote, however long that is.
_MOST_CHARACTERS = 6000


def _wrapped(command: Callable[..., None]) -> Callable[..., None]:
    """With what every command does before its own work."""

    @functools.wraps(command)
    def start(**arguments: object) -> None:
        if command not in _PORTABLE:
            require_unix(f"`splitrt {command.__name__}`")
        if command in _OPENINGS and not arguments.get("dry_run"):
            tell_terminal(_OPENINGS[command])
        with announcing_torch(err=bool(arguments.get("as_json"))):
            command(**arguments)

    return start


def _shortened(message: str) -> str:
    """Its start says where the fault is, and its end how to mend it."""
    if len(message) <= _MOST_CHARACTERS:
        return message
    return f"{message[: _MOST_CHARACTERS // 4]} [...] {message[-_MOST_CHARACTERS // 4 :]}"


app = typer.Typer(cls=Group, add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
for _panel, _commands in _COMMANDS.items():
    for _command in _commands:
        app.command(cls=Command, rich_help_panel=_panel)(_wrapped(_command))
for _wrapper in (systemd, slurm):
    app.command(cls=Command, rich_help_panel="On a fleet", context_settings=WRAPS_A_COMMAND)(_wrapped(_wrapper))


def _print_version(asked: bool) -> None:
    if asked:
        typer.echo(f"splitrt {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Live split learning: profile a fleet, cut a model, plan, train, and check the prediction."""


def main() -> None:
    # A service manager's SIGTERM ends things as cleanly as Ctrl-C. A shell's `&` leaves SIGINT ignored.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    survive_hang_ups()
    gc.freeze()  # What is imported lasts, so no collection need look at it, not even the one at the exit.
    try:
        app(prog_name="splitrt")
    except SplitrtError as error:
        say(_shortened(str(error)), err=True)
        sys.exit(error.exit_status)
