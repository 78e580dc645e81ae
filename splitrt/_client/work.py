"""A client's computing: each step timed, with its tensors encoded for the wire."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial

from splitrt._client.data import ClientData
from splitrt._data.batches import Batch, Batches
from splitrt._device.context import TrainingContext
from splitrt._device.crossing import CodecStates
from splitrt._device.kept_activations import ClientKeeping
from splitrt._device.streamed_cut import ReceivingEnd, SendingEnd, send_seed, timed_task
from splitrt._training.tasks import ClientParts
from splitrt._transport.blobs import Blob
from splitrt._transport.messages import Train
from splitrt._types.micro_batches import Piece
from splitrt._types.spans import Work
from splitrt.codecs._wire import plain


class TorchClientWork:
    """The `ClientWork` of a real client."""

    _order: Train
    _batches: Batches
    _parts: ClientParts
    #: For even batches and for odd ones, as two may be under way.
    _first_cuts: list[SendingEnd]
    _second_cut: ReceivingEnd

    def __init__(self, name: str, context: TrainingContext, data: ClientData) -> None:
        self._name, self._context, self._data = name, context, data
        self._loaded: dict[int, Batch] = {}
        self._codec_states = CodecStates(context.own_codec)
        self._keeping = ClientKeeping(context.skeleton.outline)

    def install(self, order: Train, weights: Sequence[Blob]) -> None:
        context, (a, b) = self._context, order.placement.cuts
        self._order = order
        with self._work("install"):
            self._batches = self._data.training_batches(order.classes)
            ranges = [(0, a), (b, len(context.skeleton.outline.layers))]
            first, last = context.skeleton.parts(ranges, context.state(weights), context.device, adopt=True)
            first = self._keeping.with_shortcut(first, order.placement)
            pipelining = context.pipelining(order.placement)
            self._parts = ClientParts(
                first,
                last,
                context.objective,
                order.round,
                context.device,
                context.optimizers,
                pipelining,
                order.placement.gain,
                order.rates,
            )
            first_codec, second_codec = self._codec_states.take(order.placement, order.round)
            self._first_cuts = [SendingEnd(first_codec, context.device, context.recorder) for _ in range(2)]
            self._second_cut = ReceivingEnd(second_codec, context.device, context.recorder)

    def load(self, batch: int) -> None:
        with self._work("load", batch):
            self._loaded[batch] = self._batches.get(self._order.round, batch, self._order.placement.batches)

    def t1(self, batch: int) -> Iterator[tuple[Piece, Sequence[Blob]]]:
        self._context.objective.batch_index = batch
        seed = self._seed(batch)
        take_in = partial(self._parts.t1_pieces, self._loaded[batch].data, seed)
        return timed_task(partial(self._work, "t1", batch), take_in, self._first_cuts[batch % 2], send_seed(seed, 1))

    def t3(self, batch: int, piece: Piece, activations: Sequence[Blob]) -> Iterator[tuple[Piece, Sequence[Blob]]]:
        seed, cut = self._seed(batch), self._second_cut
        yield from timed_task(
            partial(self._work, "t3", batch),
            lambda: self._parts.t3_piece(piece, cut.decode(piece, activations), seed),
            cut,
            send_seed(seed, 3),
        )
        if piece.is_last and self._parts.has_deferred:
            with self._context.recorder.work("t3", self._name, batch, deferred=True):
                self._parts.run_deferred()

    def was_skipped(self) -> bool:
        return self._parts.loss is None

    def step(self, batch: int) -> None:
        with self._work("step", batch):
            self._parts.step_last()

    def t5(self, batch: int, piece: Piece, gradients: Sequence[Blob]) -> None:
        context, placement = self._context, self._order.placement
        with self._work("t5", batch) if context.skeleton.outline.needs_gradient(placement.cuts[0]) else nullcontext():
            decoded = self._first_cuts[batch % 2].decode(piece, gradients)
            self._parts.t5_piece(piece, decoded, step=context.stepping.steps_alone(batch, placement.batches))

    def finish(self, batch: int) -> tuple[float, int]:
        loss, size = self._parts.loss, self._loaded.pop(batch).size
        return (0.0, 0) if loss is None else (loss, size)

    def step_clipped(self, batch: int, helper_squared_norm: float) -> float:
        with self._work("step", batch):
            return self._parts.step_clipped(helper_squared_norm)

    def collect(self) -> tuple[Sequence[Blob], int]:
        codecs = self._first_cuts[0].codec, self._second_cut.codec
        self._codec_states.keep(self._order.placement, self._order.round, codecs)
        with self._work("collect"):
            self._parts.finish_round()
            state = self._context.trained_state(self._parts.state())
            return [plain(tensor, name) for name, tensor in state.items()], self._parts.steps

    def discard(self) -> None:
        self._loaded.clear()
        vars(self).pop("_parts", None)

    def _work(self, kind: Work, batch: int = -1) -> AbstractContextManager[None]:
        return self._context.recorder.work(kind, self._name, batch)

    def _seed(self, batch: int) -> int:
        return self._context.seed(self._name, self._order.round, batch)
