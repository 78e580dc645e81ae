"""`keys.json`: the coordinator's key, its addresses, and the tickets that it honours. Only its owner can read it."""

import fcntl
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import msgspec
from msgspec import Struct

from splitrt._errors import InputError
from splitrt._files import write_atomic
from splitrt._runs.folder import RunFolder
from splitrt._runs.records import RUN_FORMAT, read_record
from splitrt._transport.addresses import Address, advertised
from splitrt._transport.keys import KeyPair, new_key_pair
from splitrt._transport.tickets import Role, Ticket, read_ticket, write_ticket
from splitrt._words import did_you_mean

ROLES: tuple[Role, ...] = ("helper", "client", "operator")


class Grant(Struct):
    role: Role
    #: Set if the ticket is for one device.
    name: str | None
    keys: KeyPair


class Keyring(Struct, kw_only=True):
    format: int = RUN_FORMAT
    coordinator: KeyPair
    #: Where the coordinator was last bound, and where devices were told to find it.
    bound: Address
    addresses: list[Address]
    #: Those that the user gave with --advertise. The others are looked up afresh whenever the run resumes.
    chosen: list[Address]
    grants: list[Grant]

    def ticket(self, grant: Grant) -> Ticket:
        return Ticket(
            role=grant.role,
            name=grant.name,
            addresses=self.addresses,
            coordinator_key=self.coordinator.public,
            keys=grant.keys,
        )


def read_keyring(folder: RunFolder) -> Keyring:
    return read_record(folder.keys_file, Keyring)


def ticket_for(folder: RunFolder, role: str, name: str) -> Path:
    """The ticket that this device can join with: its own, unless it has none or that was revoked."""
    has_own = any((grant.role, grant.name) == (role, name) for grant in read_keyring(folder).grants)
    return folder.ticket_file(role, name if has_own else None)


def publish(folder: RunFolder, keys: KeyPair, bound: Address, chosen: Sequence[Address]) -> None:
    """Write the tickets for the address bound now. Valid ones keep their keys, and revoked shared ones get new."""
    addresses = advertised(bound, chosen)
    if not folder.keys_file.exists():
        _save(folder, Keyring(coordinator=keys, bound=bound, addresses=addresses, chosen=[], grants=[]))
    with _editing(folder) as keyring:
        keyring.bound, keyring.addresses, keyring.chosen = bound, addresses, list(chosen)
        shared = {grant.role for grant in keyring.grants if grant.name is None}
        keyring.grants += [Grant(role, None, new_key_pair()) for role in ROLES if role not in shared]


def issue(folder: RunFolder, role: Role, name: str | None) -> Path:
    """A new ticket for one device, or for all of a role. It takes the place of any earlier one, which stops working."""
    with _editing(folder) as keyring:
        others = [old for old in keyring.grants if old.name != name or (name is None and old.role != role)]
        keyring.grants = [*others, Grant(role, name, new_key_pair())]
    return folder.ticket_file(role, name)


def revoke(folder: RunFolder, target: str) -> Grant:
    """Withdraw the ticket in this file, or the one issued for the device of this name."""
    with _editing(folder) as keyring:
        by_name = {grant.name: grant for grant in keyring.grants if grant.name}
        found = by_name.get(target)
        if found is None and Path(target).is_file():
            public = read_ticket(Path(target)).keys.public
            found = next((grant for grant in keyring.grants if grant.keys.public == public), None)
        if found is None:
            raise InputError(
                f"{target} is neither a valid ticket of this run nor a device with a ticket of its own."
                f"{did_you_mean(target, by_name)} To shut out a device that used the shared ticket, revoke that file."
            )
        keyring.grants.remove(found)
        return found


@contextmanager
def _editing(folder: RunFolder) -> Iterator[Keyring]:
    read_keyring(folder)  # For its message, if this is no run folder.
    lock = os.open(folder.path / ".keys.lock", os.O_WRONLY | os.O_CREAT, 0o600)
    try:
        fcntl.flock(lock, fcntl.LOCK_EX)
        keyring = read_keyring(folder)
        yield keyring
        _save(folder, keyring)
        for grant in keyring.grants:  # Only now, so that a ticket works as soon as it exists.
            _write_ticket(folder, keyring, grant)
    finally:
        os.close(lock)


def _save(folder: RunFolder, keyring: Keyring) -> None:
    write_atomic(folder.keys_file, msgspec.json.encode(keyring), private=True)


def _write_ticket(folder: RunFolder, keyring: Keyring, grant: Grant) -> None:
    path = folder.ticket_file(grant.role, grant.name)
    path.parent.mkdir(exist_ok=True)
    write_ticket(path, keyring.ticket(grant))
