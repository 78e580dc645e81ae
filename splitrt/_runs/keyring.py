"""`keys.json`: the coordinator's key, its addresses, and the tickets that it honours. Only its owner can read it.

It lies beside its tickets in the run's folder, or for a standing fleet in the folder of `--keys`, which outlasts its
runs. Such a run has only a note of where that is. The functions here take either folder.
"""

import fcntl
import os
import shlex
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import filelock
import msgspec
from msgspec import Struct

from splitrt._errors import InputError
from splitrt._files import path_from, stored_path, write_atomic, write_file
from splitrt._runs.folder import LOCK_WAIT_S, RunFolder, is_locked
from splitrt._runs.records import RUN_FORMAT, read_record
from splitrt._runs.sweep_record import SweepFolder
from splitrt._transport.addresses import Address, advertised
from splitrt._transport.keys import KeyPair, new_key_pair
from splitrt._transport.tickets import Role, Ticket, read_ticket, write_ticket
from splitrt._words import did_you_mean

ROLES: tuple[Role, ...] = ("helper", "client", "operator")
_KEYS_NOTE, _SWEEP_NOTE = "keys-folder.json", ".sweep-folder.json"
_IN_USE, _ROLL_CALL = ".in-use.lock", ".roll-call.lock"
#: A roll call gives way to a run in a small part of this, unless it is suspended.
_GIVING_WAY_S = 10.0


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
    #: The devices whose own tickets were revoked, and that have got no new one.
    revoked: list[str] = []

    def chosen_for(self, bound: Address) -> list[Address]:
        """Those of the user's addresses that still lead to a coordinator which is bound there."""
        is_there = bound == self.bound or (bound.is_wildcard and bound.port == self.bound.port)
        return self.chosen if is_there else []

    def ticket(self, grant: Grant) -> Ticket:
        return Ticket(
            role=grant.role,
            name=grant.name,
            addresses=self.addresses,
            coordinator_key=self.coordinator.public,
            keys=grant.keys,
        )


class CurrentGrants:
    """The tickets that are valid now. `splitrt ticket` changes them from another process."""

    def __init__(self, folder: RunFolder) -> None:
        self._folder, self._lock = folder, threading.Lock()
        self._grants: dict[str, Grant] = {}
        self._stamp: tuple[int, int] | None = None

    def by_key(self) -> dict[str, Grant]:
        with self._lock, suppress(OSError, InputError):
            stat = self._folder.keys_file.stat()
            if self._stamp != (stat.st_ino, stat.st_mtime_ns):
                self._grants = {grant.keys.public: grant for grant in read_keyring(self._folder).grants}
                self._stamp = (stat.st_ino, stat.st_mtime_ns)
        return self._grants


class _FolderNote(Struct, kw_only=True):
    format: int = RUN_FORMAT
    folder: str


def _noted(file: Path) -> Path:
    return path_from(read_record(file, _FolderNote).folder)


def _note(file: Path, folder: Path) -> None:
    write_file(file, msgspec.json.encode(_FolderNote(folder=stored_path(folder.resolve()))))


def is_standing(run: RunFolder) -> bool:
    """Whether the run has a standing fleet's keys."""
    return (run.path / _KEYS_NOTE).exists()


def key_folder(run: RunFolder) -> RunFolder:
    """The folder that holds this run's keys and tickets."""
    return RunFolder(_noted(run.path / _KEYS_NOTE)) if is_standing(run) else run


def note_key_folder(run: RunFolder, keys: Path | None) -> None:
    """From now on the run's keys are those in `keys`; its own if that is None."""
    if keys is None:
        (run.path / _KEYS_NOTE).unlink(missing_ok=True)
    else:
        _note(run.path / _KEYS_NOTE, keys)


def note_sweep(sweep: Path, keys: Path | None) -> None:
    """Between its runs a sweep holds no keys, so its folder and theirs each get a note of the other."""
    if keys:
        with holding_keys(keys):
            if (other := sweep_using(keys)) and other.path != sweep.resolve():
                raise _in_use(f"The sweep in {other.path}", keys)
            _note(keys / _SWEEP_NOTE, sweep)
    note_key_folder(RunFolder(sweep), keys)


def sweep_using(keys: Path) -> SweepFolder | None:
    if not (keys / _SWEEP_NOTE).exists():
        return None
    sweep = SweepFolder(_noted(keys / _SWEEP_NOTE))
    return sweep if sweep.is_live() and key_folder(RunFolder(sweep.path)).path == keys.resolve() else None


