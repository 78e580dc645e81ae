"""A client's computing: each step timed, with its tensors encoded for the wire."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from splitrt._data.batches import Batch, Batches
from splitrt._device.context import TrainingContext
from splitrt._device.crossing import Inbound, Outbound
from splitrt._training.tasks import ClientParts
from splitrt._transport import codecs
from splitrt._transport.blobs import Blob
from splitrt._transport.messages import Train
from splitrt._types.spans import Work


class TorchClientWork:
    _order: Train
    _parts: ClientParts
    _outbound: Outbound

    def __init__(self, name: str, shop: TrainingContext, dataset: Any) -> None:
        self._name, self._shop, self._dataset = name, shop, dataset
        self._batches: Batches | None = None
        self._loaded: dict[int, Batch] = {}
        self._loss = 0.0

    def install(self, order: Train, weights: Sequence[Blob]) -> None:
        shop, (a, b) = self._shop, order.lane.cuts
        self._order = order
        with self._work("install"):
            self._batches = self._batches or Batches(self._dataset, shop.objective.train, self._name, order.classes)
            ranges = [(0, a), (b, len(shop.skeleton.outline.layers))]
            first, last = shop.skeleton.parts(ranges, shop.state(weights), shop.device, adopt=True)
            self._parts = ClientParts(first, last, shop.objective, order.round, shop.device)

    def load(self, batch: int) -> None:
        assert self._batches
        with self._work("load", batch):
            self._loaded[batch] = self._batches.get(self._order.round, batch)

    def t1(self, batch: int) -> Sequence[Blob]:
        with self._work("t1", batch):
            activations = self._parts.t1(self._loaded[batch].inputs, self._seed(batch))
            with self._shop.recorder.coding():
                self._outbound = Outbound(activations, self._order.lane.codec)
        return self._outbound.take_blobs()

    def t3(self, batch: int, activations: Sequence[Blob]) -> Sequence[Blob]:
        seed = self._seed(batch)
        with self._work("t3", batch):
            with self._shop.recorder.coding():
                inbound = Inbound(activations, self._shop.device)
            self._loss, gradients = self._parts.t3(inbound.take_activations(), self._loaded[batch].targets, seed)
            with self._shop.recorder.coding():
                return inbound.blobs(gradients, self._order.lane.codec, seed + 3)

    def step(self, batch: int) -> None:
        with self._work("step", batch):
            self._parts.step_last()

    def t5(self, batch: int, gradients: Sequence[Blob]) -> tuple[float, int]:
        trained = self._shop.skeleton.outline.needs_gradient(self._order.lane.cuts[0])
        with self._work("t5", batch) if trained else nullcontext():
            with self._shop.recorder.coding():
                decoded = self._outbound.gradients(gradients, self._shop.device)
            self._parts.t5(decoded)
        return self._loss, self._loaded.pop(batch).size

    def collect(self) -> Sequence[Blob]:
        with self._work("collect"):
            state = self._shop.trained_state(self._parts.state())
            return [codecs.plain(tensor, name) for name, tensor in state.items()]

    def discard(self) -> None:
        self._loaded.clear()
        vars(self).pop("_parts", None)

    def _work(self, kind: Work, batch: int = -1) -> AbstractContextManager[None]:
        return self._shop.recorder.work(kind, self._name, batch)

    def _seed(self, batch: int) -> int:
        return self._shop.seed(self._name, self._order.round, batch)
