"""The shape of a convolution, whatever its batch size."""

from typing import NamedTuple

from torch import Tensor

#: A kernel works through the batch or the channels in pieces, so that each temporary stays near this size.
PIECE_BYTES = 4 * 2**20


class Axis(NamedTuple):
    """A convolution along the height or along the width."""

    size: int
    taps: int
    stride: int
    padding: int
    dilation: int

    @property
    def outputs(self) -> int:
        return (self.size + 2 * self.padding - self.dilation * (self.taps - 1) - 1) // self.stride + 1

    def reach(self, tap: int) -> tuple[slice, slice] | None:
        """The outputs for which this tap meets a real pixel, and those pixels. None if it meets only padding."""
        offset = tap * self.dilation - self.padding
        first, last = max(0, -(offset // self.stride)), min(self.outputs - 1, (self.size - 1 - offset) // self.stride)
        if first > last:
            return None
        return slice(first, last + 1), slice(first * self.stride + offset, last * self.stride + offset + 1, self.stride)

    @property
    def live_taps(self) -> range:
        """From the first tap that meets a real pixel to the last."""
        live = [tap for tap in range(self.taps) if self.reach(tap)]
        return range(live[0], live[-1] + 1) if live else range(0)


class Geometry(NamedTuple):
    in_channels: int
    out_channels: int
    groups: int
    rows: Axis
    columns: Axis

    def __str__(self) -> str:
        size, taps, stride, padding, dilation = (f"{a}x{b}" for a, b in zip(self.rows, self.columns, strict=True))
        channels = f"{self.in_channels}>{self.out_channels}/{self.groups}"
        return f"conv {channels} map {size} taps {taps} stride {stride} pad {padding} dilation {dilation}"

    @property
    def output_pixels(self) -> int:
        return self.rows.outputs * self.columns.outputs

    @property
    def products(self) -> int:
        """The multiplications of a forward pass over one sample, as they are usually counted."""
        weights = self.in_channels // self.groups * self.out_channels * self.rows.taps * self.columns.taps
        return weights * self.output_pixels

    def new_output(self, inputs: Tensor) -> Tensor:
        return inputs.new_empty(len(inputs), self.out_channels, self.rows.outputs, self.columns.outputs)


def pieces(count: int, bytes_each: int, limit_bytes: int = PIECE_BYTES) -> list[slice]:
    """`count` things in nearly equal runs that keep to the limit, or else one by one."""
    runs = -(-count // max(1, limit_bytes // bytes_each))
    length = -(-count // runs)
    return [slice(start, start + length) for start in range(0, count, length)]


def add_bias(outputs: Tensor, bias: Tensor | None) -> Tensor:
    return outputs if bias is None else outputs.add_(bias.view(-1, 1, 1))


def bias_gradient(gradient: Tensor, wanted: bool) -> Tensor | None:
    return gradient.sum(0).sum((1, 2)) if wanted else None
