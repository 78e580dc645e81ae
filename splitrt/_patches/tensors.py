"""What torch keeps about a tensor beside its values, and offers no public way to read."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch.multiprocessing.reductions import StorageWeakRef

from splitrt._patches.replacing import replaced


def parameter_like(original: Tensor, values: Tensor, *, requires_grad: bool) -> nn.Parameter:
    """A parameter with other values, but the class, the attributes and the gradient hooks of `original`."""
    kind = type(original) if isinstance(original, nn.Parameter) else nn.Parameter
    parameter = Tensor._make_subclass(nn.Parameter if nn.parameter.is_lazy(original) else kind, values, requires_grad)
    vars(parameter).update(vars(original))
    if requires_grad:
        for hook in (original._backward_hooks or {}).values():
            parameter.register_hook(hook)
        for hook in (original._post_accumulate_grad_hooks or {}).values():
            parameter.register_post_accumulate_grad_hook(hook)
    return parameter


def empty_subclass(kind: type[Tensor]) -> Any:
    return Tensor._make_subclass(kind, torch.empty(0))


def subclass_of(kind: type[Tensor], values: Tensor) -> Any:
    """It shares their memory, and needs no gradient."""
    return Tensor._make_subclass(kind, values, False)


def as_plain_tensors() -> AbstractContextManager[None]:
    """Inside, no subclass's `__torch_function__` is asked."""
    return torch._C.DisableTorchFunctionSubclass()


def base_of(tensor: Tensor) -> Tensor | None:
    """The tensor of which this one is a view."""
    return tensor._base


def version_of(tensor: Tensor) -> int:
    """A count of the changes in place, which a tensor shares with its views."""
    return tensor._version


def storage_identity(tensor: Tensor) -> tuple[int, Any]:
    """A number for a tensor's storage, and a weak reference that keeps the number from being used again."""
    reference = StorageWeakRef(tensor.untyped_storage())
    return reference.cdata, reference


@contextmanager
def watching_saved_tensors(see: Callable[[Tensor], None]) -> Iterator[None]:
    """Show `see` what autograd would keep, and keep none of it."""

    def never(_: None) -> Tensor:
        raise RuntimeError("its forward pass computes gradients")

    # Old versions of vmap, which transformers makes its masks with, refuse hooks that would not disturb them.
    tolerant = replaced(torch.autograd.graph, "disable_saved_tensors_hooks", lambda _: nullcontext())
    with torch.autograd.graph.saved_tensors_hooks(see, never), tolerant:
        yield
