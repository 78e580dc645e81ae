"""A helper's computing in a wave that trains, on a copy of part-2 for each client."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from splitrt._algorithm.replay import ReplayBuffer
from splitrt._device.activation_cache import HelperCaches
from splitrt._device.client_state import ClientState, client_states
from splitrt._device.codec_states import ClientCodecs
from splitrt._device.context import TrainingContext
from splitrt._device.crossing import ReceivingEnd, SendingEnd, send_seed
from splitrt._helper.machine import HelperWork
from splitrt._model.building.tensor_slots import State
from splitrt._model.parts.micro_batches import Tensors
from splitrt._model.parts.part import Part, as_received
from splitrt._training.fedavg import first_not_finite, is_finite, pre_average
from splitrt._training.part_optimizer import PartOptimizer
from splitrt._training.streaming import Gradients, StreamedPart
from splitrt._transport import messages as m
from splitrt._transport.blobs import Blob
from splitrt._transport.instructions import Outgoing
from splitrt._types.micro_batches import WHOLE, MicroBatch
from splitrt.codecs._wire import plain


@dataclass
class Copy:
    """One client's part-2, and its batch under way."""

    placement: m.Placement
    own: ClientState
    codecs: ClientCodecs
    stream: StreamedPart
    optimizer: PartOptimizer
    first_cut: ReceivingEnd
    second_cut: SendingEnd
    #: The activations of its latest batches, by micro-batch.
    kept: ReplayBuffer[dict[MicroBatch, Tensors]]
    arriving: dict[MicroBatch, Tensors] = field(default_factory=dict)
    squared_norm: float = 0.0


class Finished(NamedTuple):
    """What is left of a copy at the end of its round."""

    weights: State
    samples: int
    #: The state of its gradient rule and of its codec.
    own: list[Blob]


