"""Mixed precision, on the devices that have it."""

import functools
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch

from splitrt._errors import InputError

#: Ampere. On older GPUs autocast accepts bfloat16 too, but emulates it.
_BFLOAT16_CAPABILITY = (8, 0)


def autocast(device: torch.device, wanted: bool) -> AbstractContextManager[Any]:
    """What forward passes and the loss run under. bfloat16 has float32's range, so the loss needs no scaling."""
    check_mixed_precision(device, wanted)
    return torch.autocast("cuda", torch.bfloat16) if wanted and device.type == "cuda" else nullcontext()


@functools.cache
def check_mixed_precision(device: torch.device, wanted: bool) -> None:
    if not wanted or device.type != "cuda" or torch.version.hip:
        return
    major, minor = torch.cuda.get_device_capability(device)
    if (major, minor) < _BFLOAT16_CAPABILITY:
        raise InputError(
            f"train.mixed_precision needs bfloat16, which {torch.cuda.get_device_name(device)} (compute capability "
            f"{major}.{minor}) only emulates. Set train.mixed_precision = false, or use a newer GPU."
        )
