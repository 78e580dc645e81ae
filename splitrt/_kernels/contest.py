"""Finds the fastest of several ways to compute one result."""

import math
import time
from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from splitrt._hardware.device import is_out_of_memory
from splitrt._kernels.stock import STOCK

#: A candidate may take at most this share of stock's time, so that noise does not pick it.
_MARGIN = 0.9
#: One that takes this many times the best so far gets no further turn. A first call is often slow, though.
_HOPELESS = (2.0, 1.25)
#: Turns beyond the second are taken until the contest has lasted this long.
_ENOUGH_S, _MOST_TURNS = 0.03, 6
#: How far a result may be from stock's, in units of the type's precision, relative to its norm.
_TOLERANCE = 100


def fastest(ways: Mapping[str, Callable[[], Tensor]]) -> str:
    """The name of the fastest that gives the result of `ways[STOCK]`."""
    # One thread's own time is not disturbed by other processes.
    now_s = time.thread_time if torch.get_num_threads() == 1 else time.perf_counter
    began_s = now_s()

    def timed(name: str) -> tuple[float, Tensor]:
        start_s = now_s()
        result = ways[name]()
        return now_s() - start_s, result

    stock_s, expected = timed(STOCK)
    best_s = {STOCK: stock_s}
    for name in [name for name in ways if name != STOCK]:
        try:
            taken_s, result = timed(name)
        except (RuntimeError, MemoryError) as error:
            if isinstance(error, MemoryError) or is_out_of_memory(error):
                continue
            raise
        if _agrees(result, expected):
            best_s[name] = taken_s
        del result
    del expected
    for turn in range(1, _MOST_TURNS):
        limit_s = min(best_s.values()) * _HOPELESS[turn > 1]
        # Stock's first call also builds its code, so it always gets a second.
        hopeful = [name for name in best_s if best_s[name] <= limit_s or (name == STOCK and turn == 1)]
        if len(hopeful) == 1 or (turn > 1 and now_s() - began_s > _ENOUGH_S):
            break
        for name in hopeful:
            best_s[name] = min(best_s[name], timed(name)[0])
    best_s[STOCK] *= _MARGIN
    return min(best_s, key=best_s.__getitem__)


def _agrees(result: Tensor, expected: Tensor) -> bool:
    """This uses `result` up."""
    if result.shape != expected.shape or not result.is_contiguous():
        return False
    error, size = float(result.sub_(expected).norm()), float(expected.norm())
    return math.isfinite(error) and error <= _TOLERANCE * torch.finfo(expected.dtype).eps * size
