"""A tensor that stands for a frozen output layer's logits, which are never computed if only cross-entropy needs them.

It follows the calls that pick and rearrange tokens, by making them on the tokens' numbers. Any other call computes the
logits after all, and from then on everything is as in plain PyTorch.
"""

import weakref
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from torch.overrides import wrap_torch_function

from splitrt._errors import InputError
from splitrt._model.helper_operations import FORM_QUERIES, function_name
from splitrt._model.parts.sliced_head import SlicedHead, widened
from splitrt._patches.modes import autocast_dtype
from splitrt._patches.tensors import as_plain_tensors, subclass_of
from splitrt._tree import leaves, map_leaves

_CASTS = {"float", "double", "to", "type", "type_as", "cpu", "contiguous", "detach"}
_RESHAPES = {"view", "reshape", "flatten", "unflatten", "squeeze", "unsqueeze"}
_TRANSPOSES = {"transpose", "permute", "movedim", "moveaxis", "swapaxes", "t", "mT"}


class HeadCall:
    """One call of the layer, and what has become of its logits."""

    def __init__(self, head: SlicedHead, hidden: Tensor, logsumexp: Tensor | None) -> None:
        self.head = head
        #: A row for each token. It is a copy, as the step may overwrite what the layer was given.
        self.hidden = widened(hidden).reshape(-1, hidden.shape[-1]).clone()
        #: For each token, if an earlier layer has computed it.
        self.logsumexp = None if logsumexp is None else logsumexp.flatten()
        self.gave_loss = False
        #: The first call that needed every logit, and whether they are held since.
        self.other_use, self.is_computed = "", False
        self.stand_ins: list[weakref.ref[DeferredLogits]] = []

    def compute(self, use: str) -> None:
        """All stand-ins at once, before any can be overwritten: some will be views of another, and some copies."""
        if self.gave_loss and use == "register_hook":
            raise InputError(
                "For this batch, the step puts a hook on the logits after the loss, unlike when the model was cut. "
                "Register it for every batch."
            )
        if not self.is_computed:
            self.other_use, self.is_computed = self.other_use or use, True
            for logits in (each for reference in self.stand_ins if (each := reference()) is not None):
                with torch.inference_mode(False), torch.set_grad_enabled(logits._has_gradient):
                    logits._value = logits._compute()


