"""A run whose coordinator has a process of its own, and tells a watcher in this one what happens.

A coordinator seeds the generators, patches torch for a while, and forgets imported files. None of that may happen to a
notebook, whose threads and settings may not reach the coordinator either. Nor can a process with threads fork safely.
"""

import contextlib
import functools
import gc
import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
import traceback
from collections.abc import Sequence
from dataclasses import dataclass
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

import psutil

from splitrt._coordinator.reporting.watcher import Watcher
from splitrt._errors import RunError, SplitrtError
from splitrt._job.objects import FOLDER_VARIABLE
from splitrt._job.settings import Job
from splitrt._launch.fleet import run_on_fleet
from splitrt._launch.forwarding import forwarding_watcher
from splitrt._launch.local import run_locally
from splitrt._platform import describe_exit
from splitrt._runs.folder import RunFolder

#: The last message's name, in the place of a watcher's method. Its argument is the error, or None.
_ENDED = "ended"
#: An interrupted coordinator gets this long to save the run and end its devices.
_STOPPING_S = 20.0
_POLL_S, _DYING_S = 0.1, 3.0


@dataclass(frozen=True, kw_only=True)
class RunRequest:
    """What to train, and where."""

    job: Job
    out: Path
    resume: bool
    device: str
    #: The keys of a standing fleet. Without them, the devices are started on this machine.
    keys: Path | None = None
    from_round: int | None = None

    def carry_out(self, watcher: Watcher) -> None:
        """In this process."""
        if self.keys is None:
            return run_locally(
                self.job, self.out, watcher, resume=self.resume, from_round=self.from_round, device=self.device
            )
        run_on_fleet(self.job, self.out, watcher, self.keys, resume=self.resume, from_round=self.from_round)


def run_isolated(request: RunRequest, watcher: Watcher, objects: Path | None) -> None:
    """`objects` is the folder of the job's pickled objects. However this ends, no process of the run is left."""
    with contextlib.closing(_CoordinatorProcess(objects)) as coordinator:
        try:
            coordinator.send((request, watcher.holds_rounds))
            error = coordinator.relay(watcher)
        except BaseException:
            coordinator.interrupt(watcher)
            raise
    if error is not None:
        raise error


class _CoordinatorProcess:
    """The caller's end. The two talk over a pair of sockets that have no address."""

    def __init__(self, objects: Path | None) -> None:
        self._connection, theirs = multiprocessing.Pipe()
        self._has_spoken = False
        #: The processes that it has started. Once it is dead, they could no longer be found.
        self._descendants: set[psutil.Process] = set()
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
        environment[FOLDER_VARIABLE] = str(objects or "")
        with theirs:
            # In a session of its own, so that an interrupt reaches it once, and from here.
            self._process = subprocess.Popen(
                [sys.executable, "-m", __name__, str(theirs.fileno())],
                stdin=subprocess.PIPE,
                pass_fds=[theirs.fileno()],
                env=environment,
                start_new_session=True,
            )

    def send(self, message: object) -> None:
        with contextlib.suppress(OSError):  # If it has died, `relay` says so.
            self._connection.send(message)

    def relay(self, watcher: Watcher, deadline_s: float = float("inf")) -> BaseException | None:
        """Call the watcher as the coordinator asks, until the run has ended. Returns its error."""
        while time.monotonic() < deadline_s:
            if not self._connection.poll(_POLL_S):
                continue
            try:
                method, arguments = self._connection.recv()
            except (EOFError, OSError):
                how = describe_exit(self._process.wait())
                return RunError(f"The coordinator's process {how}. Continue the run with resume=True.")
            if method == _ENDED:
                return arguments
            self._has_spoken = True
            if method != "status":
                self._note_descendants()
            try:
                getattr(watcher, method)(*arguments)
            finally:
                if _is_awaited(method):
                    self.send(None)
        return None

    def interrupt(self, watcher: Watcher) -> None:
        """Let it end the run in order, if there is one yet. A second interrupt cuts that short."""
        self._note_descendants()
        if self._has_spoken or self._connection.poll():
            self._process.send_signal(signal.SIGINT)
            with contextlib.suppress(Exception):  # The first interrupt may have come in the middle of a message.
                self.relay(watcher, time.monotonic() + _STOPPING_S)

    def close(self) -> None:
        self._note_descendants()
        self._process.kill()
        for process in self._descendants:
            with contextlib.suppress(psutil.Error):
                process.kill()
        self._process.communicate()
        self._connection.close()
        deadline_s = time.monotonic() + _DYING_S
        while any(map(_is_alive, self._descendants)) and time.monotonic() < deadline_s:
            time.sleep(_POLL_S / 10)

    def _note_descendants(self) -> None:
        if self._process.poll() is None:
            with contextlib.suppress(psutil.Error):
                self._descendants.update(psutil.Process(self._process.pid).children(recursive=True))


def _is_alive(process: psutil.Process) -> bool:
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.Error:
        return False


def _is_awaited(method: str) -> bool:
    """The run waits until a callback has returned, so that the callback reads the folder as it was at the call."""
    return method.startswith("on_")


def _tell_caller(connection: Connection, method: str, arguments: Sequence[Any]) -> None:
    # A folder that is being written holds a lock, which cannot be sent.
    plain = [RunFolder(each.path) if isinstance(each, RunFolder) else each for each in arguments]
    with contextlib.suppress(EOFError, OSError):  # The caller is gone, and the run is about to be stopped.
        connection.send((method, plain))
        if _is_awaited(method):
            connection.recv()


def _stop_when_orphaned() -> None:
    """Standard input closes when the caller dies, as a kernel does when it is restarted."""
    os.read(sys.stdin.fileno(), 1)
    signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGINT)


def main() -> None:
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    gc.freeze()  # What is imported lasts, so no collection need look at it.
    connection = Connection(int(sys.argv[1]))
    os.set_inheritable(connection.fileno(), False)
    error: BaseException | None = None
    try:
        threading.Thread(target=_stop_when_orphaned, daemon=True).start()
        request, holds_rounds = connection.recv()
        request.carry_out(forwarding_watcher(functools.partial(_tell_caller, connection), holds_rounds=holds_rounds))
    except KeyboardInterrupt:
        error = RunError("The coordinator's process was told to stop. Continue the run with resume=True.")
    except SplitrtError as failure:
        # A private subclass may take other arguments, and then could not be unpickled.
        public = next(kind for kind in type(failure).__mro__ if kind.__module__ == SplitrtError.__module__)
        error = public(str(failure))
    except BaseException:
        error = RunError(f"The coordinator failed:\n{traceback.format_exc()}")
    if objects := os.environ.get(FOLDER_VARIABLE):
        shutil.rmtree(objects, ignore_errors=True)  # The caller may no longer be there to do it.
    with contextlib.suppress(OSError):
        sys.stdout.flush()
    with contextlib.suppress(OSError):
        connection.send((_ENDED, error))


if __name__ == "__main__":
    main()
