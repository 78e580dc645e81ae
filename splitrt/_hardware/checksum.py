"""A number that changes with any bit of a tensor, computed where the tensor is and without a copy of it."""

import functools

import torch
from torch import Tensor

#: So many words are widened at a time: what a core's cache holds, or what keeps a GPU busy.
_CPU_WORDS, _GPU_WORDS = 2**15, 2**20
_WORD_TYPES = {1: torch.uint8, 2: torch.int16}


def checksum(tensor: Tensor) -> int:
    """Each word times a random key of its place, summed modulo 2**64. A change escapes it once in 2**32 at most.

    A plain sum would miss a swap or two flipped signs, and a sum of floats would round small changes away.
    """
    values = tensor.int_repr() if tensor.is_quantized else tensor.detach().resolve_conj().resolve_neg()
    values = values.contiguous().as_strided((tensor.numel(),), (1,))  # A single value may have any stride.
    words = values.view(_WORD_TYPES.get(values.element_size(), torch.int32))
    keys = _keys(words.device)
    widened = keys.new_empty(min(len(keys), len(words)))
    sums = [widened[: len(run)].copy_(run).mul_(keys[: len(run)]).sum() for run in words.split(len(keys))]
    return hash((tensor.shape, tensor.dtype, torch.stack(sums).cpu().numpy().tobytes()))


@functools.cache
def _keys(device: torch.device) -> Tensor:
    count = _CPU_WORDS if device.type == "cpu" else _GPU_WORDS
    keys = torch.randint(-(2**63), 2**63 - 1, (count,), generator=torch.Generator().manual_seed(0))
    return (keys | 1).to(device)  # With odd keys, no change of a single word is ever missed.
