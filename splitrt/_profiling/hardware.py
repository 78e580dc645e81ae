"""What a device is, in words."""

import os

import torch

from splitrt._profiling.cache import hardware


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def describe_hardware(device: torch.device) -> str:
    threads = "" if device.type == "cuda" else f", {torch.get_num_threads()} of {usable_cores()} cores"
    return f"{hardware(device)}{threads}, torch {torch.__version__}"
