"""Convolutions as plain matrix products."""

import torch
from torch import Tensor

from splitrt._kernels.geometry import PIECE_BYTES, Geometry, add_bias, bias_gradient, pieces
from splitrt._kernels.matmul import Matmul

#: On larger maps, `Pointwise` is as quick without the copies.
_MOST_ROW_PIXELS = 16


class Unfolded:
    """One product over the whole batch, which leaves out the taps that meet only padding.

    The samples are the innermost axis of the unfolded input, so that copying is quick however small the map is.
    """

    def __init__(self, geometry: Geometry, matmul: Matmul) -> None:
        self._geometry, self._matmul = geometry, matmul
        rows, columns = geometry.rows.live_taps, geometry.columns.live_taps
        self._live = slice(None), slice(None), slice(rows.start, rows.stop), slice(columns.start, columns.stop)
        self._shape = geometry.in_channels, len(rows), len(columns), geometry.rows.outputs, geometry.columns.outputs
        self._depth = geometry.in_channels * len(rows) * len(columns)
        #: For each tap: its place in the unfolded input, and the pixels that go there.
        self._moves = [
            (
                (slice(None), row - rows.start, column - columns.start, down[0], across[0]),
                (slice(None), down[1], across[1]),
            )
            for row in rows
            for column in columns
            if (down := geometry.rows.reach(row)) and (across := geometry.columns.reach(column))
        ]
        pixels = geometry.rows.size * geometry.columns.size
        self._is_identity = len(rows) == len(columns) == 1 and all(
            axis.reach(axis.live_taps[0]) == (slice(0, axis.outputs), slice(0, axis.size, axis.stride))
            and axis.outputs == axis.size
            for axis in (geometry.rows, geometry.columns)
        )
        widest = max(self._depth, geometry.out_channels) * geometry.output_pixels
        self._values_per_sample = max(widest, geometry.in_channels * pixels)

    @staticmethod
    def suits(geometry: Geometry) -> bool:
        return geometry.groups == 1 and bool(geometry.rows.live_taps and geometry.columns.live_taps)

    def forward(self, inputs: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        outputs, matrix = self._geometry.new_output(inputs), self._matrix(weight)
        for samples in self._pieces(inputs, weight):
            _store(outputs[samples], self._matmul(matrix, self._unfold(inputs[samples])))
        return add_bias(outputs, bias)

    def input_gradient(self, gradient: Tensor, inputs: Tensor, weight: Tensor) -> Tensor:
        result, matrix = inputs.new_empty(inputs.shape), self._matrix(weight)
        for samples in self._pieces(inputs, weight):
            _store(result[samples], self._fold(self._matmul(matrix.t(), _by_channel(gradient[samples]))))
        return result

    def weight_gradients(
        self, gradient: Tensor, inputs: Tensor, weight: Tensor, with_bias: bool
    ) -> tuple[Tensor, Tensor | None]:
        live = None
        for samples in self._pieces(inputs, weight):
            live = self._matmul.add_to(live, _by_channel(gradient[samples]), self._unfold(inputs[samples]).t())
        assert live is not None
        if live.numel() == weight.numel():
            return live.view(weight.shape), bias_gradient(gradient, with_bias)
        result = weight.new_zeros(weight.shape)
        result[self._live] = live.view(len(weight), *self._shape[:3])
        return result, bias_gradient(gradient, with_bias)

    def _pieces(self, inputs: Tensor, weight: Tensor) -> list[slice]:
        """Each piece reads all weights, so it may be as large as they are."""
        limit_bytes = max(PIECE_BYTES, weight.numel() * weight.element_size())
        return pieces(len(inputs), self._values_per_sample * inputs.element_size(), limit_bytes)

    def _matrix(self, weight: Tensor) -> Tensor:
        return weight[self._live].contiguous().view(len(weight), self._depth)

    def _unfold(self, inputs: Tensor) -> Tensor:
        source = _by_channel(inputs)
        if self._is_identity:
            return source
        source = source.reshape(*inputs.shape[1:], len(inputs))
        unfolded = inputs.new_zeros(*self._shape, len(inputs))
        for place, pixels in self._moves:
            unfolded[place] = source[pixels]
        return unfolded.view(self._depth, -1)

    def _fold(self, unfolded: Tensor) -> Tensor:
        if self._is_identity:
            return unfolded
        unfolded, geometry = unfolded.view(*self._shape, -1), self._geometry
        result = unfolded.new_zeros(geometry.in_channels, geometry.rows.size, geometry.columns.size, unfolded.shape[-1])
        for place, pixels in self._moves:
            result[pixels].add_(unfolded[place])
        return result


def _by_channel(batch: Tensor) -> Tensor:
    """A matrix with a row for each channel, and in it all samples of one pixel after those of another."""
    if batch.shape[2] * batch.shape[3] == 1:
        return batch.flatten(1).t()
    # Changing the memory format is the quickest transposition that torch has.
    turned = batch.reshape(1, len(batch), -1, 1).contiguous(memory_format=torch.channels_last)
    return turned.permute(0, 2, 3, 1).reshape(batch.shape[1], -1)


def _store(batch: Tensor, by_channel: Tensor) -> None:
    batch.view(1, len(batch), -1).copy_(by_channel.view(1, -1, len(batch)).mT)


class Pointwise:
    """A 1 x 1 convolution as one product for each sample, which needs no copy at all."""

    @staticmethod
    def suits(geometry: Geometry) -> bool:
        return _is_pointwise(geometry) and geometry.output_pixels > 4

    def forward(self, inputs: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        outputs = torch.bmm(weight.flatten(1).expand(len(inputs), -1, -1), inputs.flatten(2))
        return add_bias(outputs.unflatten(2, inputs.shape[2:]), bias)

    def input_gradient(self, gradient: Tensor, inputs: Tensor, weight: Tensor) -> Tensor:
        return torch.bmm(weight.flatten(1).t().expand(len(inputs), -1, -1), gradient.flatten(2)).view(inputs.shape)

    def weight_gradients(
        self, gradient: Tensor, inputs: Tensor, weight: Tensor, with_bias: bool
    ) -> tuple[Tensor, Tensor | None]:
        result = weight.new_zeros(weight.shape[:2]).addbmm_(gradient.flatten(2), inputs.flatten(2).mT)
        return result.view(weight.shape), bias_gradient(gradient, with_bias)


class PixelRows:
    """A 1 x 1 convolution as one product, in which each pixel of each sample is a row."""

    def __init__(self, matmul: Matmul) -> None:
        self._matmul = matmul

    @staticmethod
    def suits(geometry: Geometry) -> bool:
        return _is_pointwise(geometry) and 1 < geometry.output_pixels <= _MOST_ROW_PIXELS

    def forward(self, inputs: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        return add_bias(_as_maps(self._matmul(_as_rows(inputs), weight.flatten(1).t()), inputs), bias)

    def input_gradient(self, gradient: Tensor, inputs: Tensor, weight: Tensor) -> Tensor:
        return _as_maps(self._matmul(_as_rows(gradient), weight.flatten(1)), inputs)

    def weight_gradients(
        self, gradient: Tensor, inputs: Tensor, weight: Tensor, with_bias: bool
    ) -> tuple[Tensor, Tensor | None]:
        result = self._matmul(_as_rows(gradient).t(), _as_rows(inputs))
        return result.view(weight.shape), bias_gradient(gradient, with_bias)


def _as_rows(maps: Tensor) -> Tensor:
    return maps.permute(0, 2, 3, 1).reshape(-1, maps.shape[1])


def _as_maps(rows: Tensor, like: Tensor) -> Tensor:
    return rows.view(len(like), *like.shape[2:], -1).permute(0, 3, 1, 2).contiguous()


def _is_pointwise(geometry: Geometry) -> bool:
    axes = geometry.rows, geometry.columns
    return geometry.groups == 1 and all((axis.taps, axis.stride, axis.padding) == (1, 1, 0) for axis in axes)
