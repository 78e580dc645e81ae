"""A device's process: it joins a run, and joins it again whenever it has lost the coordinator."""

import logging
import math
import os
import secrets
import socket
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn

import torch

from splitrt._client.session import ClientSession
from splitrt._device.options import DeviceOptions
from splitrt._device.session import PARTING_S, Abort, CoordinatorLostError
from splitrt._errors import InputError, RunError
from splitrt._hardware.device import pick_device, reserve_device
from splitrt._helper.session import HelperSession
from splitrt._job.modules import forget_job_code
from splitrt._job.names import check_name
from splitrt._patches.no_compiler import sparing_torchvision
from splitrt._transport.addresses import Address, advertised, parse_address
from splitrt._transport.calls import NOT_NOW, Enrol, Refused, UnreachableError, Welcome, call
from splitrt._transport.endpoint import Endpoint
from splitrt._transport.keys import new_key_pair
from splitrt._transport.place import host_id, machine_id
from splitrt._transport.tickets import Ticket, read_ticket
from splitrt._units import format_ms

log = logging.getLogger("splitrt")

#: A name's last holder is declared dead well within this, unless it really is alive.
_NAME_WAIT_S = 45.0
_CALL_S = 3.0
#: Beyond this, the process was suspended, which is no reason to give the coordinator up.
_LONGEST_TRY_S = 3 * _CALL_S
#: Writes the request anew for each try, since a machine's addresses can change while it waits.
MakeRequest = Callable[[], Enrol]


def run_device(role: str, options: DeviceOptions) -> None:
    """Serve a run until it ends."""
    log_to_stderr()
    ticket = read_ticket(Path(options.ticket), "client" if role == "client" else "helper")
    process = DeviceProcess(ticket, options, secrets.token_hex(16))
    while True:
        try:
            process.serve(lambda request: _enrol(ticket, request, options.retry_s), _exit)
            return
        except CoordinatorLostError as error:
            log.warning("Lost the coordinator: %s.", error)


class DeviceProcess:
    """This process as a client or helper. It runs a session for each enrolment."""

    def __init__(self, ticket: Ticket, options: DeviceOptions, secret: str) -> None:
        """Whoever knows `secret` can take this device's name back before the device is declared dead."""
        self._ticket, self._options, self._secret = ticket, options, secret
        self._name = check_name(options.name) if options.name is not None else None
        reserve_device(options.device)
        self._listen = _listen_address(ticket, options) if ticket.role == "helper" else None
        self._chosen = [parse_address(text, "--advertise") for text in options.advertise]
        self._device: torch.device | None = None
        self._loaded_code: dict[str, str] | None = None

    def serve(self, enrol: Callable[[MakeRequest], Welcome], abort: Abort) -> None:
        """Join by `enrol`, and work until the run ends. Raises CoordinatorLostError if contact breaks first."""
        keys = new_key_pair()  # A new key makes a new channel, so nothing from before a break can be replayed.
        endpoint = Endpoint(keys, self._listen)
        try:
            welcome = enrol(lambda: self._request(keys.public, endpoint.address))
            self._run_session(endpoint, welcome, abort)
        finally:
            endpoint.close(linger_s=PARTING_S)

    def _request(self, key: str, bound: Address | None) -> Enrol:
        return Enrol(
            name=self._name,
            key=key,
            process=self._secret,
            hostname=socket.gethostname(),
            machine=machine_id(),
            host=host_id(),
            addresses=advertised(bound, self._chosen) if bound else [],
        )

    def _run_session(self, endpoint: Endpoint, welcome: Welcome, abort: Abort) -> None:
        role, self._name = self._ticket.role, welcome.name
        if self._loaded_code not in (None, welcome.code):  # The coordinator came back with other code.
            forget_job_code()
        self._loaded_code = welcome.code
        device = self._device = self._device or pick_device(self._options.device, emulated=bool(welcome.slowdown))
        log.info("Joined as %s %s, on %s (process %d).", role, welcome.name, device, os.getpid())
        if welcome.slowdown or welcome.link:
            log.info("The job has this device emulate a slower one.")
        session_type = ClientSession if role == "client" else HelperSession
        with sparing_torchvision():
            session_type(endpoint, self._ticket, welcome, self._options, device).run(abort)


def _exit(error: Exception | None) -> NoReturn:
    if error:
        print(error, file=sys.stderr, flush=True)
    os._exit(getattr(error, "exit_status", 0))


def ask_to_join(ticket: Ticket, request: Enrol) -> Welcome | Refused:
    reply = call(ticket, request, timeout_s=_CALL_S)
    if not isinstance(reply, Welcome | Refused):
        raise RunError("The coordinator answered out of turn.")
    return reply


def _enrol(ticket: Ticket, request: MakeRequest, retry_s: float) -> Welcome:
    waited_s, refused_until_s = 0.0, None
    said = ""
    while True:
        began_s = time.monotonic()
        try:
            reply = ask_to_join(ticket, request())
        except UnreachableError as error:
            reason = str(error)
        else:
            if isinstance(reply, Welcome):
                return reply
            if reply != NOT_NOW:
                refused_until_s = refused_until_s or waited_s + min(retry_s, _NAME_WAIT_S)
                if not reply.temporary or waited_s >= refused_until_s:
                    raise InputError(f"The coordinator refuses this device: {reply.reason}")
            reason = reply.reason or "No run has begun."
            time.sleep(0.5)
        waited_s += min(time.monotonic() - began_s, _LONGEST_TRY_S)
        if waited_s >= retry_s:
            raise RunError(f"Gave up after {format_ms(retry_s * 1e3)}. {reason}")
        if reason != said:
            said = reason
            limit = f" for up to {format_ms(retry_s * 1e3)}" if math.isfinite(retry_s) else ""
            log.info("%s Trying again%s.", reason, limit)


def _listen_address(ticket: Ticket, options: DeviceOptions) -> Address:
    """A helper is no more open to the network than its coordinator is."""
    if options.listen is not None:
        return parse_address(options.listen, "--listen")
    local = all(address.is_loopback for address in ticket.addresses)
    return Address(ticket.addresses[0].host if local else "*", 0)


def log_to_stderr() -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%H:%M:%S"))
    log.handlers, log.propagate = [handler], False
    log.setLevel(logging.INFO)
