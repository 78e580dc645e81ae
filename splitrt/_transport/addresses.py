"""Addresses to listen on, and addresses that peers can reach. The two differ: nobody can dial 0.0.0.0."""

import contextlib
import ipaddress
import re
import socket
from collections.abc import Sequence
from typing import Annotated

import psutil
from msgspec import Meta, Struct

from splitrt._errors import InputError

_HOST = r"[\w.:%*-]{1,255}"
_WILDCARDS = ("*", "0.0.0.0", "::")
#: Interfaces of containers and VMs on this machine: rarely the way in, so they are offered last.
_VIRTUAL = ("docker", "br-", "virbr", "veth", "cni", "l4tbr")
#: A node of a container cluster can have hundreds of addresses, and a peer tries them one after another.
_MOST_INTERFACE_HOSTS = 16


class Address(Struct, frozen=True, array_like=True):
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
    if not bound.is_wildcard:
        return [*(Address(a.host, a.port or bound.port) for a in chosen), bound]
    hosts = [] if chosen else [host for host in _interface_hosts() if bound.host != "0.0.0.0" or ":" not in host]
    reachable = [*chosen, *(Address(host, 0) for host in (*hosts[:_MOST_INTERFACE_HOSTS], "127.0.0.1"))]
    return [Address(address.host, address.port or bound.port) for address in reachable]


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


def _interface_hosts() -> list[str]:
    up = {name for name, stats in psutil.net_if_stats().items() if stats.isup}
    found = []
    for name, entries in psutil.net_if_addrs().items():
        for entry in entries:
            if name in up and entry.family in (socket.AF_INET, socket.AF_INET6):
                ip = ipaddress.ip_address(entry.address.partition("%")[0])
                if not ip.is_loopback and not (ip.version == 6 and ip.is_link_local):
                    found.append((name.startswith(_VIRTUAL), ip.version, str(ip)))
    return [host for *_, host in sorted(found)]


def _interface_networks() -> list[ipaddress.IPv4Network | ipaddress.IPv6Network]:
    return [
        ipaddress.ip_network((entry.address.partition("%")[0], _prefix_length(entry.netmask)), strict=False)
        for entries in psutil.net_if_addrs().values()
        for entry in entries
        if entry.family in (socket.AF_INET, socket.AF_INET6) and entry.netmask
    ]


def _prefix_length(netmask: str) -> int:
    return int(ipaddress.ip_address(netmask)).bit_count()
