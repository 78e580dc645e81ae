"""How much better a client's own samples encode than the made-up ones that a coordinator without test data has.

An image's even background, or a text's padding, can halve what crosses an early cut.
"""

import logging
from collections.abc import Sequence
from typing import Any, cast

import torch

from splitrt._device.codec_profile import encoded_size
from splitrt._device.context import TrainingContext
from splitrt._hardware.device import to_device
from splitrt._job.code import describe_failure
from splitrt._model.batch.synthesize import synthesize
from splitrt._model.checks.plain_model import copy_of
from splitrt._model.parts.part import leaving_tensors
from splitrt._transport.blobs import CodecName
from splitrt._transport.messages import SizeFactors

log = logging.getLogger("splitrt")


def size_factors(context: TrainingContext, batch: Any, stop: int, codecs: Sequence[CodecName]) -> SizeFactors:
    """For the layers before `stop`. Both kinds of batch pass the same made-up weights, so those matter little."""
    try:
        own = _encoded_shares(context, to_device(copy_of(batch), context.device), stop, codecs)
        made_up = _encoded_shares(context, synthesize(context.skeleton.outline.example, context.device), stop, codecs)
    except Exception as error:  # Only the first prediction suffers, and a real fault shows in training.
        log.info("Could not size the codecs on this client's samples: %s", describe_failure(error))
        return {}
    return {
        codec: [(ours[0] / theirs[0], ours[1] / theirs[1]) for ours, theirs in zip(rows, made_up[codec], strict=True)]
        for codec, rows in own.items()
    }


def _encoded_shares(context: TrainingContext, batch: Any, stop: int, codecs: Sequence[CodecName]) -> SizeFactors:
    """The sizes of each layer's output and gradient, as shares of what they are before encoding."""
    skeleton, layers = context.skeleton, iter(context.skeleton.outline.layers)
    shares: SizeFactors = {codec: [] for codec in codecs}
    generator = torch.Generator().manual_seed(0)

    def measure(values: list[Any]) -> None:
        layer = next(layers)
        sent = leaving_tensors(values, layer) if layer.can_cut_after else ()
        gradients = [
            torch.randn(each.shape, generator=generator).to(each.dtype) if each.requires_grad else None for each in sent
        ]
        raw = encoded_size(sent, gradients, "none")
        for codec, own in shares.items():
            size = encoded_size(sent, gradients, cast(CodecName, codec))
            own.append((_share(size.output_bytes, raw.output_bytes), _share(size.gradient_bytes, raw.gradient_bytes)))

    state = skeleton.made_up_state(skeleton.outline.names(0, stop))
    (part,) = skeleton.parts([(0, stop)], state, context.device, adopt=True)
    with context.objective.autocast(context.device):
        part(batch, 0, measure)
    return shares


def _share(encoded_bytes: float, raw_bytes: float) -> float:
    return encoded_bytes / raw_bytes if encoded_bytes and raw_bytes else 1.0
