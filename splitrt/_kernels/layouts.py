"""BatchNorm and max-pooling with the channels as the innermost axis, where torch's loops are vectorized.

Their results and gradients are put back in the usual layout, so the code around them sees no difference.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from splitrt._kernels.choices import KernelChoices
from splitrt._kernels.contest import fastest
from splitrt._kernels.stock import STOCK
from splitrt._patches.computing import is_plain_call

CHANNELS_LAST = "channels_last"
#: On smaller inputs the copies cost more than they save.
_LEAST_VALUES = 16_384
#: On larger maps stock BatchNorm is vectorized anyway, and its sums are more precise.
_MOST_NORMALIZED_PIXELS = 16
_CONTEST_VALUES = 2**19

Layer = Callable[[Tensor], Tensor]


class _Relay(torch.autograd.Function):
    """Copies values into one memory format, and their gradient into another."""

    @staticmethod
    def forward(context: Any, values: Tensor, there: torch.memory_format, back: torch.memory_format) -> Tensor:
        context.back = back
        return values.clone(memory_format=there)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return gradient.contiguous(memory_format=context.back), None, None


def _in_channels_last(layer: Layer, inputs: Tensor) -> Tensor:
    outputs = layer(_Relay.apply(inputs, torch.channels_last, torch.contiguous_format))
    return _Relay.apply(outputs, torch.contiguous_format, torch.channels_last)


class MaxPoolChannelsLast(torch.autograd.Function):
    """It saves the input itself, as stock does, and not the copy.

    The codecs know it by the start of its name as a step that keeps a ReLU's zeros.
    """

    @staticmethod
    def forward(context: Any, inputs: Tensor, window: tuple[Any, ...]) -> Tensor:
        turned = inputs.contiguous(memory_format=torch.channels_last)
        outputs, places = torch.ops.aten.max_pool2d_with_indices(turned, *window)
        context.save_for_backward(inputs, places.contiguous())
        context.window = window
        return outputs.contiguous()

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, None]:
        inputs, places = context.saved_tensors
        return torch.ops.aten.max_pool2d_with_indices_backward(gradient, inputs, *context.window, places), None


class ChosenBatchNorm:
    """Stands in for the `forward` of one `BatchNorm2d`, which still does all the work."""

    def __init__(self, module: nn.BatchNorm2d, choices: KernelChoices) -> None:
        self._module, self._stock, self._choices = module, module.forward, choices

    def __call__(self, input: Tensor) -> Tensor:  # Named as in torch, for callers who give it by name.
        suits = (
            self._module.training
            and _is_usual(input)
            and 1 < input.shape[2] * input.shape[3] <= _MOST_NORMALIZED_PIXELS
        )
        if suits and _prefers_channels_last(
            self._choices, "batch norm", input, _normalize, partial(_in_channels_last, _normalize)
        ):
            return _in_channels_last(self._stock, input)
        return self._stock(input)


def _normalize(inputs: Tensor) -> Tensor:
    return functional.batch_norm(inputs, None, None, training=True)


class ChosenMaxPool:
    """Stands in for the `forward` of one `MaxPool2d`."""

    def __init__(self, module: nn.MaxPool2d, choices: KernelChoices) -> None:
        self._module, self._stock, self._choices = module, module.forward, choices

    def __call__(self, input: Tensor) -> Any:
        pool = self._module
        window = pool.kernel_size, pool.stride, pool.padding, pool.dilation, pool.ceil_mode
        if not pool.return_indices and _is_usual(input):

            def turned(inputs: Tensor) -> Tensor:
                return MaxPoolChannelsLast.apply(inputs, window)

            if _prefers_channels_last(self._choices, f"max pool {window}", input, self._stock, turned):
                return turned(input)
        return self._stock(input)


def _is_usual(inputs: Tensor) -> bool:
    is_batch = is_plain_call(inputs) and inputs.ndim == 4 and inputs.is_cpu and inputs.is_contiguous()
    return is_batch and inputs.dtype in (torch.float32, torch.float64)


def _prefers_channels_last(choices: KernelChoices, name: str, inputs: Tensor, stock: Layer, turned: Layer) -> bool:
    kind = f"{name} {'x'.join(map(str, inputs.shape[1:]))} {str(inputs.dtype).removeprefix('torch.')}"
    if choices.is_tuning and inputs.numel() >= _LEAST_VALUES:
        choices.choose(kind, partial(_contest, inputs, stock, turned))
    return choices.get(kind) == CHANNELS_LAST


def _contest(like: Tensor, stock: Layer, turned: Layer) -> str:
    samples = max(1, min(len(like), _CONTEST_VALUES * len(like) // like.numel()))
    inputs = like.new_empty(samples, *like.shape[1:]).uniform_(-1, 1, generator=torch.Generator().manual_seed(0))

    def run(layer: Layer) -> Tensor:
        leaf = inputs.detach().requires_grad_()
        # Checkpointing must not see what is saved here: it would miss it when it runs the layer again.
        with torch.enable_grad(), torch.autograd.graph.saved_tensors_hooks(Tensor.detach, Tensor.detach):
            loss = layer(leaf).pow(3).sum()
        return torch.autograd.grad(loss, leaf)[0]

    return fastest({STOCK: partial(run, stock), CHANNELS_LAST: partial(run, turned)})
