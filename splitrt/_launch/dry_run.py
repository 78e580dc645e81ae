"""What `splitrt launch` would do, in words."""

import shlex
from collections.abc import Iterator
from pathlib import Path

from splitrt._job.settings import Job
from splitrt._launch.gpus import spread_over_gpus
from splitrt._launch.hosts import LOCAL, HostedDevice, Hosts
from splitrt._launch.job_code import files_by_host, packages_to_install
from splitrt._launch.remote import AGENT
from splitrt._launch.ssh import command_for
from splitrt._units import format_bytes
from splitrt._version import __version__


def describe_launch(job: Job, hosts: Hosts, out: Path, *, install: bool, keys: Path | None = None) -> Iterator[str]:
    files = files_by_host(job, hosts)
    _, hosts = spread_over_gpus(job, hosts, {})
    yield "A dry run: no host is contacted, and nothing is written."
    for host, devices in hosts.by_host().items():
        yield f"{host.destination}:"
        if install and host.destination != LOCAL:
            packages = [f"splitrt {__version__}", *packages_to_install(job), *hosts.packages]
            yield f"  install  {', '.join(packages)} for {host.python}, keeping any torch that is there"
        yield f"  run      {shlex.join(command_for(host, AGENT, hosts.ssh_config))}"
        if keys:
            yield f"  find     the standing devices of {keys}: their code is updated, and only the others are started"
        yield "  check    the version, Python, torch, GPUs, CURVE, memory and data"
        yield f"  copy     {', '.join(['the ticket', *files[host]])} to a private folder, removed at the end"
        for hosted in devices:
            yield f"  start    {_describe(hosted)}"
    public = "".join(f", advertised as {str(address).removesuffix(':0')}" for address in hosts.advertise)
    yield f"Here: coordinate on {hosts.listen or 'the default port'}{public}; the run and its logs go to {out}."


def _describe(device: HostedDevice) -> str:
    per_gpu = device.role == "helper" and device.device == "auto"
    details = [
        "one per GPU, or on the CPU" if per_gpu else f"device {device.device}",
        device.memory_bytes and f"memory {format_bytes(device.memory_bytes)}",
        device.data and f"data {device.data}",
        device.listen and f"listening on {device.listen}",
        *(f"advertised as {str(address).removesuffix(':0')}" for address in device.advertise),
    ]
    return f"{device.role} {device.name}: {', '.join(str(detail) for detail in details if detail)}"
