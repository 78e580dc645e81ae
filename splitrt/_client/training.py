"""A client's computing in a wave that trains: on part-1 and part-3, or on the whole model."""

import math
from collections.abc import Sequence
from contextlib import nullcontext
from functools import partial

from splitrt._client.data import ClientData
from splitrt._client.machine import Outgoing
from splitrt._client.work import TimedWork
from splitrt._data.batches import Batch, Batches
from splitrt._device.context import TrainingContext
from splitrt._device.crossing import CodecStates
from splitrt._device.kept_activations import ClientKeeping
from splitrt._device.streamed_cut import ReceivingEnd, SendingEnd, send_seed, timed_task
from splitrt._hardware.device import to_device
from splitrt._model.slots import State
from splitrt._training.streaming import Due, Gradients
from splitrt._training.tasks import ClientParts
from splitrt._transport.blobs import Blob
from splitrt._transport.messages import Train, TrainedWeights
from splitrt._types.micro_batches import Piece
from splitrt.codecs._wire import plain


class _Training(TimedWork):
    _batches: Batches

    def _read(self, batch: int) -> Batch:
        return self._batches.get(self._order.round, batch, self._order.placement.batches)

    def _update(self, state: State, steps: int) -> tuple[TrainedWeights, Sequence[Blob]]:
        blobs = [plain(tensor, name) for name, tensor in self._context.trained_state(state).items()]
        return TrainedWeights(self._order.wave, steps=steps), blobs


class SplitTraining(_Training):
    """`codec_states` and `keeping` last from wave to wave."""

    def __init__(
        self,
        order: Train,
        weights: Sequence[Blob],
        context: TrainingContext,
        data: ClientData,
        codec_states: CodecStates,
        keeping: ClientKeeping,
    ) -> None:
        super().__init__(order, context)
        self._codec_states, placement = codec_states, order.placement
        with self._span("install"):
            self._batches = data.training_batches(order.classes)
            first, last = self._parts(context.skeleton, placement.cuts, weights)
            self._model = ClientParts(
                keeping.with_shortcut(first, placement),
                last,
                context.objective,
                order.round,
                context.device,
                context.optimizers,
                context.pipelining(placement),
                placement.gain,
                order.rates,
            )
            self._codecs = codec_states.take(placement, order.round)
        #: By batch, for each that is between its T1 and its T5.
        self._first_cuts: dict[int, SendingEnd] = {}
        self._second_cut = ReceivingEnd(self._codecs[1], context.device, context.recorder)

    def t1(self, batch: int) -> Outgoing:
        context, seed = self._context, self._seed(batch)
        context.objective.batch_index = batch
        cut = self._first_cuts[batch] = SendingEnd(self._codecs[0], context.device, context.recorder)
        take_in = partial(self._model.t1_pieces, self._loaded[batch].data, seed)
        return timed_task(partial(self._span, "t1", batch), take_in, cut, send_seed(seed, 1))

    def t3(self, batch: int, piece: Piece, activations: Sequence[Blob]) -> Outgoing:
        seed, cut = self._seed(batch), self._second_cut

        def take_in() -> list[Due[Gradients]]:
            loss, due = self._model.t3_piece(piece, cut.decode(piece, activations), seed)
            if piece.is_last:
                self._note_loss(batch, loss)
            return due

        return timed_task(partial(self._span, "t3", batch), take_in, cut, send_seed(seed, 3))

    def t5(self, batch: int, piece: Piece, gradients: Sequence[Blob], *, steps: bool) -> None:
        cut = self._first_cuts.pop(batch) if piece.is_last else self._first_cuts[batch]
        has_work = self._context.skeleton.outline.needs_gradient(self._order.placement.cuts[0])
        with self._span("t5", batch) if has_work else nullcontext():
            self._model.t5_piece(piece, cut.decode(piece, gradients), step=steps)

    def weight_gradients(self, batch: int) -> None:
        if self._model.has_deferred:
            with self._span("t3", batch, deferred=True):
                self._model.run_deferred()

    def step(self, batch: int) -> None:
        with self._span("step", batch):
            self._model.step_last()

    def step_clipped(self, batch: int, helper_squared_norm: float) -> float:
        with self._span("step", batch):
            return self._model.step_clipped(helper_squared_norm)

    def collect(self) -> tuple[TrainedWeights, Sequence[Blob]]:
        self._codec_states.keep(self._order.placement, self._order.round, self._codecs)
        with self._span("collect"):
            self._model.finish_round()
            return self._update(self._model.state(), self._model.steps)


class UnsplitTraining(_Training):
    """It draws the seeds that the three parts would."""

    def __init__(self, order: Train, weights: Sequence[Blob], context: TrainingContext, data: ClientData) -> None:
        super().__init__(order, context)
        with self._span("install"):
            self._batches = data.training_batches(order.classes)
            (self._model,) = self._parts(context.skeleton, None, weights)
            trained = self._model.trained()
            self._optimizer = context.optimizers.make(trained, order.round, order.placement.gain, order.rates)

    def unsplit(self, batch: int) -> None:
        context = self._context
        context.objective.batch_index = batch
        with self._span("train", batch):
            with context.objective.autocast(context.device):
                outcome = self._model(to_device(self._loaded[batch].data, context.device), self._seed(batch))
            loss, skipped = outcome.loss, outcome.skipped
            del outcome  # The backward pass needs the room of its scores.
            context.recorder.sample_memory(batch)
            self._model.backward_from(loss)
            self._note_loss(batch, None if skipped else loss.item())
        self._optimizer.note_batch(skipped=skipped)

    def step(self, batch: int) -> None:
        with self._span("step", batch):
            clips_norm = self._context.algorithm.clips_norm
            self._optimizer.step(math.sqrt(self._optimizer.squared_norm()) if clips_norm else None)

    def collect(self) -> tuple[TrainedWeights, Sequence[Blob]]:
        with self._span("collect"):
            self._optimizer.finish_round()
            return self._update(self._model.state, self._optimizer.steps)
