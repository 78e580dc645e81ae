"""A ticket: where the coordinator is, how to recognise it, and a key that may enrol one role."""

from pathlib import Path
from typing import Annotated, Literal

import msgspec
from msgspec import Meta, Struct

from splitrt._errors import InputError
from splitrt._files import read_json, write_atomic
from splitrt._transport.addresses import Address
from splitrt._transport.keys import Key, KeyPair

TICKET_FORMAT = 1

Role = Literal["client", "helper", "operator"]


class Ticket(Struct, kw_only=True):
    format: int = TICKET_FORMAT
    role: Role
    #: Set on a ticket that was issued for one device.
    name: str | None = None
    addresses: Annotated[list[Address], Meta(min_length=1)]
    coordinator_key: Key
    keys: KeyPair


def write_ticket(path: Path, ticket: Ticket) -> None:
    write_atomic(path, msgspec.json.format(msgspec.json.encode(ticket)) + b"\n", private=True)


def read_ticket(path: Path, role: Role | None = None) -> Ticket:
    fix = f"Copy the {role or 'device'}'s ticket from the coordinator's run folder, or from its --keys."
    if not path.is_file():
        raise InputError(f"{path}: there is no such ticket. {fix}")
    try:
        raw = read_json(path)
        version = raw.get("format") if isinstance(raw, dict) else None
        is_newer = isinstance(version, int | float) and version > TICKET_FORMAT
        ticket = None if is_newer else msgspec.convert(raw, Ticket, strict=False)  # A tool may save 1 as 1.0.
    except (InputError, msgspec.ValidationError):
        # The parser's own message could quote the secret key.
        raise InputError(f"{path} is not a whole splitrt ticket. {fix}") from None
    if ticket is None:
        raise InputError(f"{path} is a ticket of format {version}, from a newer splitrt. Upgrade splitrt here.")
    if role is not None and ticket.role != role:
        raise InputError(f"{path} is for the role {ticket.role}, not {role}. {fix}")
    return ticket
