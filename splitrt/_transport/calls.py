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
from splitrt._transport.greeting import is_curve_server
from splitrt._transport.keys import Key
from splitrt._transport.limits import WireError
from splitrt._transport.pacing import Emulation
from splitrt._transport.resolver import Resolver
from splitrt._transport.tickets import Ticket
from splitrt._version import __version__

Text = Annotated[str, Meta(max_length=255)]

#: How long one address has to answer before the next is dialled beside it.
_HEAD_START_S = 0.5
_POLL_MS = 50


class Enrol(Struct, tag=True, kw_only=True):
    """Ask to join the run, with a new key to dial with."""

    #: None takes the host's name if the job has it free, else the first free name.
    name: Text | None
    key: Key
    #: A secret of the process. It lets the process take its name back before it is declared dead.
    process: Text
    hostname: Text
    #: Equal for processes that share cores and memory.
    machine: Text
    #: Equal for processes that also share their network interfaces.
    host: Text = ""
    addresses: Annotated[list[Address], Meta(max_length=64)] = []
    #: The device serves run after run.
    stays: bool = False
    #: Its name in its last run. Without a `name`, it gets this one again if it is free.
    last_name: Text | None = None
    #: The `Welcome.run` of a run that it is done with. That run refuses it, and gives no reason.
    skipped_run: Text | None = None
    version: Text = __version__


class AskHelpers(Struct, tag=True):
    """Ask where the helpers are. Any ticket may."""


class AskStatus(Struct, tag=True):
    pass


class Stop(Struct, tag=True):
    pass


class Welcome(Struct, tag=True, kw_only=True):
    """The device's name in the run, and what the job has it emulate."""

    name: str
    dead_after_s: Annotated[float, Meta(gt=0)]
    stuck_after_s: Annotated[float, Meta(gt=0)]
    slowdown: Annotated[float, Meta(gt=0)] | None = None
    link: Emulation | None = None
    memory_bytes: int | None = None
    #: New each time a coordinator starts, also to resume.
    run: Text = ""
    #: The coordinator's digests of the job's files, by path.
    code: dict[str, str] = {}
    allows_other_code: bool = False


class Refused(Struct, tag=True):
    reason: str
    #: Whether asking again later may succeed.
    temporary: bool = False


class HelperList(Struct, tag=True):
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


class Standby(Struct):
    """A device that keeps asking to join, and is in no run."""

    #: None if it takes whichever name is free.
    name: str | None
    role: Literal["client", "helper"]
    hostname: str
    #: Where its calls come from.
    address: str
    stays: bool
    #: Why the run that goes on leaves it out, or why any run would.
    reason: str


class RoundForecast(Struct):
    """The round under way: the prediction that was fixed before it, and how it stands now."""

    round: int
    predicted_ms: float
    predicted_low_ms: float
    predicted_high_ms: float
    elapsed_ms: float
    left_ms: float


class RunStatus(Struct, tag=True):
    activity: str
    rounds_done: int
    rounds: int
    emulated: bool
    devices: list[DeviceStatus]
    #: None between rounds.
    forecast: RoundForecast | None = None
    #: If all its rounds are run. None before the first plan.
    run_left_ms: float | None = None
    #: The losses and accuracies of the latest round that has been evaluated.
    figures: dict[str, float] = {}
    standing_by: list[Standby] = []


class NoRun(Struct, tag=True):
    """What a standing fleet's operator is told between runs."""

    standing_by: list[Standby]


Request = Enrol | AskHelpers | AskStatus | Stop
Reply = Welcome | Refused | HelperList | RunStatus | NoRun

#: Nothing is wrong, and the caller is to go on asking.
NOT_NOW = Refused("", temporary=True)


class UnreachableError(RunError):
    """No address of the ticket gave an answer."""


class OtherRunError(UnreachableError):
    """A coordinator answers at the ticket's address, but not the one that wrote the ticket."""


