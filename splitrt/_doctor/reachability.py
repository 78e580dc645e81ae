"""Whether this machine can reach a ticket's coordinator and its helpers."""

import socket
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from splitrt._doctor.finding import Finding
from splitrt._errors import SplitrtError
from splitrt._transport.addresses import Address, dialling_order
from splitrt._transport.calls import AskHelpers, HelperList, OtherRunError, Refused, UnreachableError, call
from splitrt._transport.tickets import Ticket, read_ticket
from splitrt._version import __version__

_DIAL_S = 3.0
_MOST_DIALS = 16
_GROUP_AND_OTHERS = 0o077
#: The first byte that a ZeroMQ socket sends.
_GREETING = b"\xff"
_NAT_FIX = "Behind NAT, forward the port and advertise the public address."
_IDLE_FIX = "Between a standing fleet's runs, have `splitrt status DIR --wait 120` answer there meanwhile."


def check_run(ticket_file: Path) -> list[Finding]:
    try:
        ticket = read_ticket(ticket_file)
    except SplitrtError as error:
        return [Finding("Ticket", "failed", str(error))]
    findings = [Finding("Ticket", "ok", f"for the role {ticket.role}")]
    if ticket_file.stat().st_mode & _GROUP_AND_OTHERS:
        findings = [Finding("Ticket", "note", "Other users can read it.", "Give it mode 600 with chmod.")]
    survey = ask_coordinator(ticket)
    if isinstance(survey, Finding):
        return [survey] if survey.subject == "Ticket" else [*findings, survey]
    findings += [Finding("Coordinator", "ok", "answers, and accepts the ticket"), _check_version(survey.version)]
    if ticket.role == "helper":
        return findings  # Helpers do not talk to each other.
    if not survey.helpers:
        return [*findings, Finding("Helpers", "note", "None has joined yet.", "Check again when one has.")]
    with ThreadPoolExecutor(_MOST_DIALS) as pool:
        return [*findings, *pool.map(_check_helper, survey.helpers, survey.helpers.values())]


def ask_coordinator(ticket: Ticket, timeout_s: float = 5.0) -> HelperList | Finding:
    try:
        reply = call(ticket, AskHelpers(), timeout_s)
    except OtherRunError as error:
        return Finding("Ticket", "failed", str(error))
    except SplitrtError as error:
        fix = f"{_NAT_FIX} {_IDLE_FIX}" if isinstance(error, UnreachableError) else ""
        return Finding("Coordinator", "failed", str(error), fix)
    if isinstance(reply, HelperList):
        return reply
    reason = reply.reason if isinstance(reply, Refused) else "it answered out of turn."
    return Finding("Coordinator", "failed", f"It refuses: {reason}")


def _check_version(theirs: str) -> Finding:
    if theirs == __version__:
        return Finding("Versions", "ok", f"splitrt {theirs} on both")
    text = f"The coordinator has splitrt {theirs}, and this machine {__version__}."
    return Finding("Versions", "failed", text, "Install the same on both, as `splitrt launch --install` does.")


def _check_helper(name: str, addresses: list[Address]) -> Finding:
    causes = []
    for address in dialling_order(addresses):
        try:
            with socket.create_connection((address.host, address.port), _DIAL_S) as connection:
                # Only a client that has joined holds a key that the helper admits, so this ends at ZeroMQ's greeting.
                if connection.recv(1) == _GREETING:
                    return Finding(f"Helper {name}", "ok", f"answers at {address}")
            causes.append(f"{address} (another program)")
        except (OSError, UnicodeError) as error:
            causes.append(f"{address} ({getattr(error, 'strerror', None) or error})")
    fix = f"Give it a fixed port with --listen :PORT, and open that in its firewall. {_NAT_FIX}"
    return Finding(f"Helper {name}", "failed", f"No answer at {', '.join(causes)}.", fix)
