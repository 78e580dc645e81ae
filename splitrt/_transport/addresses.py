"""Addresses to listen on, and addresses that peers can reach. The two differ: nobody can dial 0.0.0.0."""

import contextlib
import ipaddress
import logging
import re
import socket
from collections.abc import Sequence
from typing import Annotated, Any

import psutil
from msgspec import Meta, Struct

from splitrt._errors import InputError

log = logging.getLogger("splitrt")

_HOST = r"[\w.:%*-]{1,255}"
_WILDCARDS = ("*", "0.0.0.0", "::")
#: Interfaces of containers and VMs on this machine: rarely the way in, so they are offered last.
_VIRTUAL = ("docker", "br-", "virbr", "veth", "cni", "l4tbr")
#: A node of a container cluster can have hundreds of addresses, and a peer tries them one after another.
_MOST_INTERFACE_HOSTS = 16
#: What psutil raises where the system will not describe its interfaces, as under QEMU and in some sandboxes.
_PSUTIL_ERRORS = (OSError, RuntimeError, psutil.Error)


class Address(Struct, frozen=True, array_like=True):
    """A TCP port at a host, which is a name, a numeric address or a wildcard."""

    host: Annotated[str, Meta(pattern=rf"\A{_HOST}\Z")]
    port: Annotated[int, Meta(ge=0, le=65535)]

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def is_wildcard(self) -> bool:
        return self.host in _WILDCARDS

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"


#: A coordinator's.
DEFAULT_ADDRESS = Address("*", 5570)


def parse_address(text: str, flag: str) -> Address:
    """Read HOST:PORT, [IPV6]:PORT, :PORT or a bare host. An absent host is every interface, an absent port is 0."""
    with contextlib.suppress(ValueError):
        return Address(str(ipaddress.IPv6Address(text.strip())), 0)
    match = re.fullmatch(rf"(?:\[({_HOST})\]|([\w.*-]*))(?::(\d{{1,5}}))?", text.strip(), re.ASCII)
    if not match or int(match[3] or 0) > 65535 or (match[2] or "").isdigit():
        raise InputError(f"{flag} {text}: expected HOST:PORT, such as 192.168.1.20:5570, [::1]:5570 or :5570.")
    return Address(match[1] or match[2] or "*", int(match[3] or 0))


def advertised(bound: Address, chosen: Sequence[Address] = ()) -> list[Address]:
    """What to hand to peers for a socket bound here: the user's choice, else every address that it listens on."""
    if any(address.is_wildcard for address in chosen):
        raise InputError("--advertise needs a host that peers can dial, not a wildcard such as 0.0.0.0.")
    reachable = [Address(address.host, address.port or bound.port) for address in chosen]
    if not bound.is_wildcard:
        return [*reachable, bound]
    hosts = [] if chosen else _interface_hosts()
    if not chosen and not _interfaces():
        log.warning("This machine's addresses cannot be listed. Give --advertise one that other machines can reach.")
    if bound.host == "0.0.0.0":
        hosts = [host for host in hosts if ":" not in host]
    return reachable + [Address(host, bound.port) for host in (*hosts[:_MOST_INTERFACE_HOSTS], "127.0.0.1")]


def dialling_order(addresses: Sequence[Address]) -> list[Address]:
    """Loopback first if the peer seems to be on this machine, else last; and this machine's own networks early."""
    own = set(_interface_hosts())
    # One shared address proves nothing: every machine with Docker has 172.17.0.1.
    here = all(address.host in own or address.is_loopback for address in addresses)
    networks = _interface_networks()

    def rank(address: Address) -> int:
        if address.is_loopback:
            return 0 if here else 4
        if address.host in own:
            return 3
        try:
            return 1 if any(ipaddress.ip_address(address.host) in network for network in networks) else 2
        except ValueError:
            return 1  # A name, which only a user would have given.

    return sorted(addresses, key=rank)


def _interfaces() -> dict[str, list[Any]]:
    try:
        return psutil.net_if_addrs()
    except _PSUTIL_ERRORS:
        return {}


def _is_up() -> dict[str, bool]:
    try:
        return {name: stats.isup for name, stats in psutil.net_if_stats().items()}
    except _PSUTIL_ERRORS:
        return dict.fromkeys(_interfaces(), True)  # An address too many costs a peer only a try.


def _interface_hosts() -> list[str]:
    is_up = _is_up()
    found = []
    for name, entries in _interfaces().items():
        for entry in entries:
            if is_up.get(name) and entry.family in (socket.AF_INET, socket.AF_INET6):
                ip = ipaddress.ip_address(entry.address.partition("%")[0])
                if not ip.is_loopback and not (ip.version == 6 and ip.is_link_local):
                    found.append((name.startswith(_VIRTUAL), ip.version, str(ip)))
    return [host for *_, host in sorted(found)]


def _interface_networks() -> list[ipaddress.IPv4Network | ipaddress.IPv6Network]:
    return [
        ipaddress.ip_network((entry.address.partition("%")[0], _prefix_length(entry.netmask)), strict=False)
        for entries in _interfaces().values()
        for entry in entries
        if entry.family in (socket.AF_INET, socket.AF_INET6) and entry.netmask
    ]


def _prefix_length(netmask: str) -> int:
    return int(ipaddress.ip_address(netmask)).bit_count()
