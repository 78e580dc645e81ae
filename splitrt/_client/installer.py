"""Which work a client does in a wave."""

from collections.abc import Sequence

from splitrt._client.data import ClientData
from splitrt._client.machine import ClientWork
from splitrt._client.training import SplitTraining, UnsplitTraining
from splitrt._client.validation import Validation
from splitrt._device.activation_cache import ClientCache
from splitrt._device.context import TrainingContext
from splitrt._training.metrics import Metrics
from splitrt._transport.blobs import Blob
from splitrt._transport.messages import Train


class ClientInstaller:
    """Makes each wave's work, and holds what outlasts a wave. `metrics` are for a job that validates."""

    def __init__(self, context: TrainingContext, data: ClientData, metrics: Metrics | None = None) -> None:
        self._context, self._data, self._metrics = context, data, metrics
        self._keeping = ClientCache(context.skeleton.outline)

    def __call__(self, order: Train, weights: Sequence[Blob]) -> ClientWork:
        if order.validates:
            assert self._metrics
            return Validation(order, weights, self._context, self._data, self._metrics)
        if order.placement.is_unsplit:
            return UnsplitTraining(order, weights, self._context, self._data)
        return SplitTraining(order, weights, self._context, self._data, self._keeping)
