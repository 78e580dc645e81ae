"""The launcher's agent on a host. It checks the machine, updates or starts devices, and passes on what they print.

Its requests come on standard input, so no ticket, name or path is ever on a command line. When standard input closes,
as it also does if the launcher is killed, the agent kills the devices and removes what it was sent.
"""

import contextlib
import os
import queue
import select
import signal
import sys
import tempfile
import threading
from pathlib import Path
from subprocess import PIPE, Popen
from typing import NoReturn

from splitrt._device.options import DeviceOptions
from splitrt._doctor.finding import Finding
from splitrt._doctor.machine import check_machine
from splitrt._doctor.reachability import ask_coordinator
from splitrt._files import write_atomic
from splitrt._launch.agent_messages import (
    MARK,
    AgentHello,
    CheckHost,
    DeviceGone,
    DeviceOutput,
    FindStanding,
    FromAgent,
    HostChecked,
    StandingFound,
    StandingUpdated,
    StartDevices,
    ToAgent,
    UpdateStanding,
)
from splitrt._launch.code_update import update_code
from splitrt._launch.json_lines import decode_line, encode_line
from splitrt._launch.spawner import DeviceEnded, DeviceToStart
from splitrt._launch.standing_records import find_standing, restart
from splitrt._transport.tickets import read_ticket
from splitrt._version import __version__

_ENDINGS = (signal.SIGHUP, signal.SIGINT, signal.SIGTERM)
_REACH_S = 20.0
_RESTART_S = 60.0
#: How often the devices' output is passed on.
_OUTPUT_EVERY_S = 0.5
_LONGEST_REASON = 500


def main() -> None:
    for number in _ENDINGS:
        signal.signal(number, _leave)
    requests: queue.Queue[ToAgent] = queue.Queue()
    threading.Thread(target=_read_requests, args=(requests,), daemon=True).start()
    _report(AgentHello(__version__))
    while not isinstance(request := requests.get(), StartDevices):
        _report(_answer(request))
    with tempfile.TemporaryDirectory(prefix="splitrt-") as folder:  # Only its owner can enter it.
        try:
            _serve(_unpack(request, Path(folder)))
        finally:
            _ignore_endings()


def _answer(request: FindStanding | CheckHost | UpdateStanding) -> FromAgent:
    if isinstance(request, FindStanding):
        return StandingFound(list(find_standing(request.coordinator_key).values()))
    if isinstance(request, CheckHost):
        return HostChecked(check_machine(request.devices, request.data_paths))
    return _update_standing(request)


def _update_standing(request: UpdateStanding) -> StandingUpdated:
    changes: list[str] = []
    for folder in sorted({device.code for device in request.devices if device.code}):
        try:
            changes += filter(None, [update_code(Path(folder), request.files)])
        except OSError as error:
            return StandingUpdated(
                changes, f"{folder} cannot be updated: {error}. Mend that, or copy the code by hand."
            )
    if request.restart and not restart(find_standing(request.devices[0].coordinator_key), _RESTART_S):
        return StandingUpdated(changes, "its standing devices did not restart to load the new splitrt. Restart them.")
    return StandingUpdated(changes)


def _read_requests(requests: "queue.Queue[ToAgent]") -> None:
    try:
        with os.fdopen(os.dup(0), "rb") as lines, contextlib.suppress(ValueError):  # A cut-off last line.
            for line in lines:
                requests.put(decode_line(line, ToAgent))
    finally:
        signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGHUP)


def _ignore_endings() -> None:
    for number in _ENDINGS:
        signal.signal(number, signal.SIG_IGN)


def _leave(*_: object) -> NoReturn:
    _ignore_endings()
    sys.exit(0)


def _report(report: FromAgent) -> None:
    with contextlib.suppress(BrokenPipeError):  # The launcher is gone, and standard input is about to say so.
        sys.stdout.buffer.write(MARK + encode_line(report))
        sys.stdout.buffer.flush()


def _unpack(start: StartDevices, folder: Path) -> list[DeviceToStart]:
    """Write the job's files and the tickets into the folder."""
    code = folder / "code"
    code.mkdir()
    for name, data in start.files.items():
        (code / name).parent.mkdir(parents=True, exist_ok=True)
        (code / name).write_bytes(data)
    children = []
    for number, device in enumerate(start.devices):
        ticket, log = folder / f"{number}.ticket", folder / f"{number}.log"
        write_atomic(ticket, start.tickets[device.name], private=True)
        log.touch()
        options = DeviceOptions(
            ticket=str(ticket),
            name=device.name,
            device=device.device,
            memory_bytes=device.memory_bytes,
            code=str(code),
            allow=start.allow,
            data=device.data and str(Path(device.data).expanduser()),
            listen=str(device.listen) if device.listen else None,
            advertise=list(map(str, device.advertise)),
        )
        children.append(DeviceToStart(device.role, options, str(log)))
    return children


def _serve(children: list[DeviceToStart]) -> None:
    """Start the devices, and report on them until all have ended."""
    # A device would try for ten minutes, and meanwhile nobody would learn why it does not join.
    answer = ask_coordinator(read_ticket(Path(children[0].options.ticket)), _REACH_S)
    if isinstance(answer, Finding):
        for child in children:
            _report(DeviceGone(child.name, f"{answer.text} {answer.fix}"))
        return
    command = [sys.executable, "-m", "splitrt._launch.spawner"]
    with contextlib.ExitStack() as stack:
        logs = {child.name: stack.enter_context(Path(child.log).open("rb")) for child in children}

        def pass_on_output() -> None:
            for name, log in logs.items():
                if data := log.read():
                    _report(DeviceOutput(name, data))

        stack.callback(pass_on_output)
        # Leaving this closes the spawner's input, on which it kills what is left, and waits for it.
        # The pipes are unbuffered, or a report could wait in a buffer where `select` does not see it.
        spawner = stack.enter_context(Popen(command, bufsize=0, stdin=PIPE, stdout=PIPE))
        assert spawner.stdin and spawner.stdout
        spawner.stdin.write(encode_line(children))
        while True:
            ready = select.select([spawner.stdout], [], [], _OUTPUT_EVERY_S)[0]
            pass_on_output()
            if not ready:
                continue
            if not (line := spawner.stdout.readline()):
                return
            ended = decode_line(line, DeviceEnded)
            _report(DeviceGone(ended.name, _explain(ended, Path(logs[ended.name].name))))


def _explain(ended: DeviceEnded, log: Path) -> str:
    if ended.status < 0:
        return ended.describe()
    last_line = log.read_text(errors="replace").strip().rpartition("\n")[2]
    return f"{ended.describe()}: {last_line[:_LONGEST_REASON]}"


if __name__ == "__main__":
    main()
