"""The processor that a client or helper computes on. CPU and CUDA share one code path."""

import re
from typing import Any

import psutil
import torch

from splitrt._errors import InputError
from splitrt._tree import map_leaves


def pick_device(text: str) -> torch.device:
    name = text.strip().lower()
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    if name == "cpu":
        return torch.device("cpu")
    match = re.fullmatch(r"cuda(?::([0-9]+))?", name)
    if match is None:
        raise InputError(f"--device {text} is not a device. Use cpu, cuda, cuda:N or auto.")
    if not torch.cuda.is_available():
        raise InputError(
            f"--device {text}: torch {torch.__version__} finds no CUDA GPU here. "
            "Use --device cpu, or install a driver and a CUDA build of torch."
        )
    index, count = int(match[1] or 0), torch.cuda.device_count()
    if index >= count:
        raise InputError(f"--device {text}: this machine has {count} GPU(s). Use cuda:0 to cuda:{count - 1}.")
    return torch.device("cuda", index)


def synchronize(device: torch.device) -> None:
    """Wait for queued work, so that a clock read next includes it."""
    if device.type == "cuda":
        torch.cuda.synchronize(device)


def available_bytes(device: torch.device) -> int:
    if device.type != "cuda":
        return psutil.virtual_memory().available
    # What torch has reserved but is not using is ours too.
    idle_bytes = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return torch.cuda.mem_get_info(device)[0] + idle_bytes


def to_device(tree: Any, device: torch.device | str) -> Any:
    return map_leaves(lambda tensor: tensor.to(device), tree)


def is_out_of_memory(error: BaseException) -> bool:
    if isinstance(error, (MemoryError, torch.cuda.OutOfMemoryError)):
        return True
    # The CPU allocator, cuBLAS and cuDNN raise plain RuntimeErrors.
    signs = ("can't allocate memory", "not enough memory", "out of memory", "alloc_failed", "bad_alloc")
    return isinstance(error, RuntimeError) and any(sign in str(error).lower() for sign in signs)
