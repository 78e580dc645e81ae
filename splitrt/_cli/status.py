"""`splitrt status`."""

from typing import TYPE_CHECKING, Annotated

import msgspec
import typer

from splitrt._cli.options import RunDir
from splitrt._cli.text import say

if TYPE_CHECKING:
    from splitrt._runs.records import Summary
    from splitrt._transport.calls import RunStatus


def status(
    folder: RunDir = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the status as JSON, and nothing else.")] = False,
) -> None:
    """Show what a run is doing, how long it has left, and each device's state."""
    from splitrt._cli.operator import ask, describe_ended
    from splitrt._cli.tables import describe_time_left, status_table
    from splitrt._transport.calls import AskStatus, RunStatus

    answer = ask(folder, AskStatus())
    if as_json:
        typer.echo(msgspec.json.encode(_running(answer) if isinstance(answer, RunStatus) else _ended(answer)))
    elif isinstance(answer, RunStatus):
        emulated = " The fleet is emulated." if answer.emulated else ""
        planned = f" of {answer.rounds}" if answer.rounds_done <= answer.rounds else ""
        say(f"Running: {answer.activity}. {answer.rounds_done}{planned} rounds done.{emulated}")
        if time_left := describe_time_left(answer):
            say(time_left)
        say(status_table(answer.devices))
    else:
        say(describe_ended(answer))


_ROUND_FIELDS = ("round", "predicted_ms", "predicted_low_ms", "predicted_high_ms")
_FIGURES = ("train_loss", "test_loss", "test_accuracy", "validation_loss", "validation_accuracy")
#: Every answer has every key, so that a script need not ask first which kind it got.
_BLANK: dict[str, object] = {
    **dict.fromkeys(("status", "error", "activity", "emulated", "rounds_done", "rounds", *_ROUND_FIELDS)),
    **dict.fromkeys(("round_elapsed_ms", "round_left_ms", "run_left_ms", *_FIGURES)),
    "devices": [],
}


def _running(answer: "RunStatus") -> dict[str, object]:
    fields = ("activity", "emulated", "rounds_done", "rounds", "run_left_ms", "devices")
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
