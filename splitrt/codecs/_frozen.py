"""Frozen weights in fewer bytes. They travel once and never come back, so their rounding cannot add up."""

from torch import Tensor

from splitrt._algorithm.codec_choice import FROZEN_CODEC
from splitrt._transport.blobs import Blob
from splitrt.codecs._wire import encode_activation, plain

#: Smaller tensors, and biases and norms of any size, are a small share of a model and stay exact.
_LEAST_VALUES = 16_384
#: How much of a tensor is encoded to estimate the size of all of it.
_SAMPLED_VALUES = 1 << 18


def rounded(weight: Tensor, name: str) -> Blob:
    if not _may_be_rounded(weight):
        return plain(weight, name)
    blob = encode_activation(weight.detach(), FROZEN_CODEC).blob
    blob.layout.name = name
    return blob


def rounded_bytes(weight: Tensor) -> float:
    """About the size of what `rounded` gives."""
    if not _may_be_rounded(weight):
        return weight.nbytes
    rows = weight.detach()[:: 1 + weight.numel() // _SAMPLED_VALUES]
    return encode_activation(rows, FROZEN_CODEC).blob.size_bytes * len(weight) / len(rows)


def _may_be_rounded(weight: Tensor) -> bool:
    return weight.is_floating_point() and weight.ndim > 1 and weight.numel() >= _LEAST_VALUES
