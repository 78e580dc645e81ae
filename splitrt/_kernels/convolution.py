"""Picks the kernels of a convolution, and holds the contests between them."""

from collections.abc import Mapping
from functools import partial

import torch
from torch import Tensor

from splitrt._kernels.candidates import Mixed, candidates
from splitrt._kernels.choices import KernelChoices
from splitrt._kernels.contest import fastest
from splitrt._kernels.exactness import keeps_ties
from splitrt._kernels.geometry import Geometry
from splitrt._kernels.kernel import Kernel
from splitrt._kernels.matmul import chosen_matmul
from splitrt._kernels.stock import STOCK

_PASSES = ("forward", "input gradient", "weight gradient")
#: A contest leaves out samples beyond this many multiplications, or this many bytes of input and output.
_CONTEST_PRODUCTS, _CONTEST_BYTES = 1_250_000_000, 8 * 2**20


def chosen_kernel(choices: KernelChoices, geometry: Geometry, inputs: Tensor, weight: Tensor) -> Kernel | None:
    """None if all passes are stock's. While tuning, the passes that this call will need get a choice."""
    layer = f"{geometry} {str(weight.dtype).removeprefix('torch.')}"
    kinds = [f"{layer} {each}" for each in _PASSES]
    if not choices.is_tuning and all(choices.get(kind) == STOCK for kind in kinds):
        return None
    kernels = candidates(geometry, weight.dtype, choices.keeps_zero_gradients, chosen_matmul(choices, weight.dtype))
    for index, is_needed in enumerate((True, inputs.requires_grad, weight.requires_grad)):
        if choices.is_tuning and is_needed and len(kernels) > 1:
            choices.choose(kinds[index], partial(_contest, kernels, index, geometry, len(inputs), weight.detach()))
    # A run's record may name a kernel that this version does not have.
    chosen = [kernels.get(choices.get(kind), kernels[STOCK]) for kind in kinds]
    if chosen[0] is not kernels[STOCK] and not keeps_ties(
        chosen[0], kernels[STOCK], geometry, len(inputs), weight.dtype
    ):
        chosen[0] = kernels[STOCK]
    if all(kernel is kernels[STOCK] for kernel in chosen):
        return None
    return Mixed(chosen[0].forward, chosen[1].input_gradient, chosen[2].weight_gradients)


@torch.no_grad()
def _contest(kernels: Mapping[str, Kernel], index: int, geometry: Geometry, samples: int, weight: Tensor) -> str:
    shape = geometry.in_channels, geometry.rows.size, geometry.columns.size
    sample_bytes = (shape[0] * shape[1] * shape[2] + len(weight) * geometry.output_pixels) * weight.element_size()
    samples = max(1, min(samples, _CONTEST_PRODUCTS // geometry.products, _CONTEST_BYTES // sample_bytes))
    generator = torch.Generator().manual_seed(0)
    inputs = weight.new_empty(samples, *shape).uniform_(-1, 1, generator=generator)
    gradient = geometry.new_output(inputs).uniform_(-1, 1, generator=generator) if index else inputs

    def run(kernel: Kernel) -> Tensor:
        if index == 0:
            return kernel.forward(inputs, weight, None)
        if index == 1:
            return kernel.input_gradient(gradient, inputs, weight)
        return kernel.weight_gradients(gradient, inputs, weight, False)[0]

    return fastest({name: partial(run, kernel) for name, kernel in kernels.items()})
