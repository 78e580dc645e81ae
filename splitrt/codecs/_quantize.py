"""Rounding for the lossy codecs."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

DTYPES = {"fp16": torch.float16, "int8": torch.int8}

#: What the largest value is scaled to. Unscaled, small gradients would vanish in fp16.
_TOP = {"fp16": 16384.0, "int8": 127.0}
#: bfloat16 rounds by less than this, so a scale is never too small for its largest value.
_ROUND_UP = 1 + 2**-8
#: With fewer values than this to a scale, the scales would cost more than they gain.
_SMALLEST_GROUP = 16
#: Beyond this a value is an infinity or an attention mask, which rounding would spoil.
_HUGE = 1e30


def scale_count(codec: str, shape: Sequence[int]) -> int:
    """Integers have a scale per sample and channel, or per sample where channels are small. fp16 has one."""
    if codec != "fp16":
        for leading in (2, 1):
            if len(shape) > leading and math.prod(shape[leading:]) >= _SMALLEST_GROUP:
                return math.prod(shape[:leading])
    return 1


def must_stay_exact(values: Tensor) -> bool:
    """Whether no lossy codec may touch these values, of which there is at least one."""
    if not values.is_floating_point():
        return True
    least, most = torch.aminmax(values)
    return not (least.item() > -_HUGE and most.item() < _HUGE)


def narrow(values: Tensor, codec: str, seed: int | None) -> tuple[Tensor, Tensor]:
    """The rounded values and their scales. A seed rounds stochastically."""
    groups = values.float().reshape(scale_count(codec, values.shape), -1)
    largest = groups.abs().amax(dim=1, keepdim=True)
    scales = (largest / _TOP[codec]).clamp_(min=1e-37)
    scaled = groups / scales
    if codec == "int8":
        _round(scaled, _TOP[codec], seed)
    return scaled.to(DTYPES[codec]), scales


def narrow_to_four_bits(values: Tensor, seed: int | None) -> tuple[Tensor, Tensor, bool]:
    """The rounded values as int8, their scales as bfloat16, and whether the values have a sign.

    Values with a sign go from -7 to 7, and others, such as a ReLU's, from 0 to 15.
    """
    groups = values.float().reshape(scale_count("int4", values.shape), -1)
    is_signed = groups.min().item() < 0
    top = 7 if is_signed else 15
    largest = (groups.abs() if is_signed else groups).amax(dim=1, keepdim=True)
    scales = (largest * (_ROUND_UP / top)).clamp_(min=1e-37).bfloat16()
    scaled = groups / scales.float()
    _round(scaled, top, seed)
    return scaled.to(torch.int8), scales, is_signed


def _round(scaled: Tensor, top: float, seed: int | None) -> None:
    if seed is None:
        scaled.round_()
    else:
        noise = np.random.default_rng(seed).random(tuple(scaled.shape), np.float32)
        scaled.add_(torch.from_numpy(noise)).floor_().clamp_(-top, top)


def restore(rounded: Tensor, scales: Tensor) -> Tensor:
    return rounded.reshape(len(scales), -1).float().mul_(scales[:, None]).reshape(rounded.shape)
