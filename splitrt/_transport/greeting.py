"""Telling a coordinator whose key we lack from any other program on its port. Both just drop a handshake."""

import socket

from splitrt._transport.addresses import Address

#: The opening of ZMTP 3, which is not encrypted: the signature, the version and the mechanism.
_SIGNATURE = b"\xff" + bytes(8) + b"\x7f"
_VERSION = b"\x03\x01"
_MECHANISM = b"CURVE".ljust(20, b"\0")
_TIMEOUT_S = 2.0


def is_curve_server(address: Address) -> bool:
    ours = _SIGNATURE + _VERSION + _MECHANISM
    try:
        with socket.create_connection((address.host, address.port), _TIMEOUT_S) as connection:
            connection.sendall(ours)
            with connection.makefile("rb") as stream:
                theirs = stream.read(len(ours))
    except OSError:
        return False
    return theirs.startswith(_SIGNATURE[:1]) and theirs.endswith(_MECHANISM)
