"""`splitrt stop`."""

import time

from splitrt._cli.options import RunDir
from splitrt._cli.text import say

_WAIT_S = 60.0


def stop(folder: RunDir = None) -> None:
    """End a run cleanly. Its last finished round is kept, and its devices exit unless they --stay."""
    from splitrt._cli.operator import ask, describe_ended
    from splitrt._runs.folder import RunFolder
    from splitrt._runs.keyring import is_in_use
    from splitrt._runs.places import latest_folder
    from splitrt._transport.calls import RunStatus, Stop

    run = RunFolder(folder or latest_folder())
    answer = ask(run.path, Stop())
    deadline_s = time.monotonic() + _WAIT_S
    was_live = run.is_live()
    while (run.is_live() or is_in_use(run.path)) and time.monotonic() < deadline_s:
        time.sleep(0.1)
    if was_live and not run.is_live():
        answer = run.outcome()
    if isinstance(answer, RunStatus):
        say("The run is stopping.")
    else:
        say(describe_ended(answer))
