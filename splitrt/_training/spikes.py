"""`train.clip_spikes`: no gradient may be much longer than its tensor's recent ones."""

from collections.abc import Mapping

import torch
from torch.nn import Parameter

from splitrt._training.gradient_rules import gradient_norm

#: The limit, as a multiple of the running mean of the norms; and the least share that a new norm has in that mean.
_LIMIT, _NEW_SHARE = 1.5, 0.1
#: So that batches which are already learnt do not hold all later ones down, the first few gradients pass as they
#: are, and no other is shortened by more than this factor.
_UNCLIPPED, _LEAST_FACTOR = 3, 0.1


class SpikeClipper:
    """It goes tensor by tensor, so the result does not depend on the cuts, and it knows no scale beforehand."""

    def __init__(self) -> None:
        #: By tensor, the mean and how many norms it has seen.
        self._means: dict[str, tuple[float, int]] = {}

    @torch.no_grad()
    def clip(self, parameters: Mapping[str, Parameter]) -> None:
        stepping = {name: each for name, each in parameters.items() if each.grad is not None}
        norms = torch.stack([gradient_norm(each).double() for each in stepping.values()]).tolist() if stepping else []
        for (name, parameter), norm in zip(stepping.items(), norms, strict=True):
            mean, seen = self._means.get(name, (0.0, 0))
            allowed = norm if seen < _UNCLIPPED else min(norm, max(_LIMIT * mean, _LEAST_FACTOR * norm))
            if allowed < norm:
                assert parameter.grad is not None
                parameter.grad = parameter.grad * (allowed / norm)  # The old tensor may be crossing a cut.
            self._means[name] = mean + max(_NEW_SHARE, 1 / (seen + 1)) * (allowed - mean), seen + 1
