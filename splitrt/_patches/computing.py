"""Computing a built-in layer in another way, and asking autograd whether that is safe now."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

from splitrt._patches.modes import is_cpu_autocast_on

Convolve = Callable[[Tensor, Tensor, Tensor | None], Tensor]


def is_inherited(module: nn.Module, base: type, method: str) -> bool:
    """Whether the module runs that method of `base`, and none of its own."""
    return (
        isinstance(module, base)
        and method not in vars(module)
        and getattr(type(module), method) is getattr(base, method)
    )


def can_replace_convolution(module: nn.Module) -> bool:
    return is_inherited(module, nn.Conv2d, "_conv_forward")


def stock_convolution(module: nn.Conv2d) -> Convolve:
    return module._conv_forward


def replace_convolution(module: nn.Conv2d, convolve: Convolve) -> None:
    """Below `forward`, so that hooks, parametrizations and a subclass's own `forward` still run."""
    vars(module)["_conv_forward"] = convolve


def replace_forward(module: nn.Module, forward: Callable[..., Any]) -> None:
    vars(module)["forward"] = forward


def is_plain_call(*operands: Tensor | None) -> bool:
    """Whether these are ordinary tensors, and nothing is on that changes what an operation on them means."""
    for operand in operands:
        if operand is None:
            continue
        if type(operand) not in (Tensor, nn.Parameter) or operand.layout != torch.strided or operand.is_nested:
            return False
        if operand.is_meta or not operand.is_floating_point() or not operand.numel():
            return False
    transformed = torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0
    return not (transformed or torch.is_autocast_enabled() or is_cpu_autocast_on() or torch.jit.is_tracing())


def has_onednn_linear() -> bool:
    return bool(torch.backends.mkldnn.enabled) and hasattr(torch.ops.mkldnn, "_linear_pointwise")


def onednn_linear(rows: Tensor, weight: Tensor) -> Tensor:
    """`rows @ weight.T` in float32, outside autograd. The public way there copies both into a layout of oneDNN's."""
    if not weight.t().is_contiguous():
        weight = weight.contiguous()
    return torch.ops.mkldnn._linear_pointwise.default(rows.detach(), weight.detach(), None, "none", [], "")


def is_in_backward() -> bool:
    """Checkpointed code runs again there."""
    return torch._C._current_graph_task_id() != -1


def backward_fills_all_leaves() -> bool:
    """False under `autograd.grad` and `backward(inputs=...)`, whose caller wants certain gradients now."""
    return bool(torch.autograd._is_checkpoint_valid())


def has_forward_hooks(module: nn.Module) -> bool:
    return bool(module._forward_hooks or module._forward_pre_hooks)


def has_gradient_hooks(tensor: Tensor) -> bool:
    return bool(tensor._backward_hooks or tensor._post_accumulate_grad_hooks)


class Pooling(NamedTuple):
    """How a 2-D max-pooling made its result. The settings have one number, or one for each axis."""

    kernel_size: Any
    stride: Any
    dilation: Any
    #: Where in its map each value came from.
    places: Tensor


def pooling_of(tensor: Tensor) -> Pooling | None:
    """None unless a max-pooling gave this very tensor, and its graph still holds the places as they are."""
    step: Any = tensor.grad_fn
    with contextlib.suppress(RuntimeError):  # A backward pass has freed them.
        match step.name() if step else None:
            case "MaxPool2DWithIndicesBackward0" if _is_unpacked(step._raw_saved_result1):
                return Pooling(step._saved_kernel_size, step._saved_stride, step._saved_dilation, step._saved_result1)
            case "MaxPoolChannelsLastBackward" if _is_unpacked(step._raw_saved_tensors[1]):
                kernel_size, stride, _, dilation, _ = step.window
                return Pooling(kernel_size, stride, dilation, step.saved_tensors[1])
    return None


def _is_unpacked(saved: Any) -> bool:
    """To read what checkpointing has packed would run the layers again. Older versions of torch do not tell."""
    return getattr(saved, "unpack_hook", "unknown") is None