class DeferredLogits(Tensor):
    call: HeadCall
    #: The row of `call.hidden` that each place holds. It has the logits' shape, but for a 1 on the axis of the classes.
    tokens: Tensor
    _axis: int
    #: It has the logits' shape, type and device, and a single NaN for values.
    _shell: Tensor
    _has_gradient: bool
    _compute: Callable[[], Tensor]
    _value: Tensor

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name, first = kwargs or {}, function_name(func), args[0] if args else None
        is_setter = getattr(func, "__name__", "") == "__set__"
        only_reads_first = not (list(leaves([args[1:], kwargs], cls)) or is_setter or "out" in kwargs)
        if isinstance(first, cls) and only_reads_first and not first.call.is_computed:
            result = first._without_values(name, func, args[1:], kwargs)
            if result is not NotImplemented:
                return result
        args, kwargs = computed((args, kwargs), name)
        return func(*args, **kwargs)

    @classmethod
    def __torch_dispatch__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        """For code that gets past the above, as `torch.tensor` and TorchScript do.

        Autograd records nothing down here, so these logits are not kept for a later loss.
        """
        for logits in leaves([args, kwargs], cls):
            logits.call.other_use = logits.call.other_use or str(func)
        args, kwargs = map_leaves(cls._values, (args, kwargs or {}), cls)
        return func(*args, **kwargs)

    def _values(self) -> Tensor:
        return self._value if self.call.is_computed else self._compute()

    def _without_values(self, name: str, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        shell, tokens, axis = self._shell, self.tokens, self._axis
        classes, is_last, dtype = shell.shape[axis], axis == shell.ndim - 1, shell.dtype

        def call(tensor: Tensor) -> Any:
            return func(tensor, *args, **kwargs)

        if name in FORM_QUERIES:
            return call(shell)
        if name in ("requires_grad", "_base"):
            return None if name == "_base" else self._has_gradient and self.call.hidden.requires_grad
        if func is functional.cross_entropy:
            return _cross_entropy(self, *args, **kwargs) if axis == 1 else NotImplemented
        if name == "argmax":
            return self._argmax(*args, **kwargs)
        if name in _CASTS and not kwargs.get("copy"):
            cast = call(probe := shell.new_empty([1] * shell.ndim))
            if cast is probe and name != "contiguous":
                return self  # As torch does, so the gradient survives no_grad.
            if not isinstance(cast, Tensor) or cast.device != shell.device or cast.dtype not in _as_wide_as(dtype):
                return NotImplemented
            dtype = cast.dtype
        elif name in _TRANSPOSES:
            marked = shell.new_empty([2 if each == axis else 1 for each in range(shell.ndim)])
            tokens, axis = call(tokens), call(marked).shape.index(2)
        elif name in _RESHAPES and is_last and (reshaped := call(shell)).shape[-1:] == (classes,):
            if reshaped.dtype != dtype:
                return NotImplemented
            tokens, axis = tokens.reshape(*reshaped.shape[:-1], 1), reshaped.ndim - 1
        elif name == "__getitem__" and is_last and (index := _index_of_tokens(args[0], shell.shape)) is not None:
            tokens = tokens[index]
            axis = tokens.ndim - 1
        else:
            return NotImplemented
        has_gradient = self._has_gradient and torch.is_grad_enabled() and name != "detach"
        return _stand_in(self.call, tokens, axis, dtype, has_gradient, lambda: call(self._values()))

    def _argmax(self, dim: int | None = None, keepdim: bool = False, **others: Any) -> Any:
        if others or dim not in (self._axis, self._axis - self.tokens.ndim):
            return NotImplemented
        call = self.call
        call.other_use = call.other_use or "argmax"
        with call.head.without_autocast():
            found = call.head.argmax(call.hidden[self.tokens.flatten()]).view(self.tokens.shape)
        return found if keepdim else found.squeeze(self._axis)


@wrap_torch_function(lambda hidden, weight, bias, logsumexp: (hidden,))
def linear(hidden: Tensor, weight: Tensor, bias: Tensor | None, logsumexp: Tensor | None) -> DeferredLogits:
    """Function modes see one call by this name, so the cuts that they close are those of the plain layer."""
    call, shape = HeadCall(SlicedHead(weight, bias, hidden.device), hidden, logsumexp), hidden.shape
    tokens = torch.arange(len(call.hidden), device=hidden.device).view(*shape[:-1], 1)

    def compute() -> Tensor:
        return call.head.all_logits(call.hidden.view(shape))

    return _stand_in(call, tokens, len(shape) - 1, call.head.dtype, torch.is_grad_enabled(), compute)


def computed(tree: Any, use: str) -> Any:
    """`tree` with real logits in place of deferred ones."""
    found = list(leaves(tree, DeferredLogits))
    for logits in found:
        logits.call.compute(use)
    return map_leaves(lambda logits: logits._value, tree, DeferredLogits) if found else tree


def _stand_in(
    call: HeadCall, tokens: Tensor, axis: int, dtype: torch.dtype, has_gradient: bool, compute: Callable[[], Tensor]
) -> DeferredLogits:
    shape = [len(call.head.weight) if each == axis else size for each, size in enumerate(tokens.shape)]
    shell = tokens.new_full((), torch.nan, dtype=dtype).expand(shape)
    logits = subclass_of(DeferredLogits, shell)
    if has_gradient and call.hidden.requires_grad:
        with as_plain_tensors():
            logits.requires_grad_().register_hook(_refuse_gradient)
    logits.call, logits.tokens, logits._axis, logits._shell = call, tokens, axis, shell
    logits._has_gradient, logits._compute = has_gradient, compute
    call.stand_ins.append(weakref.ref(logits))
    return logits


def _refuse_gradient(_: Tensor) -> None:
    raise InputError(
        "For this batch, the step differentiates the logits through TorchScript, vmap or torch.as_tensor, unlike when "
        "the model was cut. Give that code logits.clone()."
    )


def _as_wide_as(dtype: torch.dtype) -> set[torch.dtype]:
    return {dtype, torch.promote_types(dtype, torch.float32)}


def _index_of_tokens(index: Any, shape: torch.Size) -> tuple[Any, ...] | None:
    """The same index without its part for the last axis. None unless it takes all of that axis."""
    items = index if type(index) is tuple else (index,)
    if not all(each is None or each is ... or type(each) in (int, slice, Tensor) for each in items):
        return None
    masks = (torch.bool, torch.uint8)
    axes = sum(
        each.ndim if isinstance(each, Tensor) and each.dtype in masks else each is not None and each is not ...
        for each in items
    )
    if axes < len(shape) and not any(each is ... for each in items[:-1]):
        return items
    takes_all = type(items[-1]) is slice and items[-1].indices(shape[-1]) == (0, shape[-1], 1)
    return (*items[:-1], slice(None)) if takes_all else None


def _cross_entropy(
    logits: DeferredLogits,
    target: Tensor,
    weight: Tensor | None = None,
    ignore_index: int = -100,
    reduction: str = "mean",
    label_smoothing: float = 0.0,
    **others: Any,
) -> Any:
    """As torch's own, on class numbers. Whatever torch would refuse is left to it."""
    call, head, tokens = logits.call, logits.call.head, logits.tokens.squeeze(1)
    classes, is_kept = len(head.weight), target != ignore_index
    if (
        any(each is not None for each in others.values())
        or (target.dtype, target.shape, target.device) != (torch.int64, tokens.shape, tokens.device)
        or (weight is not None and (weight.shape != (classes,) or weight.requires_grad))
        or reduction not in ("mean", "sum", "none")
        or not 0 <= label_smoothing <= 1
        or (is_kept & ((target < 0) | (target >= classes))).any()
    ):
        return NotImplemented
    call.gave_loss = True
    dtype = call.hidden.dtype if autocast_dtype(tokens.device) else logits.dtype
    with head.without_autocast(), torch.set_grad_enabled(logits._has_gradient and torch.is_grad_enabled()):
        # Ignored tokens take part up to here, so that every batch of a shape takes the time that was profiled.
        hidden, labels = call.hidden[tokens.flatten()], target.where(is_kept, 0).flatten()
        logsumexp = head.logsumexp(hidden) if call.logsumexp is None else call.logsumexp[tokens.flatten()]
        shares = hidden.new_ones(classes) if weight is None else weight.to(hidden.dtype)
        losses = shares[labels] * (logsumexp - head.picked(hidden, labels))
        if label_smoothing:
            spread = (shares.sum() * logsumexp - head.summed(hidden, shares)) / classes
            losses = (1 - label_smoothing) * losses + label_smoothing * spread
        losses = losses.view(target.shape).where(is_kept, 0)
        if reduction != "none":
            losses = losses.sum() / (shares[target[is_kept]].sum() if reduction == "mean" else 1)
        return losses.to(dtype)
