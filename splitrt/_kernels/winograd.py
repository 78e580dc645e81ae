"""Convolutions with fewer multiplications, by Winograd's minimal filtering.

Weights and tiles of the input are carried to a few points, where the convolution is one matrix product per point, and
the result is carried back. Each of these moves is linear, and so is a matrix product too. The gradients use the same
matrices the other way round.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from splitrt._kernels.geometry import PIECE_BYTES, Axis, Geometry, add_bias, bias_gradient, pieces
from splitrt._kernels.matmul import Matmul

#: With infinity, where polynomials are evaluated. More points would cost too much precision.
_POINTS = (0.0, 1.0, -1.0, 0.5, -2.0)
#: Up to this many pixels, one product moves both axes at once.
_SMALL_MAP = 16
#: The moves are dense matrices, whose cost per pixel grows with the side of the map.
_LONGEST_SIDE = 64
#: With fewer channels the moves cost more than they save.
_LEAST_CHANNELS = 16
#: A product with fewer columns than this is several times slower than its transpose.
_NARROW = 16


class _Scheme(NamedTuple):
    """The algorithm along one axis."""

    #: Points by taps.
    weights: Tensor
    #: Points by tiles by pixels.
    inputs: Tensor
    outputs: Tensor


def _scheme(axis: Axis, tile: int) -> _Scheme:
    if (axis.size, axis.taps, axis.padding) == (2, 3, 1):
        # Two of the four pixels are padding, which leaves three products in place of four.
        weights = [[0, 1, 0], [0, -1, 1], [1, -1, 0]]
        inputs, outputs = [[[1, 1]], [[0, 1]], [[1, 0]]], [[[1, 1]], [[1, 0]], [[0, 1]]]
        return _Scheme(*(torch.tensor(each, dtype=torch.float64) for each in (weights, inputs, outputs)))
    tile = min(tile, axis.outputs) if axis.taps > 1 else 1
    count, tiles = tile + axis.taps - 1, -(-axis.outputs // tile)
    from_pixels, to_outputs = torch.linalg.inv(_powers(count, count)).t(), _powers(count, tile)
    padded = from_pixels.new_zeros(count, tiles, tiles * tile + axis.taps - 1)
    spread = from_pixels.new_zeros(count, tiles, tiles * tile)
    for index in range(tiles):
        padded[:, index, index * tile : index * tile + count] = from_pixels
        spread[:, index, index * tile : (index + 1) * tile] = to_outputs
    real = padded[..., axis.padding : axis.padding + axis.size]
    return _Scheme(_powers(count, axis.taps), real, spread[..., : axis.outputs])


def _powers(points: int, terms: int) -> Tensor:
    """Evaluates a polynomial of so many terms at so many points, of which the last is infinity."""
    rows = [[point**power for power in range(terms)] for point in _POINTS[: points - 1]]
    return torch.tensor([*rows, [0.0] * (terms - 1) + [1.0]], dtype=torch.float64)


class _Move:
    """Between maps as (samples, channels, height, width) and as (points, tiles and samples, channels)."""

    def __init__(self, rows: Tensor, columns: Tensor, dtype: torch.dtype) -> None:
        self.points, self.tiles = len(rows) * len(columns), rows.shape[1] * columns.shape[1]
        self._column_points = len(columns)
        self._rows, self._columns = (each.flatten(0, 1).to(dtype).contiguous() for each in (rows, columns))
        self._both = None
        if rows.shape[2] * columns.shape[2] <= _SMALL_MAP:
            both = torch.einsum("iah,jbw->jiabhw", rows, columns)
            self._both = both.reshape(self.points * self.tiles, -1).to(dtype)

    def to_points(self, maps: Tensor) -> Tensor:
        samples, channels, height, width = maps.shape
        if self._both is not None:
            moved = self._both.mm(maps.reshape(samples * channels, -1).t())
        else:
            half = self._columns.mm(maps.reshape(-1, width).t()).view(self._column_points, -1, height)
            moved = torch.bmm(self._rows.expand(len(half), -1, -1), half.mT)
        return moved.view(self.points, -1, channels)

    def to_maps(self, moved: Tensor, maps: Tensor) -> None:
        if self._both is not None:
            moved, matrix = moved.view(1, len(self._both), -1), self._both
        else:
            half = _transposed_product(moved.view(self._column_points, len(self._rows), -1), self._rows)
            moved, matrix = half.view(1, len(self._columns), -1), self._columns
        if maps.is_contiguous():
            _transposed_product(moved, matrix, maps.view(1, -1, matrix.shape[1]))
        else:
            maps.copy_(_transposed_product(moved, matrix).view(maps.shape))


def _transposed_product(long: Tensor, matrix: Tensor, out: Tensor | None = None) -> Tensor:
    """`long.mT @ matrix`, for a stack of matrices with very many columns."""
    out = long.new_empty(len(long), long.shape[2], matrix.shape[1]) if out is None else out
    matrices = matrix.expand(len(long), -1, -1)
    if matrix.shape[1] < _NARROW:
        return out.copy_(torch.bmm(matrices.mT, long).mT)
    return torch.bmm(long.mT, matrices, out=out)


class Winograd:
    """F(tile x tile, taps x taps), for convolutions with neither stride nor dilation."""

    def __init__(self, geometry: Geometry, dtype: torch.dtype, tile: int, matmul: Matmul) -> None:
        self._geometry, self._matmul = geometry, matmul
        rows, columns = _scheme(geometry.rows, tile), _scheme(geometry.columns, tile)
        self._inputs = _Move(rows.inputs, columns.inputs, dtype)
        self._outputs = _Move(rows.outputs, columns.outputs, dtype)
        points = self._inputs.points
        self._weights = torch.einsum("ih,jw->jihw", rows.weights, columns.weights).reshape(points, -1).to(dtype)
        filter_bytes = points * geometry.in_channels * dtype.itemsize
        self._filters = pieces(geometry.out_channels, filter_bytes)
        channels = max(geometry.in_channels, geometry.out_channels)
        self._sample_bytes = points * self._inputs.tiles * channels * dtype.itemsize
        # Where the moved weights are too large to keep, each piece of the batch has to move them again.
        self._piece_bytes = PIECE_BYTES if len(self._filters) == 1 else 2 * PIECE_BYTES

    @staticmethod
    def suits(geometry: Geometry, tile: int) -> bool:
        axes = geometry.rows, geometry.columns
        for axis in axes:
            # Taps that meet only padding must get gradients of exactly zero.
            is_dense = axis.stride == axis.dilation == 1 and len(axis.live_taps) == axis.taps
            if not is_dense or tile + axis.taps - 2 > len(_POINTS) or axis.size > _LONGEST_SIDE:
                return False
        is_wide = min(geometry.in_channels, geometry.out_channels) >= _LEAST_CHANNELS
        saves = any(axis.taps > 1 and axis.outputs > tile // 2 for axis in axes)
        return geometry.groups == 1 and is_wide and saves

    def forward(self, inputs: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        outputs, kept = self._geometry.new_output(inputs), self._kept(weight)
        for samples in self._pieces(inputs):
            moved = self._inputs.to_points(inputs[samples])
            for filters in self._filters:
                weights = self._moved(weight[filters]) if kept is None else kept
                self._outputs.to_maps(self._matmul(moved, weights.mT), outputs[samples, filters])
        return add_bias(outputs, bias)

    def input_gradient(self, gradient: Tensor, inputs: Tensor, weight: Tensor) -> Tensor:
        result, kept = inputs.new_empty(inputs.shape), self._kept(weight)
        for samples in self._pieces(inputs):
            moved = self._outputs.to_points(gradient[samples])
            total = None
            for filters in self._filters:
                weights = self._moved(weight[filters]) if kept is None else kept
                total = self._matmul.add_to(total, moved[..., filters], weights)
            assert total is not None
            self._inputs.to_maps(total, result[samples])
        return result

    def weight_gradients(
        self, gradient: Tensor, inputs: Tensor, weight: Tensor, with_bias: bool
    ) -> tuple[Tensor, Tensor | None]:
        result = weight.new_empty(weight.shape)
        for index, samples in enumerate(self._pieces(inputs)):
            moved, moved_gradient = self._inputs.to_points(inputs[samples]), self._outputs.to_points(gradient[samples])
            for filters in self._filters:
                at_points = self._matmul(moved_gradient[..., filters].mT, moved).view(1, len(moved), -1)
                by_tap = result[filters].view(1, -1, self._weights.shape[1])
                if index:
                    by_tap.add_(_transposed_product(at_points, self._weights))
                else:
                    _transposed_product(at_points, self._weights, by_tap)
        return result, bias_gradient(gradient, with_bias)

    def _pieces(self, inputs: Tensor) -> list[slice]:
        return pieces(len(inputs), self._sample_bytes, self._piece_bytes)

    def _kept(self, weight: Tensor) -> Tensor | None:
        return self._moved(weight) if len(self._filters) == 1 else None

    def _moved(self, weight: Tensor) -> Tensor:
        return self._weights.mm(weight.reshape(-1, self._weights.shape[1]).t()).view(-1, *weight.shape[:2])
