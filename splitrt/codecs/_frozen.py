"""Frozen weights on the wire. They travel once and never come back, so their rounding cannot add up."""

from collections.abc import Iterator

from torch import Tensor

from splitrt._algorithm.codec_choice import FROZEN_CODEC
from splitrt._transport.blobs import Blob
from splitrt.codecs._quantize import scale_count
from splitrt.codecs._wire import encode_activation, plain

#: A weight is encoded, sent, hashed and stored in pieces of about this size, so that no end holds a second copy of it.
PIECE_BYTES = 1 << 20
#: Smaller tensors, and biases and norms of any size, are a small share of a model and stay exact.
_LEAST_VALUES = 16_384
#: How much of a tensor is encoded to estimate the size of all of it.
_SAMPLED_VALUES = 1 << 18


def pieces(weight: Tensor, *, rounded: bool) -> Iterator[Blob]:
    """Its values in order. Each piece is encoded when it is asked for, and an exact one shares the weight's memory."""
    if not weight.numel():
        return
    scales = scale_count(FROZEN_CODEC, weight.shape) if rounded else 1
    # The values that share a scale stay together, as one row.
    rows = weight.detach().to_dense().reshape(scales if scales > 1 else weight.numel(), -1)
    step = max(1, PIECE_BYTES // rows[0].nbytes)
    for start in range(0, len(rows), step):
        piece = rows[start : start + step]
        yield encode_activation(piece, FROZEN_CODEC).blob if rounded else plain(piece)


def rounded_bytes(weight: Tensor) -> float:
    """About the size of its `pieces`, if it is rounded where it may be."""
    if not may_be_rounded(weight):
        return weight.nbytes
    rows = weight.detach()[:: 1 + weight.numel() // _SAMPLED_VALUES]
    return encode_activation(rows, FROZEN_CODEC).blob.size_bytes * len(weight) / len(rows)


def may_be_rounded(weight: Tensor) -> bool:
    """Not a single column, which is how bitsandbytes packs a 4-bit weight, also into what it calls floats."""
    return weight.is_floating_point() and weight.numel() >= _LEAST_VALUES and weight.numel() > len(weight)
