"""`splitrt status`."""

from typing import TYPE_CHECKING, Annotated

import msgspec
import typer

from splitrt._cli.options import RunDir
from splitrt._cli.text import say

if TYPE_CHECKING:
    from splitrt._cli.operator import Answer
    from splitrt._runs.records import Summary
    from splitrt._runs.sweep_record import SweepFolder
    from splitrt._transport.calls import RunStatus, Standby

_BETWEEN = "starting or ending a run"
#: A sweep that has ended has the first of these that one of its runs has. With a run that waits, it was stopped.
_SWEEP_ENDINGS = ("interrupted", "stopped", "waiting", "failed", "finished")


def status(
    folder: RunDir = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the status as JSON, and nothing else.")] = False,
    wait: Annotated[
        int,
        typer.Option(
            metavar="SECONDS",
            min=0,
            show_default=False,
            help="Between a fleet's runs, listen for this long, so that `doctor --join` is answered.",
        ),
    ] = 0,
) -> None:
    """Show what a run or a sweep is doing, how long it has left, each device's state, and who stands by."""
    from splitrt._cli.operator import ask, describe_sweep, find_place
    from splitrt._runs.keyring import sweep_using
    from splitrt._runs.sweep_record import SweepFolder
    from splitrt._table import text_table
    from splitrt._transport.calls import AskStatus

    place = find_place(folder)
    answer = ask(place, AskStatus(), wait)
    sweep = sweep_using(place) or SweepFolder(place)
    is_sweep = sweep.file.exists()
    if as_json:
        return typer.echo(msgspec.json.encode(_figures(answer) | (_of_sweep(sweep) if is_sweep else {})))
    if is_sweep:
        say(describe_sweep(sweep), text_table(["Run", "State"], sweep.states().items()))
    if not is_sweep or sweep.is_live():
        _print(answer)


def _print(answer: "Answer") -> None:
    from splitrt._cli.operator import describe_ended
    from splitrt._cli.tables import describe_time_left, status_table
    from splitrt._transport.calls import NoRun, RunStatus

    if isinstance(answer, RunStatus):
        emulated = " The fleet is emulated." if answer.emulated else ""
        planned = f" of {answer.rounds}" if answer.rounds_done <= answer.rounds else ""
        say(f"Running: {answer.activity}. {answer.rounds_done}{planned} rounds done.{emulated}")
        if time_left := describe_time_left(answer):
            say(time_left)
        say(status_table(answer.devices))
        _print_standing_by(answer.standing_by)
    elif isinstance(answer, NoRun):
        say("No run is using these keys.")
        _print_standing_by(answer.standing_by)
        if not answer.standing_by:
            say(
                'No device stands by. One does once it has printed "Waiting for a run". If it has, run this on the '
                "coordinator's machine with --wait 120, and meanwhile `splitrt doctor --join TICKET` on the device."
            )
    else:
        say(describe_ended(answer) if answer else f"Running: {_BETWEEN}.")


def _print_standing_by(devices: list["Standby"]) -> None:
    from splitrt._table import text_table

    def row(device: "Standby") -> list[str]:
        state = f"left out: {device.reason}" if device.reason else "waiting for a run"
        stay = "" if device.stays else " (without --stay)"
        return [device.name or "(no name)", device.role, f"{device.hostname} ({device.address})", state + stay]

    if devices:
        say(f"Standing by: {len(devices)}.", text_table(["Device", "Role", "Machine", "State"], map(row, devices)))


_ROUND_FIELDS = ("round", "predicted_ms", "predicted_low_ms", "predicted_high_ms")
_FIGURES = ("train_loss", "test_loss", "test_accuracy", "validation_loss", "validation_accuracy")
#: Every answer has every key, so that a script need not ask first which kind it got.
_BLANK: dict[str, object] = {
    **dict.fromkeys(("status", "error", "activity", "emulated", "rounds_done", "rounds", *_ROUND_FIELDS)),
    **dict.fromkeys(("round_elapsed_ms", "round_left_ms", "run_left_ms", *_FIGURES)),
    "devices": [],
    "standing_by": [],
    "runs": [],
}


def _figures(answer: "Answer") -> dict[str, object]:
    from splitrt._transport.calls import NoRun, RunStatus

    if isinstance(answer, RunStatus):
        return _running(answer)
    if isinstance(answer, NoRun):
        return _BLANK | {"status": "idle", "standing_by": answer.standing_by}
    return _ended(answer) if answer else _BLANK | {"status": "running", "activity": _BETWEEN}


def _of_sweep(sweep: "SweepFolder") -> dict[str, object]:
    states = sweep.states()
    runs = {"runs": [{"folder": name, "status": state} for name, state in states.items()]}
    if sweep.is_live():
        return {**runs}
    ending = next((each for each in _SWEEP_ENDINGS if each in states.values()), "waiting")
    return {**runs, "status": "stopped" if ending == "waiting" else ending, "activity": None}


def _running(answer: "RunStatus") -> dict[str, object]:
    fields = ("activity", "emulated", "rounds_done", "rounds", "run_left_ms", "devices", "standing_by")
    figures = _BLANK | {"status": "running"} | {name: getattr(answer, name) for name in fields}
    if forecast := answer.forecast:
        figures |= {name: getattr(forecast, name) for name in _ROUND_FIELDS}
        figures |= {"round_elapsed_ms": forecast.elapsed_ms, "round_left_ms": forecast.left_ms}
    return figures | {name: answer.figures.get(name) for name in _FIGURES}


def _ended(summary: "Summary") -> dict[str, object]:
    from splitrt._cli.operator import rounds_done
    from splitrt._runs.round_table import latest_figures

    latest = latest_figures(summary.rounds)
    state = "interrupted" if summary.status == "running" else summary.status
    figures = {"status": state, "error": summary.error, "emulated": summary.emulated}
    return _BLANK | figures | {"rounds_done": rounds_done(summary)} | {name: latest.get(name) for name in _FIGURES}
