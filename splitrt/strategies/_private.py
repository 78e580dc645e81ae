"""DPFedAvg: differential privacy for each client's whole contribution, against those who get the model."""

from __future__ import annotations

import math
import os
from typing import TYPE_CHECKING, Any

from splitrt.strategies._base import Strategy, Update

if TYPE_CHECKING:
    from torch import Tensor

#: With half a step added, a uniform number of this many bits is exact in double precision, and neither 0 nor 1.
_UNIFORM_BITS = 52
_SETTINGS = ("clip", "noise", "delta", "selected_clients")


class DPFedAvg(Strategy):
    """Clips each client's change of the model to the norm `clip`, and adds Gaussian noise to the sum of the changes.

    The noise has the standard deviation `noise * clip`. Every client counts the same, whatever its samples. The
    coordinator works out ε for the given `delta`.
    """

    needs_separate_models = needs_independent_updates = True
    #: What the sum is divided by, set before `aggregate` is called. Whether a client finishes can depend on its data,
    #: so the number of updates must not show in the scale of the noise.
    selected_clients: int | None = None

    def __init__(self, clip: float | None = None, noise: float | None = None, delta: float = 1e-5) -> None:
        if clip is None or noise is None:
            raise ValueError('it needs clip and noise, as in { name = "DPFedAvg", clip = 1.0, noise = 1.0 }')
        if not (_is_number(clip) and clip > 0):
            raise ValueError(f"clip is the largest norm of a client's update, so a number above 0, not {clip!r}")
        if not (_is_number(noise) and noise >= 0):
            raise ValueError(f"noise is a multiple of clip, so a number of at least 0, not {noise!r}")
        if not (_is_number(delta) and 0 < delta < 1):
            raise ValueError(f"delta is a probability, so above 0 and below 1, not {delta!r}")
        self.clip, self.noise, self.delta = float(clip), float(noise), float(delta)

    def aggregate(self, round: int, weights: dict[str, Tensor], updates: list[Update]) -> dict[str, Tensor]:
        """Buffers are clipped and noised with the parameters. Integers can take no noise, so they stay as they are."""
        import torch

        noised = {name: tensor for name, tensor in weights.items() if tensor.is_floating_point() or tensor.is_complex()}
        scaled = [(update, scale) for update in updates if (scale := self._scale(noised, update))]
        clients = max(self.selected_clients or 1, len(updates))
        deviation = self.noise * self.clip
        result = dict(weights)
        for name, tensor in noised.items():
            before = _as_doubles(tensor)
            total = _secret_gaussian(before.numel()).view(before.shape).mul_(deviation)
            for update, scale in scaled:
                total.add_(_as_doubles(update.weights[name]) - before, alpha=scale)
            after = total.div_(clients).add_(before)
            if name.rpartition(".")[2] == "running_var":
                # A variance below the noise is unknown, and BatchNorm would divide by its root.
                after.clamp_(min=deviation / clients)
            result[name] = (torch.view_as_complex(after) if tensor.is_complex() else after).to(tensor.dtype)
        return result

    def state_dict(self) -> dict[str, Any]:
        """Without the settings, which are always the job's."""
        return {name: value for name, value in super().state_dict().items() if name not in _SETTINGS}

    def _scale(self, weights: dict[str, Tensor], update: Update) -> float:
        """What brings the update's change within `clip`. One that has no finite norm counts as no change."""
        changes = (_as_doubles(update.weights[name]) - _as_doubles(tensor) for name, tensor in weights.items())
        norm = math.sqrt(sum(change.square_().sum().item() for change in changes))
        return self.clip / max(norm, self.clip) if math.isfinite(norm) else 0.0


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)


def _as_doubles(tensor: Tensor) -> Tensor:
    import torch

    return (torch.view_as_real(tensor) if tensor.is_complex() else tensor).detach().double()


def _secret_gaussian(count: int) -> Tensor:
    """From the operating system's randomness: torch's generator has only 32 bits of seed, and can be predicted."""
    import numpy as np
    import torch

    steps = np.frombuffer(os.urandom(8 * count), np.uint64) >> np.uint64(64 - _UNIFORM_BITS)
    uniform = (steps.astype(np.float64) + 0.5) / 2**_UNIFORM_BITS
    gaussian: Tensor = torch.special.ndtri(torch.from_numpy(uniform))
    return gaussian
