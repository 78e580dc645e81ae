"""One helper for each GPU of a server."""

import itertools
from collections.abc import Mapping, Sequence

from msgspec.structs import replace

from splitrt._doctor.torch_probe import EVERY_GPU
from splitrt._errors import InputError
from splitrt._job.names import check_name
from splitrt._job.settings import Job
from splitrt._launch.hosts import Host, HostedDevice, Hosts
from splitrt._transport.addresses import Address


def devices_to_check(devices: list[HostedDevice]) -> list[str]:
    """What a host's checks must try, so that `spread_over_gpus` can choose among the GPUs that work."""
    return sorted({EVERY_GPU if _takes_any_gpu(device) else device.device for device in devices})


def spread_over_gpus(job: Job, hosts: Hosts, gpus: Mapping[Host, Sequence[int]]) -> tuple[Job, Hosts]:
    """A host's only helper becomes NAME-0, NAME-1, ... in the job too. Several helpers take its GPUs in turn.

    `gpus` has the indices of each host's working GPUs.
    """
    spread: list[HostedDevice] = []
    split: dict[str, list[str]] = {}
    for host, devices in hosts.by_host().items():
        working = list(gpus.get(host, ()))
        turns = itertools.cycle(working)
        only_helper = sum(device.role == "helper" for device in devices) == 1
        for device in devices:
            if not _takes_any_gpu(device) or len(working) < 2:
                spread.append(device)
            elif only_helper:
                copies = [_on_gpu(device, index) for index in working]
                split[device.name] = [copy.name for copy in copies]
                spread += copies
            else:
                spread.append(replace(device, device=f"cuda:{next(turns)}"))
    taken = {device.name for device in hosts.devices}
    for name, names in split.items():
        for clash in taken.intersection(names):
            raise InputError(
                f"{name} would become one helper per GPU, but the job has a {clash} already. "
                f'Rename either, or give {name} device = "cuda:0" in the hosts file.'
            )
    return _with_copies(job, split), replace(hosts, devices=_with_own_ports(spread))


def _takes_any_gpu(device: HostedDevice) -> bool:
    return device.role == "helper" and device.device == "auto"


def _on_gpu(helper: HostedDevice, index: int) -> HostedDevice:
    return replace(helper, name=check_name(f"{helper.name}-{index}"), device=f"cuda:{index}")


def _with_copies(job: Job, split: Mapping[str, list[str]]) -> Job:
    def expand(names: list[str]) -> list[str]:
        return [copy for name in names for copy in split.get(name, [name])]

    helpers = [replace(helper, name=name) for helper in job.helpers for name in expand([helper.name])]
    clients = [replace(client, helpers=client.helpers and expand(client.helpers)) for client in job.clients]
    return replace(job, helpers=helpers, clients=clients)


def _with_own_ports(devices: list[HostedDevice]) -> list[HostedDevice]:
    """Helpers that were given one fixed port on one host count up from it."""
    seen: list[tuple[str, Address | None]] = []
    result = []
    for device in devices:
        place = (device.host.destination, device.listen)
        step = seen.count(place)
        seen.append(place)
        if device.listen and device.listen.port:
            public = [_shifted(address, step) for address in device.advertise]
            device = replace(device, listen=_shifted(device.listen, step), advertise=public)
        result.append(device)
    return result


def _shifted(address: Address, step: int) -> Address:
    return Address(address.host, address.port + step) if address.port else address
