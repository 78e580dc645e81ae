"""The ways to compute a convolution, by name, and a kernel that takes each pass from another of them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from splitrt._kernels.exactness import Guarded
from splitrt._kernels.geometry import Geometry
from splitrt._kernels.kernel import Kernel
from splitrt._kernels.matmul import MATMULS, Matmul
from splitrt._kernels.products import PixelRows, Pointwise, Unfolded
from splitrt._kernels.stock import STOCK, StockConvolution
from splitrt._kernels.winograd import Winograd

#: Unfolding a larger map for a larger filter copies more than it can ever save.
_MOST_UNFOLDED_PIXELS = 64


def stock_kernel(geometry: Geometry) -> StockConvolution:
    _, _, stride, padding, dilation = zip(geometry.rows, geometry.columns, strict=True)
    return StockConvolution(stride, padding, dilation, geometry.groups)


@lru_cache(maxsize=512)
def candidates(
    geometry: Geometry, dtype: torch.dtype, keeps_zero_gradients: bool = True, matmul: Matmul = MATMULS[STOCK]
) -> Mapping[str, Kernel]:
    """Those that can compute it and stand a chance, with stock first. Runs record these names."""
    stock = stock_kernel(geometry)
    found: dict[str, Kernel] = {STOCK: stock}
    is_narrow = geometry.in_channels < 8
    if Unfolded.suits(geometry) and (geometry.output_pixels <= _MOST_UNFOLDED_PIXELS or is_narrow):
        found["unfolded"] = Unfolded(geometry, matmul)
    if Pointwise.suits(geometry):
        found["pointwise"] = Pointwise()
    if PixelRows.suits(geometry):
        found["pixel_rows"] = PixelRows(matmul)
    if Winograd.suits(geometry, 4):
        found["winograd4"] = Guarded(Winograd(geometry, dtype, 4, matmul), stock, geometry, keeps_zero_gradients)
    if Winograd.suits(geometry, 2) and ("winograd4" not in found or geometry.output_pixels <= _MOST_UNFOLDED_PIXELS):
        found["winograd2"] = Guarded(Winograd(geometry, dtype, 2, matmul), stock, geometry, keeps_zero_gradients)
    if geometry.groups > 1 or geometry.output_pixels > _MOST_UNFOLDED_PIXELS:
        found["channels_last"] = ChannelsLast(stock)
    return found


@dataclass(frozen=True)
class ChannelsLast:
    """PyTorch's own convolution, with the channels as the innermost axis while it runs."""

    stock: StockConvolution

    def forward(self, inputs: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        return self.stock.forward(_channels_last(inputs), weight, bias).contiguous()

    def input_gradient(self, gradient: Tensor, inputs: Tensor, weight: Tensor) -> Tensor:
        shaped = torch.empty_like(inputs, memory_format=torch.channels_last)  # Its values are not read.
        return self.stock.input_gradient(_channels_last(gradient), shaped, weight).contiguous()

    def weight_gradients(
        self, gradient: Tensor, inputs: Tensor, weight: Tensor, with_bias: bool
    ) -> tuple[Tensor, Tensor | None]:
        of_weight, of_bias = self.stock.weight_gradients(
            _channels_last(gradient), _channels_last(inputs), weight, with_bias
        )
        return of_weight.contiguous(), of_bias


def _channels_last(maps: Tensor) -> Tensor:
    return maps.contiguous(memory_format=torch.channels_last)


class Mixed(NamedTuple):
    """Each pass from the kernel that is fastest at it."""

    forward: Callable[..., Tensor]
    input_gradient: Callable[..., Tensor]
    weight_gradients: Callable[..., tuple[Tensor, Tensor | None]]
