"""One direction of an emulated link."""

_CHUNK_MS = 5.0


class Pacer:
    """Lets bytes through one after another at a fixed rate. It counts real bytes and knows nothing of plans."""

    def __init__(self, rate_mbit: float) -> None:
        self._bytes_per_ms = rate_mbit * 125
        self._free_ms = float("-inf")
        #: Small enough that a message flows through two paced links at once, not through one and then the other.
        self.chunk_bytes = max(1024, int(self._bytes_per_ms * _CHUNK_MS))

    def reserve(self, size_bytes: int, ready_ms: float) -> float:
        """When the last of these bytes, which are ready at `ready_ms`, has passed."""
        self._free_ms = max(self._free_ms, ready_ms) + size_bytes / self._bytes_per_ms
        return self._free_ms
