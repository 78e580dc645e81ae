"""The most memory that a process has held since a chosen moment."""

import contextlib
import re
from pathlib import Path

import psutil
import torch

from splitrt._hardware.allocator import allocated_bytes


class PeakMemory:
    """On a CPU, the larger of two rises: in the resident memory, and in what is allocated whenever `sample` is called.

    A process that keeps freed memory works in pages that it has already, so the first alone can be next to nothing.
    """

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._process = psutil.Process()
        self._before_bytes = self._allocated_before_bytes = self._allocated_rise_bytes = 0

    def reset(self, counted_bytes: int = 0) -> None:
        """Count from now, as if `counted_bytes` of main memory were yet to be allocated."""
        if self._device.type == "cuda":
            torch.cuda.reset_peak_memory_stats(self._device)
            self._before_bytes = torch.cuda.memory_allocated(self._device)
            return
        with contextlib.suppress(OSError):
            Path("/proc/self/clear_refs").write_text("5")  # Resets VmHWM.
        self._before_bytes = self._process.memory_info().rss - counted_bytes
        self._allocated_before_bytes, self._allocated_rise_bytes = allocated_bytes() - counted_bytes, 0

    def sample(self) -> None:
        if self._device.type == "cpu" and (now_bytes := allocated_bytes()):
            self._allocated_rise_bytes = max(self._allocated_rise_bytes, now_bytes - self._allocated_before_bytes)

    def peak_bytes(self) -> int:
        if self._device.type == "cuda":
            return torch.cuda.max_memory_allocated(self._device) - self._before_bytes
        status = Path("/proc/self/status")
        match = re.search(r"VmHWM:\s+(\d+) kB", status.read_text()) if status.exists() else None
        resident_bytes = int(match[1]) * 1024 if match else self._process.memory_info().rss
        return max(self._allocated_rise_bytes, resident_bytes - self._before_bytes)
