"""A run's committed rounds, and what follows from all of them, in a room that does not grow with the run."""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import overload

from splitrt._runs.best import Ranking
from splitrt._runs.records import Round
from splitrt._types.data_stats import DataStats

_MOST_HELD = 4


class RoundLog(Sequence[Round]):
    """Holds the rounds that it was made with until the first `append`, and then only the latest few.

    The others are then read back one by one, so code that runs in each round takes the running figures instead.
    """

    def __init__(self, rounds: Iterable[Round], read: Callable[[int], Round]) -> None:
        """`read` gives a round by its number."""
        self._held, self._forgotten = list(rounds), 0
        self._read = functools.lru_cache(_MOST_HELD)(read)  # The best round is asked for again and again.
        self.ranking = Ranking()
        #: Whether any round was.
        self.emulated = False
        #: Those of any round, in the order in which they came.
        self.approximations: list[str] = []
        #: The latest data of each client whose data has ever changed.
        self.new_data: dict[str, DataStats] = {}
        for each in self._held:
            self._count(each)

    def __len__(self) -> int:
        return self._forgotten + len(self._held)

    @overload
    def __getitem__(self, index: int) -> Round: ...
    @overload
    def __getitem__(self, index: slice) -> list[Round]: ...
    def __getitem__(self, index: int | slice) -> Round | list[Round]:
        chosen = range(len(self))[index]
        return list(map(self._at, chosen)) if isinstance(chosen, range) else self._at(chosen)

    def append(self, finished: Round) -> None:
        self._held.append(finished)
        self._count(finished)
        self._forgotten, self._held = max(0, len(self) - _MOST_HELD), self._held[-_MOST_HELD:]

    def replace_last(self, evaluated: Round) -> None:
        """The last round has got the figures that it was owed."""
        self._held[-1] = evaluated
        self._count(evaluated)

    def _at(self, index: int) -> Round:
        return self._read(index + 1) if index < self._forgotten else self._held[index - self._forgotten]

    def _count(self, finished: Round) -> None:
        self.ranking.add(finished)
        self.emulated |= bool(finished.emulated)
        self.approximations += [each for each in finished.approximations if each not in self.approximations]
        self.new_data |= finished.new_data
