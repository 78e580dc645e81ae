"""What a device is, in words."""

import os
import platform
from pathlib import Path

import torch

from splitrt._hardware.cgroups import core_quota

_CPU_INFO = Path("/proc/cpuinfo")


def hardware(device: torch.device) -> str:
    """The processor by name, as machines of several kinds may share one home folder."""
    if device.type == "cuda":
        return torch.cuda.get_device_name(device)
    return ", ".join(dict.fromkeys(cpu_info("model name", "Model", "CPU part"))) or platform.machine()


def cpu_info(*keys: str) -> list[str]:
    """The values that Linux gives for these keys, core by core. Empty on another system."""
    try:
        lines = [line.partition(":") for line in _CPU_INFO.read_text(errors="replace").splitlines()]
    except OSError:
        return []
    return [value.strip() for key, _, value in lines if key.strip() in keys]


def core_numbers() -> list[int]:
    """The cores that this process may run on; under a quota, only as many of them as that is worth."""
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(os.cpu_count() or 1)
    return sorted(cores)[: core_quota() or None]


def usable_cores() -> int:
    return len(core_numbers())


def describe_hardware(device: torch.device) -> str:
    threads = "" if device.type == "cuda" else f", {torch.get_num_threads()} of {usable_cores()} cores"
    return f"{hardware(device)}{threads}, torch {torch.__version__}"
