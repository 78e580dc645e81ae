"""A helper's computing in a wave that trains: on a copy of part-2 for each client, or on one that they share."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from splitrt._device.context import TrainingContext
from splitrt._device.crossing import CodecStates
from splitrt._device.kept_activations import HelperKeeping
from splitrt._device.streamed_cut import ReceivingEnd, SendingEnd, send_seed, timed_task
from splitrt._helper.machine import HelperWork, Outgoing
from splitrt._model.part import Part
from splitrt._model.skeleton import Skeleton
from splitrt._model.slots import State
from splitrt._training.fedavg import first_not_finite, is_finite, pre_average
from splitrt._training.shared_part import SharedPart, Sharer
from splitrt._training.streaming import Due, Gradients
from splitrt._training.tasks import HelperPart
from splitrt._transport import messages as m
from splitrt._transport.blobs import Blob
from splitrt._types.micro_batches import Piece
from splitrt.codecs._wire import plain


@dataclass
class _Copy:
    """One client's part-2, and its batch under way."""

    placement: m.Placement
    part: HelperPart
    first_cut: ReceivingEnd
    second_cut: SendingEnd
    squared_norm: float = 0.0


class PerClientPart2(HelperWork):
    """SplitFedV1 (Thapa et al., AAAI 2022): each client trains a copy of its own."""

    def __init__(
        self,
        order: m.Serve,
        context: TrainingContext,
        codec_states: CodecStates,
        keeping: HelperKeeping,
        skeletons: Sequence[Skeleton],
    ) -> None:
        """`skeletons` has one for each worker, if there can be several. Then different clients' tasks may overlap."""
        self._order, self._context, self._skeletons = order, context, skeletons
        self._codec_states, self._keeping = codec_states, keeping
        self._copies: dict[str, _Copy] = {}
        #: Buffers that came with infinities in them, as masks do.
        self._never_finite: set[str] = set()

    def install(self, weights: Sequence[Blob]) -> None:
        """All of it is timed under some client, as the cost model has it."""
        context, order, state = self._context, self._order, None
        for placement in order.placements:
            with context.recorder.work("install", placement.client):
                if state is None:
                    state = context.state(weights)
                    buffers = [name for name in state.keys() - context.frozen if not context.skeleton.is_trained(name)]
                    self._never_finite = {name for name in buffers if not is_finite(state[name])}
                self._add(placement, state, is_last=placement is order.placements[-1])

    def t2(self, client: str, batch: int, piece: Piece, activations: Sequence[Blob]) -> Outgoing:
        context, copy = self._context, self._copies[client]
        seed = context.seed(client, self._order.round, batch)
        return timed_task(
            partial(context.recorder.work, "t2", client, batch),
            lambda: copy.part.t2_piece(piece, copy.first_cut.decode(piece, activations), seed),
            copy.second_cut,
            send_seed(seed, 2),
        )

    def t4(self, client: str, message: m.Gradients, gradients: Sequence[Blob], *, gives_norm: bool) -> Outgoing:
        context, copy, piece = self._context, self._copies[client], message.piece

        def take_in() -> list[Due[Gradients]]:
            decoded = self._decode_gradients(client, piece, gradients)
            due = copy.part.t4_piece(piece, decoded, may_defer=not gives_norm, skipped=message.skipped)
            if gives_norm and piece.is_last:
                due[-1] = Due(due[-1].piece, partial(compute_with_norm, due[-1]))
            return due

        def compute_with_norm(last: Due[Gradients]) -> Gradients:
            result = last.compute()
            copy.squared_norm = copy.part.squared_norm()
            return result

        seed = send_seed(context.seed(client, self._order.round, message.batch), 4)
        return timed_task(partial(context.recorder.work, "t4", client, message.batch), take_in, copy.first_cut, seed)

    def squared_norm(self, client: str) -> float:
        return self._copies[client].squared_norm

    def weight_gradients(self, client: str, batch: int) -> None:
        if (part := self._copies[client].part).has_deferred:
            with self._context.recorder.work("t4", client, batch, deferred=True):
                part.run_deferred()

    def step(self, client: str, batch: int, norm: float | None = None) -> None:
        with self._context.recorder.work("step", client, batch):
            self._copies[client].part.step(norm)

    def collect(self, clients: Sequence[str]) -> tuple[m.TrainedWeights, Sequence[Blob]]:
        with self._context.recorder.work("collect", ""):
            self._context.check_frozen(self._context.frozen)
            rejected = {client: "its helper lost its part-2" for client in clients if client not in self._copies}
            sound = {}
            for client, (state, samples) in self._finish(sorted(set(clients) - set(rejected))).items():
                if name := first_not_finite(state, self._never_finite):
                    rejected[client] = f"its {name} holds NaN or infinity"
                else:
                    sound[client] = state, samples
            if self._order.pre_average:
                merged = pre_average(list(sound.values()), self._order.precise)
            else:
                merged = {
                    f"{clients.index(client)}/{name}": tensor
                    for client, (state, _) in sound.items()
                    for name, tensor in state.items()
                }
            return m.TrainedWeights(self._order.wave, rejected), [plain(each, name) for name, each in merged.items()]

    def discard(self, client: str) -> None:
        self._copies.pop(client, None)

    def _add(self, placement: m.Placement, state: State, *, is_last: bool) -> None:
        """The last copy takes the received tensors themselves."""
        worker = self._order.dispatch.workers.get(placement.client)
        skeleton = self._context.skeleton if worker is None else self._skeletons[worker]
        (part,) = skeleton.parts([placement.cuts], state, self._context.device, adopt=is_last)
        self._equip(placement, part, placement.gain)

    def _equip(self, placement: m.Placement, part: Part, gain: float) -> None:
        context, client, number = self._context, placement.client, self._order.round
        first_codec, second_codec = self._codec_states.take(placement, number)
        pipelining, rates = context.pipelining(placement), self._order.rates.get(client, ())
        self._copies[client] = _Copy(
            placement,
            HelperPart(part, context.objective, number, context.device, context.optimizers, pipelining, gain, rates),
            ReceivingEnd(first_codec, context.device, context.recorder, self._keeping.store_of(client)),
            SendingEnd(second_codec, context.device, context.recorder),
        )

    def _decode_gradients(self, client: str, piece: Piece, blobs: Sequence[Blob]) -> Gradients:
        return self._copies[client].second_cut.decode(piece, blobs)

    def _finish(self, clients: Sequence[str]) -> dict[str, tuple[State, int]]:
        """Each one's weights and samples. Dropping the rest frees the optimizers' state before the sums are made."""
        finished = {}
        for client in clients:
            copy = self._copies.pop(client)
            self._codec_states.keep(copy.placement, self._order.round, (copy.first_cut.codec, copy.second_cut.codec))
            copy.part.finish_round()
            state = self._context.trained_state(copy.part.state(), shared_are_checked=True)
            finished[client] = state, copy.placement.samples
        return finished


