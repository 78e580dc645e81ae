"""Routes a model's layers through kernels, wherever a call allows it."""

from torch import Tensor, nn
from torch.nn import functional

from splitrt._kernels.function import run_kernel
from splitrt._kernels.stock import StockConvolution, StockLinear
from splitrt._partition.patches import computing

#: Fewer multiplications than this take about as long as putting them off does.
_LEAST_DEFERRED_PRODUCTS = 2_000_000


def install_kernels(model: nn.Module, *, defer: bool) -> None:
    """With `defer`, its larger layers put off their weight gradients inside `deferring()`."""
    if not defer:
        return
    for module in model.modules():
        if isinstance(module, nn.Conv2d) and computing.can_replace_convolution(module):
            computing.replace_convolution(module, _Convolution(module))
        elif isinstance(module, nn.Linear) and computing.is_inherited(module, nn.Linear, "forward"):
            computing.replace_forward(module, _Linear(module))


class _Convolution:
    def __init__(self, module: nn.Conv2d) -> None:
        self._module, self._stock = module, computing.stock_convolution(module)

    def __call__(self, inputs: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        module = self._module
        is_simple = module.padding_mode == "zeros" and not isinstance(module.padding, str)
        if not (is_simple and computing.is_plain_call(inputs, weight, bias) and inputs.ndim == 4):
            return self._stock(inputs, weight, bias)
        pixels = inputs.numel() // inputs.shape[1] // (module.stride[0] * module.stride[-1])
        if not weight.requires_grad or pixels * weight.numel() < _LEAST_DEFERRED_PRODUCTS:
            return self._stock(inputs, weight, bias)
        kernel = StockConvolution(module.stride, module.padding, module.dilation, module.groups)
        return run_kernel(kernel, kernel, inputs, weight, bias)


class _Linear:
    def __init__(self, module: nn.Linear) -> None:
        self._module = module

    def __call__(self, input: Tensor) -> Tensor:  # Named as in torch, for callers who give it by name.
        weight, bias = self._module.weight, self._module.bias
        is_plain = computing.is_plain_call(input, weight, bias) and input.ndim > 1
        if is_plain and weight.requires_grad and input.numel() * len(weight) >= _LEAST_DEFERRED_PRODUCTS:
            return run_kernel(StockLinear(), StockLinear(), input, weight, bias)
        return functional.linear(input, weight, bias)
