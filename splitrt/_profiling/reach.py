"""Which layers a device measures, and how many at a time, so that profiling stays within its memory."""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from itertools import pairwise

from splitrt._job.settings import Cuts
from splitrt._profiling.memory import LayerMemory, needed_bytes
from splitrt._types.outline import Outline

Range = tuple[int, int]


class Reach:
    """What ranges of a model's layers need, and which of them fit `memory_bytes`."""

    def __init__(
        self, outline: Outline, memory: Sequence[LayerMemory], memory_bytes: int, *, on_helper: bool = False
    ) -> None:
        self._outline, self._memory, self.memory_bytes = outline, memory, memory_bytes
        #: A layer whose frozen weights this device has with the last layer.
        self._borrower = None if on_helper else outline.head_layer
        self.count = len(outline.layers)
        #: Where a measured run of layers may start or stop.
        self._edges = [0, *(index + 1 for index, layer in enumerate(outline.layers) if layer.can_cut_after)]

    def bytes_for(self, *ranges: Range) -> int:
        held = {index for start, stop in ranges for index in range(start, stop)}
        borrowed_bytes = 0
        if self._borrower is not None and self._borrower in held:
            held.add(self.count - 1)
            borrowed_bytes = self._memory[self._borrower].frozen_bytes
        # A shared tensor is counted with the first layer that uses it.
        held.update([first for first, second in self._outline.ties if second in held])
        return needed_bytes([self._memory[index] for index in held]) - borrowed_bytes

    def client_bytes(self, cuts: Cuts) -> int:
        return self.bytes_for((0, cuts[0]), (cuts[1], self.count))

    def smallest_cuts(self) -> Cuts:
        """Those that leave a client the fewest layers."""
        return max(self._outline.widest_cuts(), key=lambda cuts: cuts[1] - cuts[0])

    def client_limits(self) -> Cuts:
        """The deepest first cut and the deepest second cut that the client could hold, each on its own."""
        a, b = self.smallest_cuts()
        firsts = [first for first, _ in reversed(self._outline.widest_cuts())]
        seconds = (last for last in self._edges if any(self._outline.allows(first, last) for first in self._edges))
        return (
            next((first for first in firsts if self.client_bytes((first, max(b, first))) <= self.memory_bytes), 0),
            next(
                (last for last in seconds if self.client_bytes((min(a, last), last)) <= self.memory_bytes), self.count
            ),
        )

    def after(self, edge: int) -> int:
        return self._edges[bisect_right(self._edges, edge)]

    def before(self, edge: int) -> int:
        return self._edges[bisect_left(self._edges, edge) - 1]

    def runs(self, start: int, stop: int, preferred_bytes: int) -> list[Range]:
        """`layers[start:stop]` in runs as long as `preferred_bytes` allows, without what never fits."""
        limit_bytes = min(preferred_bytes, self.memory_bytes)
        if start < stop and {start, stop} <= set(self._edges) and self.bytes_for((start, stop)) <= limit_bytes:
            return [(start, stop)]
        runs: list[Range] = []
        for first, last in pairwise(edge for edge in self._edges if start <= edge <= stop):
            if runs and runs[-1][1] == first and self.bytes_for((runs[-1][0], last)) <= limit_bytes:
                runs[-1] = (runs[-1][0], last)
            elif self.bytes_for((first, last)) <= self.memory_bytes:
                runs.append((first, last))
        return runs
