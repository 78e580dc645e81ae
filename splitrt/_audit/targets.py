"""Reads the targets of a frozen output layer from the gradients. It needs that layer's weight, and no known samples."""

from collections import Counter
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from splitrt._model.finders.deferred_logits import DeferredLogits
from splitrt._model.parts.sliced_head import SlicedHead
from splitrt._training.scores import LossCall

#: Each is compared with the whole vocabulary, at every place.
_MOST_TARGETS = 256


class TargetProbe:
    """A loss pulls each hidden state towards its target's row of the weight. This names the row most like the pull."""

    def __init__(self) -> None:
        self._directions: SlicedHead | None = None
        self._targets: list[Tensor] = []
        self._tried: Counter[int] = Counter()
        self._named: Counter[int] = Counter()

    @property
    def targets(self) -> Tensor | None:
        return torch.cat(self._targets) if self._targets else None

    @torch.no_grad()
    def take(self, losses: Sequence[LossCall], gradients: dict[int, Sequence[Tensor | None]]) -> None:
        """One batch's calls of cross-entropy, and by place what came back across it."""
        room = _MOST_TARGETS - sum(map(len, self._targets))
        loss = next((each for each in losses if isinstance(each.scores, DeferredLogits)), None)
        if loss is None or not room or not (counts := loss.labels != loss.ignored).any():
            return
        assert isinstance(loss.scores, DeferredLogits)
        tokens, targets = loss.scores.tokens.squeeze(1)[counts][:room], loss.labels[counts][:room]
        hidden, weight = loss.scores.call.hidden, loss.scores.call.head.weight
        self._targets.append(targets)
        self._directions = self._directions or SlicedHead(functional.normalize(weight.to(hidden)), None, hidden.device)
        for cut, crossing in gradients.items():
            alike = (each for each in crossing if each is not None and each.shape[-1:] == hidden.shape[1:])
            pulls = [-each.reshape(hidden.shape)[tokens].to(hidden) for each in alike if each.numel() == hidden.numel()]
            if pulls:
                self._tried[cut] += len(targets)
                self._named[cut] += max(int((self._directions.argmax(pull) == targets).sum()) for pull in pulls)

    def share(self, cut: int) -> float | None:
        """None if no gradient there has a row for each token."""
        return round(self._named[cut] / self._tried[cut], 4) if self._tried[cut] else None
