"""The parent of a local fleet. It imports torch once and forks each device, before any thread or socket exists.

It reads the devices as one line on standard input, and writes a line for each that ends. When standard input closes,
as it also does if the coordinator is killed, it kills those that are left.
"""

import contextlib
import gc
import importlib
import os
import select
import signal
import sys
import traceback
from typing import NoReturn

import msgspec
from msgspec import Struct

from splitrt._device.options import DeviceOptions


class Child(Struct):
    role: str
    options: DeviceOptions
    log: str


class Ended(Struct):
    name: str
    status: int


def main() -> None:
    reports = os.dup(1)
    os.dup2(2, 1)  # Whatever an import prints must not be taken for a report.
    for module in ("splitrt._launch.device_process", *sys.argv[1:]):
        with contextlib.suppress(ImportError):  # The device that needs it says so.
            importlib.import_module(module)
    line = sys.stdin.buffer.readline()
    if not line:
        return
    gc.freeze()  # Keeps the children's collectors from touching, and so copying, the pages that they share.
    children = {os.fork() or _become(child, reports): child for child in msgspec.json.decode(line, type=list[Child])}
    try:
        while children and not select.select([0], [], [], 0.05)[0]:
            while children and (ended := os.waitpid(-1, os.WNOHANG))[0]:
                name = children.pop(ended[0]).options.name or ""
                os.write(reports, msgspec.json.encode(Ended(name, os.waitstatus_to_exitcode(ended[1]))) + b"\n")
    finally:
        for pid in children:
            os.kill(pid, signal.SIGKILL)
        for pid in children:
            os.waitpid(pid, 0)
        os._exit(0)


def _become(child: Child, reports: int) -> NoReturn:
    status = 1
    try:
        os.close(reports)
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        log = os.open(child.log, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o666)
        os.dup2(log, 1)
        os.dup2(log, 2)
        from splitrt._errors import SplitrtError
        from splitrt._launch.device_process import run_device

        try:
            run_device(child.role, child.options)
            status = 0
        except SplitrtError as error:
            print(error, file=sys.stderr)
            status = error.exit_status
    except BaseException:
        traceback.print_exc()
    finally:
        with contextlib.suppress(OSError):
            sys.stdout.flush()
        os._exit(status)


if __name__ == "__main__":
    main()
