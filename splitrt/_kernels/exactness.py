"""Keeps a kernel from operands on which its rounding would change more than the last bits.

A direct convolution gives exactly zero where only zeros meet, and equal values for equal patches, and it keeps a NaN to
the outputs that it reaches. Winograd's mixes neighbouring pixels, and so leaves noise there. A ReLU, a max-pooling or
an optimizer such as Adam then makes a whole gradient or a whole step of that noise.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from splitrt._kernels.geometry import Geometry
from splitrt._kernels.kernel import Kernel

#: What Winograd's algorithm leaves of a zero, in units of the type's precision, relative to the largest value near it.
_NOISE = 16
#: By chance, about one value in 100,000 is that small. Ten times as many have a cause.
_MOST_IN_NOISE = 1e-4
#: Every so-many-th map is searched for such values. Primes, so that the maps are of all channels in turn.
_STEPS = (13, 11, 7, 5, 3)
_HASH_BASE = 0x1E3779B97F4A7C15


@dataclass(frozen=True)
class Guarded:
    """Each pass by `fast` where that is safe for these very operands, and else by `stock`."""

    fast: Kernel
    stock: Kernel
    geometry: Geometry
    #: False if each step is proportional to its gradient, so that noise in place of a zero stays noise.
    keeps_zero_gradients: bool

    def forward(self, inputs: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        if not _has_empty_or_equal_patches(inputs, self.geometry):
            outputs = self.fast.forward(inputs, weight, bias)
            if _is_finite(outputs) and not _has_noise_for_zeros_or_ties(outputs, inputs, weight):
                return outputs
            del outputs
        return self.stock.forward(inputs, weight, bias)

    def input_gradient(self, gradient: Tensor, inputs: Tensor, weight: Tensor) -> Tensor:
        if self._suits(gradient):
            result = self.fast.input_gradient(gradient, inputs, weight)
            if _is_finite(result):
                return result
            del result
        return self.stock.input_gradient(gradient, inputs, weight)

    def weight_gradients(
        self, gradient: Tensor, inputs: Tensor, weight: Tensor, with_bias: bool
    ) -> tuple[Tensor, Tensor | None]:
        if self._suits(gradient):
            of_weight, of_bias = self.fast.weight_gradients(gradient, inputs, weight, with_bias)
            if _is_finite(of_weight):
                if self.keeps_zero_gradients and not (live := _live_taps(inputs, self.geometry)).all():
                    of_weight.mul_(live)
                return of_weight, of_bias
            del of_weight
        return self.stock.weight_gradients(gradient, inputs, weight, with_bias)

    def _suits(self, gradient: Tensor) -> bool:
        """A gradient that has come through a BatchNorm has no zeros, and one that has come through a ReLU has."""
        return not (self.keeps_zero_gradients and (gradient.detach().numpy() == 0).any())


@functools.lru_cache(maxsize=4096)
@torch.no_grad()
def keeps_ties(kernel: Kernel, stock: Kernel, geometry: Geometry, samples: int, dtype: torch.dtype) -> bool:
    """Whether it keeps a flat region as flat as stock does. A matrix product may round its last rows otherwise."""
    if isinstance(kernel, Guarded) or geometry.output_pixels == 1:
        return True
    rows, columns, generator = geometry.rows, geometry.columns, torch.Generator().manual_seed(0)
    weight = torch.empty(
        geometry.out_channels, geometry.in_channels // geometry.groups, rows.taps, columns.taps, dtype=dtype
    )
    flat = weight.new_empty(samples, geometry.in_channels, 1, 1).uniform_(-1, 1, generator=generator)
    operands = flat.repeat(1, 1, rows.size, columns.size), weight.uniform_(-1, 1, generator=generator), None

    def ties(each: Kernel) -> list[Tensor]:
        maps = each.forward(*operands)
        return [maps[..., 1:] == maps[..., :-1], maps[:, :, 1:] == maps[:, :, :-1]]

    return not any((theirs & ~ours).any() for ours, theirs in zip(ties(kernel), ties(stock), strict=True))


def _is_finite(values: Tensor) -> bool:
    return math.isfinite(values.sum())


def _has_empty_or_equal_patches(inputs: Tensor, geometry: Geometry) -> bool:
    """Whether a filter meets only zeros somewhere, or the same values twice in one sample."""
    rows, columns = geometry.rows, geometry.columns
    words = torch.int32 if inputs.element_size() == 4 else torch.int64
    # Sums of the bits are exact in any order. The sign's bit is dropped, as -0.0 is a zero too.
    pixels = (inputs.detach().view(words).sum(1, dtype=words) & torch.iinfo(words).max).numpy()
    padded = np.zeros((len(inputs), rows.size + 2 * rows.padding, columns.size + 2 * columns.padding), np.int64)
    padded[:, rows.padding : rows.padding + rows.size, columns.padding : columns.padding + columns.size] = pixels
    hashes = np.zeros((len(inputs), rows.outputs, columns.outputs), np.int64)
    for row, column in np.ndindex(rows.taps, columns.taps):
        hashes = hashes * _HASH_BASE + padded[:, row : row + rows.outputs, column : column + columns.outputs]
    ordered = np.sort(hashes.reshape(len(inputs), -1))
    return not ordered.all() or bool((ordered[:, 1:] == ordered[:, :-1]).any())


def _has_noise_for_zeros_or_ties(outputs: Tensor, inputs: Tensor, weight: Tensor) -> bool:
    """Those that the weights cause, as pruned, quantized and hand-made filters do. They show in most samples."""
    samples, channels, height, width = outputs.shape
    step = next((step for step in _STEPS if 2 * step <= samples and channels % step), 1)
    maps = outputs.view(-1, height * width)[::step].numpy()
    # A map may be all noise, so its own largest value is not enough to go by.
    typical = torch.outer(inputs.flatten(1).norm(dim=1), weight.flatten(1).norm(dim=1)) / math.sqrt(inputs[0].numel())
    sizes = np.abs(maps)
    noise = _NOISE * np.finfo(maps.dtype).eps * np.maximum(sizes.max(1), typical.view(-1)[::step].numpy())[:, None]
    gaps = [sizes, *(np.abs(maps[:, shift:] - maps[:, :-shift]) for shift in (1, width))]
    count = sum(np.count_nonzero((gap < noise) & (gap > 0)) for gap in gaps)
    return bool(count > 2 + _MOST_IN_NOISE * len(gaps) * maps.size)


def _live_taps(inputs: Tensor, geometry: Geometry) -> Tensor:
    """For each input channel and tap, whether it meets anything but zeros."""
    occupied = (inputs.detach().numpy() != 0).any(0)
    live = np.zeros((len(occupied), geometry.rows.taps, geometry.columns.taps), bool)
    for row, column in np.ndindex(live.shape[1:]):
        if (down := geometry.rows.reach(row)) and (across := geometry.columns.reach(column)):
            live[:, row, column] = occupied[:, down[1], across[1]].any((1, 2))
    return torch.from_numpy(live)
