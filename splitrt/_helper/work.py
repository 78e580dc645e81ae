"""A helper's computing, on one copy of part-2 per client: each step timed, with its tensors encoded for the wire."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial

import torch

from splitrt._device.context import TrainingContext
from splitrt._device.crossing import CodecStates, CutCodec, Inbound, Outbound
from splitrt._device.kept_activations import HelperKeeping
from splitrt._device.streamed_cut import ReceivingEnd, SendingEnd, send_seed, timed_task
from splitrt._model.part import Part
from splitrt._model.skeleton import Skeleton
from splitrt._model.slots import State
from splitrt._training.fedavg import first_not_finite, is_finite, pre_average
from splitrt._training.shared_part import SharedPart, Sharer
from splitrt._training.streaming import Due, Gradients
from splitrt._training.tasks import HelperPart
from splitrt._transport.blobs import Blob
from splitrt._transport.limits import WireError
from splitrt._transport.messages import SHARED, Placement, Serve
from splitrt._types.micro_batches import WHOLE, Piece
from splitrt.codecs._wire import plain


@dataclass
class _Copy:
    """One client's part-2, and its batch under way."""

    placement: Placement
    part: HelperPart
    first_cut: ReceivingEnd
    second_cut: SendingEnd
    squared_norm: float = field(init=False)
    #: It has sent NaN or infinity, which must not reach a part that others share.
    spoilt: bool = False


