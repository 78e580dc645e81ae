"""A standing device, which `--stay` makes: it serves run after run, each in a process of its own.

The supervisor never loads a job's code, opens a socket or touches a GPU. Whatever a run loads, leaks or breaks
therefore ends with that run's process. On Linux that process is a fork, so a board imports torch only once.
"""

import contextlib
import ctypes
import gc
import logging
import math
import multiprocessing
import os
import secrets
import signal
import sys
import time
from collections.abc import Iterator
from multiprocessing.process import BaseProcess
from typing import NoReturn

import psutil
from msgspec.structs import replace

from splitrt._device.options import DeviceOptions
from splitrt._errors import SplitrtError
from splitrt._launch.device_process import log_to_stderr
from splitrt._launch.standing_records import Registration
from splitrt._launch.standing_run import Ending, History, JoinedRun, serve_one_run
from splitrt._platform import can_fork, describe_exit
from splitrt._transport.tickets import Ticket

log = logging.getLogger("splitrt")

#: A run that the device failed in is tried again after this long, and then ever less often.
_FIRST_PAUSE_S, _LAST_PAUSE_S = 15.0, 300.0
#: How long a run's process has to say goodbye and exit, before it is killed.
_EXIT_S = 5.0
_POLL_S = 0.25
#: A run's process is ended once it has been frozen for this much longer than it takes to be declared dead.
_FROZEN_S = 20.0


class Supervisor:
    """Starts a process for each run, and tells it the little that it must know of the one before."""

    def __init__(self, ticket: Ticket, options: DeviceOptions, registration: Registration) -> None:
        self._ticket, self._options, self._registration = ticket, options, registration
        self._history = History(secret=secrets.token_hex(16))
        self._pause_s = _FIRST_PAUSE_S
        self._has_waited = False

    def run_forever(self) -> NoReturn:
        """Raises if the options are wrong, or once the ticket is revoked."""
        log_to_stderr()
        gc.freeze()  # Keeps a fork's collector from touching, and so copying, the pages that it shares.
        while True:
            joined, ending = self._serve_next_run()
            if ending is None:
                self._restart()
            elif joined is None:
                self._on_no_run(ending)
            else:
                self._on_run_ended(joined, ending)

    def _serve_next_run(self) -> tuple[JoinedRun | None, Ending | None]:
        """The run that was joined, if any, and how its process ended: None if a restart cut it short."""
        context = multiprocessing.get_context("fork") if can_fork() else multiprocessing.get_context("spawn")
        reports, reporting = context.Pipe(duplex=False)
        pulse = context.RawValue(ctypes.c_bool)
        arguments = (self._ticket, self._options, self._history, reporting, pulse)
        process = context.Process(target=serve_one_run, args=arguments)
        joined, frozen_s = None, 0.0
        with reports, _running(process):
            reporting.close()
            while not self._registration.is_restart_asked():
                # Not the pipe's end alone: a process that the job's code started may hold the pipe open.
                if not reports.poll(_POLL_S) and process.is_alive():
                    # A call that hangs while it holds Python's lock stops the process's own watchdog too.
                    frozen_s, pulse.value = 0.0 if pulse.value else frozen_s + _POLL_S, False
                    if joined and frozen_s > joined.dead_after_s + _FROZEN_S:
                        return joined, Ending(SplitrtError(f"The run's process was frozen for {frozen_s:.0f} s."))
                    continue
                try:
                    report = reports.recv() if reports.poll() else None
                except EOFError:
                    report = None
                if not isinstance(report, JoinedRun):
                    return joined, report or _crash(process)
                joined = report
        return joined, None

    def _on_no_run(self, ending: Ending) -> None:
        """Before the device has served any run, an error is taken for a wrong option. After one, it is tried again."""
        assert ending.error
        if ending.is_final or not (self._has_waited or ending.was_killed):
            raise ending.error
        log.error("%s Trying again in %g s.", ending.error, _FIRST_PAUSE_S)
        time.sleep(_FIRST_PAUSE_S)

    def _on_run_ended(self, joined: JoinedRun, ending: Ending) -> None:
        self._has_waited = True
        if joined.run != self._history.run:
            self._pause_s = _FIRST_PAUSE_S
        if ending.error:
            log.error("%s", ending.error)
            rejoin_s = time.monotonic() + self._pause_s
            self._pause_s = min(_LAST_PAUSE_S, 2 * self._pause_s)
        else:
            rejoin_s = 0.0 if ending.lost_coordinator else math.inf
        files = joined.files if ending.error else {}
        self._history = replace(self._history, name=joined.name, run=joined.run, rejoin_s=rejoin_s, files=files)

    def _restart(self) -> NoReturn:
        log.info("Restarting, since splitrt was installed anew.")
        self._registration.close()
        os.execv(sys.executable, [sys.executable, "-m", "splitrt", *sys.argv[1:]])


@contextlib.contextmanager
def _running(process: BaseProcess) -> Iterator[None]:
    """However the block is left, the process is gone afterwards, and so are those that it started."""
    process.start()
    try:
        yield
    finally:
        offspring = []
        try:
            if process.is_alive() and process.pid:
                with contextlib.suppress(psutil.Error):
                    offspring = psutil.Process(process.pid).children(recursive=True)
                os.kill(process.pid, signal.SIGTERM)
                process.join(_EXIT_S)
        finally:
            process.kill()
            process.join()
            process.close()
            for child in offspring:
                with contextlib.suppress(psutil.Error):
                    child.kill()


def _crash(process: BaseProcess) -> Ending:
    process.join(_EXIT_S)
    status = process.exitcode or 0
    was_killed = status == -signal.SIGKILL
    hint = " The system may have run out of memory." * was_killed
    return Ending(SplitrtError(f"The run's process {describe_exit(status)}.{hint}"), was_killed=was_killed)
