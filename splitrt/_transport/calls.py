"""The requests that a ticket allows: enrol, status and stop. Each is one frame out and one back, and safe to repeat."""

import contextlib
import time
from typing import Annotated, Literal

import msgspec
import zmq
from msgspec import Meta, Struct
from zmq.utils.monitor import recv_monitor_message

from splitrt._errors import InputError, RunError
from splitrt._transport import frames, sockets
from splitrt._transport.addresses import Address, dialling_order
from splitrt._transport.keys import Key
from splitrt._transport.limits import WireError
from splitrt._transport.tickets import Ticket

Text = Annotated[str, Meta(max_length=255)]


class Enrol(Struct, tag=True, kw_only=True):
    #: None takes the host's name if the job has it free, else the first free name.
    name: Text | None
    key: Key
    #: A secret of the process. It lets the process take its name back before it is declared dead.
    process: Text
    hostname: Text
    #: Equal for processes that share cores and memory.
    machine: Text
    addresses: Annotated[list[Address], Meta(max_length=64)] = []


class Survey(Struct, tag=True):
    """Ask where the helpers are. Any ticket may."""


class AskStatus(Struct, tag=True):
    pass


class Stop(Struct, tag=True):
    pass


class Welcome(Struct, tag=True, kw_only=True):
    name: str
    dead_after_s: Annotated[float, Meta(gt=0)]
    slowdown: Annotated[float, Meta(gt=0)] | None = None
    link_mbit: Annotated[float, Meta(gt=0)] | None = None
    memory_bytes: int | None = None


class Refused(Struct, tag=True):
    reason: str
    #: Whether asking again later may succeed.
    temporary: bool = False


class Surveyed(Struct, tag=True):
    version: str
    helpers: dict[str, list[Address]]


class DeviceStatus(Struct):
    name: str
    role: Literal["client", "helper"]
    state: str
    #: Whether the run is waiting for it.
    awaited: bool = False
    #: A client's batches in this round: done, and in all.
    batches: tuple[int, int] | None = None


class RunStatus(Struct, tag=True):
    activity: str
    rounds_done: int
    rounds: int
    emulated: bool
    devices: list[DeviceStatus]


Request = Enrol | Survey | AskStatus | Stop
Reply = Welcome | Refused | Surveyed | RunStatus


class UnreachableError(RunError):
    """No address of the ticket gave an answer."""


def call(ticket: Ticket, request: Request, timeout_s: float = 5.0) -> Reply:
    """Ask the ticket's coordinator, at whichever of its addresses answers first."""
    addresses = dialling_order(ticket.addresses)
    context = zmq.Context()
    try:
        return _race(context, ticket, addresses, frames.pack(frames.Call(msgspec.msgpack.encode(request))), timeout_s)
    finally:
        context.destroy(linger=0)


def _race(context: zmq.Context, ticket: Ticket, addresses: list[Address], request: bytes, timeout_s: float) -> Reply:
    poller, monitors, waiting = zmq.Poller(), set(), list(addresses)
    began_s = next_dial_s = time.monotonic()
    hint = "Check that it runs, and that no firewall blocks the port."
    while (now_s := time.monotonic()) < began_s + timeout_s:
        if waiting and now_s >= next_dial_s:
            dealer = sockets.dialler(context, ticket.keys, ticket.coordinator_key)
            monitor = dealer.get_monitor_socket(zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL)
            address = waiting.pop(0)
            with contextlib.suppress(zmq.ZMQError):  # An address that cannot be dialled is one that does not answer.
                sockets.connect(dealer, address, sockets.needs_ipv6(address))
                dealer.send(request)
            monitors.add(monitor)
            poller.register(dealer, zmq.POLLIN)
            poller.register(monitor, zmq.POLLIN)
            next_dial_s = now_s + min(0.5, timeout_s / (2 * len(addresses)))
        for ready, _ in poller.poll(50):
            if ready not in monitors:
                return _reply(ready.recv())
            if recv_monitor_message(ready)["event"] == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
                raise InputError("The coordinator refuses this ticket: it was revoked or altered. Ask for a new one.")
            hint = "Something listens there, but not this ticket's coordinator. Is the ticket from another run?"
    raise UnreachableError(f"No answer from the coordinator at {', '.join(map(str, addresses))}. {hint}")


def _reply(raw: bytes) -> Reply:
    try:
        frame = frames.unpack(raw)
        if isinstance(frame, frames.Rejection):
            return Refused(frame.reason)
        return msgspec.msgpack.decode(frame.body if isinstance(frame, frames.Call) else b"", type=Reply)
    except (WireError, ValueError, msgspec.DecodeError) as error:
        raise InputError(f"The coordinator's reply cannot be read: {error}") from None
