"""`splitrt client`."""

from typing import Annotated

import typer

from splitrt._cli.device import Stay, start_device
from splitrt._cli.options import Allow, Code, Device, Join, Memory, Name, Retry


def client(
    join: Join,
    name: Name = None,
    data: Annotated[str | None, typer.Option(metavar="PATH", help="This client's data. It stays here.")] = None,
    device: Device = "auto",
    memory: Memory = None,
    code: Code = None,
    allow: Allow = None,
    retry: Retry = 600,
    stay: Stay = False,
) -> None:
    """Join a run as a client, and train part-1 and part-3 on local data."""
    start_device(
        "client", join, memory, code, name=name, data=data, device=device, allow=allow or [], retry_s=retry, stays=stay
    )