class TicketRefusedError(InputError):
    """The ticket's own coordinator does not honour it."""


def call(ticket: Ticket, request: Request, timeout_s: float = 5.0) -> Reply:
    """Ask the ticket's coordinator, at whichever of its addresses answers first."""
    addresses = dialling_order(ticket.addresses)
    frame = frames.pack(frames.Call(msgspec.msgpack.encode(request)))
    context = zmq.Context()
    try:
        return _race(context, ticket, addresses, frame, timeout_s)
    finally:
        context.destroy(linger=0)


def _race(context: zmq.Context, ticket: Ticket, addresses: list[Address], request: bytes, timeout_s: float) -> Reply:
    resolver = Resolver(addresses)
    resolver.refresh()
    poller = zmq.Poller()
    monitors: dict[Address, zmq.Socket] = {}
    began_s = next_dial_s = time.monotonic()
    strangers: list[Address] = []
    while (now_s := time.monotonic()) < began_s + timeout_s:
        numeric = resolver.numeric()
        waiting = [address for address in numeric if address not in monitors]
        if waiting and now_s >= next_dial_s:
            monitors[waiting[0]] = _dial(context, ticket, waiting[0], request, poller)
            next_dial_s = now_s + min(_HEAD_START_S, timeout_s / (2 * len(numeric)))
        for ready, _ in poller.poll(_POLL_MS):
            if ready not in monitors.values():
                return _reply(ready.recv())
            if recv_monitor_message(ready)["event"] == zmq.EVENT_HANDSHAKE_FAILED_AUTH:
                raise TicketRefusedError(
                    "The coordinator refuses this ticket: it was revoked or altered. Ask for a new one."
                )
            strangers += [address for address, monitor in monitors.items() if monitor is ready]
    # On another machine than the coordinator's, the ticket's loopback address leads somewhere else.
    strangers = [address for address in dict.fromkeys(strangers) if _may_be_coordinator(address, addresses)]
    for address in strangers:
        if is_curve_server(address):
            raise OtherRunError(
                f"This ticket is from another run: the coordinator at {address} has another key. Copy that run's "
                "ticket here. A coordinator with --keys DIR keeps its tickets from run to run."
            )
    hint = "Something listens there, but it is no splitrt coordinator. Check that one runs." if strangers else ""
    if not hint and (names := resolver.unresolved()):
        hint = f"No address was found for {', '.join(names)}. Check the name, and this machine's name server."
    hint = hint or "Check that it runs, and that no firewall blocks the port."
    raise UnreachableError(f"No answer from the coordinator at {', '.join(map(str, addresses))}. {hint}")


def _may_be_coordinator(address: Address, in_dialling_order: list[Address]) -> bool:
    return not address.is_loopback or in_dialling_order[0].is_loopback


def _dial(context: zmq.Context, ticket: Ticket, address: Address, request: bytes, poller: zmq.Poller) -> zmq.Socket:
    """Send the request there, and have the poller watch for what comes. Returns the monitor of its handshakes."""
    dealer = sockets.dialler(context, ticket.keys, ticket.coordinator_key)
    monitor = dealer.get_monitor_socket(zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL)
    with contextlib.suppress(zmq.ZMQError):  # An address that cannot be dialled is one that does not answer.
        sockets.connect(dealer, address)
        dealer.send(request, zmq.NOBLOCK)  # Or it waits for ever, if another program has answered already.
    poller.register(dealer, zmq.POLLIN)
    poller.register(monitor, zmq.POLLIN)
    return monitor


def _reply(raw: bytes) -> Reply:
    try:
        frame = frames.unpack(raw)
        if isinstance(frame, frames.Rejection):
            return Refused(frame.reason)
        return msgspec.msgpack.decode(frame.body if isinstance(frame, frames.Call) else b"", type=Reply)
    except (WireError, ValueError, msgspec.DecodeError) as error:
        raise InputError(f"The coordinator's reply cannot be read: {error}") from None