class TorchHelperWork:
    """The `HelperWork` of a real helper."""

    _order: Serve

    def __init__(self, context: TrainingContext, skeletons: Sequence[Skeleton] = ()) -> None:
        """`skeletons` has one for each worker, if there can be several. Then different clients' tasks may overlap."""
        self._context, self._skeletons = context, skeletons
        self._copies: dict[str, _Copy] = {}
        #: In a wave that validates, each client's part-2 in evaluation mode.
        self._evaluated: dict[str, tuple[Part, CutCodec]] = {}
        self._codec_states = CodecStates(context.own_codec)
        self._keeping = HelperKeeping()
        #: Buffers that came with infinities in them, as masks do.
        self._never_finite: set[str] = set()
        self._shared: SharedPart | None = None
        #: By client, the batch of its latest gradient for a shared step, and the norm to clip that by.
        self._handed_in: dict[str, tuple[int, float | None]] = {}

    def install(self, order: Serve, weights: Sequence[Blob]) -> None:
        context, self._order = self._context, order
        if order.validates:
            return self._install_evaluation(order, weights)
        self._codec_states.forget_before(order.round - 1)
        self._keeping.renew(order.placements)
        state, shares = None, context.stepping.shares_part2
        for placement in order.placements:
            with context.recorder.work("install", placement.client):
                if state is None:
                    state = context.state(weights)
                    buffers = [name for name in state.keys() - context.frozen if not context.skeleton.is_trained(name)]
                    self._never_finite = {name for name in buffers if not is_finite(state[name])}
                    if shares:
                        state = {name: tensor.to(context.device) for name, tensor in state.items()}
                is_last = placement is order.placements[-1]
                worker = order.dispatch.workers.get(placement.client)
                skeleton = context.skeleton if worker is None else self._skeletons[worker]
                (part,) = skeleton.parts([placement.cuts], state, context.device, adopt=is_last or shares)
                self._copies[placement.client] = self._make_copy(placement, part)
                if is_last and shares:
                    self._shared = SharedPart(self._sharers(), context.optimizers, order.rates.get(SHARED, ()))

    def _sharers(self) -> dict[str, Sharer]:
        return {
            client: Sharer(copy.part, copy.placement.samples, copy.placement.batches)
            for client, copy in self._copies.items()
        }

    def _make_copy(self, placement: Placement, part: Part) -> _Copy:
        context, number = self._context, self._order.round
        first_codec, second_codec = self._codec_states.take(placement, number)
        gain = 1.0 if context.stepping.shares_part2 else placement.gain
        pipelining, rates = context.pipelining(placement), self._order.rates.get(placement.client, ())
        return _Copy(
            placement,
            HelperPart(part, context.objective, number, context.device, context.optimizers, pipelining, gain, rates),
            ReceivingEnd(first_codec, context.device, context.recorder, self._keeping.store_of(placement.client)),
            SendingEnd(second_codec, context.device, context.recorder),
        )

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
        if not activations:
            return ()
        with context.recorder.work("t2", client, batch), torch.no_grad():
            received = Inbound(activations, context.device, codec).take_activations()
            return Outbound(part(received, context.seed(client, 0, batch)), codec).take_blobs()

    def t2(
        self, client: str, batch: int, piece: Piece, activations: Sequence[Blob]
    ) -> Iterator[tuple[Piece, Sequence[Blob]]]:
        if self._order.validates:
            if piece != WHOLE:
                raise WireError("its client sent micro-batches to evaluate")
            return iter([(WHOLE, self._evaluate(client, batch, activations))])
        context, copy = self._context, self._copies[client]
        seed = context.seed(client, self._order.round, batch)
        return timed_task(
            partial(context.recorder.work, "t2", client, batch),
            lambda: copy.part.t2_piece(piece, copy.first_cut.decode(piece, activations), seed),
            copy.second_cut,
            send_seed(seed, 2),
        )

    def t4(
        self, client: str, batch: int, piece: Piece, gradients: Sequence[Blob], skipped: bool
    ) -> Iterator[tuple[Piece, Sequence[Blob]]]:
        context, copy = self._context, self._copies[client]
        # The norm travels with the last piece and needs every weight's gradient, so then none can wait.
        shares_norm = context.stepping.shares_norm(batch, copy.placement.batches)

        def take_in() -> list[Due[Gradients]]:
            decoded = copy.second_cut.decode(piece, gradients)
            if self._shared and not all(each is None or is_finite(each) for each in decoded):
                copy.spoilt = True
            due = copy.part.t4_piece(piece, decoded, may_defer=not shares_norm, skipped=skipped)
            if shares_norm and piece.is_last:
                due[-1] = Due(due[-1].piece, partial(compute_with_norm, due[-1]))
            return due

        def compute_with_norm(last: Due[Gradients]) -> Gradients:
            result = last.compute()
            copy.squared_norm = copy.part.squared_norm()
            return result

        span = partial(context.recorder.work, "t4", client, batch)
        yield from timed_task(
            span, take_in, copy.first_cut, send_seed(context.seed(client, self._order.round, batch), 4)
        )
        if piece.is_last and copy.part.has_deferred:
            with span(deferred=True):
                copy.part.run_deferred()

    def step(self, client: str, batch: int) -> None:
        self._step(client, batch, None)

    def squared_norm(self, client: str) -> float:
        return self._copies[client].squared_norm

    def step_clipped(self, client: str, batch: int, norm: float) -> None:
        self._step(client, batch, norm)

    def _step(self, client: str, batch: int, norm: float | None) -> None:
        copy = self._copies[client]
        if self._shared is None:
            with self._context.recorder.work("step", client, batch):
                copy.part.step(norm)
        else:
            self._handed_in[client] = batch, norm

    def step_shared(self, contributors: Sequence[str]) -> None:
        """The span goes under the client with the most layers here, whose step the cost model takes it for."""
        assert self._shared
        widest = max(contributors, key=lambda client: len(range(*self._copies[client].placement.cuts)))
        with self._context.recorder.work("step", widest, self._handed_in[widest][0]):
            givers = []
            for client in contributors:
                copy, (_, norm) = self._copies[client], self._handed_in[client]
                has_trained = copy.part.finish_gradients(norm)
                gradients = {name: each.grad for name, each in copy.part.trained().items() if each.grad is not None}
                copy.spoilt = copy.spoilt or first_not_finite(gradients) is not None
                if copy.spoilt:
                    copy.part.forget_gradients()
                elif has_trained:
                    givers.append(client)
            self._shared.step(givers)

    def shared_steps(self) -> int:
        return self._shared.steps if self._shared else 0

    def collect(self, clients: Sequence[str]) -> tuple[Sequence[Blob], dict[str, str]]:
        if self._order.validates:
            return [], {}
        with self._context.recorder.work("collect", ""):
            self._context.check_frozen(self._context.frozen)
            sound, rejected = {}, {}
            for client in sorted(clients):
                if client not in self._copies:
                    rejected[client] = "its helper lost its part-2"
                    continue
                spoilt = self._copies[client].spoilt
                state, samples = self._finish(client)
                if spoilt:
                    rejected[client] = "its gradient holds NaN or infinity"
                elif name := first_not_finite(state, self._never_finite):
                    rejected[client] = f"its {name} holds NaN or infinity"
                else:
                    sound[client] = (state, samples)
            self._shared = None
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
        self._codec_states.keep(copy.placement, self._order.round, (copy.first_cut.codec, copy.second_cut.codec))
        copy.part.finish_round()
        state = copy.part.state()
        if self._shared:
            state |= {name: self._shared.parameters[name] for name in copy.part.trained()}
        return self._context.trained_state(state, shared_are_checked=True), copy.placement.samples

    def discard(self, client: str) -> None:
        self._copies.pop(client, None)
        self._evaluated.pop(client, None)
        if self._shared:
            self._shared.leave(client)
        if not self._copies:
            self._shared = None
