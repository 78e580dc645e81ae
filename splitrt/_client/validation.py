"""A client's computing in a wave that evaluates the global model on its held-out data, with no backward pass."""

from collections.abc import Sequence
from typing import Any

import torch

from splitrt._client.data import ClientData
from splitrt._client.work import TimedWork
from splitrt._device.context import TrainingContext
from splitrt._device.crossing import CutCodec, ReceivingEnd, SendingEnd
from splitrt._hardware.device import to_device
from splitrt._model.layer import Outcome
from splitrt._training.metrics import Metrics
from splitrt._transport.blobs import Blob
from splitrt._transport.instructions import Outgoing
from splitrt._transport.messages import Train, Validated
from splitrt._types.micro_batches import WHOLE, MicroBatch


class Validation(TimedWork):
    """It is split where the client trains split."""

    def __init__(
        self, order: Train, weights: Sequence[Blob], context: TrainingContext, data: ClientData, metrics: Metrics
    ) -> None:
        super().__init__(order, context)
        assert context.evaluation_skeleton
        placement = order.placement
        with self._span("install"):
            cuts = None if placement.is_unsplit else context.evaluation_cuts(placement.cuts)
            self._model = self._parts(context.evaluation_skeleton, cuts, weights)
        self._batches = self._held_out = data.held_out_batches(order.classes)
        self._tally = metrics.tally()
        self._codec = CutCodec(placement.codec)

    def t1(self, batch: int) -> Outgoing:
        with self._span("t1", batch):
            sent = self._run_first(batch)
            return [(WHOLE, [] if isinstance(sent, Outcome) else SendingEnd(self._codec).encode(sent))]

    def t3(self, batch: int, micro_batch: MicroBatch, activations: Sequence[Blob]) -> Outgoing:
        if not activations:  # The step passed the batch over before it called the model.
            self._note_loss(batch, None)
            return ()
        with self._span("t3", batch), torch.no_grad():
            received = ReceivingEnd(self._codec, self._context.device).decode(activations)
            self._count(batch, self._model[-1](received, self._seed(batch)))
        return ()

    def unsplit(self, batch: int) -> None:
        with self._span("train", batch):
            self._count(batch, self._run_first(batch))

    def collect(self) -> tuple[Validated, Sequence[Blob]]:
        tally, figures = self._tally, self._held_out.marked(self._tally.figures())
        return Validated(self._order.wave, figures, tally.loss_weight, tally.labels, tally.warnings), ()

    @torch.no_grad()
    def _run_first(self, batch: int) -> Any:
        return self._model[0](to_device(self._loaded[batch].data, self._context.device), self._seed(batch))

    @torch.no_grad()
    def _count(self, batch: int, outcome: Outcome) -> None:
        if size := self._loaded[batch].size:
            self._tally.add_outcome(to_device(outcome, "cpu"), size)
        self._note_loss(batch, outcome.loss.item())
