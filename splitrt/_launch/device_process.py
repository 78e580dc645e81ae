"""A device's process: it joins a run, and joins it again whenever it has lost the coordinator."""

import contextlib
import logging
import os
import secrets
import socket
import time
from pathlib import Path

from splitrt._client.session import ClientSession
from splitrt._device.options import DeviceOptions
from splitrt._device.session import CoordinatorLostError
from splitrt._errors import InputError, RunError
from splitrt._hardware.device import pick_device, reserve_device
from splitrt._helper.session import HelperSession
from splitrt._job.names import check_name
from splitrt._transport.addresses import Address, advertised, parse_address
from splitrt._transport.calls import Enrol, Refused, UnreachableError, Welcome, call
from splitrt._transport.endpoint import Endpoint
from splitrt._transport.keys import new_key_pair
from splitrt._transport.tickets import Ticket, read_ticket
from splitrt._units import format_ms

log = logging.getLogger("splitrt")

#: A name's last holder is declared dead well within this, unless it really is alive.
_NAME_WAIT_S = 45.0


def run_device(role: str, options: DeviceOptions) -> None:
    """Serve a run until it ends."""
    _log_to_stderr()
    session_type = ClientSession if role == "client" else HelperSession
    ticket = read_ticket(Path(options.ticket), session_type.role)
    name = check_name(options.name) if options.name is not None else None
    reserve_device(options.device)
    if options.code is not None and not Path(options.code).is_dir():
        raise InputError(f"--code {options.code} is not a folder. Give the one that holds the job's .py files.")
    listen = _listen_address(ticket, options) if ticket.role == "helper" else None
    chosen = [parse_address(text, "--advertise") for text in options.advertise]
    process = secrets.token_hex(16)
    device = None
    while True:
        keys = new_key_pair()  # A new key makes a new channel, so nothing from before a break can be replayed.
        endpoint = Endpoint(keys, listen)
        try:
            addresses = advertised(endpoint.address, chosen) if endpoint.address else []
            request = Enrol(
                name=name,
                key=keys.public,
                process=process,
                hostname=socket.gethostname(),
                machine=_machine(),
                addresses=addresses,
            )
            welcome = _enrol(ticket, request, options.retry_s)
            name = welcome.name
            device = device or pick_device(options.device, emulated=bool(welcome.slowdown))
            log.info("Joined as %s %s, on %s (process %d).", role, name, device, os.getpid())
            if welcome.slowdown or welcome.link_mbit:
                log.info("The job has this device emulate a slower one.")
            session_type(endpoint, ticket, welcome, options, device).run()
            return
        except CoordinatorLostError as error:
            log.warning("Lost the coordinator: %s.", error)
        finally:
            endpoint.close(linger_s=3)


def _enrol(ticket: Ticket, request: Enrol, retry_s: float) -> Welcome:
    deadline_s = time.monotonic() + retry_s
    refused_until_s = None
    said = ""
    while True:
        try:
            reply = call(ticket, request, timeout_s=3)
        except UnreachableError as error:
            reason = str(error)
        else:
            if isinstance(reply, Welcome):
                return reply
            if not isinstance(reply, Refused):
                raise RunError("The coordinator answered out of turn.")
            refused_until_s = refused_until_s or time.monotonic() + min(retry_s, _NAME_WAIT_S)
            if not reply.temporary or time.monotonic() >= refused_until_s:
                raise InputError(f"The coordinator refuses this device: {reply.reason}")
            reason = reply.reason
            time.sleep(0.5)
        if time.monotonic() >= deadline_s:
            raise RunError(f"Gave up after {format_ms(retry_s * 1e3)}. {reason}")
        if reason != said:
            said = reason
            log.info("%s Trying again for up to %s.", reason, format_ms(retry_s * 1e3))


def _listen_address(ticket: Ticket, options: DeviceOptions) -> Address:
    """A helper is no more open to the network than its coordinator is."""
    if options.listen is not None:
        return parse_address(options.listen, "--listen")
    local = all(address.is_loopback for address in ticket.addresses)
    return Address(ticket.addresses[0].host if local else "*", 0)


def _machine() -> str:
    with contextlib.suppress(OSError):
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip()
    return socket.gethostname()


def _log_to_stderr() -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%H:%M:%S"))
    log.handlers, log.propagate = [handler], False
    log.setLevel(logging.INFO)
