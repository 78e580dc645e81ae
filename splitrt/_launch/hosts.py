"""The hosts file: which machine each of a job's devices runs on."""

import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path

from msgspec import Struct, field

from splitrt._errors import InputError
from splitrt._files import read_toml
from splitrt._hardware.names import device_name
from splitrt._job.names import plain_name
from splitrt._job.settings import ClientSettings, DeviceSettings, Job
from splitrt._schema import convert, refuse_newer
from splitrt._transport.addresses import Address, advertised, parse_address
from splitrt._units import parse_bytes
from splitrt._words import did_you_mean, some

HOSTS_FORMAT = 1
#: The host that stands for this machine, without SSH.
LOCAL = "local"
DEFAULT_PYTHON = "~/.splitrt/bin/python"


class _HostEntry(Struct, kw_only=True, forbid_unknown_fields=True):
    name: str
    host: str | list[str]
    python: str | None = None
    device: str = "auto"
    memory: str | int | None = None


class _ClientHostEntry(_HostEntry, kw_only=True):
    data: str | None = None


class _HelperHostEntry(_HostEntry, kw_only=True):
    listen: str | None = None
    advertise: str | list[str] = []


class _CoordinatorEntry(Struct, forbid_unknown_fields=True):
    listen: str | None = None
    advertise: str | list[str] = []


class _HostsFile(Struct, kw_only=True, forbid_unknown_fields=True):
    format: int = HOSTS_FORMAT
    ssh_config: str | None = None
    python: str = DEFAULT_PYTHON
    packages: list[str] = []
    files: list[str] = []
    coordinator: _CoordinatorEntry = field(default_factory=_CoordinatorEntry)
    helpers: list[_HelperHostEntry] = []
    clients: list[_ClientHostEntry] = []


class Host(Struct, frozen=True):
    """A machine, and the Python on it that has splitrt."""

    #: As `ssh` takes it.
    destination: str
    python: str


class HostedDevice(Struct, kw_only=True):
    """One device on its host. Paths are that host's."""

    role: str
    name: str
    host: Host
    device: str = "auto"
    memory_bytes: int | None = None
    data: str | None = None
    listen: Address | None = None
    advertise: list[Address] = []


class Hosts(Struct, kw_only=True):
    """A hosts file, checked against its job: where every device runs, and what is sent there."""

    devices: list[HostedDevice]
    ssh_config: Path | None
    #: What --install adds to splitrt.
    packages: list[str]
    #: Patterns for the job's files that are copied beside the code that devices load.
    files: list[str]
    #: The coordinator's.
    listen: Address | None
    advertise: list[Address]

    def by_host(self) -> dict[Host, list[HostedDevice]]:
        grouped: dict[Host, list[HostedDevice]] = {}
        for hosted in self.devices:
            grouped.setdefault(hosted.host, []).append(hosted)
        return grouped


def load_hosts(path: Path, job: Job) -> Hosts:
    raw = read_toml(path)
    refuse_newer(raw, HOSTS_FORMAT, path)
    for role in ("helpers", "clients"):
        if isinstance(raw.get(role), dict):
            raise InputError(f"{path}: [{role}] needs double brackets: write [[{role}]] above each entry.")
    file = convert(raw, _HostsFile, str(path))
    config = path.absolute().parent / Path(file.ssh_config).expanduser() if file.ssh_config else None
    if config and not config.is_file():
        raise InputError(f"{path}: ssh_config names {config}, which does not exist. Leave it out to use your own.")
    try:
        listen, advertise = _network(file.coordinator, "coordinator")
        devices = [*_place("helper", file, job), *_place("client", file, job)]
        _check_networks(job, devices)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return Hosts(
        devices=devices,
        ssh_config=config,
        packages=file.packages,
        files=file.files,
        listen=listen,
        advertise=advertise,
    )


def _check_networks(job: Job, devices: list[HostedDevice]) -> None:
    """A name may lead back to this machine, so only clients at several are certain to be refused when they join."""
    destinations = {device.name: device.host.destination for device in devices}
    on_media = [each for each in job.clients if each.network and each.network.paces and each.name in destinations]
    remote = {destinations[each.name]: each for each in on_media if destinations[each.name] != LOCAL}
    for client in list(remote.values())[1:]:
        assert client.network
        raise InputError(client.network.needs_one_machine(client.name))


