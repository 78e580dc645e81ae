"""The most memory that a process has held since a chosen moment."""

import contextlib
import re
from pathlib import Path

import psutil
import torch


class PeakMemory:
    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._process = psutil.Process()
        self._before_bytes = 0

    def reset(self, counted_bytes: int = 0) -> None:
        """Count from now, as if `counted_bytes` of main memory were yet to be allocated."""
        if self._device.type == "cuda":
            torch.cuda.reset_peak_memory_stats(self._device)
            self._before_bytes = torch.cuda.memory_allocated(self._device)
            return
        with contextlib.suppress(OSError):
            Path("/proc/self/clear_refs").write_text("5")  # Resets VmHWM.
        self._before_bytes = self._process.memory_info().rss - counted_bytes

    def peak_bytes(self) -> int:
        if self._device.type == "cuda":
            return torch.cuda.max_memory_allocated(self._device) - self._before_bytes
        status = Path("/proc/self/status")
        match = re.search(r"VmHWM:\s+(\d+) kB", status.read_text()) if status.exists() else None
        return max(0, (int(match[1]) * 1024 if match else self._process.memory_info().rss) - self._before_bytes)
