"""What each codec costs on a device, and what it makes of a model's tensors."""

import math
import statistics
from collections.abc import Sequence

import torch
from torch import Tensor

from splitrt._clock import Clock
from splitrt._device.crossing import Inbound, Outbound
from splitrt._profiling.cold import cold_ms
from splitrt._training.tasks import Gradients
from splitrt._transport.blobs import CodecName
from splitrt._types.profiles import CodecCost, Encoded

#: One so small that the call is all its cost, and one of the size that usually crosses a cut.
_SMALL, _LARGE = (4, 64), (32, 64, 8, 8)
_CPU = torch.device("cpu")


def codec_costs(names: Sequence[CodecName], clock: Clock) -> dict[str, CodecCost]:
    """The mean over an activation and its gradient, of the kind that a ReLU gives."""
    large_mb = 4 * math.prod(_LARGE) / 1e6
    costs: dict[str, CodecCost] = {}
    for codec in names:
        small_ms, large_ms = (_coding_ms(shape, codec, clock) for shape in (_SMALL, _LARGE))
        encode, decode = (max(0.0, large - small) / large_mb for small, large in zip(small_ms, large_ms, strict=True))
        costs[codec] = CodecCost(encode, decode, *small_ms)
    return costs


def encoded_size(activations: Sequence[Tensor], gradients: Gradients, codec: CodecName) -> Encoded:
    forward = Outbound(activations, codec).take_blobs()
    backward = Inbound(forward, _CPU).blobs(gradients, codec, seed=0)
    return Encoded(sum(blob.size_bytes for blob in forward), sum(blob.size_bytes for blob in backward))


def _coding_ms(shape: tuple[int, ...], codec: CodecName, clock: Clock) -> tuple[float, float]:
    generator = torch.Generator().manual_seed(0)
    activation = torch.randn(shape, generator=generator).add_(0.3).requires_grad_().relu()
    gradient = torch.randn(shape, generator=generator)
    outbound = Outbound([activation], codec)
    forward = outbound.take_blobs()
    inbound = Inbound(forward, _CPU)
    backward = inbound.blobs([gradient], codec, seed=0)
    steps = (
        lambda: Outbound([activation], codec),
        lambda: inbound.blobs([gradient], codec, seed=0),
        lambda: Inbound(forward, _CPU),
        lambda: outbound.gradients(backward, _CPU),
    )
    times_ms = cold_ms(clock, steps)
    return statistics.fmean(times_ms[:2]), statistics.fmean(times_ms[2:])
