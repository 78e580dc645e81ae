"""Mixed precision, on the devices that have it."""

import functools
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch

from splitrt._errors import InputError
from splitrt._hardware.describe import cpu_info

#: Ampere. On older GPUs autocast accepts bfloat16 too, but emulates it.
_BFLOAT16_CAPABILITY = (8, 0)
#: As /proc/cpuinfo names them on x86 and on Arm. Other CPUs emulate bfloat16, which is slower than float32.
_BFLOAT16_FLAGS = frozenset({"avx512_bf16", "amx_bf16", "bf16"})


def autocast(device: torch.device, wanted: bool, *, on_cpus: bool = False) -> AbstractContextManager[Any]:
    """What forward passes and the loss run under. bfloat16 has float32's range, so the loss needs no scaling.

    `wanted` is for GPUs, and `on_cpus` for the CPUs that have the instructions.
    """
    if device.type == "cpu" and on_cpus and cpu_has_bfloat16():
        return torch.autocast("cpu", torch.bfloat16)
    check_mixed_precision(device, wanted)
    return torch.autocast("cuda", torch.bfloat16) if wanted and device.type == "cuda" else nullcontext()


@functools.cache
def cpu_has_bfloat16() -> bool:
    """Whether every core has the instructions, and this build of torch has the library that uses them."""
    cores = [not _BFLOAT16_FLAGS.isdisjoint(flags.split()) for flags in cpu_info("flags", "Features")]
    return bool(cores) and all(cores) and bool(torch.backends.mkldnn.is_available())


def precision_in_words(device: torch.device, on_cpus: bool) -> str:
    """An ending for the description of a device's hardware. Empty unless the job asks CPUs for bfloat16."""
    if device.type != "cpu" or not on_cpus:
        return ""
    return ", in bfloat16" if cpu_has_bfloat16() else ", in float32 as it has no bfloat16"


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