class SharedPart2(PerClientPart2):
    """SplitFedV2: each client's copy is a view of one `SharedPart`, with only gradients and buffers of its own."""

    _shared: SharedPart

    def install(self, weights: Sequence[Blob]) -> None:
        #: By client, the batch of its latest gradient, and the norm to clip that by.
        self._set_aside: dict[str, tuple[int, float | None]] = {}
        #: They have sent NaN or infinity, which must not reach the weights that others share.
        self._spoilt: set[str] = set()
        super().install(weights)

    def step(self, client: str, batch: int, norm: float | None = None) -> None:
        self._set_aside[client] = batch, norm

    def step_shared(self, contributors: Sequence[str]) -> None:
        """It is timed under the client that has the most layers here, since the cost model prices it by those."""
        widest = max(contributors, key=lambda client: len(range(*self._copies[client].placement.cuts)))
        with self._context.recorder.work("step", widest, self._set_aside[widest][0]):
            givers = []
            for client in contributors:
                part, (_, norm) = self._copies[client].part, self._set_aside[client]
                has_trained = part.finish_gradients(norm)
                gradients = {name: each.grad for name, each in part.trained().items() if each.grad is not None}
                if client in self._spoilt or first_not_finite(gradients):
                    self._spoilt.add(client)
                    part.forget_gradients()
                elif has_trained:
                    givers.append(client)
            self._shared.step(givers)

    def collect(self, clients: Sequence[str]) -> tuple[m.TrainedWeights, Sequence[Blob]]:
        spoilt, steps = self._spoilt.intersection(clients, self._copies), self._shared.steps
        for client in spoilt:
            self.discard(client)
        update, blobs = super().collect(clients)
        rejected = update.rejected | dict.fromkeys(sorted(spoilt), "its gradient holds NaN or infinity")
        return m.TrainedWeights(update.wave, rejected, steps), blobs

    def discard(self, client: str) -> None:
        super().discard(client)
        self._shared.leave(client)

    def _add(self, placement: m.Placement, state: State, *, is_last: bool) -> None:
        context = self._context
        state |= {name: tensor.to(context.device) for name, tensor in state.items()}  # Once, for all views.
        (part,) = context.skeleton.parts([placement.cuts], state, context.device, adopt=True)
        self._equip(placement, part, 1.0)
        if is_last:
            sharers = {
                client: Sharer(copy.part, copy.placement.samples, copy.placement.batches)
                for client, copy in self._copies.items()
            }
            self._shared = SharedPart(sharers, context.optimizers, self._order.rates.get(m.SHARED, ()))

    def _decode_gradients(self, client: str, piece: Piece, blobs: Sequence[Blob]) -> Gradients:
        gradients = super()._decode_gradients(client, piece, blobs)
        if not all(each is None or is_finite(each) for each in gradients):
            self._spoilt.add(client)
        return gradients

    def _finish(self, clients: Sequence[str]) -> dict[str, tuple[State, int]]:
        shared = self._shared.parameters
        del self._shared  # Its optimizer's state is not needed while the sums are made.
        # `pre_average` overwrites copies, so it must get the very same tensor from all who share one.
        return {
            client: ({name: shared.get(name, tensor) for name, tensor in state.items()}, samples)
            for client, (state, samples) in super()._finish(clients).items()
        }
