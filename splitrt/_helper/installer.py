"""Which work a helper does in a wave."""

from collections.abc import Sequence

from splitrt._device.activation_cache import HelperCaches
from splitrt._device.context import TrainingContext
from splitrt._helper.machine import HelperWork
from splitrt._helper.shared_part import SharedPart2
from splitrt._helper.training import PerClientPart2
from splitrt._helper.validation import Validation
from splitrt._transport.blobs import Blob
from splitrt._transport.messages import Serve


class HelperInstaller:
    """Makes each wave's work, and holds what outlasts a wave."""

    def __init__(self, context: TrainingContext) -> None:
        self._context, self._keeping = context, HelperCaches()

    def __call__(self, order: Serve, weights: Sequence[Blob]) -> HelperWork:
        if order.validates:
            return Validation(order, weights, self._context)
        self._context.codec_states.forget_before(order.round - 1)
        self._keeping.renew(order.placements)
        kind = SharedPart2 if self._context.algorithm.shares_part2 else PerClientPart2
        work = kind(order, self._context, self._keeping)
        work.install(weights)
        return work
