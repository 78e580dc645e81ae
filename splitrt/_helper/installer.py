"""Which work a helper does in a wave."""

from collections.abc import Sequence

from splitrt._device.context import TrainingContext
from splitrt._device.crossing import CodecStates
from splitrt._device.kept_activations import HelperKeeping
from splitrt._helper.machine import HelperWork
from splitrt._helper.training import PerClientPart2, SharedPart2
from splitrt._helper.validation import Validation
from splitrt._model.skeleton import Skeleton
from splitrt._transport.blobs import Blob
from splitrt._transport.messages import Serve


class HelperInstaller:
    """Makes each wave's work, and holds what outlasts a wave. `skeletons` has one for each worker, if it has any."""

    def __init__(self, context: TrainingContext, skeletons: Sequence[Skeleton] = ()) -> None:
        self._context, self._skeletons = context, skeletons
        self._codec_states, self._keeping = CodecStates(context.own_codec), HelperKeeping()

    def __call__(self, order: Serve, weights: Sequence[Blob]) -> HelperWork:
        if order.validates:
            return Validation(order, weights, self._context)
        self._codec_states.forget_before(order.round - 1)
        self._keeping.renew(order.placements)
        kind = SharedPart2 if self._context.algorithm.shares_part2 else PerClientPart2
        work = kind(order, self._context, self._codec_states, self._keeping, self._skeletons)
        work.install(weights)
        return work
