"""`splitrt helper`."""

from typing import Annotated

import typer

from splitrt._cli.device import Stay, start_device
from splitrt._cli.options import Advertise, Allow, Code, Device, Join, Memory, Name, Retry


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
    start_device(
        "helper", join, memory, code, name=name, device=device, allow=allow or [], retry_s=retry, stays=stay, **network
    )
