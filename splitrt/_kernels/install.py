"""Routes a model's layers through kernels, wherever a call allows it."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from splitrt._job.settings import PlanSettings
from splitrt._kernels.candidates import stock_kernel
from splitrt._kernels.choices import KernelChoices
from splitrt._kernels.convolution import chosen_kernel
from splitrt._kernels.function import run_kernel
from splitrt._kernels.geometry import Axis, Geometry
from splitrt._kernels.kernel import Kernel
from splitrt._kernels.layouts import ChosenBatchNorm, ChosenMaxPool
from splitrt._kernels.matmul import MATMULS, BlockedLinear, chosen_matmul
from splitrt._kernels.stock import STOCK, StockLinear
from splitrt._patches import computing

#: Fewer multiplications than this take about as long as the Python around a kernel does.
LEAST_PRODUCTS = 2_000_000
#: A model with fewer parameters has little to gain, and chooses only its max-pooling.
_LEAST_TUNED_PARAMETERS = 250_000
#: How long a device may spend on contests, in processor time.
TUNING_BUDGET_S = 20.0


def is_tuned(model: nn.Module, plan: PlanSettings) -> bool:
    """Whether a CPU chooses kernels for this model."""
    sizes = (each.numel() for each in model.parameters() if not nn.parameter.is_lazy(each))
    return plan.kernels == "auto" and sum(sizes) >= _LEAST_TUNED_PARAMETERS


def install_kernels(model: nn.Module, *, defer: bool, choices: KernelChoices | None = None) -> None:
    """With `defer`, its larger layers put off their weight gradients inside `deferring()`."""
    for module in model.modules():
        if isinstance(module, nn.Conv2d) and (defer or choices) and computing.can_replace_convolution(module):
            computing.replace_convolution(module, _Convolution(module, defer, choices))
        elif (
            isinstance(module, nn.Linear)
            and (defer or choices)
            and computing.is_inherited(module, nn.Linear, "forward")
        ):
            computing.replace_forward(module, _Linear(module, defer, choices))
        elif (
            isinstance(module, nn.BatchNorm2d) and choices and computing.is_inherited(module, nn.BatchNorm2d, "forward")
        ):
            computing.replace_forward(module, ChosenBatchNorm(module, choices))
    if choices:
        install_pooling(model, choices)


def install_pooling(model: nn.Module, choices: KernelChoices) -> None:
    """It gives the same bits in any layout, and can be a quarter of a small model's time, so those choose it too."""
    for module in model.modules():
        if isinstance(module, nn.MaxPool2d) and computing.is_inherited(module, nn.MaxPool2d, "forward"):
            computing.replace_forward(module, ChosenMaxPool(module, choices))


class _Convolution:
    """Stands in for the convolution of one `Conv2d`."""

    def __init__(self, module: nn.Conv2d, defer: bool, choices: KernelChoices | None) -> None:
        self._module, self._stock = module, computing.stock_convolution(module)
        self._defer, self._choices = defer, choices

    def __call__(self, inputs: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        geometry = self._geometry(inputs, weight, bias)
        if geometry is None:
            return self._stock(inputs, weight, bias)
        is_large = len(inputs) * geometry.products >= LEAST_PRODUCTS
        kernel = self._chosen(geometry, inputs, weight, is_large)
        if kernel is None and not (self._defer and is_large and weight.requires_grad):
            return self._stock(inputs, weight, bias)
        stock = stock_kernel(geometry)
        return run_kernel(kernel or stock, stock, inputs, weight, bias)

    def _geometry(self, inputs: Tensor, weight: Tensor, bias: Tensor | None) -> Geometry | None:
        """None for any call out of the ordinary, so that torch computes it or says what is wrong with it."""
        module = self._module
        if module.padding_mode != "zeros" or not computing.is_plain_call(inputs, weight, bias):
            return None
        if inputs.ndim != 4 or weight.ndim != 4 or inputs.shape[1] != weight.shape[1] * module.groups:
            return None
        if any(
            each is not None and (each.dtype, each.device) != (weight.dtype, weight.device) for each in (inputs, bias)
        ):
            return None
        padding = _padding(module, weight)
        settings = module.stride, padding, module.dilation
        if padding is None or not all(isinstance(pair, tuple) and len(pair) == 2 for pair in settings):
            return None
        rows, columns = map(Axis, inputs.shape[2:], weight.shape[2:], module.stride, padding, module.dilation)
        if min(rows.outputs, columns.outputs) < 1:
            return None
        return Geometry(inputs.shape[1], len(weight), module.groups, rows, columns)

    def _chosen(self, geometry: Geometry, inputs: Tensor, weight: Tensor, is_large: bool) -> Kernel | None:
        choices = self._choices
        # In any other layout than the usual one, torch gives its result in that layout too.
        is_usual = weight.is_cpu and inputs.is_contiguous() and weight.is_contiguous()
        if choices is None or not is_usual or weight.dtype not in (torch.float32, torch.float64):
            return None
        # A micro-batch goes by the choice for a full batch, however small it is.
        return chosen_kernel(choices, geometry, inputs, weight) if is_large or not choices.is_tuning else None


def _padding(module: nn.Conv2d, weight: Tensor) -> tuple[int, ...] | None:
    """None where the two sides get different amounts."""
    if not isinstance(module.padding, str):
        return module.padding
    if module.padding == "valid":
        return 0, 0
    spans = [dilation * (taps - 1) for dilation, taps in zip(module.dilation, weight.shape[2:], strict=False)]
    return None if any(span % 2 for span in spans) else tuple(span // 2 for span in spans)


class _Linear:
    """Stands in for the `forward` of one `Linear`."""

    def __init__(self, module: nn.Linear, defer: bool, choices: KernelChoices | None) -> None:
        self._module, self._defer, self._choices = module, defer, choices

    def __call__(self, input: Tensor) -> Tensor:  # Named as in torch, for callers who give it by name.
        weight, bias = self._module.weight, self._module.bias
        is_plain = computing.is_plain_call(input, weight, bias) and input.ndim > 1 and weight.ndim == 2
        if is_plain and input.numel() * len(weight) >= LEAST_PRODUCTS:
            stock, kernel = StockLinear(), self._chosen(input, weight, bias)
            if kernel or (self._defer and weight.requires_grad):
                return run_kernel(kernel or stock, stock, input, weight, bias)
        return functional.linear(input, weight, bias)

    def _chosen(self, inputs: Tensor, weight: Tensor, bias: Tensor | None) -> Kernel | None:
        """None for any call out of the ordinary, so that torch computes it or says what is wrong with it."""
        are_alike = all(each is None or (each.is_cpu and each.dtype == weight.dtype) for each in (inputs, weight, bias))
        # With only its bias trained, stock would keep no inputs.
        trains_bias_alone = bias is not None and bias.requires_grad and not weight.requires_grad
        if self._choices is None or not are_alike or trains_bias_alone or inputs.shape[-1] != weight.shape[1]:
            return None
        matmul = chosen_matmul(self._choices, weight.dtype)
        return None if matmul is MATMULS[STOCK] else BlockedLinear(matmul)
