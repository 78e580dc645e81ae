"""One side of a cut: tensors become blobs and back, and each gradient finds its activation."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from splitrt._algorithm.codec_choice import SENDS_OF_CUT, CodecChoice
from splitrt._data.seeds import derive_seed
from splitrt._training.streaming import Gradients
from splitrt._transport.blobs import Blob, CodecName
from splitrt._transport.limits import WireError
from splitrt._transport.messages import Placement
from splitrt.codecs import Codec, _wire
from splitrt.codecs._own import OwnCodec


class CutCodec:
    """The codec at one end of one client's cut. The user's own has an instance for each direction and tensor."""

    def __init__(self, codec: CodecChoice | CodecName, own: OwnCodec | None = None, cut: int = 0) -> None:
        """`cut` is 0 for the first and 1 for the second."""
        sends = (CodecChoice.uniform(codec) if isinstance(codec, str) else codec).sends
        self._activation_codec, self._gradient_codec = (sends[send] for send in SENDS_OF_CUT[cut])
        self._own = own
        self._instances: dict[tuple[int, bool], Codec] = {}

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

    def own(self, place: int, *, is_gradient: bool) -> Codec | None:
        """The user's instance for the tensor at this place on the cut, or None under a built-in."""
        if self._own is not None and (place, is_gradient) not in self._instances:
            self._instances[place, is_gradient] = self._own.make()
        return self._instances.get((place, is_gradient))


def _is_mask(tensor: Tensor) -> bool:
    """Whether it has at most two different values."""
    values = tensor.to_dense()
    return not values.numel() or bool(((values == values.min()) | (values == values.max())).all())


class _Kept(NamedTuple):
    round: int
    placement: Placement
    codecs: Sequence[CutCodec]


class CodecStates:
    """Carries each client's codec instances on this device from one round to its next."""

    def __init__(self, own: OwnCodec | None) -> None:
        self._own = own
        self._kept: dict[str, _Kept] = {}

    def take(self, placement: Placement, round_number: int) -> list[CutCodec]:
        """The codecs of both cuts. One is new if its cut has moved, or if its last wave's work was thrown away."""
        codecs = [CutCodec(placement.codec, self._own, cut) for cut in range(len(placement.cuts))]
        kept = self._kept.pop(placement.client, None)
        if kept is not None and kept.round < round_number:
            for index, cut in enumerate(placement.cuts):
                if cut == kept.placement.cuts[index]:
                    codecs[index] = kept.codecs[index]
        return codecs

    def keep(self, placement: Placement, round_number: int, codecs: Sequence[CutCodec]) -> None:
        """The client has finished its batches with these."""
        if self._own is not None:
            self._kept[placement.client] = _Kept(round_number, placement, codecs)

    def forget_before(self, round_number: int) -> None:
        """Without this, a helper would come to hold state for every client that it has ever served."""
        self._kept = {client: kept for client, kept in self._kept.items() if kept.round >= round_number}


class Outbound:
    """Activations that were sent, whose gradients will come back."""

    def __init__(self, activations: Sequence[Tensor], codec: CutCodec, seed: int = 0) -> None:
        self._codec = codec
        is_alone = sum(tensor.requires_grad for tensor in activations) == 1
        coded = [
            _wire.encode_activation(activations[place], chosen, derive_seed(seed, place), is_alone=is_alone)
            for place, chosen in enumerate(codec.for_activations(activations))
        ]
        self._alive = [each.alive for each in coded]
        self._layouts = {str(place): each.blob.layout for place, each in enumerate(coded)}
        self._blobs = [each.blob for each in coded]

    def take_blobs(self) -> list[Blob]:
        blobs, self._blobs = self._blobs, []
        return blobs

    def gradients(self, blobs: Sequence[Blob], device: torch.device) -> Gradients:
        gradients: list[Tensor | None] = [None] * len(self._alive)
        for blob in blobs:
            got, sent = blob.layout, self._layouts.get(blob.layout.name)
            if sent is None or not sent.needs_gradient or (got.dtype, got.shape) != (sent.dtype, sent.shape):
                raise WireError("a gradient does not fit any activation that was sent")
            place = int(got.name)
            own = self._codec.own(place, is_gradient=True)
            gradients[place] = _wire.decode(blob, self._alive[place], own, is_gradient=True).tensor.to(device)
        return gradients


class Inbound:
    """Activations that have arrived, whose gradients are to go back."""

    def __init__(self, blobs: Sequence[Blob], device: torch.device, codec: CutCodec) -> None:
        self._codec = codec
        decoded = [
            _wire.decode(blob, own=codec.own(place, is_gradient=False) if blob.layout.codec == "own" else None)
            for place, blob in enumerate(blobs)
        ]
        self._alive = [each.alive for each in decoded]
        self._activations = [
            each.tensor.to(device).requires_grad_(blob.layout.needs_gradient)
            for each, blob in zip(decoded, blobs, strict=True)
        ]

    def take_activations(self) -> list[Tensor]:
        activations, self._activations = self._activations, []
        return activations

    def blobs(self, gradients: Gradients, seed: int) -> list[Blob]:
        return [
            _wire.encode_gradient(
                gradient, self._codec.for_gradient(place), self._alive[place], derive_seed(seed, place), str(place)
            )
            for place, gradient in enumerate(gradients)
            if gradient is not None
        ]
