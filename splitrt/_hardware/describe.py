"""What a device is, in words."""

import os
import platform
from contextlib import suppress
from pathlib import Path

import torch

from splitrt._hardware.cgroups import core_quota


def hardware(device: torch.device) -> str:
    """The processor by name, as machines of several kinds may share one home folder."""
    if device.type == "cuda":
        return torch.cuda.get_device_name(device)
    names = []
    with suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text(errors="replace").splitlines():
            key, _, value = line.partition(":")
            if key.strip() in ("model name", "Model", "CPU part"):
                names.append(value.strip())
    return ", ".join(dict.fromkeys(names)) or platform.machine()


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, core_quota() or cores)


def describe_hardware(device: torch.device) -> str:
    threads = "" if device.type == "cuda" else f", {torch.get_num_threads()} of {usable_cores()} cores"
    return f"{hardware(device)}{threads}, torch {torch.__version__}"
