"""The library that multiplies matrices, for linear layers and for the kernels of convolutions.

PyTorch's own is MKL on x86, which leaves AVX-512 unused on AMD's processors. oneDNN is twice as fast there.
"""

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from splitrt._kernels.choices import KernelChoices
from splitrt._kernels.contest import fastest
from splitrt._kernels.geometry import pieces
from splitrt._kernels.stock import STOCK
from splitrt._patches.computing import has_onednn_linear, onednn_linear

ONEDNN = "onednn"
_KIND = "matrix product float32"
#: With fewer multiplications or a shorter side, a call of oneDNN costs more than it saves.
_LEAST_PRODUCTS, _LEAST_SIDE = 1_000_000, 16
_CONTEST_SIDE = 384
_BLOCK_ROWS = (256, 128, 64, 32, _LEAST_SIDE)
#: A weight's gradient from fewer rows takes as long as writing it does, so those go in one product of PyTorch's.
_LEAST_SUMMED_ROWS = 64


class Matmul:
    """PyTorch's own. The operands are both matrices, or both stacks of them."""

    def __call__(self, left: Tensor, right: Tensor) -> Tensor:
        return left @ right

    def add_to(self, total: Tensor | None, left: Tensor, right: Tensor) -> Tensor:
        """In place, unless this is the sum's first term."""
        if total is None:
            return self(left, right)
        return total.addmm_(left, right) if total.ndim == 2 else total.baddbmm_(left, right)


class _OneDnn(Matmul):
    def __call__(self, left: Tensor, right: Tensor) -> Tensor:
        rows, depth, columns = *left.shape[-2:], right.shape[-1]
        if rows * depth * columns < _LEAST_PRODUCTS or min(rows, depth, columns) < _LEAST_SIDE:
            return left @ right
        if left.ndim == 2:
            return onednn_linear(left, right.t())
        return torch.stack([onednn_linear(one, other.t()) for one, other in zip(left, right, strict=True)])

    def add_to(self, total: Tensor | None, left: Tensor, right: Tensor) -> Tensor:
        """oneDNN gives a new tensor, so it goes in pieces: no plan has room for a weight's gradient twice."""
        if total is None:
            return self(left, right)
        for rows in pieces(total.shape[-2], total.nbytes // total.shape[-2]):
            total[..., rows, :].add_(self(left[..., rows, :], right))
        return total


@dataclass(frozen=True)
class BlockedLinear:
    """A linear layer, whose rows go in blocks of a few sizes.

    oneDNN keeps half a MiB of code for each shape that it meets, and every batch of text may have another length.
    """

    matmul: Matmul

    def forward(self, inputs: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        outputs = self._product(inputs, weight.t())
        return outputs if bias is None else outputs.add_(bias)

    def input_gradient(self, gradient: Tensor, inputs: Tensor, weight: Tensor) -> Tensor:
        return self._product(gradient, weight)

    def weight_gradients(
        self, gradient: Tensor, inputs: Tensor, weight: Tensor, with_bias: bool
    ) -> tuple[Tensor, Tensor | None]:
        total = None
        for of_gradient, of_inputs in zip(
            *(_blocks(each, _LEAST_SUMMED_ROWS) for each in (gradient, inputs)), strict=True
        ):
            matmul = self.matmul if len(of_inputs) >= _LEAST_SUMMED_ROWS else MATMULS[STOCK]
            total = matmul.add_to(total, of_gradient.t(), of_inputs)
        assert total is not None
        return total, gradient.flatten(0, -2).sum(0) if with_bias else None

    def _product(self, rows: Tensor, matrix: Tensor) -> Tensor:
        result = rows.new_empty(*rows.shape[:-1], matrix.shape[1])
        for block, place in zip(_blocks(rows), _blocks(result), strict=True):
            place.copy_(self.matmul(block, matrix))
        return result


def _blocks(values: Tensor, least: int = _LEAST_SIDE) -> list[Tensor]:
    rows = values.flatten(0, -2)
    sizes, left = [], len(rows)
    for size in (each for each in _BLOCK_ROWS if each >= least):
        count, left = divmod(left, size)
        sizes += [size] * count
    return list(rows.split_with_sizes([*sizes, left] if left else sizes))


MATMULS = {STOCK: Matmul(), ONEDNN: _OneDnn()}


def chosen_matmul(choices: KernelChoices, dtype: torch.dtype) -> Matmul:
    """One choice serves all layers, so that their own contests have no more candidates."""
    if dtype != torch.float32 or not has_onednn_linear():
        return MATMULS[STOCK]
    return MATMULS[choices.choose(_KIND, _contest)]


def _contest() -> str:
    operands = torch.empty(2, _CONTEST_SIDE, _CONTEST_SIDE, dtype=torch.float32)
    operands.uniform_(-1, 1, generator=torch.Generator().manual_seed(0))
    return fastest({name: partial(matmul, *operands) for name, matmul in MATMULS.items()})
