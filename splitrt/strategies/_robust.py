"""Strategies that a few outlying clients cannot pull far. Every client counts the same, whatever its samples."""

from __future__ import annotations

from typing import TYPE_CHECKING

from splitrt.strategies._base import Strategy, Update

if TYPE_CHECKING:
    from torch import Tensor


class FedMedian(Strategy):
    """Each value's median over the clients. With an even number of them, it is the mean of the middle two."""

    needs_separate_models = True

    def aggregate(self, round: int, weights: dict[str, Tensor], updates: list[Update]) -> dict[str, Tensor]:
        dropped = (len(updates) - 1) // 2
        return {name: _middle_mean([update.weights[name] for update in updates], dropped) for name in weights}


class FedTrimmedMean(Strategy):
    """Each value's mean over the clients, without the share `trim` of them at either end, rounded down."""

    needs_separate_models = True

    def __init__(self, trim: float = 0.2) -> None:
        if not isinstance(trim, int | float) or not 0 <= trim < 0.5:
            raise ValueError(f"trim is the share dropped at each end, so at least 0 and below 0.5, not {trim!r}")
        self.trim = trim

    def aggregate(self, round: int, weights: dict[str, Tensor], updates: list[Update]) -> dict[str, Tensor]:
        dropped = int(self.trim * len(updates))
        return {name: _middle_mean([update.weights[name] for update in updates], dropped) for name in weights}


def _middle_mean(tensors: list[Tensor], dropped: int) -> Tensor:
    """Per value, the mean without the `dropped` smallest and as many largest. Integers are rounded towards zero."""
    import torch

    if tensors[0].is_complex():
        return torch.view_as_complex(_middle_mean([torch.view_as_real(tensor) for tensor in tensors], dropped))
    ordered = torch.stack(tensors).sort(dim=0).values
    return ordered[dropped : len(tensors) - dropped].double().mean(dim=0).to(tensors[0].dtype)
