"""`splitrt status`."""

from splitrt._cli.options import RunDir


def status(folder: RunDir = None) -> None:
    """Show what a run is doing, and each device's state."""
    from splitrt._cli.operator import ask, describe_ended
    from splitrt._cli.tables import plain_console, status_table
    from splitrt._cli.text import printable
    from splitrt._transport.calls import AskStatus, RunStatus

    console, answer = plain_console(), ask(folder, AskStatus())
    if isinstance(answer, RunStatus):
        emulated = " The fleet is emulated." if answer.emulated else ""
        console.print(
            printable(f"Running: {answer.activity}. {answer.rounds_done} of {answer.rounds} rounds done.{emulated}")
        )
        console.print(status_table(answer.devices))
    else:
        console.print(printable(describe_ended(answer)))
