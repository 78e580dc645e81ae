"""What `splitrt client` and `splitrt helper` have in common."""

from pathlib import Path
from typing import Any, Literal


def start_device(
    role: Literal["client", "helper"], ticket: Path, memory: str | None, code: Path | None, **others: Any
) -> None:
    from splitrt._device.options import DeviceOptions
    from splitrt._transport.tickets import read_ticket
    from splitrt._units import parse_bytes

    read_ticket(ticket, role)  # A wrong ticket is reported before the long wait for torch.
    memory_bytes = None if memory is None else parse_bytes(memory)
    options = DeviceOptions(ticket=str(ticket), memory_bytes=memory_bytes, code=str(code) if code else None, **others)

    from splitrt._launch.device_process import run_device

    run_device(role, options)
