"""A client's computing: each step timed, with its tensors encoded for the wire."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext

from splitrt._client.data import ClientData
from splitrt._data.batches import Batch, Batches
from splitrt._device.context import TrainingContext
from splitrt._device.crossing import CodecStates, CutCodec, Inbound, Outbound
from splitrt._training.tasks import ClientParts
from splitrt._transport.blobs import Blob
from splitrt._transport.messages import Train
from splitrt._types.spans import Work
from splitrt.codecs._wire import plain


class TorchClientWork:
    """The `ClientWork` of a real client."""

    _order: Train
    _parts: ClientParts
    _outbound: Outbound
    _first_cut: CutCodec
    _second_cut: CutCodec

    def __init__(self, name: str, context: TrainingContext, data: ClientData) -> None:
        self._name, self._context, self._data = name, context, data
        self._batches: Batches | None = None
        self._loaded: dict[int, Batch] = {}
        self._loss = 0.0
        self._codec_states = CodecStates(context.own_codec)

    def install(self, order: Train, weights: Sequence[Blob]) -> None:
        context, (a, b) = self._context, order.placement.cuts
        self._order = order
        with self._work("install"):
            self._batches = self._batches or self._data.training_batches(order.classes)
            ranges = [(0, a), (b, len(context.skeleton.outline.layers))]
            first, last = context.skeleton.parts(ranges, context.state(weights), context.device, adopt=True)
            self._parts = ClientParts(first, last, context.objective, order.round, context.device, context.optimizers)
            self._first_cut, self._second_cut = self._codec_states.take(order.placement, order.round)

    def load(self, batch: int) -> None:
        assert self._batches
        with self._work("load", batch):
            self._loaded[batch] = self._batches.get(self._order.round, batch)

    def t1(self, batch: int) -> Sequence[Blob]:
        self._context.objective.batch_index = batch
        with self._work("t1", batch):
            activations = self._parts.t1(self._loaded[batch].data, self._seed(batch))
            with self._context.recorder.coding():
                self._outbound = Outbound(activations, self._first_cut, self._seed(batch) + 1)
        return self._outbound.take_blobs()

    def t3(self, batch: int, activations: Sequence[Blob]) -> Sequence[Blob]:
        seed = self._seed(batch)
        with self._work("t3", batch):
            with self._context.recorder.coding():
                inbound = Inbound(activations, self._context.device, self._second_cut)
            self._loss, gradients = self._parts.t3(inbound.take_activations(), seed)
            with self._context.recorder.coding():
                return inbound.blobs(gradients, seed + 3)

    def step(self, batch: int) -> None:
        with self._work("step", batch):
            self._parts.step_last()

    def t5(self, batch: int, gradients: Sequence[Blob]) -> tuple[float, int]:
        trained = self._context.skeleton.outline.needs_gradient(self._order.placement.cuts[0])
        with self._work("t5", batch) if trained else nullcontext():
            with self._context.recorder.coding():
                decoded = self._outbound.gradients(gradients, self._context.device)
            self._parts.t5(decoded, step=self._context.stepping.steps_alone(batch, self._order.placement.batches))
        return self._loss, self._loaded.pop(batch).size

    def step_clipped(self, batch: int, helper_squared_norm: float) -> float:
        with self._work("step", batch):
            return self._parts.step_clipped(helper_squared_norm)

    def collect(self) -> Sequence[Blob]:
        self._codec_states.keep(self._order.placement, self._order.round, (self._first_cut, self._second_cut))
        with self._work("collect"):
            state = self._context.trained_state(self._parts.state())
            return [plain(tensor, name) for name, tensor in state.items()]

    def discard(self) -> None:
        self._loaded.clear()
        vars(self).pop("_parts", None)

    def _work(self, kind: Work, batch: int = -1) -> AbstractContextManager[None]:
        return self._context.recorder.work(kind, self._name, batch)

    def _seed(self, batch: int) -> int:
        return self._context.seed(self._name, self._order.round, batch)
