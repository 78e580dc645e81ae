"""One side of a cut: tensors become blobs and back, and each gradient finds its activation."""

from collections.abc import Sequence

import torch
from torch import Tensor

from splitrt._data.seeds import derive_seed
from splitrt._training.tasks import Gradients
from splitrt._transport import codecs
from splitrt._transport.blobs import Blob, CodecName
from splitrt._transport.limits import WireError


class Outbound:
    """Activations that were sent, whose gradients will come back."""

    def __init__(self, activations: Sequence[Tensor], codec: CodecName) -> None:
        coded = [codecs.encode_activation(tensor, codec) for tensor in activations]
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
            gradients[int(got.name)] = codecs.decode(blob, self._alive[int(got.name)]).tensor.to(device)
        return gradients


class Inbound:
    """Activations that have arrived, whose gradients are to go back."""

    def __init__(self, blobs: Sequence[Blob], device: torch.device) -> None:
        decoded = [codecs.decode(blob) for blob in blobs]
        self._alive = [each.alive for each in decoded]
        self._activations = [
            each.tensor.to(device).requires_grad_(blob.layout.needs_gradient)
            for each, blob in zip(decoded, blobs, strict=True)
        ]

    def take_activations(self) -> list[Tensor]:
        activations, self._activations = self._activations, []
        return activations

    def blobs(self, gradients: Gradients, codec: CodecName, seed: int) -> list[Blob]:
        return [
            codecs.encode_gradient(gradient, codec, self._alive[place], derive_seed(seed, place), str(place))
            for place, gradient in enumerate(gradients)
            if gradient is not None
        ]
