"""Making a standing fleet's keys without a run, and choosing the address that its runs will listen on."""

import contextlib
import ipaddress
import re
from collections.abc import Sequence
from pathlib import Path

from splitrt._errors import InputError
from splitrt._launch.roll_call import bind_fleet
from splitrt._runs.folder import RunFolder
from splitrt._runs.keyring import Keyring, holding_keys, publish, read_keyring, stored_keyring
from splitrt._transport.addresses import DEFAULT_ADDRESS, Address, advertised
from splitrt._transport.keys import new_key_pair
from splitrt._words import some

#: Digits and dots alone are a mistyped address.
_NAME = re.compile(r"(?![\d.]+\Z)\w[\w-]*(\.\w[\w-]*)*\.?")


def make_keys(path: Path, public: Sequence[Address], listen: Address | None) -> tuple[Keyring, list[str]]:
    """Every key that is there stays valid. Also returns what may keep the devices from getting through."""
    folder, old = RunFolder(path), _earlier_keys(path)
    if not (public or old):
        own = advertised(DEFAULT_ADDRESS)[0]
        raise InputError(f"Say where the devices will find this machine, as in --advertise {own}.")
    for address in public:
        _check(address)
    bound = _bound(public, listen, old)
    chosen = [address for address in public if address != bound]
    if old and not public:
        chosen = old.chosen_for(bound)
    is_new = not old or (bound, chosen) != (old.bound, old.chosen)
    with holding_keys(path) if is_new else contextlib.nullcontext():
        publish(folder, new_key_pair(), bound, chosen)
        keyring = read_keyring(folder)
        return keyring, _doubts(keyring, old) if is_new else []


def _earlier_keys(path: Path) -> Keyring | None:
    if RunFolder(path).info_file.exists():
        raise InputError(f"{path} holds a run. A fleet's keys outlast its runs, so give them a new folder.")
    old = stored_keyring(path)
    if not old and (others := sorted(each.name for each in path.glob("[!.]*"))):
        raise InputError(f"{path} holds {some(others)}, and no fleet's keys. Keys are secret: give them a new folder.")
    return old


def _check(address: Address) -> None:
    try:
        ip = ipaddress.ip_address(address.host)
        is_host = not (ip.is_unspecified or ip.is_multicast or (ip.version == 4 and ip.is_reserved))
    except ValueError:
        is_host = bool(_NAME.fullmatch(address.host))
    if not is_host:
        own = advertised(Address("*", address.port or DEFAULT_ADDRESS.port))[0]
        raise InputError(f"--advertise needs a host that the devices can dial, such as {own}, and not {address.host}.")
    if not address.port:
        whole = Address(address.host, DEFAULT_ADDRESS.port)
        raise InputError(f"--advertise needs a port, which the tickets will name. For example: --advertise {whole}")


def _bound(public: Sequence[Address], listen: Address | None, old: Keyring | None) -> Address:
    port = old.bound.port if old else public[0].port
    if listen:
        return Address(listen.host, listen.port or port)
    known = {port, *(address.port for address in (old.addresses if old else ()))}
    for other in (address.port for address in public if address.port not in known):
        cut_off = ", and the devices then need new copies of their tickets" if old else ""
        raise InputError(
            f"The fleet's port is {port}, and not {other}. If {other} is forwarded to it, add --listen :{port}. "
            f"To move the fleet, add --listen :{other}{cut_off}."
        )
    remote = [address for address in public if not address.is_loopback]
    if old and not (old.bound.is_loopback and remote):
        return old.bound
    return Address("*", port) if remote else public[0]


def _doubts(keyring: Keyring, old: Keyring | None) -> list[str]:
    doubts = []
    try:
        bind_fleet(keyring).close()
    except InputError as error:
        doubts.append(f"{error} A run will need that address.")
    own = advertised(keyring.bound)
    if all(address.is_loopback for address in keyring.addresses):
        doubts.append("Only devices on this machine can reach that.")
    elif foreign := [str(each) for each in keyring.chosen if each not in own and not _NAME.fullmatch(each.host)]:
        doubts.append(f"This machine is at {some(list(map(str, own)))}, so {some(foreign)} must be forwarded to it.")
    if old and (gone := [str(address) for address in old.addresses if address not in keyring.addresses]):
        doubts.append(f"Tickets that were copied earlier name {some(gone)}. Copy them again, unless that leads here.")
    return doubts
