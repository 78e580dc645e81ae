"""Timing small pieces of work as a round meets them: after a wait, or other work, has emptied the caches.

Run back to back, a call of a tenth of a millisecond seems several times quicker than it is in training.
"""

import statistics
from collections.abc import Callable, Sequence

import numpy as np
import torch

from splitrt._clock import Clock, rest
from splitrt._hardware.device import synchronize
from splitrt._model.parts.part import backward
from splitrt._training.objective import Objective

_EVICTING_BYTES = 4 << 20
_REPEATS, _RESTED_REPEATS = 5, 3


def cool_down(clock: Clock, *, rested: bool) -> None:
    """Resting takes far longer than evicting, so it is for the few timings that it changes much."""
    np.ones(_EVICTING_BYTES // 8).sum()
    if rested:
        rest(clock.rest_share)


def cold_ms(clock: Clock, steps: Sequence[Callable[[], object]], *, rested: bool = False) -> list[float]:
    """The typical time of each of these steps, run in turn. The first turn only warms them up."""
    rows = []
    for turn in range(1 + (_RESTED_REPEATS if rested else _REPEATS)):
        row = []
        for step in steps:
            cool_down(clock, rested=rested and turn > 0)
            clock.begin()
            step()
            row.append(clock.elapsed_ms())
            clock.end()
        rows.append(row)
    return [statistics.median(column) for column in zip(*rows[1:], strict=True)]


def fixed_costs_ms(objective: Objective, device: torch.device, clock: Clock) -> tuple[float, float]:
    """What a task and an optimizer's step cost whatever their layers: their times on next to nothing."""
    weight = torch.nn.Parameter(torch.ones(2, 2, device=device))
    optimizer = objective.optimizer([weight])
    assert optimizer
    outputs = []

    def forward() -> None:
        outputs.append(weight * 1.0)
        synchronize(device)

    def back() -> None:
        backward([outputs.pop()], [weight.detach()])
        synchronize(device)

    def step() -> None:
        if isinstance(optimizer, torch.optim.SparseAdam) and weight.grad is not None:
            weight.grad = weight.grad.to_sparse()
        optimizer.step()
        optimizer.zero_grad(set_to_none=True)
        synchronize(device)

    forward_ms, backward_ms, step_ms = cold_ms(clock, (forward, back, step), rested=True)
    return (forward_ms + backward_ms) / 2, step_ms
