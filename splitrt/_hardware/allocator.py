"""What this process does with freed memory: keep it, for speed, or give it back, for room.

Memory that went back to the system costs a page fault for every page when it is next used, which can double the time
of a cheap layer. Left alone, glibc gives back more or less depending on what the process did before, so that a profile
would not tell how long a round takes. Other C libraries have none of these calls, and are left as they are.
"""

import ctypes
import sys
from typing import Any

import torch

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # From malloc.h.
_SMALL_BYTES = 128 * 1024
#: The highest that glibc takes for each threshold.
_MOST_MMAP_BYTES, _MOST_TRIM_BYTES = 32 * 2**20, 2**31 - 1

_keeping = False


def keep_freed_memory() -> None:
    _configure(_MOST_MMAP_BYTES, _MOST_TRIM_BYTES, keeping=True)


def return_freed_memory() -> None:
    """Large tensors then stay out of the heap, where their holes can double what a part's activations take."""
    _configure(_SMALL_BYTES, _SMALL_BYTES, keeping=False)
    release_memory(torch.device("cpu"))


def keeps_freed_memory() -> bool:
    return _keeping


def tidy_memory(device: torch.device) -> None:
    """For a pause in the work: release what is free, unless this process keeps it."""
    if not _keeping:
        release_memory(device)


def release_memory(device: torch.device) -> None:
    """Give back all that is free, including the holes that dropped parts leave in the heap."""
    _call_glibc("malloc_trim", 0)
    if device.type == "cuda":
        torch.cuda.empty_cache()
        # Pinned memory is cached apart, and no plan counts it. Older versions of torch cannot give it back.
        if hasattr(torch._C, "_host_emptyCache"):
            torch._C._host_emptyCache()


class _HeapFigures(ctypes.Structure):
    """glibc's `struct mallinfo2`."""

    _fields_ = tuple(
        (name, ctypes.c_size_t)
        for name in "arena ordblks smblks hblks hblkhd usmblks fsmblks uordblks fordblks keepcost".split()  # noqa: SIM905
    )


def allocated_bytes() -> int:
    """What this process has allocated and not freed. 0 without glibc 2.33 or later."""
    if (mallinfo2 := _glibc_function("mallinfo2")) is None:
        return 0
    mallinfo2.restype = _HeapFigures
    figures = mallinfo2()
    return int(figures.uordblks + figures.hblkhd)


def _configure(mmap_bytes: int, trim_bytes: int, *, keeping: bool) -> None:
    global _keeping
    _keeping = keeping
    _call_glibc("mallopt", _M_MMAP_THRESHOLD, mmap_bytes)
    _call_glibc("mallopt", _M_TRIM_THRESHOLD, trim_bytes)


def _glibc_function(name: str) -> Any:
    return getattr(ctypes.CDLL(None), name, None) if sys.platform == "linux" else None


def _call_glibc(name: str, *arguments: int) -> None:
    if (function := _glibc_function(name)) is not None:
        function(*arguments)
