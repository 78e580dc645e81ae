"""What all of a client's waves have in common: timed work, seeds, and batches from their loading to their loss."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager

from splitrt._client.machine import ClientWork
from splitrt._data.batches import Batch
from splitrt._device.context import TrainingContext
from splitrt._model.parts.part import Part
from splitrt._model.parts.skeleton import Skeleton
from splitrt._transport.blobs import Blob
from splitrt._transport.messages import Train
from splitrt._types.profiles import Cuts
from splitrt._types.spans import Work


class TimedWork(ClientWork):
    """A subclass sets `_batches`, and calls `_note_loss` for each of them."""

    _batches: Iterator[Batch]

    def __init__(self, order: Train, context: TrainingContext) -> None:
        self._order, self._context, self._client = order, context, order.placement.client
        self._loaded: dict[int, Batch] = {}
        #: Of the latest batch. Each is reported before the next one has a loss.
        self._outcome = 0.0, 0

    def load(self, batch: int) -> None:
        with self._span("load", batch):
            self._loaded[batch] = next(self._batches)

    def outcome(self) -> tuple[float, int]:
        return self._outcome

    def _note_loss(self, batch: int, loss: float | None) -> None:
        """`loss` is None if the step passed the batch over."""
        size = self._loaded.pop(batch).size
        self._outcome = (0.0, 0) if loss is None else (loss, size)

    def _parts(self, skeleton: Skeleton, cuts: Cuts | None, weights: Sequence[Blob]) -> list[Part]:
        """Part-1 and part-3, or without `cuts` the whole model."""
        layers = len(skeleton.outline.layers)
        ranges = [(0, cuts[0]), (cuts[1], layers)] if cuts else [(0, layers)]
        return skeleton.parts(ranges, self._context.state(weights), self._context.device, adopt=True)

    def _span(self, kind: Work, batch: int = -1, *, deferred: bool = False) -> AbstractContextManager[None]:
        return self._context.recorder.work(kind, self._client, batch, deferred=deferred)

    def _seed(self, batch: int) -> int:
        return self._context.seed(self._client, 0 if self._order.validates else self._order.round, batch)
