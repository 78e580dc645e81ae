"""One side of a cut that batches cross in pieces."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager

import torch

from splitrt._data.seeds import derive_seed
from splitrt._device.crossing import CutCodec, Inbound, Outbound
from splitrt._model.pieces import Tensors
from splitrt._training.streaming import Gradients
from splitrt._transport.blobs import Blob
from splitrt._transport.limits import WireError
from splitrt._types.micro_batches import Piece


class SendingEnd:
    """Encodes each piece's activations, and decodes the gradients that come back for it."""

    def __init__(
        self, codec: CutCodec, device: torch.device, timed: Callable[[], AbstractContextManager[None]]
    ) -> None:
        self.codec, self._device, self._timed = codec, device, timed
        self._sent: dict[Piece, Outbound] = {}

    def encode(self, activations: Tensors, seed: int, piece: Piece) -> list[Blob]:
        with self._timed():
            self._sent[piece] = Outbound(activations, self.codec, _piece_seed(seed, piece))
        return self._sent[piece].take_blobs()

    def decode(self, blobs: Sequence[Blob], piece: Piece) -> Gradients:
        if piece not in self._sent:
            raise WireError("a gradient is for a micro-batch that was not sent")
        with self._timed():
            return self._sent.pop(piece).gradients(blobs, self._device)


class ReceivingEnd:
    """Decodes each piece's activations, and encodes their gradients."""

    def __init__(
        self, codec: CutCodec, device: torch.device, timed: Callable[[], AbstractContextManager[None]]
    ) -> None:
        self.codec, self._device, self._timed = codec, device, timed
        self._received: dict[Piece, Inbound] = {}

    def decode(self, blobs: Sequence[Blob], piece: Piece) -> Tensors:
        with self._timed():
            self._received[piece] = Inbound(blobs, self._device, self.codec)
        return self._received[piece].take_activations()

    def encode(self, gradients: Gradients, seed: int, piece: Piece) -> list[Blob]:
        with self._timed():
            return self._received.pop(piece).blobs(gradients, _piece_seed(seed, piece))


def send_seed(batch_seed: int, task: int) -> int:
    """For the codec of what leaves T1, T2, T3 or T4, so that each of a batch's four sends rounds in its own way."""
    return batch_seed + task


def _piece_seed(seed: int, piece: Piece) -> int:
    return derive_seed(seed, "piece", piece.number) if piece.number else seed
