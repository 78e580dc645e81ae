"""A helper's computing in a wave that evaluates the new model on its clients' held-out data."""

from collections.abc import Sequence

import torch

from splitrt._device.client_state import client_states
from splitrt._device.context import TrainingContext
from splitrt._device.crossing import CutCodec, ReceivingEnd, SendingEnd
from splitrt._helper.machine import HelperWork
from splitrt._transport.blobs import Blob
from splitrt._transport.instructions import Outgoing
from splitrt._transport.limits import WireError
from splitrt._transport.messages import Serve, TrainedWeights
from splitrt._types.micro_batches import WHOLE, MicroBatch


class Validation(HelperWork):
    """Evaluation changes no weights, so all clients' parts have the same tensors, but for their personal ones."""

    def __init__(self, order: Serve, weights: Sequence[Blob], context: TrainingContext) -> None:
        self._wave, self._context = order.wave, context
        self._parts = {}
        assert context.evaluation_skeleton
        with context.recorder.work("install", ""):
            shared, own = context.state(weights), client_states(order.placements, weights)
            for placement in order.placements:
                cuts = context.evaluation_cuts(placement.cuts)
                state = shared | own[placement.client].entries["weight"]
                (part,) = context.evaluation_skeleton.parts([cuts], state, context.device, adopt=True)
                self._parts[placement.client] = part, CutCodec(placement.codec)

    def t2(self, client: str, batch: int, micro_batch: MicroBatch, activations: Sequence[Blob]) -> Outgoing:
        if micro_batch != WHOLE:
            raise WireError("its client sent micro-batches to evaluate")
        if not activations:
            return [(WHOLE, ())]
        context, (part, codec) = self._context, self._parts[client]
        with context.recorder.work("t2", client, batch), torch.no_grad():
            received = ReceivingEnd(codec, context.device).decode(activations)
            return [(WHOLE, SendingEnd(codec).encode(part(received, context.seed(client, 0, batch))))]

    def collect(self, clients: Sequence[str]) -> tuple[TrainedWeights, Sequence[Blob]]:
        return TrainedWeights(self._wave), ()

    def discard(self, client: str) -> None:
        del self._parts[client]
