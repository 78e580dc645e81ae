"""One side of a cut: tensors become blobs and back, and each gradient finds its activation."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field

import torch
from torch import Tensor

from splitrt._algorithm.codec_choice import SENDS_OF_CUT, CodecChoice
from splitrt._data.seeds import derive_seed
from splitrt._training.streaming import Gradients
from splitrt._transport.blobs import Blob, CodecName, Layout
from splitrt._transport.limits import WireError
from splitrt._types.micro_batches import WHOLE, MicroBatch
from splitrt.codecs import Codec, _wire
from splitrt.codecs._own import CheckedCodec, OwnCodec
from splitrt.codecs._sparsity import Alive


class CutCodec:
    """The codec at one end of one client's cut. The user's own has an instance for each direction and tensor."""

    def __init__(self, codec: CodecChoice | CodecName, own: OwnCodec | None = None, cut: int = 0) -> None:
        """`cut` is 0 for the first and 1 for the second."""
        sends = (CodecChoice.uniform(codec) if isinstance(codec, str) else codec).sends
        self._activation_codec, self._gradient_codec = (sends[send] for send in SENDS_OF_CUT[cut])
        self._own = own
        #: The user's, by the tensor's place on the cut and whether it is a gradient.
        self.instances: dict[tuple[int, bool], CheckedCodec] = {}

    def for_activations(self, activations: Sequence[Tensor]) -> list[str | Codec]:
        """What encodes each. The user's codec does not get the masks, positions and layouts among them."""
        if self._own is None:
            return [self._activation_codec] * len(activations)
        if any(tensor.requires_grad for tensor in activations):
            chosen = [tensor.requires_grad for tensor in activations]
        else:  # After frozen layers, only their values tell activations from masks.
            chosen = [tensor.is_floating_point() and not _is_mask(tensor) for tensor in activations]
        return [(lossy and self.own(place, is_gradient=False)) or "packed" for place, lossy in enumerate(chosen)]

    def for_gradient(self, place: int) -> str | Codec:
        return self.own(place, is_gradient=True) or self._gradient_codec

    def own(self, place: int, *, is_gradient: bool) -> CheckedCodec | None:
        """The user's instance for the tensor at this place on the cut, or None under a built-in."""
        if self._own is not None and (place, is_gradient) not in self.instances:
            self.instances[place, is_gradient] = self._own.make()
        return self.instances.get((place, is_gradient))


def _is_mask(tensor: Tensor) -> bool:
    """Whether it has at most two different values."""
    values = tensor.to_dense()
    return not values.numel() or bool(((values == values.min()) | (values == values.max())).all())


@dataclass
class _End:
    codec: CutCodec
    #: Where what arrives is put.
    device: torch.device | str = "cpu"
    #: All encoding and decoding is done inside it.
    timed: Callable[[], AbstractContextManager[None]] = nullcontext


@dataclass
class SendingEnd(_End):
    """Encodes each micro-batch's activations, and decodes the gradients that come back for it."""

    _sent: dict[MicroBatch, list[tuple[Layout, Alive | None]]] = field(default_factory=dict)

    def encode(self, activations: Sequence[Tensor], seed: int = 0, micro_batch: MicroBatch = WHOLE) -> list[Blob]:
        is_alone = sum(tensor.requires_grad for tensor in activations) == 1
        with self.timed():
            coded = [
                _wire.encode_activation(activations[place], chosen, _seed(seed, micro_batch, place), is_alone=is_alone)
                for place, chosen in enumerate(self.codec.for_activations(activations))
            ]
        self._sent[micro_batch] = [(blob.layout, alive) for blob, alive in coded]
        return [blob for blob, _ in coded]

    def decode(self, blobs: Sequence[Blob], micro_batch: MicroBatch = WHOLE) -> Gradients:
        if (sent := self._sent.pop(micro_batch, None)) is None:
            raise WireError("a gradient is for a micro-batch that was not sent")
        awaited = {
            (str(place), layout.dtype, *layout.shape): (place, alive)
            for place, (layout, alive) in enumerate(sent)
            if layout.needs_gradient
        }
        gradients: list[Tensor | None] = [None] * len(sent)
        with self.timed():
            for blob in blobs:
                if (key := (blob.layout.name, blob.layout.dtype, *blob.layout.shape)) not in awaited:
                    raise WireError("a gradient does not fit any activation that was sent")
                place, alive = awaited[key]
                own = self.codec.own(place, is_gradient=True)
                gradients[place] = _wire.decode(blob, alive, own, is_gradient=True).tensor.to(self.device)
        return gradients


@dataclass
class ReceivingEnd(_End):
    """Decodes each micro-batch's activations, and encodes their gradients."""

    _alive: dict[MicroBatch, list[Alive | None]] = field(default_factory=dict)

    def decode(self, blobs: Sequence[Blob], micro_batch: MicroBatch = WHOLE) -> Sequence[Tensor]:
        activations, self._alive[micro_batch] = [], []
        with self.timed():
            for place, blob in enumerate(blobs):
                own = self.codec.own(place, is_gradient=False) if blob.layout.codec == "own" else None
                tensor, alive = _wire.decode(blob, own=own)
                activations.append(tensor.to(self.device).requires_grad_(blob.layout.needs_gradient))
                self._alive[micro_batch].append(alive)
        return activations

    def encode(self, gradients: Gradients, seed: int = 0, micro_batch: MicroBatch = WHOLE) -> list[Blob]:
        alive, codec_of = self._alive.pop(micro_batch), self.codec.for_gradient
        with self.timed():
            return [
                _wire.encode_gradient(
                    gradient, codec_of(place), alive[place], _seed(seed, micro_batch, place), str(place)
                )
                for place, gradient in enumerate(gradients)
                if gradient is not None
            ]


def send_seed(batch_seed: int, task: int) -> int:
    """For the codec of what leaves T1, T2, T3 or T4, so that each of a batch's four sends rounds in its own way."""
    return batch_seed + task


def _seed(seed: int, micro_batch: MicroBatch, place: int) -> int:
    return derive_seed(derive_seed(seed, "piece", micro_batch.number) if micro_batch.number else seed, place)
