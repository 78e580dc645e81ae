"""A helper's computing, on one copy of part-2 per client: each step timed, with its tensors encoded for the wire."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import torch

from splitrt._device.context import TrainingContext
from splitrt._device.crossing import CodecStates, CutCodec, Inbound, Outbound
from splitrt._partition.part import Part
from splitrt._partition.slots import State
from splitrt._training.fedavg import first_not_finite, is_finite, pre_average
from splitrt._training.tasks import HelperPart
from splitrt._transport.blobs import Blob
from splitrt._transport.messages import Placement, Serve
from splitrt.codecs._wire import plain


@dataclass
class _Copy:
    """One client's part-2, and its batch under way."""

    placement: Placement
    part: HelperPart
    first_cut: CutCodec
    second_cut: CutCodec
    inbound: Inbound = field(init=False)
    outbound: Outbound = field(init=False)
    squared_norm: float = field(init=False)


class TorchHelperWork:
    """The `HelperWork` of a real helper."""

    _order: Serve

    def __init__(self, context: TrainingContext) -> None:
        self._context = context
        self._copies: dict[str, _Copy] = {}
        #: In a wave that validates, each client's part-2 in evaluation mode.
        self._evaluated: dict[str, tuple[Part, CutCodec]] = {}
        self._codec_states = CodecStates(context.own_codec)
        #: Buffers that came with infinities in them, as masks do.
        self._never_finite: set[str] = set()

    def install(self, order: Serve, weights: Sequence[Blob]) -> None:
        context, self._order = self._context, order
        if order.validates:
            return self._install_evaluation(order, weights)
        self._codec_states.forget_before(order.round - 1)
        state = None
        for placement in order.placements:
            with context.recorder.work("install", placement.client):
                if state is None:
                    state = context.state(weights)
                    buffers = [name for name in context.trained_state(state) if not context.skeleton.is_trained(name)]
                    self._never_finite = {name for name in buffers if not is_finite(state[name])}
                is_last = placement is order.placements[-1]
                (part,) = context.skeleton.parts([placement.cuts], state, context.device, adopt=is_last)
                trainer = HelperPart(part, context.objective, order.round, context.device, context.optimizers)
                codecs = self._codec_states.take(placement, order.round)
                self._copies[placement.client] = _Copy(placement, trainer, *codecs)

    def _install_evaluation(self, order: Serve, weights: Sequence[Blob]) -> None:
        context = self._context
        with context.recorder.work("install", ""):
            state = context.state(weights)
            for placement in order.placements:
                skeleton, cuts = context.evaluation(placement.cuts)
                (part,) = skeleton.parts([cuts], state, context.device, adopt=True)  # Evaluation changes no weights.
                self._evaluated[placement.client] = part, CutCodec(placement.codec)

    def _evaluate(self, client: str, batch: int, activations: Sequence[Blob]) -> Sequence[Blob]:
        context, (part, codec) = self._context, self._evaluated[client]
        with context.recorder.work("t2", client, batch), torch.no_grad():
            received = Inbound(activations, context.device, codec).take_activations()
            return Outbound(part(received, context.seed(client, 0, batch)), codec).take_blobs()

    def t2(self, client: str, batch: int, activations: Sequence[Blob]) -> Sequence[Blob]:
        if self._order.validates:
            return self._evaluate(client, batch, activations)
        context, copy = self._context, self._copies[client]
        seed = context.seed(client, self._order.round, batch)
        with context.recorder.work("t2", client, batch):
            with context.recorder.coding():
                copy.inbound = Inbound(activations, context.device, copy.first_cut)
            output = copy.part.t2(copy.inbound.take_activations(), seed)
            with context.recorder.coding():
                copy.outbound = Outbound(output, copy.second_cut, seed + 2)
        return copy.outbound.take_blobs()

    def t4(self, client: str, batch: int, gradients: Sequence[Blob]) -> Sequence[Blob]:
        context, copy = self._context, self._copies[client]
        with context.recorder.work("t4", client, batch):
            with context.recorder.coding():
                decoded = copy.outbound.gradients(gradients, context.device)
            result = copy.part.t4(decoded)
            if context.stepping.shares_norm(batch, copy.placement.batches):
                copy.squared_norm = copy.part.squared_norm()
            with context.recorder.coding():
                return copy.inbound.blobs(result, context.seed(client, self._order.round, batch) + 4)

    def step(self, client: str, batch: int) -> None:
        with self._context.recorder.work("step", client, batch):
            self._copies[client].part.step()

    def squared_norm(self, client: str) -> float:
        return self._copies[client].squared_norm

    def step_clipped(self, client: str, batch: int, norm: float) -> None:
        with self._context.recorder.work("step", client, batch):
            self._copies[client].part.step(norm)

    def collect(self, clients: Sequence[str]) -> tuple[Sequence[Blob], dict[str, str]]:
        if self._order.validates:
            return [], {}
        with self._context.recorder.work("collect", ""):
            sound, rejected = {}, {}
            for client in sorted(clients):
                if client not in self._copies:
                    rejected[client] = "its helper lost its part-2"
                    continue
                state, samples = self._finish(client)
                if name := first_not_finite(state, self._never_finite):
                    rejected[client] = f"its {name} holds NaN or infinity"
                else:
                    sound[client] = (state, samples)
            if self._order.pre_average:
                merged = pre_average(list(sound.values()), self._order.precise)
            else:
                merged = {
                    f"{clients.index(client)}/{name}": tensor
                    for client, (state, _) in sound.items()
                    for name, tensor in state.items()
                }
            return [plain(tensor, name) for name, tensor in merged.items()], rejected

    def _finish(self, client: str) -> tuple[State, int]:
        """A copy's weights and samples. Dropping the rest frees its optimizer's state before the sums are made."""
        copy = self._copies.pop(client)
        self._codec_states.keep(copy.placement, self._order.round, (copy.first_cut, copy.second_cut))
        return self._context.trained_state(copy.part.state()), copy.placement.samples

    def discard(self, client: str) -> None:
        self._copies.pop(client, None)
        self._evaluated.pop(client, None)
