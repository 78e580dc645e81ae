"""`splitrt stop`."""

import time

from splitrt._cli.options import RunDir
from splitrt._cli.text import say
from splitrt._errors import InputError, RunError

_WAIT_S = 60.0


def stop(folder: RunDir = None) -> None:
    """End a run or a sweep cleanly. Its last finished round is kept, and its devices exit unless they --stay."""
    from splitrt._cli.operator import ask, describe_ended, describe_sweep, find_place
    from splitrt._runs.folder import RunFolder
    from splitrt._runs.keyring import is_in_use, sweep_using
    from splitrt._runs.records import Summary
    from splitrt._runs.sweep_record import SweepFolder
    from splitrt._transport.calls import NoRun, Stop

    place = find_place(folder)
    sweep = sweep_using(place) or SweepFolder(place)
    place, run = sweep.path, RunFolder(sweep.path)
    if sweep.is_live():
        sweep.ask_to_stop()
    was_live = run.is_live()
    answer = ask(place, Stop())
    if isinstance(answer, NoRun):
        raise InputError(f"No run is using the keys in {place} now.")
    deadline_s = time.monotonic() + _WAIT_S
    while (run.is_live() or is_in_use(place)) and time.monotonic() < deadline_s:
        time.sleep(0.1)
        answer = answer or ask(place, Stop())
    if sweep.file.exists():
        return say("The sweep is stopping." if sweep.is_live() else describe_sweep(sweep))
    if was_live and not run.is_live():
        answer = run.outcome()
    if answer is None:
        raise RunError("The run is still starting or ending, and has not heard you. Try again.")
    if isinstance(answer, Summary):
        return say(describe_ended(answer))
    say("The run is stopping." if place.is_file() or run.is_live() or is_in_use(place) else "The run was stopped.")
