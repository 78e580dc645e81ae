"""The launcher's agent on a host. It checks the machine, starts the devices, and passes on what they print.

Its orders come on standard input, so no ticket, name or path is ever on a command line. When standard input closes, as
it also does if the launcher is killed, the agent kills the devices and removes what it was sent.
"""

import contextlib
import os
import queue
import select
import signal
import subprocess
import sys
import tempfile
import threading
from pathlib import Path
from typing import NoReturn

import msgspec

from splitrt._device.options import DeviceOptions
from splitrt._files import write_atomic
from splitrt._launch.checks import Finding, check_data, check_machine
from splitrt._launch.orders import MARK, Gone, Hello, Inspect, Inspected, Order, Output, Report, Start
from splitrt._launch.reachability import ask_coordinator
from splitrt._launch.spawner import Child, Ended
from splitrt._transport.tickets import read_ticket
from splitrt._version import __version__

_ENDINGS = (signal.SIGHUP, signal.SIGINT, signal.SIGTERM)
_REACH_S = 20.0


def main() -> None:
    for number in _ENDINGS:
        signal.signal(number, _leave)
    orders: queue.Queue[Order] = queue.Queue()
    threading.Thread(target=_read_orders, args=(orders,), daemon=True).start()
    _report(Hello(__version__))
    inspect = orders.get()
    assert isinstance(inspect, Inspect)
    findings, gpus = check_machine(inspect.devices)
    _report(Inspected([*findings, *map(check_data, inspect.data)], gpus))
    start = orders.get()
    assert isinstance(start, Start)
    with tempfile.TemporaryDirectory(prefix="splitrt-") as folder:  # Only its owner can enter it.
        try:
            _serve(_unpack(start, Path(folder)))
        finally:
            _ignore_endings()


def _read_orders(orders: "queue.Queue[Order]") -> None:
    try:
        with os.fdopen(os.dup(0), "rb") as lines, contextlib.suppress(msgspec.DecodeError):  # A cut-off last line.
            for line in lines:
                orders.put(msgspec.json.decode(line, type=Order))
    finally:
        signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGHUP)


def _ignore_endings() -> None:
    for number in _ENDINGS:
        signal.signal(number, signal.SIG_IGN)


def _leave(*_: object) -> NoReturn:
    _ignore_endings()
    sys.exit(0)


def _report(report: Report) -> None:
    with contextlib.suppress(BrokenPipeError):  # The launcher is gone, and standard input is about to say so.
        sys.stdout.buffer.write(MARK + msgspec.json.encode(report) + b"\n")
        sys.stdout.buffer.flush()


def _unpack(start: Start, folder: Path) -> list[Child]:
    code = folder / "code"
    code.mkdir()
    for name, data in start.files.items():
        (code / name).parent.mkdir(parents=True, exist_ok=True)
        (code / name).write_bytes(data)
    children = []
    for number, device in enumerate(start.placements):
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
        children.append(Child(device.role, options, str(log)))
    return children


def _serve(children: list[Child]) -> None:
    # A device would try for ten minutes, and meanwhile nobody would learn why it does not join.
    if isinstance(failure := ask_coordinator(read_ticket(Path(children[0].options.ticket)), _REACH_S), Finding):
        for child in children:
            _report(Gone(child.options.name or "", f"{failure.text} {failure.fix}"))
        return
    command = [sys.executable, "-m", "splitrt._launch.spawner"]
    with contextlib.ExitStack() as stack:
        logs = {child.options.name or "": stack.enter_context(Path(child.log).open("rb")) for child in children}

        def pass_on_output() -> None:
            for name, log in logs.items():
                if data := log.read():
                    _report(Output(name, data))

        stack.callback(pass_on_output)
        # Leaving this closes the spawner's input, on which it kills what is left, and waits for it.
        spawner = stack.enter_context(subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE))
        assert spawner.stdin and spawner.stdout
        spawner.stdin.write(msgspec.json.encode(children) + b"\n")
        spawner.stdin.flush()
        pending = b""
        while True:
            ready = select.select([spawner.stdout], [], [], 0.5)[0]
            pass_on_output()
            if not ready:
                continue
            if not (more := os.read(spawner.stdout.fileno(), 1 << 16)):
                return
            *lines, pending = (pending + more).split(b"\n")
            for ended in (msgspec.json.decode(line, type=Ended) for line in lines):
                _report(Gone(ended.name, _explain(ended.status, Path(logs[ended.name].name))))


def _explain(status: int, log: Path) -> str:
    if status < 0:
        return f"its process was killed by signal {-status}"
    last_line = log.read_text(errors="replace").strip().rpartition("\n")[2]
    return f"its process exited with status {status}: {last_line[:500]}"


if __name__ == "__main__":
    main()
