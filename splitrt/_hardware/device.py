"""The processor that a client or helper computes on. CPU and CUDA share one code path."""

import errno
import logging
from typing import Any

import psutil
import torch

from splitrt._errors import InputError
from splitrt._hardware.cgroups import memory_limits
from splitrt._hardware.gpu_claims import claim_least_used, count_claims, release_claim
from splitrt._hardware.names import device_name
from splitrt._patches.optimizer_steps import keep_cpu_steps_off_gpus, step_one_tensor_at_a_time
from splitrt._tree import map_leaves

log = logging.getLogger("splitrt")

_CPU = torch.device("cpu")
#: `auto` looks further when other programs have left less than this share of a GPU's memory.
_CROWDED_SHARE = 0.1
#: The share of a GPU's free memory that plans may fill. Workspaces, kernels and the allocator's gaps need the rest.
_PLANNED_SHARE = 0.9
#: The CPU allocator, cuBLAS and cuDNN raise plain RuntimeErrors.
_OUT_OF_MEMORY_SIGNS = (
    "can't allocate memory",
    "not enough memory",
    "out of memory",
    "alloc_failed",
    "allocation_failed",
    "bad_alloc",
    # On a Jetson, torch fails while it asks NVML for the figures of its out-of-memory message.
    "nvml_success == r internal assert failed",
)

# Here, because the coordinator and a user's strategy step optimizers too, and never pick a device.
keep_cpu_steps_off_gpus()


def reserve_device(text: str) -> None:
    """Refuse a device that cannot be used, and let the machine's other processes know which GPU this one will take.

    `auto` opens no GPU yet, as the job may turn out to emulate this device.
    """
    if device_name(text) != "auto":
        pick_device(text)
    elif torch.cuda.is_available():
        claim_least_used(range(torch.cuda.device_count()))


def pick_device(text: str, *, emulated: bool = False) -> torch.device:
    """The device that `--device` names, made ready for this thread. No other GPU is touched, if this one works."""
    if device_name(text) != "auto":
        device = _named_device(text)
    elif emulated or not torch.cuda.is_available():
        release_claim()
        device = _CPU
    else:
        device = _best_device()
    if device.type == "cuda":
        step_one_tensor_at_a_time()
        # Emulation stretches this thread's CPU time, and a GPU's backward passes would run on another.
        torch.autograd.set_multithreading_enabled(not emulated)
    return device


def _named_device(text: str) -> torch.device:
    name = device_name(text)
    if name == "cpu":
        return _CPU
    if not torch.cuda.is_available():
        raise InputError(
            f"--device {text}: torch {torch.__version__} finds no CUDA GPU here. "
            "Use --device cpu, or install a driver and a CUDA build of torch."
        )
    index, count = int(name.partition(":")[2] or 0), torch.cuda.device_count()
    if index >= count:
        raise InputError(f"--device {text}: this machine has {count} GPU(s). Use cuda:0 to cuda:{count - 1}.")
    try:
        return _open_gpu(index)
    except RuntimeError as error:
        raise InputError(
            f"--device {text} cannot be used: {_first_line(error)}. Free that GPU, or choose another device."
        ) from error


def _best_device() -> torch.device:
    """The GPU with the fewest splitrt processes that works and has room; else the emptiest that works; else the CPU."""
    untried = list(range(torch.cuda.device_count()))
    crowded_free_bytes = {}
    while untried:
        index = claim_least_used(untried)
        untried.remove(index)
        try:
            device = _open_gpu(index)
        except RuntimeError as error:
            log.warning("cuda:%d cannot be used: %s.", index, _first_line(error))
            continue
        free_bytes, total_bytes = torch.cuda.mem_get_info(device)
        if free_bytes >= _CROWDED_SHARE * total_bytes:
            return device
        crowded_free_bytes[index] = free_bytes
    if crowded_free_bytes:
        return _open_gpu(max(crowded_free_bytes, key=crowded_free_bytes.__getitem__))
    release_claim()
    log.warning("No GPU can be used, so this device computes on the CPU.")
    return _CPU


def _open_gpu(index: int) -> torch.device:
    device = torch.device("cuda", index)
    torch.cuda.set_device(device)  # Whatever names no GPU would otherwise open a context on GPU 0.
    torch.ones(1, device=device).item()  # Fails if this build of torch has no kernels for the GPU.
    claim_least_used([index])
    return device


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0].rstrip(".")


def synchronize(device: torch.device) -> None:
    """Wait for queued work, so that a clock read next includes it."""
    if device.type == "cuda":
        torch.cuda.synchronize(device)


def available_bytes(device: torch.device, neighbours: int = 1) -> int:
    """This process's share of the device's free memory. `neighbours` devices run on its machine, itself included."""
    if device.type != "cuda":
        return _main_memory_bytes(neighbours)
    properties = torch.cuda.get_device_properties(device)
    if getattr(properties, "is_integrated", False):
        # A Jetson's GPU has the main memory, and CUDA counts the page cache there as used.
        free_bytes = _main_memory_bytes(neighbours)
    else:
        free_bytes = torch.cuda.mem_get_info(device)[0] // (count_claims(device.index or 0) or neighbours)
    # What torch has reserved but is not using is ours too.
    idle_bytes = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return round(_PLANNED_SHARE * (free_bytes + idle_bytes))


def _main_memory_bytes(neighbours: int) -> int:
    # Neighbours in containers of their own do not draw on this one's limit.
    shares_bytes = [limit.free_bytes // min(neighbours, limit.processes) for limit in memory_limits()]
    return min([psutil.virtual_memory().available // neighbours, *shares_bytes])


def to_device(tree: Any, device: torch.device | str) -> Any:
    return map_leaves(lambda tensor: tensor.to(device), tree)


def is_out_of_memory(error: BaseException) -> bool:
    if isinstance(error, (MemoryError, torch.cuda.OutOfMemoryError)):
        return True
    if isinstance(error, OSError):
        return error.errno == errno.ENOMEM
    return isinstance(error, RuntimeError) and any(sign in str(error).lower() for sign in _OUT_OF_MEMORY_SIGNS)
