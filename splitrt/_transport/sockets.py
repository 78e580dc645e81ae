"""ZeroMQ sockets, each encrypted with CURVE, and the ZAP handler without which CURVE would admit any key."""

import contextlib
import errno
import resource
import socket
from collections.abc import Callable

import zmq
from zmq.utils import z85

from splitrt._errors import InputError
from splitrt._transport import limits
from splitrt._transport.addresses import Address, parse_address
from splitrt._transport.keys import KeyPair
from splitrt._transport.resolver import resolve

#: In frames. A channel's window fills long before this does.
_HIGH_WATER = 4096


class Listener:
    """A ROUTER socket that lets in only the keys that `admits` accepts."""

    def __init__(self, context: zmq.Context, keys: KeyPair, address: Address, admits: Callable[[str], bool]) -> None:
        _allow_many_connections()
        self._admits = admits
        self.zap = context.socket(zmq.REP)
        self.zap.bind("inproc://zeromq.zap.01")
        self.socket = _socket(context, zmq.ROUTER, keys)
        self.socket.curve_server = True
        self.socket.zap_domain = b"splitrt"
        self.socket.rcvhwm = 256
        self.socket.backlog = 1024
        self.address = Address(address.host, self._bind(address))

    def authenticate(self) -> None:
        """Answer one ZAP request. The key becomes the User-Id of every frame on that connection."""
        version, request, _domain, _address, _identity, mechanism, *credentials = self.zap.recv_multipart()
        key = z85.encode(credentials[0]) if mechanism == b"CURVE" else b""
        admitted = bool(key) and self._admits(key.decode())
        verdict = [b"200", b"OK", key] if admitted else [b"400", b"unknown key", b""]
        self.zap.send_multipart([version, request, *verdict, b""])

    def _bind(self, address: Address) -> int:
        try:
            host = address.host if address.is_wildcard else resolve(address.host)[0]
            self.socket.ipv6 = host == "*" or ":" in host
            self.socket.bind(f"tcp://{Address(host, address.port)}")
        except (zmq.ZMQError, socket.gaierror, UnicodeError) as error:
            number = getattr(error, "errno", None)
            if number == errno.EADDRINUSE:
                fix = (
                    "the port is already in use. Stop what holds it, or give --listen another port (0 picks a free one)"
                )
            elif number == errno.EACCES:
                fix = "ports below 1024 need root. Give --listen a higher one"
            else:
                fix = "that is no address of this machine. Listen on :PORT, and give a public address with --advertise"
            raise InputError(f"Cannot listen on {address}: {fix}.") from None
        bound = self.socket.getsockopt_string(zmq.LAST_ENDPOINT).removeprefix("tcp://")
        return parse_address(bound, "").port


def dialler(context: zmq.Context, keys: KeyPair, server_key: str) -> zmq.Socket:
    """A DEALER socket that will talk to the holder of `server_key` alone."""
    dealer = _socket(context, zmq.DEALER, keys)
    dealer.curve_serverkey = server_key.encode()
    dealer.reconnect_ivl_max = 1000
    return dealer


def connect(dealer: zmq.Socket, address: Address) -> None:
    """`address` must be numeric, so that libzmq has nothing to look up: see `resolver`."""
    dealer.ipv6 = ":" in address.host
    dealer.connect(f"tcp://{address}")


def _allow_many_connections() -> None:
    """Each peer takes a file descriptor, and the usual soft limit is 1,024."""
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(ValueError, OSError):
        resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))


def _socket(context: zmq.Context, kind: int, keys: KeyPair) -> zmq.Socket:
    made = context.socket(kind)
    made.linger = 0
    made.maxmsgsize = limits.FRAME_BYTES
    made.sndhwm = _HIGH_WATER
    made.tcp_keepalive = 1
    made.tcp_keepalive_idle = 60
    made.curve_publickey = keys.public.encode()
    made.curve_secretkey = keys.secret.encode()
    return made
