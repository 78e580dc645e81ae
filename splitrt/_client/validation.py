"""Evaluating a round's global model on a client's held-out data, through the split and with no backward pass."""

from collections.abc import Iterator, Sequence

import torch

from splitrt._client.data import ClientData
from splitrt._data.batches import Batch
from splitrt._device.context import TrainingContext
from splitrt._device.crossing import CutCodec, Inbound, Outbound
from splitrt._hardware.device import to_device
from splitrt._model.layer import Outcome
from splitrt._model.part import Part
from splitrt._training.metrics import Metrics, Tally
from splitrt._transport import messages as m
from splitrt._transport.blobs import Blob
from splitrt._transport.instructions import Send
from splitrt._types.spans import COORDINATOR


class ClientValidation:
    """Takes a client through a wave that validates. It stands where `ClientMachine` does in one that trains."""

    _first: Part
    _last: Part
    _batches: Iterator[Batch]
    _tally: Tally

    def __init__(self, name: str, context: TrainingContext, data: ClientData, metrics: Metrics) -> None:
        self._name, self._context, self._data, self._metrics = name, context, data, metrics
        self.order: m.Train | None = None
        self._batch = self._size = 0

    def handle(self, sender: str, message: m.Message, blobs: Sequence[Blob]) -> Iterator[Send]:
        order = self.order
        match message:
            case m.Train() if sender == COORDINATOR:
                self._install(message, blobs)
                yield Send(COORDINATOR, m.Installed(message.wave))
                yield self._begin_batch(message)
            case _ if order is None or getattr(message, "wave", None) != order.wave:
                pass
            case m.Cancel() if sender == COORDINATOR:
                self.abandon()
            case m.Activations() if sender == order.placement.helper and message.batch == self._batch:
                yield self._end_batch(order, blobs)
                self._batch += 1
                yield self._begin_batch(order) if self._batch < order.placement.batches else self._finish(order)

    def abandon(self) -> None:
        self.order = None
        for name in ("_first", "_last", "_batches", "_tally"):
            vars(self).pop(name, None)

    def _install(self, order: m.Train, weights: Sequence[Blob]) -> None:
        context = self._context
        self.order, self._batch = order, 0
        with context.recorder.work("install", self._name):
            skeleton, (a, b) = context.evaluation(order.placement.cuts)
            ranges = [(0, a), (b, len(skeleton.outline.layers))]
            self._first, self._last = skeleton.parts(ranges, context.state(weights), context.device, adopt=True)
        self._batches, self._tally = self._data.held_out_batches(order.classes), self._metrics.tally()

    def _begin_batch(self, order: m.Train) -> Send:
        context = self._context
        with context.recorder.work("t1", self._name, self._batch), torch.no_grad():
            data, self._size = next(self._batches)
            sent = self._first(to_device(data, context.device), context.seed(self._name, 0, self._batch))
            blobs = [] if isinstance(sent, Outcome) else Outbound(sent, CutCodec(order.placement.codec)).take_blobs()
        return Send(order.placement.helper, m.Activations(order.wave, self._batch), blobs)

    def _end_batch(self, order: m.Train, blobs: Sequence[Blob]) -> Send:
        if not blobs:  # The step passed the batch over before it called the model.
            return Send(COORDINATOR, m.BatchDone(order.wave, self._batch, 0.0, 0))
        context = self._context
        with context.recorder.work("t3", self._name, self._batch), torch.no_grad():
            received = Inbound(blobs, context.device, CutCodec(order.placement.codec)).take_activations()
            outcome = self._last(received, context.seed(self._name, 0, self._batch))
            self._tally.add_outcome(to_device(outcome, "cpu"), self._size)
        return Send(COORDINATOR, m.BatchDone(order.wave, self._batch, outcome.loss.item(), self._size))

    def _finish(self, order: m.Train) -> Send:
        tally = self._tally
        figures = tally.figures()  # A metric may raise, and that must be known as this wave's failure.
        self.abandon()
        return Send(COORDINATOR, m.Validated(order.wave, figures, tally.loss_weight, tally.labels, tally.warnings))
