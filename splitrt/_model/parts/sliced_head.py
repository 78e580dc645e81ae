"""What a loss needs of a frozen output layer, computed from a slice of the layer's rows at a time.

With the logits z = Wh + b, the cross-entropy of a token is logsumexp(z) - z[y]. The first term needs no label, so a
helper can compute it. The second needs one row of W.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from torch.overrides import wrap_torch_function

from splitrt._model.parts.mapped_weight import read_rows
from splitrt._patches.modes import autocast_dtype

#: A slice has so many weights and so many logits at most, unless the hidden states have more values.
_SLICE_VALUES = 2**19


def widened(hidden: Tensor) -> Tensor:
    """The gradients of the two terms cancel where the model is sure, so they are added in float32 at least."""
    return hidden.to(torch.promote_types(hidden.dtype, torch.float32))


def slice_bytes(hidden: Tensor) -> int:
    """The largest tensor that a pass over the slices makes."""
    return max(_SLICE_VALUES, hidden.numel()) * widened(hidden.new_empty(0)).element_size()


class SlicedHead:
    """The layer in one call. Its methods take `widened` hidden states, with a row for each token."""

    def __init__(self, weight: Tensor, bias: Tensor | None, device: torch.device) -> None:
        self.weight, self._bias, self._device = weight, bias, device
        #: That of the logits, which are rounded to it as the layer itself would round them.
        self.dtype = weight.dtype if weight.dtype == torch.float64 else autocast_dtype(device) or weight.dtype
        self.gave_all_logits = False

    def without_autocast(self) -> AbstractContextManager[Any]:
        return torch.autocast(self._device.type, enabled=False)

    def all_logits(self, hidden: Tensor) -> Tensor:
        self.gave_all_logits, narrows = True, self.dtype != self.weight.dtype
        with torch.autocast(self._device.type, self.dtype) if narrows else self.without_autocast():
            return functional.linear(hidden.to(self.dtype), self.weight, self._bias)

    def picked(self, hidden: Tensor, labels: Tensor) -> Tensor:
        """Each token's logit for its label."""
        rows = functional.embedding(labels, self.weight).to(self.dtype).to(hidden.dtype)
        bias = 0 if self._bias is None else self._bias[labels].to(self.dtype)
        logits = (hidden * rows).sum(1) + bias
        if self.dtype == hidden.dtype:
            return logits
        rounded = ((hidden.to(self.dtype) * rows).sum(1) + bias).to(self.dtype)
        return logits + (rounded - logits).detach()

    def summed(self, hidden: Tensor, shares: Tensor) -> Tensor:
        """The sum of each token's logits, with a factor for each class."""
        row = sum(shares[classes] @ rows.to(hidden.dtype) for classes, rows in self._slices(hidden))
        return hidden @ row + (0 if self._bias is None else shares @ self._bias.to(hidden.dtype))

    @torch.no_grad()
    def argmax(self, hidden: Tensor) -> Tensor:
        best, found = hidden.new_full((len(hidden),), -torch.inf), hidden.new_zeros(len(hidden), dtype=torch.int64)
        for classes, _, logits in self._logits(hidden):
            values, places = logits.max(1)
            is_better = ~(values <= best) & ~best.isnan()  # As in torch, the first NaN wins.
            best, found = values.where(is_better, best), (places + classes.start).where(is_better, found)
        return found

    def logsumexp(self, hidden: Tensor) -> Tensor:
        return _LogSumExp.apply(hidden, self, torch.is_grad_enabled() and hidden.requires_grad)

    def logsumexp_with_gradient(self, hidden: Tensor, needs_gradient: bool) -> tuple[Tensor, Tensor]:
        """The gradient is the mean of the rows under the softmax. Both come of one pass, with a running maximum."""
        top = hidden.new_full((len(hidden), 1), torch.finfo(hidden.dtype).min)
        total, mean_row = torch.zeros_like(top), hidden.new_zeros(hidden.shape if needs_gradient else top.shape)
        for _, rows, logits in self._logits(hidden):
            before, top = top, torch.maximum(top, logits.amax(1, keepdim=True))
            shares, rescaled = logits.sub_(top).exp_(), (before - top).exp_()
            total = total * rescaled + shares.sum(1, keepdim=True)
            if needs_gradient:
                mean_row.mul_(rescaled).addmm_(shares, rows.to(hidden.dtype))
        return (top + total.log()).squeeze(1), mean_row.div_(total)

    def _slices(self, hidden: Tensor) -> Iterator[tuple[slice, Tensor]]:
        count, step = len(self.weight), max(_SLICE_VALUES, hidden.numel()) // max(hidden.shape) or 1
        for start in range(0, count, step):
            classes = slice(start, min(start + step, count))
            yield classes, read_rows(self.weight, classes.start, classes.stop).to(self.dtype)

    def _logits(self, hidden: Tensor) -> Iterator[tuple[slice, Tensor, Tensor]]:
        narrow = hidden.to(self.dtype)
        for classes, rows in self._slices(hidden):
            bias = None if self._bias is None else self._bias[classes].to(self.dtype)
            yield classes, rows, functional.linear(narrow, rows, bias).to(hidden.dtype)


class _LogSumExp(torch.autograd.Function):
    """The backward pass reads no weights, and nothing of the logits' size waits for it."""

    @staticmethod
    def forward(context: Any, hidden: Tensor, head: SlicedHead, needs_gradient: bool) -> Tensor:
        with head.without_autocast():
            result, gradient = head.logsumexp_with_gradient(hidden, needs_gradient)
        context.head = head
        context.save_for_backward(hidden, gradient)
        return result

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        hidden, mean_rows = context.saved_tensors
        if not torch.is_grad_enabled():
            return gradient[:, None] * mean_rows, None, None
        # This gradient will be differentiated in turn, as for a penalty on it, and that takes every logit.
        result = context.head.all_logits(hidden).to(hidden.dtype).logsumexp(1)
        return *torch.autograd.grad(result, hidden, gradient, create_graph=True), None, None


@wrap_torch_function(lambda hidden, weight, bias: (hidden,))
def log_partition(hidden: Tensor, weight: Tensor, bias: Tensor | None) -> tuple[Tensor, Tensor]:
    """The head as a layer of its own: the `widened` hidden states, and the logsumexp of each token's logits.

    Function modes see it as one call, and none of the slices.
    """
    head, wide = SlicedHead(weight, bias, hidden.device), widened(hidden)
    return wide, head.logsumexp(wide.reshape(-1, wide.shape[-1])).view(wide.shape[:-1])
