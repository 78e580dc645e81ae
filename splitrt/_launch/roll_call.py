"""Finding out who stands by between runs, by answering at the fleet's address in the coordinator's place."""

import contextlib
import time
from pathlib import Path

import filelock

from splitrt._coordinator.fleet.reception import Reception, version_problem
from splitrt._errors import InputError
from splitrt._runs.folder import RunFolder
from splitrt._runs.keyring import Grant, Keyring, is_in_use, read_keyring, roll_call_lock
from splitrt._transport import calls
from splitrt._transport.addresses import Address
from splitrt._transport.endpoint import Endpoint
from splitrt._version import __version__

#: A waiting device dials each of its ticket's addresses at least once in this time.
ROLL_CALL_S = 2.5
#: Time for another `splitrt status`, which has asked too early, to ask again.
_SHARING_S = 0.6
_POLL_S = 0.05


def call_the_roll(keys: Path, until_s: float) -> calls.NoRun | None:
    """Listen at least until the monotonic clock shows `until_s`. None if a run or another roll call is to be asked."""
    folder, lock = RunFolder(keys), roll_call_lock(keys)
    try:
        lock.acquire(0)
    except filelock.Timeout:
        return None
    except OSError as error:
        raise InputError(f"Cannot use the keys in {keys}: {error.strerror}. Run this as their owner.") from None
    with contextlib.ExitStack() as stack:
        stack.callback(lock.release)
        if is_in_use(keys):
            return None
        keyring = read_keyring(folder)
        try:
            endpoint = stack.enter_context(contextlib.closing(bind_fleet(keyring)))
        except InputError as error:
            raise InputError(f"No run is using the keys in {keys}, and no device can be heard. {error}") from None
        answers = _Answers(folder)
        endpoint.start(ROLL_CALL_S, call_handler=answers)
        while time.monotonic() < max(until_s, answers.complete_s + _SHARING_S * answers.is_awaited):
            time.sleep(_POLL_S)
            if is_in_use(keys):  # A run is waiting for the port.
                return None
    return calls.NoRun(answers.standby.devices())


def bind_fleet(keyring: Keyring) -> Endpoint:
    try:
        return Endpoint(keyring.coordinator, keyring.bound)
    except InputError as error:  # Its second sentence advises another --listen, which would cut the devices off.
        raise InputError(f"{str(error).partition('. ')[0]}.") from None


class _Answers(Reception):
    """Admits nobody, and notes who has asked."""

    def __init__(self, folder: RunFolder) -> None:
        super().__init__(folder)
        self._helpers: dict[str, list[Address]] = {}
        #: When every device has had its chance.
        self.complete_s = time.monotonic() + ROLL_CALL_S
        self.is_awaited = False

    def _reply(self, grant: Grant, request: calls.Request, seen_host: str) -> calls.Reply:
        if isinstance(request, calls.Enrol):
            self.standby.add(grant, request, seen_host, version_problem(request.version))
            if grant.role == "helper":
                self._helpers[request.name or grant.name or request.hostname] = request.addresses
            return calls.NOT_NOW
        if isinstance(request, calls.AskHelpers):
            return calls.HelperList(__version__, self._helpers)
        if isinstance(request, calls.AskStatus) and time.monotonic() < self.complete_s:
            self.is_awaited = True
            return calls.NOT_NOW
        return calls.NoRun(self.standby.devices())
