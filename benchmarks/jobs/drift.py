"""Data whose reading makes one emulated client three times slower from some round on, as a board that overheats."""

from typing import Any

from splitrt._clock import SlowClock
from splitrt._data.batches import Batches
from splitrt.data import fashion_mnist_sample


def load(client: str, path: str | None, hot: str, from_round: int, **options: Any) -> Any:
    if client == hot:
        get, elapsed_ms = Batches.get, SlowClock.elapsed_ms

        def get_and_heat_up(self: Batches, round_number: int, *place: int) -> Any:
            if round_number >= from_round:
                SlowClock.elapsed_ms = lambda clock: 3 * elapsed_ms(clock)
            return get(self, round_number, *place)

        Batches.get = get_and_heat_up
    return fashion_mnist_sample(path, **options)
