"""What each codec costs on a device, and what it makes of a model's tensors."""

import statistics
from collections.abc import Sequence

import torch
from torch import Tensor

from splitrt._clock import Clock
from splitrt._planning.fleet import CodecCost, Encoded
from splitrt._roles.device.crossing import Inbound, Outbound
from splitrt._training.tasks import Gradients
from splitrt._wire.blobs import Codec

_SAMPLE_SHAPE = (16, 32, 12, 12)
_CPU = torch.device("cpu")


def codec_costs(names: Sequence[Codec], clock: Clock) -> dict[str, CodecCost]:
    """The mean over an activation and its gradient, of the kind that a ReLU gives."""
    generator = torch.Generator().manual_seed(0)
    activation = torch.randn(_SAMPLE_SHAPE, generator=generator).add_(0.3).requires_grad_().relu()
    gradient = torch.randn(_SAMPLE_SHAPE, generator=generator)
    both_mb = 2 * gradient.nbytes / 1e6
    costs: dict[str, CodecCost] = {}
    for codec in names:
        encode_ms, decode_ms = zip(
            *(_there_and_back(activation, gradient, codec, clock) for _ in range(3)), strict=True
        )
        costs[codec] = CodecCost(statistics.median(encode_ms) / both_mb, statistics.median(decode_ms) / both_mb)
    return costs


def encoded_size(activations: Sequence[Tensor], gradients: Gradients, codec: Codec) -> Encoded:
    forward = Outbound(activations, codec).take_blobs()
    backward = Inbound(forward, _CPU).blobs(gradients, codec, seed=0)
    return Encoded(sum(blob.size_bytes for blob in forward), sum(blob.size_bytes for blob in backward))


def _there_and_back(activation: Tensor, gradient: Tensor, codec: Codec, clock: Clock) -> tuple[float, float]:
    clock.begin()
    outbound = Outbound([activation], codec)
    sent_ms = clock.elapsed_ms()
    inbound = Inbound(outbound.take_blobs(), _CPU)
    received_ms = clock.elapsed_ms()
    blobs = inbound.blobs([gradient], codec, seed=0)
    answered_ms = clock.elapsed_ms()
    outbound.gradients(blobs, _CPU)
    done_ms = clock.elapsed_ms()
    clock.end()
    return sent_ms + answered_ms - received_ms, received_ms - sent_ms + done_ms - answered_ms
