"""A client that has the whole model to itself, and no helper."""

import math
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Protocol

import torch

from splitrt._client.data import ClientData
from splitrt._data.batches import Batch, Batches
from splitrt._device.context import TrainingContext
from splitrt._hardware.device import to_device
from splitrt._model.part import Part
from splitrt._model.skeleton import Skeleton
from splitrt._training.metrics import Metrics, Tally
from splitrt._training.part_optimizer import PartOptimizer
from splitrt._transport import messages as m
from splitrt._transport.blobs import Blob
from splitrt._transport.instructions import Send
from splitrt._types.spans import COORDINATOR, Work
from splitrt.codecs._wire import plain


class UnsplitWork(Protocol):
    """The computing that an `UnsplitMachine` directs."""

    def install(self, order: m.Train, weights: Sequence[Blob]) -> None: ...
    def load(self, batch: int) -> None: ...
    def run(self, batch: int) -> tuple[float, int]:
        """Pass the loaded batch through the model, and step if that is due. Returns its loss and size.

        The size is 0 if the step passed the batch over.
        """

    def finish(self) -> Send:
        """What the coordinator gets after the last batch."""

    def discard(self) -> None: ...


class UnsplitMachine:
    """Takes an unsplit client through a wave. Messages in, instructions out.

    No helper's answer sets it going, so its session calls `run_batch` while `is_batch_due`, and reads its messages
    between two batches. That is how a wave can be cancelled.
    """

    def __init__(self, work: UnsplitWork) -> None:
        self._work = work
        self.order: m.Train | None = None
        self.is_batch_due = False
        self._batch = 0

    def handle(self, sender: str, message: m.Message, blobs: Sequence[Blob]) -> Iterator[Send]:
        order = self.order
        match message:
            case _ if sender != COORDINATOR:
                pass
            case m.Train():
                yield from self._install(message, blobs)
            case m.Cancel() if order and message.wave == order.wave:
                self.abandon()
            case m.Go() if order and message.wave == order.wave:
                self.is_batch_due = True

    def run_batch(self) -> Iterator[Send]:
        order = self.order
        assert order and self.is_batch_due
        loss, samples = self._work.run(self._batch)
        yield Send(COORDINATOR, m.BatchDone(order.wave, self._batch, loss, samples))
        self._batch += 1
        if self._batch == order.placement.batches:
            yield self._work.finish()
            self.abandon()
        else:
            self._work.load(self._batch)
            self.is_batch_due = not order.lockstep

    def abandon(self) -> None:
        self.order, self.is_batch_due = None, False
        self._work.discard()

    def _install(self, order: m.Train, weights: Sequence[Blob]) -> Iterator[Send]:
        self.abandon()
        self.order, self._batch = order, 0
        self._work.install(order, weights)
        self._work.load(0)
        yield Send(COORDINATOR, m.Installed(order.wave))
        self.is_batch_due = not order.lockstep


class UnsplitTraining:
    """The `UnsplitWork` of a wave that trains. It draws the seeds that the three parts would."""

    _order: m.Train
    _batches: Batches
    _model: Part
    _optimizer: PartOptimizer
    _loaded: Batch

    def __init__(self, name: str, context: TrainingContext, data: ClientData) -> None:
        self._name, self._context, self._data = name, context, data

    def install(self, order: m.Train, weights: Sequence[Blob]) -> None:
        context, self._order = self._context, order
        with self._work("install"):
            self._batches = self._data.training_batches(order.classes)
            self._model = _whole_model(context.skeleton, context, weights)
            trained = self._model.trained()
            self._optimizer = context.optimizers.make(trained, order.round, order.placement.gain, order.rates)

    def load(self, batch: int) -> None:
        with self._work("load", batch):
            self._loaded = self._batches.get(self._order.round, batch, self._order.placement.batches)

    def run(self, batch: int) -> tuple[float, int]:
        context = self._context
        context.objective.batch_index = batch
        with self._work("train", batch):
            loss = self._forward_and_backward(context.seed(self._name, self._order.round, batch))
        self._optimizer.note_batch(skipped=loss is None)
        if context.stepping.is_due(batch, self._order.placement.batches):
            with self._work("step", batch):
                self._optimizer.step(math.sqrt(self._optimizer.squared_norm()) if context.stepping.clips_norm else None)
        return (0.0, 0) if loss is None else (loss, self._loaded.size)

    def finish(self) -> Send:
        with self._work("collect"):
            self._optimizer.finish_round()
            blobs = [plain(tensor, name) for name, tensor in self._context.trained_state(self._model.state).items()]
        return Send(COORDINATOR, m.TrainedWeights(self._order.wave, steps=self._optimizer.steps), blobs)

    def discard(self) -> None:
        for name in ("_model", "_optimizer", "_loaded"):
            vars(self).pop(name, None)

    def _forward_and_backward(self, seed: int) -> float | None:
        device = self._context.device
        with self._context.objective.autocast(device):
            outcome = self._model(to_device(self._loaded.data, device), seed)
        loss, skipped = outcome.loss, outcome.skipped
        del outcome  # The backward pass needs the room of its scores.
        self._context.recorder.sample_memory(self._context.objective.batch_index)
        self._model.backward_from(loss)
        return None if skipped else float(loss.item())

    def _work(self, kind: Work, batch: int = -1) -> AbstractContextManager[None]:
        return self._context.recorder.work(kind, self._name, batch)


class UnsplitValidation:
    """The `UnsplitWork` of a wave that evaluates the global model on the client's held-out data."""

    _wave: int
    _model: Part
    _batches: Iterator[Batch]
    _loaded: Batch
    _tally: Tally

    def __init__(self, name: str, context: TrainingContext, data: ClientData, metrics: Metrics) -> None:
        self._name, self._context, self._data, self._metrics = name, context, data, metrics

    def install(self, order: m.Train, weights: Sequence[Blob]) -> None:
        context, self._wave = self._context, order.wave
        assert context.evaluation_skeleton
        with context.recorder.work("install", self._name):
            self._model = _whole_model(context.evaluation_skeleton, context, weights)
        self._batches, self._tally = self._data.held_out_batches(order.classes), self._metrics.tally()

    def load(self, batch: int) -> None:
        with self._context.recorder.work("load", self._name, batch):
            self._loaded = next(self._batches)

    def run(self, batch: int) -> tuple[float, int]:
        context, (data, size) = self._context, self._loaded
        with context.recorder.work("train", self._name, batch), torch.no_grad():
            outcome = self._model(to_device(data, context.device), context.seed(self._name, 0, batch))
            self._tally.add_outcome(to_device(outcome, "cpu"), size)
        return outcome.loss.item(), size

    def finish(self) -> Send:
        tally = self._tally
        figures = tally.figures()
        return Send(COORDINATOR, m.Validated(self._wave, figures, tally.loss_weight, tally.labels, tally.warnings))

    def discard(self) -> None:
        for name in ("_model", "_batches", "_loaded", "_tally"):
            vars(self).pop(name, None)


def _whole_model(skeleton: Skeleton, context: TrainingContext, weights: Sequence[Blob]) -> Part:
    (part,) = skeleton.parts([(0, len(skeleton.outline.layers))], context.state(weights), context.device, adopt=True)
    return part
