"""Host names to numeric addresses, looked up on threads of their own.

Given a name, libzmq looks it up on its one I/O thread at every reconnect, and a slow name server then stops all of the
process's connections. So it gets only numeric addresses, and no thread that moves messages waits for a lookup.
"""

import contextlib
import ipaddress
import socket
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future

from splitrt._transport.addresses import Address


def resolve(host: str) -> list[str]:
    """The host's numeric addresses, IPv4 first. It blocks, and raises OSError or UnicodeError if there are none."""
    found = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
    hosts = []
    for *_, address in sorted(found, key=lambda entry: entry[0] != socket.AF_INET):
        numeric = str(address[0])
        # A link-local IPv6 address means nothing without its interface, which is the last of four fields.
        scope = address[3] if len(address) == 4 and "%" not in numeric else 0
        hosts.append(f"{numeric}%{scope}" if scope else numeric)
    return list(dict.fromkeys(hosts))


class _Name:
    """One host name: its last answer, and at most one lookup under way."""

    def __init__(self, name: str) -> None:
        self._name = name
        #: Kept when a lookup fails: a host seldom moves just while its name server is down.
        self.hosts: list[str] = []
        self._thread: threading.Thread | None = None
        self._lookup: Future[None] = Future()

    def look_up(self) -> Future[None]:
        if self._thread is None or not self._thread.is_alive():
            self._lookup = Future()
            # A daemon, unlike an executor's thread, cannot keep the process from ending.
            self._thread = threading.Thread(target=self._run, args=[self._lookup], name="splitrt-dns", daemon=True)
            self._thread.start()
        return self._lookup

    def _run(self, lookup: Future[None]) -> None:
        with contextlib.suppress(OSError, UnicodeError):
            self.hosts = resolve(self._name)
        lookup.set_result(None)


#: For the whole process, so that an answer that comes too late for one call serves the next.
_names: dict[str, _Name] = {}


class Resolver:
    """One peer's addresses, with each name replaced by what it was last found to stand for. No method blocks."""

    def __init__(self, addresses: Sequence[Address]) -> None:
        self._addresses = addresses
        hosts = [address.host for address in addresses if not _is_numeric(address.host)]
        self._names = {host: _names.setdefault(host, _Name(host)) for host in hosts}

    def refresh(self, on_answer: Callable[[], None] | None = None) -> None:
        """Look the names up again. `on_answer` is called as each lookup ends, on any thread."""
        for name in self._names.values():
            lookup = name.look_up()
            if on_answer:
                lookup.add_done_callback(lambda _: on_answer())

    def numeric(self) -> list[Address]:
        """In the order of the addresses that they stand for."""
        found = []
        for address in self._addresses:
            hosts = self._names[address.host].hosts if address.host in self._names else [address.host]
            found += [Address(host, address.port) for host in hosts]
        return list(dict.fromkeys(found))

    def unresolved(self) -> list[str]:
        return [host for host, name in self._names.items() if not name.hosts]


def _is_numeric(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True
