"""One helper for each GPU of a server."""

import itertools
from collections.abc import Mapping

from msgspec.structs import replace

from splitrt._errors import InputError
from splitrt._job.names import check_name
from splitrt._job.settings import Job
from splitrt._launch.hosts import Host, Hosts, Placement
from splitrt._transport.addresses import Address


def spread_over_gpus(job: Job, hosts: Hosts, gpus: Mapping[Host, int]) -> tuple[Job, Hosts]:
    """A host's only helper becomes NAME-0, NAME-1, ... in the job too. Several helpers take its GPUs in turn."""
    placements: list[Placement] = []
    split: dict[str, list[str]] = {}
    for host, devices in hosts.by_host().items():
        count = gpus.get(host, 0)
        turns = itertools.cycle(range(count))
        alone = sum(device.role == "helper" for device in devices) == 1
        for device in devices:
            if device.role != "helper" or device.device != "auto" or count < 2:
                placements.append(device)
            elif alone:
                placements += [_on_gpu(device, number) for number in range(count)]
                split[device.name] = [copy.name for copy in placements[-count:]]
            else:
                placements.append(replace(device, device=f"cuda:{next(turns)}"))
    taken = {device.name for device in hosts.placements}
    for name, copies in split.items():
        for clash in taken.intersection(copies):
            raise InputError(
                f"{name} would become one helper per GPU, but the job has a {clash} already. "
                f'Rename either, or give {name} device = "cuda:0" in the hosts file.'
            )
    return _with_copies(job, split), replace(hosts, placements=_with_own_ports(placements))


def _on_gpu(helper: Placement, number: int) -> Placement:
    return replace(helper, name=check_name(f"{helper.name}-{number}"), device=f"cuda:{number}")


def _with_copies(job: Job, split: Mapping[str, list[str]]) -> Job:
    def expand(names: list[str]) -> list[str]:
        return [copy for name in names for copy in split.get(name, [name])]

    helpers = [replace(helper, name=name) for helper in job.helpers for name in expand([helper.name])]
    clients = [replace(client, helpers=client.helpers and expand(client.helpers)) for client in job.clients]
    return replace(job, helpers=helpers, clients=clients)


def _with_own_ports(placements: list[Placement]) -> list[Placement]:
    """Helpers that were given one fixed port on one host count up from it."""
    seen: list[tuple[str, Address | None]] = []
    result = []
    for device in placements:
        place = (device.host.destination, device.listen)
        step = seen.count(place)
        seen.append(place)
        if device.listen and device.listen.port:
            public = [_shifted(address, step) for address in device.advertise]
            device = replace(device, listen=_shifted(device.listen, step), advertise=public)
        result.append(device)
    return result


def _shifted(address: Address, step: int) -> Address:
    return Address(address.host, address.port and address.port + step)