class PerClientPart2(HelperWork):
    """SplitFedV1 (Thapa et al., AAAI 2022). Workers may run different clients' tasks at the same time."""

    def __init__(self, order: m.Serve, context: TrainingContext, keeping: HelperCaches) -> None:
        self._order, self._context, self._keeping = order, context, keeping
        self._copies: dict[str, Copy] = {}
        #: Buffers that came with infinities in them, as masks do.
        self._never_finite: set[str] = set()
        #: The weights of which each client has its own values, and so are never merged.
        self._personal: set[str] = set()

    def install(self, weights: Sequence[Blob]) -> None:
        """The cost model prices installing by client, so decoding the weights is timed as part of the first one's."""
        context, order, state = self._context, self._order, None
        for placement in order.placements:
            with context.recorder.work("install", placement.client):
                if state is None:
                    state, states = context.state(weights), client_states(order.placements, weights)
                    self._note_not_finite(state)
                own = states.pop(placement.client)
                self._note_not_finite(own.entries["weight"])
                self._personal.update(own.entries["weight"])
                self._add(placement, state, own, is_last=placement is order.placements[-1])

    def t2(self, client: str, batch: int, micro_batch: MicroBatch, activations: Sequence[Blob]) -> Outgoing:
        copy, seed = self._copies[client], self._context.seed(client, self._order.round, batch)

        def compute() -> Outgoing:
            received = copy.first_cut.decode(copy.codecs.open_on_helper(activations), micro_batch)
            if received and (store := self._keeping.store_of(client)):
                received = store.complete(received)
            if copy.placement.replay:
                copy.arriving[micro_batch] = as_received(received)
                if micro_batch.is_last:
                    copy.kept.keep(batch, copy.arriving)
                    copy.arriving = {}
            yield from self._forward(copy, micro_batch, received, seed)

        return self._context.recorder.task("t2", client, batch, micro_batch, compute())

    def replay(self, client: str, batch: int) -> Outgoing:
        copy, seed = self._copies[client], self._context.seed(client, self._order.round, batch)

        def compute() -> Outgoing:
            for micro_batch, kept in copy.kept.draw(seed)[1].items():
                yield from self._forward(copy, micro_batch, as_received(kept), seed)

        return self._context.recorder.task("t2", client, batch, WHOLE, compute())

    def t4(self, client: str, message: m.Gradients, gradients: Sequence[Blob], *, gives_norm: bool) -> Outgoing:
        context, copy, micro_batch = self._context, self._copies[client], message.micro_batch
        seed, defers = context.seed(client, self._order.round, message.batch), context.pipeline and not gives_norm
        if micro_batch.is_last:
            copy.optimizer.note_batch(skipped=message.skipped)

        def compute() -> Outgoing:
            leaving = copy.stream.backward(
                micro_batch, self._decode_gradients(client, micro_batch, gradients), defers=defers
            )
            for each, of_inputs in leaving:
                if gives_norm and each.is_last:
                    copy.squared_norm = copy.optimizer.squared_norm()
                is_replayed = context.algorithm.is_replayed(message.batch, copy.placement.batches)
                yield each, () if is_replayed else copy.first_cut.encode(of_inputs, send_seed(seed, 4), each)

        return context.recorder.task("t4", client, message.batch, micro_batch, compute())

    def squared_norm(self, client: str) -> float:
        return self._copies[client].squared_norm

    def weight_gradients(self, client: str, batch: int) -> None:
        if (copy := self._copies[client]).stream.deferred:
            with self._context.recorder.work("t4", client, batch, deferred=True):
                self._run_deferred(copy)

    def step(self, client: str, batch: int, norm: float | None = None) -> None:
        with self._context.recorder.work("step", client, batch):
            copy = self._copies[client]
            copy.optimizer.step(norm, is_replayed=self._context.algorithm.is_replayed(batch, copy.placement.batches))

    def collect(self, clients: Sequence[str]) -> tuple[m.TrainedWeights, Sequence[Blob]]:
        with self._context.recorder.work("collect", ""):
            self._context.check_frozen(self._context.frozen)
            rejected = {client: "its helper lost its part-2" for client in clients if client not in self._copies}
            copies, blobs = [], []
            for client, (state, samples, own) in self._finish(sorted(set(clients) - set(rejected))).items():
                if name := first_not_finite(state, self._never_finite):
                    rejected[client] = f"its {name} holds NaN or infinity"
                    continue
                apart = [name for name in state if name in self._personal or not self._order.pre_average]
                blobs += [*(plain(state.pop(name), name, client=client) for name in apart), *own]
                copies.append((state, samples))
            blobs += [plain(each, name) for name, each in pre_average(copies, self._order.precise).items()]
            return m.TrainedWeights(self._order.wave, rejected, warnings=self._context.codec_states.warnings()), blobs

    def discard(self, client: str) -> None:
        self._copies.pop(client, None)

    def _note_not_finite(self, state: State) -> None:
        buffers = [name for name in state.keys() - self._context.frozen if not self._context.skeleton.is_trained(name)]
        self._never_finite.update(name for name in buffers if not is_finite(state[name]))

    def _add(self, placement: m.Placement, state: State, own: ClientState, *, is_last: bool) -> None:
        """The last copy takes the received tensors themselves."""
        worker = self._order.dispatch.workers.get(placement.client)
        skeleton = self._context.skeleton if worker is None else self._context.worker_skeletons[worker]
        (part,) = skeleton.parts([placement.cuts], state | own.entries["weight"], self._context.device, adopt=is_last)
        for name, parameter in part.trained().items():  # No other copy has these, so they need not be held twice.
            if name in own.entries["weight"] and parameter.is_cpu:
                parameter.data = own.entries["weight"][name]
        self._equip(placement, own, part, placement.update_factor)

    def _equip(self, placement: m.Placement, own: ClientState, part: Part, update_factor: float) -> None:
        context, client, number = self._context, placement.client, self._order.round
        codecs = context.codec_states.take(placement, number, own.entries["codec"])
        trained, rates = part.trained(), self._order.rates.get(client, ())
        self._copies[client] = Copy(
            placement,
            own,
            codecs,
            context.streamed(part, placement),
            context.optimizers.make(trained, number, update_factor, rates, own.for_rule(trained)),
            ReceivingEnd(codecs.cuts[0], context.device, context.recorder.coding),
            SendingEnd(codecs.cuts[1], context.device, context.recorder.coding),
            ReplayBuffer(placement.kept_batches),
        )
        own.forget_received()

    def _forward(self, copy: Copy, micro_batch: MicroBatch, activations: Tensors, seed: int) -> Outgoing:
        for each, outputs in copy.stream.forward(micro_batch, activations, seed):
            yield each, copy.second_cut.encode(outputs, send_seed(seed, 2), each)

    def _decode_gradients(self, client: str, micro_batch: MicroBatch, blobs: Sequence[Blob]) -> Gradients:
        return self._copies[client].second_cut.decode(blobs, micro_batch)

    def _run_deferred(self, copy: Copy) -> None:
        copy.stream.deferred.run()

    def _finish(self, clients: Sequence[str]) -> dict[str, Finished]:
        """Dropping the rest of each copy frees the optimizers' state before the sums are made."""
        finished = {}
        for client in clients:
            copy = self._copies.pop(client)
            codec = self._context.codec_states.keep(copy.codecs)
            copy.optimizer.finish_round()
            state = self._context.trained_state(copy.stream.part.state, shared_are_checked=True)
            finished[client] = Finished(state, copy.placement.samples, copy.own.leaving(codec))
        return finished
