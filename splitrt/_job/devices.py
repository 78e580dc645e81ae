"""The [[clients]] and [[helpers]] tables of a job file, and the devices that they stand for."""

from collections.abc import Callable, Iterator
from typing import Annotated, Any, TypeVar

from msgspec import Meta, Struct

from splitrt._errors import InputError
from splitrt._job.links import LinkReader, LinkTable
from splitrt._job.names import check_name, plain_name
from splitrt._job.settings import ClientSettings, Count, Cuts, HelperSettings
from splitrt._limits import CLIENTS, NAME_LENGTH, TRAIN_COUNTS
from splitrt._schema import convert, whole
from splitrt._units import parse_bytes
from splitrt._words import did_you_mean

Table = dict[str, Any]
T = TypeVar("T")


class DeviceTable(Struct, kw_only=True, forbid_unknown_fields=True):
    #: The device's name, which is unique in the job.
    name: str
    #: Makes a group: `pi` with a count of 2 is `pi-0` and `pi-1`.
    count: Annotated[int, Meta(ge=1, le=CLIENTS)] | None = None
    #: Emulates a device that is this many times slower.
    slowdown: Annotated[float, Meta(ge=1, le=1_000_000)] | None = None
    #: Emulates a link, given as a rate in each direction or as a table.
    link: str | float | LinkTable | None = None
    #: The most memory that it may use, such as `"2GB"`. The default is what it has available.
    memory: str | int | float | None = None


class ClientTable(DeviceTable, kw_only=True):
    #: Its own cuts, whatever `plan.cuts` says.
    cuts: Cuts | None = None
    #: The helpers, or groups of helpers, that it reaches. By default it reaches all.
    helpers: list[str] | None = None
    #: Its own path, in place of `data.path`. `{name}` stands for its name.
    data: str | None = None
    #: The name of its network. Without one, splitrt measures what it shares.
    network: str | None = None
    #: Its own, in place of `train.batch_size`.
    batch_size: Annotated[int, Meta(ge=1, le=TRAIN_COUNTS["batch_size"])] | None = None


class HelperTable(DeviceTable, kw_only=True):
    #: The most clients that it serves.
    max_clients: Count | None = None


D = TypeVar("D", bound=DeviceTable)


def member_count(table: Table) -> int | None:
    """None for a single device. The table need not have been checked."""
    count = whole(table.get("count"))
    return max(0, count) if isinstance(count, int) else None


def member_names(table: Table) -> list[str]:
    """The devices that a table stands for. The table need not have been checked."""
    name, count = plain_name(str(table.get("name", ""))[: 4 * NAME_LENGTH]), member_count(table)
    return [name] if count is None else [f"{name}-{number}" for number in range(min(count, CLIENTS))]


def read_devices(
    clients: list[Table], helpers: list[Table], changes: dict[str, Table], links: LinkReader, where: str
) -> tuple[list[ClientSettings], list[HelperSettings]]:
    """One entry per device. `changes` holds what --set gave to single members of a counted table."""
    helper_list: list[HelperSettings] = []
    groups: dict[str, list[str]] = {}
    for name, place, helper in _members(helpers, HelperTable, "helpers", changes, where):
        helper_list.append(HelperSettings(**_shared(name, helper, links, place), max_clients=helper.max_clients))
        groups.setdefault(plain_name(helper.name), []).append(name)
    groups |= {helper.name: [helper.name] for helper in helper_list}

    client_list = [
        ClientSettings(
            **_shared(name, client, links, place),
            cuts=client.cuts,
            batch_size=client.batch_size,
            helpers=_helpers(client.helpers, groups, place),
            network=links.network(client.network, f"{place}.network"),
            data=client.data and client.data.replace("{name}", name),
        )
        for name, place, client in _members(clients, ClientTable, "clients", changes, where)
    ]
    links.refuse_unused()
    seen = set()
    for device in (*client_list, *helper_list):
        if device.name in seen:
            raise InputError(f"{where}: two devices are called {device.name!r}. Rename one, or use count for a group.")
        seen.add(device.name)
    return client_list, helper_list


def _members(
    tables: list[Table], kind: type[D], role: str, changes: dict[str, Table], where: str
) -> Iterator[tuple[str, str, D]]:
    """Each device's name, its place for messages, and its checked table."""
    if not tables:
        raise InputError(f"{where}: the job has no {role}. Add a [[{role}]] table with a name.")
    for index, table in enumerate(tables):
        label = table.get("name")
        named = isinstance(label, str) and label.strip() and label.isprintable()
        prefix = f"{role}.{label}" if named else f"{role}[{index}]"
        group = convert(table, kind, where, prefix=prefix)
        _parse(check_name, group.name, f"{where}: {role}[{index}].name")
        for name in member_names(table):
            if name in changes:
                own = f"{role}.{name}"
                yield name, f"{where}: {own}", convert(table | changes[name], kind, where, prefix=own)
            else:
                yield name, f"{where}: {prefix}", group


def _shared(name: str, table: DeviceTable, links: LinkReader, place: str) -> Table:
    return {
        "name": _parse(check_name, name, f"{place}.name"),
        "slowdown": table.slowdown,
        **links.link(table.link, f"{place}.link"),
        "memory_bytes": _parse(parse_bytes, table.memory, f"{place}.memory"),
    }


def _parse(parse: Callable[[Any], T], value: Any, place: str) -> T | None:
    try:
        return None if value is None else parse(value)
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def _helpers(names: list[str] | None, groups: dict[str, list[str]], place: str) -> list[str] | None:
    if names is None:
        return None
    if not names:
        raise InputError(f"{place}.helpers is empty. Name a helper, or leave the setting out to allow them all.")
    links = []
    for name in map(plain_name, dict.fromkeys(names)):
        if name not in groups:
            fix = did_you_mean(name, groups) or f" The helpers are {', '.join(groups)}."
            raise InputError(f"{place}.helpers names {name!r}, which is not a helper of this job.{fix}")
        links += groups[name]
    return list(dict.fromkeys(links))
