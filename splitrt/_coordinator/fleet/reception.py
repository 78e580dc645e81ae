"""What a coordinator and a roll call have in common as they answer calls."""

import abc
import threading

import msgspec

from splitrt._coordinator.fleet.standby import StandbyList
from splitrt._runs.folder import RunFolder
from splitrt._runs.keyring import CurrentGrants, Grant
from splitrt._transport import calls
from splitrt._transport.limits import WireError
from splitrt._version import __version__

#: The version of every release whose requests name none.
_UNNAMED_VERSION = "0.1.0"


class Reception(abc.ABC):
    """Checks each caller's ticket, and keeps the list of those who stand by."""

    def __init__(self, folder: RunFolder) -> None:
        self._grants, self.standby = CurrentGrants(folder), StandbyList()
        self._lock = threading.RLock()

    def knows(self, key: str) -> bool:
        return key in self._grants.by_key()

    def answer(self, key: str, request: bytes, seen_host: str) -> bytes:
        if (asked := _decode(request)) is None:
            raise WireError("the request cannot be read. Install the same splitrt on every device.")
        reply: calls.Reply
        with self._lock:
            if (grant := self._grants.by_key().get(key)) is None:
                reply = calls.Refused("this key is not a valid ticket's.")
            elif isinstance(asked, calls.AskStatus | calls.Stop) and grant.role != "operator":
                reply = calls.Refused(f"a {grant.role}'s ticket cannot see or stop the run. Use operator.ticket.")
            else:
                reply = self._reply(grant, asked, seen_host)
        return msgspec.msgpack.encode(reply)

    def overhear(self, key: str, request: bytes, seen_host: str) -> None:
        """A device of another protocol cannot be answered, but its request says who it is."""
        asked, grant = _decode(request), self._grants.by_key().get(key)
        if grant and isinstance(asked, calls.Enrol):
            version = _UNNAMED_VERSION if asked.version == __version__ else asked.version
            with self._lock:
                self.standby.add(grant, asked, seen_host, version_problem(version))

    def turned_away(self) -> dict[str, str]:
        """The devices that were lately refused, by name, and why."""
        with self._lock:
            return {each.name: each.reason for each in self.standby.devices() if each.name}

    @abc.abstractmethod
    def _reply(self, grant: Grant, request: calls.Request, seen_host: str) -> calls.Reply:
        """To a request that this ticket may make."""


def version_problem(version: str) -> str:
    """Why a device of this version can join no run here. Empty if it can."""
    if version == __version__:
        return ""
    return (
        f"it runs splitrt {version}, and the coordinator {__version__}. Install the same on both, "
        "as `splitrt launch --install` does, and start the device again."
    )


def _decode(raw: bytes) -> calls.Request | None:
    try:
        request: calls.Request = msgspec.msgpack.decode(raw, type=calls.Request)
    except (msgspec.DecodeError, ValueError, RecursionError):
        return None
    return request
