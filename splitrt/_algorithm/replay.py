"""Which of a client's batches are kept for replay, and which one each replayed step takes. Both ends ask here."""

import random
from typing import Generic, TypeVar

#: Of a round's fresh batches, no more than the latest so many are kept.
MOST_KEPT_BATCHES = 16
_Kept = TypeVar("_Kept")


class ReplayBuffer(Generic[_Kept]):
    """It lasts for one wave, so a round that is redone or resumed replays the same batches."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._kept: dict[int, _Kept] = {}

    def keep(self, batch: int, kept: _Kept) -> None:
        self._kept.pop(batch - self._size, None)
        self._kept[batch] = kept

    def draw(self, seed: int) -> tuple[int, _Kept]:
        """A fresh batch's number, and what was kept of it."""
        batch = list(self._kept)[int(random.Random(seed).random() * len(self._kept))]
        return batch, self._kept[batch]
