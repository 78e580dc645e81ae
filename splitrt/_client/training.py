"""A client's computing in a wave that trains: on part-1 and part-3, or on the whole model."""

import math
from collections.abc import Mapping, Sequence
from contextlib import nullcontext

from torch.nn import Parameter

from splitrt._algorithm.replay import ReplayBuffer
from splitrt._client.data import ClientData
from splitrt._client.secret import codec_secret
from splitrt._client.work import TimedWork
from splitrt._data.reader import Batch
from splitrt._device.activation_cache import ClientCache
from splitrt._device.client_state import client_states
from splitrt._device.context import TrainingContext
from splitrt._device.crossing import ReceivingEnd, SendingEnd, send_seed
from splitrt._hardware.device import to_device
from splitrt._model.building.tensor_slots import State
from splitrt._model.checks.plain_model import copy_of
from splitrt._model.parts.replay import Reentry
from splitrt._training.part_optimizer import PartOptimizer
from splitrt._training.streaming import StreamedPart
from splitrt._transport.blobs import Blob
from splitrt._transport.instructions import Outgoing
from splitrt._transport.messages import Train, TrainedWeights
from splitrt._types.micro_batches import WHOLE, MicroBatch
from splitrt.codecs._wire import plain


class _Training(TimedWork):
    def _open(self, data: ClientData, weights: Sequence[Blob]) -> None:
        order, count = self._order, self._order.placement.batches
        self._state = client_states([order.placement], weights)[self._client]
        batches = self._data = data.training_batches(order.classes)
        self._batches = (batches.get(order.round, batch, count) for batch in range(count))

    def _optimizer_of(self, parameters: Mapping[str, Parameter]) -> PartOptimizer:
        order, own = self._order, self._state.for_rule(parameters)
        return self._context.optimizers.make(parameters, order.round, order.placement.update_factor, order.rates, own)

    def _update(self, state: State, steps: int, codec: State) -> tuple[TrainedWeights, Sequence[Blob]]:
        blobs = [plain(tensor, name) for name, tensor in self._context.trained_state(state).items()]
        update = TrainedWeights(self._order.wave, steps=steps, warnings=self._context.codec_states.warnings())
        update.gone_samples = self._data.gone_samples
        return update, blobs + self._state.leaving(codec)


