"""What each codec costs on a device, and what it makes of a model's tensors."""

import math
import statistics
from collections.abc import Sequence

import torch
from torch import Tensor

from splitrt._clock import Clock
from splitrt._device.crossing import CutCodec, ReceivingEnd, SendingEnd
from splitrt._errors import InputError
from splitrt._hardware.cache import CachedTimes, cache_path
from splitrt._job.code import Code
from splitrt._job.extensions import is_own
from splitrt._job.settings import Job
from splitrt._profiling.cold import cold_ms
from splitrt._training.streaming import Gradients
from splitrt._transport.blobs import CodecName
from splitrt._types.profiles import CodecCost, Encoded
from splitrt.codecs._own import OwnCodec, load_own_codec

#: One so small that the call is all its cost, and one of the size that usually crosses a cut.
_SMALL, _LARGE = (4, 64), (32, 64, 8, 8)


def codec_costs(names: Sequence[CodecName], clock: Clock, own: OwnCodec | None = None) -> dict[str, CodecCost]:
    """The mean over an activation and its gradient, of the kind that a ReLU gives.

    Those of the built-in codecs are cached. The user's own is checked as it is timed, so that is done in every run.
    """
    if own:
        return _measured_costs(names, clock, own)
    path = cache_path(torch.device("cpu"), ("codecs", clock.identity, names))
    cache = CachedTimes(path, dict[str, CodecCost], clock)
    costs = cache.read()
    if costs is None or costs.keys() != set(names):
        cache.write(costs := _measured_costs(names, clock, None))
    return costs


def _measured_costs(names: Sequence[CodecName], clock: Clock, own: OwnCodec | None) -> dict[str, CodecCost]:
    large_mb = 4 * math.prod(_LARGE) / 1e6
    costs: dict[str, CodecCost] = {}
    waking_ms = _waking_ms(clock)
    for codec in names:
        small_ms, large_ms = (_coding_ms(shape, codec, own, clock) for shape in (_SMALL, _LARGE))
        encode, decode = (max(0.0, large - small) / large_mb for small, large in zip(small_ms, large_ms, strict=True))
        costs[codec] = CodecCost(encode, decode, *(ms + waking_ms for ms in small_ms))
    return costs


def encoded_size(
    activations: Sequence[Tensor], gradients: Gradients, codec: CodecName, job: Job | None = None
) -> Encoded:
    """Without the `job` that names it, the user's own codec cannot be loaded, and is taken to save nothing."""
    own = load_own_codec(job.wire, Code(job.folder, trusted=True)) if job else None
    if is_own(codec) and own is None:
        codec = "none"
    forward, receiver = SendingEnd(CutCodec(codec, own)).encode(activations), ReceivingEnd(CutCodec(codec, own))
    receiver.decode(forward)
    backward = receiver.encode(gradients)
    return Encoded(sum(blob.size_bytes for blob in forward), sum(blob.size_bytes for blob in backward))


def _waking_ms(clock: Clock) -> float:
    """What a call takes longer after a wait. Resting takes time, so one call stands for all."""
    activation = torch.ones(_SMALL, requires_grad=True)
    steps = [lambda: SendingEnd(CutCodec("none")).encode([activation])]
    (busy_ms,), (rested_ms,) = cold_ms(clock, steps), cold_ms(clock, steps, rested=True)
    return max(0.0, rested_ms - busy_ms)


def _coding_ms(shape: tuple[int, ...], codec: CodecName, own: OwnCodec | None, clock: Clock) -> tuple[float, float]:
    sender, receiver = SendingEnd(CutCodec(codec, own)), ReceivingEnd(CutCodec(codec, own))
    generator = torch.Generator().manual_seed(0)
    activation = torch.randn(shape, generator=generator).add_(0.3).requires_grad_().relu()
    gradient = torch.randn(shape, generator=generator)
    forward = sender.encode([activation])
    first: list[Tensor | None] = [*receiver.decode(forward)]
    backward = receiver.encode([gradient])
    first += sender.decode(backward)
    steps = (
        lambda: sender.encode([activation]),
        lambda: receiver.decode(forward),
        lambda: receiver.encode([gradient]),
        lambda: sender.decode(backward),
    )
    times_ms = cold_ms(clock, steps)
    sender.encode([activation])  # So that it awaits a gradient once more.
    if own and not all(map(_same, first, [*receiver.decode(forward), *sender.decode(backward)])):
        raise InputError(
            f"wire.codec = {codec!r} decodes the same bytes to different values, or to NaN. Keep state in encode() "
            "alone, as the two ends of a cut do not always start afresh together, and seed randomness with info.seed."
        )
    return statistics.fmean(times_ms[::2]), statistics.fmean(times_ms[1::2])


def _same(one: Tensor | None, other: Tensor | None) -> bool:
    return one is not None and other is not None and torch.equal(one, other)
