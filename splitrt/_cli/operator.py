"""What `splitrt status` and `splitrt stop` have in common: finding a run, and asking its coordinator."""

import contextlib
import time
from pathlib import Path

from splitrt._errors import InputError, RunError, SplitrtError
from splitrt._runs.folder import RunFolder
from splitrt._runs.keyring import is_in_use, key_folder
from splitrt._runs.places import latest_folder
from splitrt._runs.records import Summary
from splitrt._runs.sweep_record import SweepFolder
from splitrt._transport.calls import NOT_NOW, AskStatus, NoRun, Refused, RunStatus, Stop, UnreachableError, call
from splitrt._transport.tickets import read_ticket

#: None stands for a live run that is starting or ending, or a sweep between two runs. These take no calls.
Answer = RunStatus | Summary | NoRun | None

_POLL_S = 0.1
#: On a fleet's keys, runs and roll calls come and go, so a call that is lost is tried again for this long.
_PATIENCE_S = 4.0
_BRIEF_CALL_S = 1.5


def find_place(given: Path | None) -> Path:
    """By default the latest run, or its sweep if that goes on."""
    if given is None:
        latest = latest_folder()
        return latest.parent if SweepFolder(latest.parent).is_live() else latest
    try:
        RunFolder(given).keys_file.stat()
    except (FileNotFoundError, NotADirectoryError):
        pass
    except OSError as error:
        raise InputError(f"Cannot read {given}: {error.strerror}. Check the path, and run this as its owner.") from None
    return given


def ask(place: Path, request: AskStatus | Stop, listen_s: float = 0.0) -> Answer:
    """`place` is an operator's ticket, or the folder of a run, of a live sweep, or of a fleet's keys."""
    if place.is_file():
        return _call(place, request)
    folder, sweep = RunFolder(place), SweepFolder(place)
    if sweep.file.exists():
        run = sweep.live_run()
        answer = run and _ask_run(run, request)
        return answer if isinstance(answer, RunStatus) else None
    if folder.keys_file.exists() and not (folder.info_file.exists() or folder.is_live()):
        return _ask_fleet(place, request, listen_s)
    return _ask_run(folder, request)


def _ask_run(folder: RunFolder, request: AskStatus | Stop) -> Answer:
    if _takes_calls(folder):
        try:
            return _call(key_folder(folder).ticket_file("operator"), request)
        except UnreachableError:
            if _takes_calls(folder):
                raise
    return None if folder.is_live() else folder.outcome()


def _takes_calls(folder: RunFolder) -> bool:
    if not (folder.is_live() and key_folder(folder).ticket_file("operator").exists()):
        return False
    try:
        return folder.outcome().status == "running"
    except InputError:  # It was read while a round was added, or is yet to be written.
        return folder.summary_file.exists()


def _ask_fleet(keys: Path, request: AskStatus | Stop, listen_s: float) -> Answer:
    """A roll call lasts at least `listen_s`."""
    from splitrt._launch.roll_call import call_the_roll

    began_s, ticket_file = time.monotonic(), RunFolder(keys).ticket_file("operator")
    timeout_s = _BRIEF_CALL_S
    while True:
        if isinstance(request, Stop) and not is_in_use(keys):
            return NoRun([])
        if isinstance(request, AskStatus) and (heard := call_the_roll(keys, began_s + listen_s)):
            if not heard.standing_by:  # The folder may be a copy, and a run under way on the coordinator's machine.
                with contextlib.suppress(SplitrtError):
                    return _call(ticket_file, request, _BRIEF_CALL_S)
            return heard
        try:
            answer = _call(ticket_file, request, timeout_s)
        except UnreachableError as error:
            if timeout_s == _PATIENCE_S and time.monotonic() > began_s + listen_s:
                raise RunError(f"{error} A command holds the keys in {keys}, and may still be starting.") from None
            timeout_s = _PATIENCE_S
        else:
            if not (isinstance(answer, NoRun) and is_in_use(keys)):  # Else a roll call has yet to give way.
                return answer


def _call(ticket_file: Path, request: AskStatus | Stop, timeout_s: float = 5.0) -> RunStatus | NoRun:
    ticket = read_ticket(ticket_file, "operator")
    while (reply := call(ticket, request, timeout_s)) == NOT_NOW:  # A roll call that has only just begun.
        time.sleep(_POLL_S)
    if isinstance(reply, Refused):
        raise InputError(f"The coordinator refuses: {reply.reason}")
    if not isinstance(reply, RunStatus | NoRun):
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


def describe_sweep(sweep: SweepFolder) -> str:
    states = list(sweep.states().values())
    count = f"{states.count('finished')} of {len(states)} runs finished"
    if sweep.is_live():
        return f"The sweep goes on, with {count}."
    return f"The sweep has ended, with {count}." + " Continue it with --resume." * (set(states) != {"finished"})