def choose_keys(given: Path | None, out: Path, resume: bool) -> Path | None:
    """`--keys`. Without it, a resumed run has those that it had."""
    run = RunFolder(out)
    if given is not None or not (resume and is_standing(run)):
        return given
    earlier = key_folder(run)
    if not earlier.keys_file.exists():
        raise InputError(f"The run's keys were in {earlier.path}, and are gone. Say where they are now with --keys.")
    return earlier.path


@contextmanager
def holding_keys(keys: Path) -> Iterator[None]:
    """Make the folder of a standing fleet's keys, and keep other coordinators from using them meanwhile."""
    lock = filelock.FileLock(keys / _IN_USE, thread_local=False)
    try:
        keys.mkdir(mode=0o700, parents=True, exist_ok=True)
        lock.acquire(LOCK_WAIT_S)
    except filelock.Timeout:
        raise _in_use("Another run", keys) from None
    except FileExistsError:
        raise InputError(f"{keys} is a file. Give a folder, in which the tickets will be kept.") from None
    except OSError as error:
        raise InputError(f"Cannot keep keys in {keys}: {error.strerror}. Give another folder.") from None
    try:
        _wait_for_roll_call(keys)
        yield
    finally:
        lock.release()


def _in_use(user: str, keys: Path) -> InputError:
    stop = shlex.join(["splitrt", "stop", str(keys)])
    return InputError(f"{user} is using the keys in {keys}. Wait for it, or end it with `{stop}`.")


def roll_call_lock(keys: Path) -> filelock.BaseFileLock:
    """Whoever listens for a fleet's devices between runs holds this, and lets go as soon as the keys are in use."""
    return filelock.FileLock(keys / _ROLL_CALL, mode=0o666)  # Or one `sudo splitrt status` locks the owner out.


def _wait_for_roll_call(keys: Path) -> None:
    try:
        if is_locked(keys / _ROLL_CALL):
            with roll_call_lock(keys).acquire(_GIVING_WAY_S):
                pass
    except filelock.Timeout:
        raise InputError(f"A suspended `splitrt status` holds the port of {keys}. Let it go on, or end it.") from None


def check_keys(keys: Path) -> None:
    """Refuse now what would be refused only after the long wait for torch."""
    with holding_keys(keys):
        stored_keyring(keys)


def require_keys(keys: Path) -> None:
    """As `check_keys`, for a command that makes none: after a slip in the name, it would wait for nobody."""
    if not RunFolder(keys).keys_file.exists():
        make = shlex.join(["splitrt", "keys", str(keys), "--advertise", "HOST:PORT"])
        raise InputError(f"{keys} holds no fleet's keys. Give the folder that does, or make them with `{make}`.")
    check_keys(keys)


def is_in_use(keys: Path) -> bool:
    """Whether a coordinator holds these keys now."""
    return is_locked(keys / _IN_USE)


def stored_keyring(path: Path) -> Keyring | None:
    """The keyring in this very folder, if there is one."""
    file = RunFolder(path).keys_file
    return read_record(file, Keyring) if file.exists() else None


def read_keyring(folder: RunFolder) -> Keyring:
    file = key_folder(folder).keys_file
    if not file.exists():
        raise InputError(f"{file} is missing. Give a run's folder, or the one that `splitrt keys` wrote.")
    return read_record(file, Keyring)


def ticket_for(folder: RunFolder, role: str, name: str) -> Path:
    """The ticket that this device can join with: its own, unless it has none or that was revoked."""
    has_own = any((grant.role, grant.name) == (role, name) for grant in read_keyring(folder).grants)
    return key_folder(folder).ticket_file(role, name if has_own else None)


def publish(folder: RunFolder, keys: KeyPair, bound: Address, chosen: Sequence[Address]) -> None:
    """Write the tickets for the address bound now. Valid ones keep their keys, and revoked shared ones get new."""
    addresses, folder = advertised(bound, chosen), key_folder(folder)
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
        keyring.revoked = [other for other in keyring.revoked if other != name]
    return key_folder(folder).ticket_file(role, name)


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
        keyring.revoked += [found.name] if found.name else []
        return found


@contextmanager
def _editing(folder: RunFolder) -> Iterator[Keyring]:
    folder = key_folder(folder)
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
