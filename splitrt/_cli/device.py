"""`splitrt client` and `splitrt helper`."""

import contextlib
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from splitrt._cli.options import Advertise, Allow, Code, Device, Join, Memory, Name, Retry
from splitrt._errors import InputError

if TYPE_CHECKING:
    from splitrt._device.options import DeviceOptions

Stay = Annotated[
    bool, typer.Option("--stay", help="After a run, wait for the next from a coordinator with the same --keys.")
]


def client(
    join: Join,
    name: Name = None,
    data: Annotated[str | None, typer.Option(metavar="PATH", help="This client's data, which never leaves it.")] = None,
    device: Device = "auto",
    memory: Memory = None,
    code: Code = None,
    allow: Allow = None,
    retry: Retry = 600,
    stay: Stay = False,
) -> None:
    """Join a run as a client, and train part-1 and part-3 on local data."""
    _start(
        "client", join, memory, code, name=name, data=data, device=device, allow=allow or [], retry_s=retry, stays=stay
    )


def helper(
    join: Join,
    name: Name = None,
    listen: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Where clients connect. Default: a free port.")
    ] = None,
    advertise: Advertise = None,
    device: Device = "auto",
    memory: Memory = None,
    code: Code = None,
    allow: Allow = None,
    retry: Retry = 600,
    stay: Stay = False,
) -> None:
    """Join a run as a helper, and serve part-2 to its clients."""
    network = {"listen": listen, "advertise": advertise or []}
    _start(
        "helper", join, memory, code, name=name, device=device, allow=allow or [], retry_s=retry, stays=stay, **network
    )


def _start(
    role: Literal["client", "helper"], ticket: Path, memory: str | None, code: Path | None, **others: Any
) -> None:
    from splitrt._device.options import DeviceOptions
    from splitrt._transport.tickets import read_ticket
    from splitrt._units import parse_bytes

    own_ticket = read_ticket(ticket, role)
    memory_bytes = None if memory is None else parse_bytes(memory)
    options = DeviceOptions(ticket=str(ticket), memory_bytes=memory_bytes, code=str(code) if code else None, **others)
    _check(options)

    if not options.stays:
        from splitrt._launch.device_process import run_device

        run_device(role, options)
        sys.stdout.flush()
        os._exit(0)  # A thread that frees a tensor while Python shuts down aborts the process.

    from splitrt._launch.standing_records import Registration

    with contextlib.closing(Registration(own_ticket, options)) as registration:  # Before torch, to be found at once.
        from splitrt._launch.standing import Supervisor

        Supervisor(own_ticket, options, registration).run_forever()


def _check(options: "DeviceOptions") -> None:
    """These mistakes, like a wrong ticket, are reported before the long wait for torch."""
    from splitrt._job.names import check_name
    from splitrt._transport.addresses import Address, advertised, parse_address

    if options.name is not None:
        check_name(options.name)
    if options.code is not None and not Path(options.code).is_dir():
        raise InputError(f"--code {options.code} is not a folder. Give the one that holds the job's .py files.")
    if options.listen is not None:
        parse_address(options.listen, "--listen")
    advertised(Address("127.0.0.1", 0), [parse_address(text, "--advertise") for text in options.advertise])
