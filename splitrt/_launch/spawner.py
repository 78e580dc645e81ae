"""The parent of the devices on one machine.

It reads the devices as one line on standard input, and writes a line for each that ends. When standard input closes,
as it also does if the coordinator is killed, it kills those that are left.

On Linux it imports torch and the modules in its arguments once, and forks each device before any thread or socket
exists. Elsewhere each device is a new Python.
"""

import contextlib
import gc
import importlib
import os
import select
import signal
import sys
import traceback
from collections.abc import Sequence
from typing import NoReturn

from msgspec import Struct

from splitrt._device.options import DeviceOptions
from splitrt._errors import SplitrtError
from splitrt._launch.json_lines import decode_line, encode_line
from splitrt._launch.loading import without_collections
from splitrt._platform import can_fork, describe_exit

_STDIN, _STDOUT, _STDERR = 0, 1, 2
_POLL_S = 0.05
#: With this argument the program is no spawner, but becomes the one device on its standard input.
_ONE_DEVICE = "--one-device"


class DeviceToStart(Struct):
    """A client or helper that the spawner is to start."""

    role: str
    options: DeviceOptions
    #: The file that gets what it prints.
    log: str

    @property
    def name(self) -> str:
        return self.options.name or ""


class DeviceEnded(Struct):
    """The spawner's report that a device's process is over."""

    name: str
    #: Its exit status, or the negative of the signal that killed it.
    status: int

    def describe(self) -> str:
        return f"its process {describe_exit(self.status)}"


def main() -> None:
    arguments = sys.argv[1:]
    if _ONE_DEVICE in arguments:
        _become(decode_line(sys.stdin.buffer.read(), DeviceToStart))
    reports = os.dup(_STDOUT)
    os.dup2(_STDERR, _STDOUT)  # Whatever an import prints must not be taken for a report.
    if can_fork():
        _preload(arguments)
    line = sys.stdin.buffer.readline()
    if not line:
        return
    gc.freeze()  # Keeps the children's collectors from touching, and so copying, the pages that they share.
    running: dict[int, DeviceToStart] = {}
    try:
        for device in decode_line(line, list[DeviceToStart]):
            pid = _fork(device, reports) if can_fork() else _start_afresh(device)
            running[pid] = device
        with contextlib.suppress(BrokenPipeError):  # Nobody reads the reports any more.
            _watch(running, reports)
    finally:
        for pid in running:
            os.kill(pid, signal.SIGKILL)
        for pid in running:
            os.waitpid(pid, 0)
    os._exit(0)  # An orderly exit would spend most of a second on unloading torch.


def _preload(modules: Sequence[str]) -> None:
    # The device that needs a missing one says so.
    with without_collections(), contextlib.suppress(ImportError):
        importlib.import_module("splitrt._launch.device_process")
        from splitrt._patches.no_compiler import sparing_torchvision

        with sparing_torchvision():
            for module in modules:
                importlib.import_module(module)


def _fork(device: DeviceToStart, reports: int) -> int:
    pid = os.fork()
    if pid == 0:
        os.close(reports)
        _become(device)
    return pid


def _start_afresh(device: DeviceToStart) -> int:
    """The device's options go through a pipe, since any user can read a command line."""
    reading, writing = os.pipe()
    command = [sys.executable, "-m", "splitrt._launch.spawner", _ONE_DEVICE]
    pid = os.posix_spawn(sys.executable, command, os.environ, file_actions=[(os.POSIX_SPAWN_DUP2, reading, _STDIN)])
    os.close(reading)
    # If it has died already, `_watch` reports that.
    with contextlib.suppress(BrokenPipeError), os.fdopen(writing, "wb") as pipe:
        pipe.write(encode_line(device))
    return pid


def _watch(running: dict[int, DeviceToStart], reports: int) -> None:
    """Report each device that ends and take it out of `running`, until none is left or standard input closes."""
    while running:
        pid, wait_status = os.waitpid(-1, os.WNOHANG)
        if pid in running:
            ended = DeviceEnded(running.pop(pid).name, os.waitstatus_to_exitcode(wait_status))
            os.write(reports, encode_line(ended))
        elif select.select([_STDIN], [], [], _POLL_S)[0]:
            return


def _become(device: DeviceToStart) -> NoReturn:
    status = 1
    try:
        os.dup2(os.open(os.devnull, os.O_RDONLY), _STDIN)
        log = os.open(device.log, os.O_WRONLY | os.O_CREAT | os.O_APPEND, 0o666)
        os.dup2(log, _STDOUT)
        os.dup2(log, _STDERR)
        from splitrt._launch.device_process import run_device

        run_device(device.role, device.options)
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