class SplitTraining(_Training):
    """Part-1 and part-3, each with an optimizer of its own."""

    def __init__(
        self, order: Train, weights: Sequence[Blob], context: TrainingContext, data: ClientData, keeping: ClientCache
    ) -> None:
        super().__init__(order, context)
        placement = order.placement
        with self._span("install"):
            self._open(data, weights)
            first, last = self._parts(context.skeleton, placement.cuts, weights)
            self._first = context.streamed(keeping.with_shortcut(first, placement), placement)
            self._last = context.streamed(last, placement)
            early = first.trained()
            # A weight that both parts share has its whole gradient only after T5.
            late = {name: parameter for name, parameter in last.trained().items() if name not in early}
            self._first_optimizer, self._last_optimizer = self._optimizer_of(early), self._optimizer_of(late)
            self._codecs = context.codec_states.take(placement, order.round, self._state.entries["codec"])
            #: What the helper needs to open its own state of this client. It goes with the first batch.
            self._for_helper = self._codecs.open_on_client(codec_secret()) if context.own_codec else []
            self._state.forget_received()
            self._reentry = Reentry(first, last)
            self._replayed_last = context.streamed(self._reentry.last, placement)
        self._kept: ReplayBuffer[Batch] = ReplayBuffer(placement.kept_batches)
        #: Copies of the batches under way, since the step may change a batch in place.
        self._untouched: dict[int, Batch] = {}
        #: For each batch between its T1 and its T5: part-1 as the batch passed it, and the end that it left by.
        self._under_way: dict[int, tuple[StreamedPart, SendingEnd]] = {}
        self._second_cut = ReceivingEnd(self._codecs.cuts[1], context.device, context.recorder.coding)

    def t1(self, batch: int) -> Outgoing:
        """With staleness, part-1 steps before this batch comes back, so the batch passes a snapshot of it."""
        context, first, seed = self._context, self._first, self._seed(batch)
        context.objective.batch_index = batch

        def compute() -> Outgoing:
            if self._order.placement.replay:
                self._untouched[batch] = _copied(self._loaded[batch])
            is_stale = context.algorithm.staleness > 0
            passed = context.streamed(first.part.snapshot(), self._order.placement) if is_stale else first
            cut = SendingEnd(self._codecs.cuts[0], context.device, context.recorder.coding)
            self._under_way[batch] = passed, cut
            leaving = passed.forward(WHOLE, to_device(self._loaded[batch].data, context.device), seed)
            if is_stale:
                first.part.take_changes(passed.part)
            for micro_batch, activations in leaving:
                key, self._for_helper = self._for_helper, []
                yield micro_batch, cut.encode(activations, send_seed(seed, 1), micro_batch) + key

        return context.recorder.task("t1", self._client, batch, WHOLE, compute())

    def t3(self, batch: int, micro_batch: MicroBatch, activations: Sequence[Blob]) -> Outgoing:
        context, cut, seed = self._context, self._second_cut, self._seed(batch)

        def compute() -> Outgoing:
            if self._is_replayed(batch) and micro_batch.number == 0:
                self._enter_again(seed, batch, was_skipped=not activations)
            loss, leaving = self._last_for(batch).turn(
                micro_batch, cut.decode(activations, micro_batch), seed, defers=context.pipeline
            )
            if micro_batch.is_last:
                if batch in self._untouched:
                    self._kept.keep(batch, self._untouched.pop(batch))
                self._note_loss(batch, loss)
                self._last_optimizer.note_batch(skipped=loss is None)
            for each, gradients in leaving:
                yield each, cut.encode(gradients, send_seed(seed, 3), each)

        return context.recorder.task("t3", self._client, batch, micro_batch, compute())

    def t5(self, batch: int, micro_batch: MicroBatch, gradients: Sequence[Blob], *, steps: bool) -> None:
        if self._is_replayed(batch):
            return
        passed, cut = self._under_way.pop(batch) if micro_batch.is_last else self._under_way[batch]
        has_work = self._context.skeleton.outline.needs_gradient(self._order.placement.cuts[0])
        with self._span("t5", batch) if has_work else nullcontext():
            passed.backward(micro_batch, cut.decode(gradients, micro_batch))
            if not micro_batch.is_last:
                return
            _, samples = self.outcome()
            self._first_optimizer.note_batch(skipped=not samples)
            if passed is not self._first:
                self._first.part.take_gradients(passed.part)
            if steps:
                self._first_optimizer.step()

    def weight_gradients(self, batch: int) -> None:
        if deferred := self._last_for(batch).deferred:
            with self._span("t3", batch, deferred=True):
                deferred.run()
        if self._is_replayed(batch):
            self._reentry.forget_gradients()

    def step(self, batch: int) -> None:
        with self._span("step", batch):
            self._last_optimizer.step(is_replayed=self._is_replayed(batch))

    def step_clipped(self, batch: int, helper_squared_norm: float) -> float:
        is_replayed = self._is_replayed(batch)
        optimizers = [self._last_optimizer] if is_replayed else [self._first_optimizer, self._last_optimizer]
        with self._span("step", batch):
            norm = math.sqrt(sum((each.squared_norm() for each in optimizers), helper_squared_norm))
            for optimizer in optimizers:
                optimizer.step(norm, is_replayed=is_replayed)
        return norm

    def collect(self) -> tuple[TrainedWeights, Sequence[Blob]]:
        with self._span("collect"):
            codec = self._context.codec_states.keep(self._codecs)
            self._first_optimizer.finish_round()
            self._last_optimizer.finish_round()
            return self._update(self._first.part.state | self._last.part.state, self._last_optimizer.steps, codec)

    def _is_replayed(self, batch: int) -> bool:
        return self._context.algorithm.is_replayed(batch, self._order.placement.batches)

    def _last_for(self, batch: int) -> StreamedPart:
        return self._replayed_last if self._is_replayed(batch) else self._last

    def _enter_again(self, seed: int, batch: int, *, was_skipped: bool) -> None:
        """The step's first half gets its old seed, so that it draws what the kept activations were made with."""
        context, (fresh, kept) = self._context, self._kept.draw(seed)
        self._loaded[batch], context.objective.batch_index = _copied(kept), fresh
        if not was_skipped:
            with context.objective.autocast(context.device):
                self._reentry.enter(to_device(self._loaded[batch].data, context.device), self._seed(fresh))


class UnsplitTraining(_Training):
    """It draws the seeds that the three parts would."""

    def __init__(self, order: Train, weights: Sequence[Blob], context: TrainingContext, data: ClientData) -> None:
        super().__init__(order, context)
        with self._span("install"):
            self._open(data, weights)
            (self._model,) = self._parts(context.skeleton, None, weights)
            self._optimizer = self._optimizer_of(self._model.trained())
            self._state.forget_received()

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
            return self._update(self._model.state, self._optimizer.steps, {})


def _copied(batch: Batch) -> Batch:
    return batch._replace(data=copy_of(batch.data))
