"""One side of a cut that batches cross in pieces, and the timing of a task that gives out several."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any

import torch

from splitrt._data.seeds import derive_seed
from splitrt._device.crossing import CutCodec, Inbound, Outbound
from splitrt._device.kept_activations import SampleStore
from splitrt._device.recorder import Recorder
from splitrt._model.pieces import Tensors
from splitrt._training.streaming import Due, Gradients
from splitrt._transport.blobs import Blob
from splitrt._transport.limits import WireError
from splitrt._types.micro_batches import Piece


class SendingEnd:
    """Encodes each piece's activations, and decodes the gradients that come back for it."""

    def __init__(self, codec: CutCodec, device: torch.device, recorder: Recorder) -> None:
        self.codec, self._device, self._recorder = codec, device, recorder
        self._sent: dict[Piece, Outbound] = {}

    def encode(self, due: Due[Tensors], seed: int) -> list[Blob]:
        activations = due.compute()
        with self._recorder.coding():
            self._sent[due.piece] = Outbound(activations, self.codec, _piece_seed(seed, due.piece))
        return self._sent[due.piece].take_blobs()

    def decode(self, piece: Piece, blobs: Sequence[Blob]) -> Gradients:
        if piece not in self._sent:
            raise WireError("a gradient is for a micro-batch that was not sent")
        with self._recorder.coding():
            return self._sent.pop(piece).gradients(blobs, self._device)


class ReceivingEnd:
    """Decodes each piece's activations, and encodes their gradients. A `store` adds those that were not sent."""

    def __init__(
        self, codec: CutCodec, device: torch.device, recorder: Recorder, store: SampleStore | None = None
    ) -> None:
        self.codec, self._device, self._recorder, self._store = codec, device, recorder, store
        self._received: dict[Piece, Inbound] = {}

    def decode(self, piece: Piece, blobs: Sequence[Blob]) -> Tensors:
        with self._recorder.coding():
            self._received[piece] = Inbound(blobs, self._device, self.codec)
        activations = self._received[piece].take_activations()
        return self._store.complete(activations) if self._store and activations else activations

    def encode(self, due: Due[Gradients], seed: int) -> list[Blob]:
        gradients = due.compute()
        with self._recorder.coding():
            return self._received.pop(due.piece).blobs(gradients, _piece_seed(seed, due.piece))


def send_seed(batch_seed: int, task: int) -> int:
    """For the codec of what leaves T1, T2, T3 or T4, so that each of a batch's four sends rounds in its own way."""
    return batch_seed + task


def timed_task(
    span: Callable[[], AbstractContextManager[None]],
    take_in: Callable[[], list[Due[Any]]],
    end: SendingEnd | ReceivingEnd,
    seed: int,
) -> Iterator[tuple[Piece, Sequence[Blob]]]:
    """Each piece that `take_in` makes due ends a span, so that it travels while the next is computed."""
    with span():
        waiting = take_in()
        if not waiting:
            return
        piece, blobs = waiting[0].piece, end.encode(waiting.pop(0), seed)
    yield piece, blobs
    while waiting:
        with span():
            piece, blobs = waiting[0].piece, end.encode(waiting.pop(0), seed)
        yield piece, blobs


def _piece_seed(seed: int, piece: Piece) -> int:
    return derive_seed(seed, "piece", piece.number) if piece.number else seed
