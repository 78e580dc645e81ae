"""The process in which a standing device waits for one run, and serves it."""

import contextlib
import ctypes
import logging
import multiprocessing
import os
import signal
import sys
import threading
import time
from multiprocessing.connection import Connection
from pathlib import Path
from typing import NoReturn

import numpy as np
import torch
from msgspec import Struct
from msgspec.structs import replace

from splitrt._device.options import DeviceOptions
from splitrt._device.session import CoordinatorLostError
from splitrt._errors import SplitrtError
from splitrt._launch.device_process import DeviceProcess, MakeRequest, ask_to_join, log_to_stderr
from splitrt._platform import interrupt_once_on
from splitrt._transport.calls import OtherRunError, TicketRefusedError, UnreachableError, Welcome
from splitrt._transport.tickets import Ticket

log = logging.getLogger("splitrt")

#: Between tries: after a refusal that will soon pass, and after one that holds for the whole run.
_SOON_S, _LATER_S = 0.5, 2.0
_PULSE_S = 1.0

#: By path, when each file was last changed; None if it is absent.
FileStamps = dict[str, int | None]


class History(Struct, kw_only=True):
    """All that one run's process passes on to the next."""

    secret: str
    name: str | None = None
    #: The last run. The device stays out of it until the monotonic clock shows `rejoin_s`, or one of `files` changes.
    run: str | None = None
    rejoin_s: float = 0.0
    files: FileStamps = {}

    def run_to_skip(self) -> str | None:
        is_mended = any(_stamp(path) != stamp for path, stamp in self.files.items())
        return None if is_mended or time.monotonic() >= self.rejoin_s else self.run


class JoinedRun(Struct):
    """The process's first report to the supervisor."""

    name: str
    run: str
    dead_after_s: float
    #: This device's copies of the job's files.
    files: FileStamps


class Ending(Struct):
    """The process's last report."""

    error: SplitrtError | None = None
    lost_coordinator: bool = False
    #: Waiting for another run would be of no use.
    is_final: bool = False
    #: As by the kernel, when memory runs out.
    was_killed: bool = False


def serve_one_run(
    ticket: Ticket, options: DeviceOptions, history: History, supervisor: Connection, pulse: ctypes.c_bool
) -> None:
    """`pulse` is shared with the supervisor, and set again and again for as long as Python runs here."""
    log_to_stderr()
    threading.Thread(target=_exit_with_supervisor, args=(pulse,), daemon=True).start()
    # Every fork would otherwise draw the same numbers.
    torch.default_generator.seed()
    np.random.seed()

    def enrol(request: MakeRequest) -> Welcome:
        welcome = _wait_for_run(ticket, request, history)
        paths = [str(Path(options.code, name)) for name in welcome.code] if options.code else []
        supervisor.send(
            JoinedRun(welcome.name, welcome.run, welcome.dead_after_s, {path: _stamp(path) for path in paths})
        )
        return welcome

    def end(error: SplitrtError | CoordinatorLostError | None) -> NoReturn:
        if isinstance(error, CoordinatorLostError):
            log.warning("Lost the coordinator: %s.", error)
            ending = Ending(lost_coordinator=True)
        else:
            ending = Ending(error, is_final=isinstance(error, TicketRefusedError))
        sys.stdout.flush()
        supervisor.send(ending)
        while True:  # While this process lives, the supervisor can find those that the job's code has left running.
            signal.pause()

    with contextlib.suppress(KeyboardInterrupt):
        # A terminal or systemd signals this process, and then the supervisor does so again.
        interrupt_once_on(signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
        try:
            DeviceProcess(ticket, options, history.secret).serve(enrol, end)
        except (CoordinatorLostError, SplitrtError) as error:
            end(error)
        end(None)
    os._exit(0)  # Threads of the job's code must not keep it alive.


def _wait_for_run(ticket: Ticket, request: MakeRequest, history: History) -> Welcome:
    log.info("Waiting for a run at %s.", ", ".join(map(str, ticket.addresses)))
    said = ""
    while True:
        skipped = history.run_to_skip()
        try:
            reply = ask_to_join(ticket, replace(request(), stays=True, last_name=history.name, skipped_run=skipped))
        except OtherRunError as error:
            reason = str(error)
        except UnreachableError:  # As is usual between runs.
            reason = ""
        else:
            if isinstance(reply, Welcome):
                return reply
            reason = reply.reason and f"The coordinator refuses this device: {reply.reason}"
            time.sleep(_SOON_S if reply.temporary else _LATER_S)
        if reason and reason != said:
            log.warning("%s", reason)
        said = reason


def _stamp(path: str) -> int | None:
    try:
        return Path(path).stat().st_ctime_ns  # A copy may bring its old time of modification along.
    except (OSError, ValueError):
        return None


def _exit_with_supervisor(pulse: ctypes.c_bool) -> NoReturn:
    supervisor = multiprocessing.parent_process()
    assert supervisor
    while supervisor.is_alive():
        pulse.value = True
        supervisor.join(_PULSE_S)
    os._exit(1)