def _place(role: str, file: _HostsFile, job: Job) -> Iterator[HostedDevice]:
    entries = file.helpers if role == "helper" else file.clients
    listed = job.helpers if role == "helper" else job.clients
    devices: dict[str, DeviceSettings] = {device.name: device for device in listed}
    unplaced = dict(devices)
    for entry in entries:
        where = f"{role}s.{entry.name}"
        names = _members(plain_name(entry.name), list(devices), role)
        hosts = [entry.host] * len(names) if isinstance(entry.host, str) else entry.host
        if len(hosts) != len(names):
            raise InputError(f"{where}.host lists {len(hosts)}, but the job has {len(names)} of them. Give one each.")
        for name, text in zip(names, hosts, strict=True):
            if unplaced.pop(name, None) is None:
                raise InputError(f"the {role} {name} is placed twice. Remove one of its entries.")
            python = _one_line(entry.python or file.python, f"{where}.python")
            host = Host(_destination(text.replace("{name}", name), f"{where}.host"), python)
            yield _hosted_device(role, entry, devices[name], host, job, where)
    if unplaced:
        raise InputError(
            f"no host is given for {some(list(unplaced), 5)}. Add a [[{role}s]] table with its name and host."
        )


def _members(name: str, listed: list[str], role: str) -> list[str]:
    """The device of this name, or those of the job's table with this name and a count."""
    if name in listed:
        return [name]
    found = [each for each in listed if re.fullmatch(rf"{re.escape(name)}-\d+", each)]
    if not found:
        advice = did_you_mean(name, listed) or f" It lists {', '.join(listed[:8])}."
        raise InputError(f"the job has no {role} named {name!r}.{advice}")
    return found


def _hosted_device(
    role: str, entry: _HostEntry, device: DeviceSettings, host: Host, job: Job, where: str
) -> HostedDevice:
    hosted = HostedDevice(role=role, name=device.name, host=host, device=device_name(entry.device, f"{where}.device"))
    if hosted.device == "auto" and device.slowdown:
        hosted.device = "cpu"  # An emulated device takes the CPU anyway, so no GPU need be checked or kept for it.
    try:
        hosted.memory_bytes = None if entry.memory is None else parse_bytes(entry.memory)
    except InputError as error:
        raise InputError(f"{where}.memory: {error}") from None
    if isinstance(entry, _HelperHostEntry):
        hosted.listen, hosted.advertise = _network(entry, where)
    elif isinstance(entry, _ClientHostEntry) and isinstance(device, ClientSettings):
        hosted.data = _data_path(entry, device, job, where)
    return hosted


def _data_path(entry: _ClientHostEntry, client: ClientSettings, job: Job, where: str) -> str | None:
    if entry.data:
        return _one_line(entry.data, f"{where}.data").replace("{name}", client.name)
    in_job = client.data or job.data.path or ""
    # A ~ stands for the host's home, so it must not be expanded here.
    return in_job if in_job.startswith("~") else job.data_path(client)


def _network(table: _CoordinatorEntry | _HelperHostEntry, where: str) -> tuple[Address | None, list[Address]]:
    listen = None if table.listen is None else parse_address(table.listen, f"{where}.listen")
    texts = [table.advertise] if isinstance(table.advertise, str) else table.advertise
    public = [parse_address(text, f"{where}.advertise") for text in texts]
    try:
        advertised(Address("127.0.0.1", 0), public)
    except InputError as error:
        raise InputError(str(error).replace("--advertise", f"{where}.advertise")) from None
    return listen, public


def _destination(text: str, where: str) -> str:
    """Nothing that ssh could take for an option, or hand to a ProxyCommand's shell."""
    text = unicodedata.normalize("NFKC", text).strip()
    if text.lower() == LOCAL:
        return LOCAL
    if port := re.fullmatch(r"(?:[^@:/]+@)?(?:[^@:/]+|\[.*\]):\d+", text):
        text = f"ssh://{port[0]}"
    if not re.fullmatch(r"\w[\w.@:/%+\[\]-]*|[:\[][\w.:%\]]+", text):
        raise InputError(f"{where} cannot be {text!r}. Write what you would give ssh, such as pi@192.168.1.30.")
    return text


def _one_line(text: str, where: str) -> str:
    if not text.strip() or any(unicodedata.category(character) == "Cc" for character in text):
        raise InputError(f"{where} cannot be {text!r}. Give a path, with / between its parts.")
    return text.strip()
