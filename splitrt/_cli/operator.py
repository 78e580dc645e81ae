"""What `splitrt status` and `splitrt stop` have in common: finding a run, and asking its coordinator."""

from pathlib import Path

from splitrt._errors import InputError, RunError
from splitrt._runs.folder import RunFolder
from splitrt._runs.keyring import is_in_use, key_folder
from splitrt._runs.places import latest_folder
from splitrt._runs.records import Summary
from splitrt._transport.calls import AskStatus, Refused, RunStatus, Stop, call
from splitrt._transport.tickets import read_ticket


def ask(place: Path | None, request: AskStatus | Stop) -> RunStatus | Summary:
    """The coordinator's answer; or the run's outcome, if it is in a folder that no coordinator holds."""
    place = place or latest_folder()
    ticket = place
    if not place.is_file():
        folder = RunFolder(place)
        ticket = key_folder(folder).ticket_file("operator")
        if not folder.is_live() and (folder.summary_file.exists() or not ticket.exists()):
            return folder.outcome()
        if folder.keys_file.exists() and not (folder.is_live() or is_in_use(place)):
            raise InputError(f"No run is using the keys in {place} now.")
    reply = call(read_ticket(ticket, "operator"), request)
    if isinstance(reply, Refused):
        raise InputError(f"The coordinator refuses: {reply.reason}")
    if not isinstance(reply, RunStatus):
        raise RunError("The coordinator answered out of turn.")
    return reply


def rounds_done(outcome: Summary) -> int:
    return outcome.rounds[-1].round if outcome.rounds else 0


def describe_ended(summary: Summary) -> str:
    done = f"after {rounds_done(summary)} round{'s' * (rounds_done(summary) != 1)}"
    if summary.status == "running":
        return f"The coordinator is gone, {done}. Continue the run with --resume."
    verb = {"finished": "finished", "failed": "failed", "stopped": "was stopped"}[summary.status]
    return f"The run {verb} {done}." + (f" {summary.error}" if summary.error else "")
