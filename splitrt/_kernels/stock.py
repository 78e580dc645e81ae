"""PyTorch's own choice for each pass of a layer. It gives the very bits that autograd does."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

STOCK = "stock"

Pair = tuple[int, int]


@dataclass(frozen=True)
class StockConvolution:
    stride: Pair
    padding: Pair
    dilation: Pair
    groups: int

    def forward(self, inputs: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        return functional.conv2d(inputs, weight, bias, self.stride, self.padding, self.dilation, self.groups)

    def input_gradient(self, gradient: Tensor, inputs: Tensor, weight: Tensor) -> Tensor:
        return self._backward(gradient, inputs, weight, [True, False, False])[0]

    def weight_gradients(
        self, gradient: Tensor, inputs: Tensor, weight: Tensor, with_bias: bool
    ) -> tuple[Tensor, Tensor | None]:
        _, of_weight, of_bias = self._backward(gradient, inputs, weight, [False, True, with_bias])
        return of_weight, of_bias if with_bias else None

    def _backward(self, gradient: Tensor, inputs: Tensor, weight: Tensor, wanted: list[bool]) -> tuple[Tensor, ...]:
        geometry = self.stride, self.padding, self.dilation, False, (0, 0), self.groups
        return torch.ops.aten.convolution_backward.default(gradient, inputs, weight, [len(weight)], *geometry, wanted)


@dataclass(frozen=True)
class StockLinear:
    def forward(self, inputs: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        return functional.linear(inputs, weight, bias)

    def input_gradient(self, gradient: Tensor, inputs: Tensor, weight: Tensor) -> Tensor:
        return gradient.reshape(-1, len(weight)).mm(weight).view(*gradient.shape[:-1], -1)

    def weight_gradients(
        self, gradient: Tensor, inputs: Tensor, weight: Tensor, with_bias: bool
    ) -> tuple[Tensor, Tensor | None]:
        rows = gradient.reshape(-1, len(weight))
        return rows.t().mm(inputs.reshape(len(rows), -1)), rows.sum(0) if with_bias else None
