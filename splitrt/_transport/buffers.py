"""Where an arriving message is put together: in memory, or on disk once memory's share is used up."""

import mmap
import tempfile
import weakref
from pathlib import Path

import numpy as np

#: Tensors are used where they land, and kernels may round differently at different alignments.
ALIGNMENT = 64
_ALWAYS_IN_MEMORY_BYTES = 1 << 16


class MemoryBuffer:
    def __init__(self, size_bytes: int) -> None:
        self.block = np.empty(size_bytes + ALIGNMENT, np.uint8)
        start = -self.block.ctypes.data % ALIGNMENT
        self._view = self.block[start : start + size_bytes].data
        self._filled = 0

    def append(self, data: bytes | memoryview) -> None:
        self._view[self._filled : self._filled + len(data)] = data
        self._filled += len(data)

    def finish(self) -> memoryview:
        return self._view


class _FileBuffer:
    def __init__(self, folder: Path) -> None:
        self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115 - it lives as long as the buffer

    def append(self, data: bytes | memoryview) -> None:
        self._file.write(data)

    def finish(self) -> memoryview:
        with self._file:
            self._file.flush()
            return memoryview(mmap.mmap(self._file.fileno(), 0, access=mmap.ACCESS_COPY))


#: Takes one message's chunks in order, and then gives the whole of it.
Buffer = MemoryBuffer | _FileBuffer


class Spool:
    """Keeps messages in memory up to a budget and the rest in unnamed files, however many peers send at once."""

    def __init__(self, folder: Path, budget_bytes: int) -> None:
        self._folder = folder
        self._budget_bytes = budget_bytes
        self._in_memory: list[tuple[weakref.ref[np.ndarray], int]] = []

    def allocate(self, size_bytes: int) -> Buffer:
        if size_bytes <= _ALWAYS_IN_MEMORY_BYTES:
            return MemoryBuffer(size_bytes)
        self._in_memory = [(block, size) for block, size in self._in_memory if block() is not None]
        if size_bytes + sum(size for _, size in self._in_memory) > self._budget_bytes:
            return _FileBuffer(self._folder)
        buffer = MemoryBuffer(size_bytes)
        self._in_memory.append((weakref.ref(buffer.block), size_bytes))
        return buffer


def page_out(section: bytes | memoryview) -> None:
    """If this section's message was spooled to disk, it need not stay in memory for having been read."""
    if isinstance(section, memoryview) and isinstance(section.obj, mmap.mmap):
        section.obj.madvise(mmap.MADV_DONTNEED)
