"""SplitFedV2: one part-2 for all of a helper's clients.

Each client's batches pass a view of the part, which has the shared weights, and gradients and buffers of its own. So
tasks may run in any order, and the result depends only on which batches belong to which step.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import Parameter
from torch.optim import Optimizer

from splitrt._algorithm.operations import Algorithm
from splitrt._algorithm.shared_part import SharedStep
from splitrt._device.client_state import ClientState
from splitrt._helper.training import Copy, Finished, PerClientPart2
from splitrt._kernels.deferred import DeferredGradients
from splitrt._model.building.tensor_slots import State
from splitrt._training.fedavg import first_not_finite, is_finite
from splitrt._training.optimizers import set_rates
from splitrt._training.spikes import SpikeClipper
from splitrt._training.streaming import Gradients
from splitrt._transport import messages as m
from splitrt._transport.blobs import Blob
from splitrt._types.micro_batches import MicroBatch


class _Segment(NamedTuple):
    """The parameters that the same clients have on the helper. Other cuts and personal layers make several."""

    #: They have the memory of the views' parameters, so a step reaches every view.
    parameters: dict[str, Parameter]
    optimizer: Optimizer
    #: For each of those clients, what one of its gradients counts, so that over the round it counts by its samples.
    importance: dict[str, float]
    spikes: SpikeClipper


class _RunningMean:
    """Of a list of tensors, in at least single precision."""

    def __init__(self) -> None:
        self.means, self._count = list[Tensor](), 0

    def add(self, tensors: Sequence[Tensor]) -> None:
        self._count += 1
        for mean, tensor in zip(self.means, tensors, strict=False):
            mean.lerp_(tensor.to(mean.dtype), 1 / self._count)
        if not self.means:
            self.means = [each.to(torch.promote_types(each.dtype, torch.float32), copy=True) for each in tensors]


class SharedPart2(PerClientPart2):
    """Steps the shared weights by the mean gradient of n clients, at √n times the job's learning rate.

    If they step one after another, each does so at 1/√n times that rate, so that a gradient counts as much as before.
    Its weights are noisier than a mean of copies, which `train.tail_average` makes up for.
    """

    def install(self, weights: Sequence[Blob]) -> None:
        self._segments: list[_Segment] = []
        #: The turns that a schedule counts, which are those with a step on a fresh batch; and whether this is one.
        self._steps, self._turn_counts = 0, False
        self._is_sequential = self._order.dispatch.rule == "sequential"
        self._latest: SharedStep | None = None
        self._tail = _RunningMean()
        #: By client, the batch of its latest gradient, and the norm to clip that by.
        self._set_aside: dict[str, tuple[int, float | None]] = {}
        #: They have sent NaN or infinity, which must not reach the weights that others share.
        self._spoilt: set[str] = set()
        super().install(weights)

    def step(self, client: str, batch: int, norm: float | None = None) -> None:
        self._set_aside[client] = batch, norm

    def step_shared(self, step: SharedStep) -> None:
        widest = step.widest({client: self._copies[client].placement.cuts for client in step.contributors})
        batch, _ = self._set_aside[widest]
        with self._context.recorder.work("step", widest, batch):
            if self._latest and self._latest.turn != step.turn:
                self._end_turn(self._latest)
            self._latest = step
            if givers := [client for client in step.contributors if self._finish_gradients(client)]:
                self._step_by(givers)
                self._turn_counts |= not Algorithm.is_replayed(batch, self._copies[widest].placement.batches)

    def collect(self, clients: Sequence[str]) -> tuple[m.TrainedWeights, Sequence[Blob]]:
        spoilt = self._spoilt.intersection(clients, self._copies)
        for client in spoilt:
            self.discard(client)
        update, blobs = super().collect(clients)
        rejected = update.rejected | dict.fromkeys(sorted(spoilt), "its gradient holds NaN or infinity")
        return m.TrainedWeights(update.wave, rejected, self._steps, update.warnings), blobs

    def discard(self, client: str) -> None:
        super().discard(client)
        if not self._copies:
            self._segments = []

    def _add(self, placement: m.Placement, state: State, own: ClientState, *, is_last: bool) -> None:
        context = self._context
        state |= {name: tensor.to(context.device) for name, tensor in state.items()}  # Once, for all views.
        (part,) = context.skeleton.parts([placement.cuts], state | own.entries["weight"], context.device, adopt=True)
        self._equip(placement, own, part, 1.0)
        if is_last:
            self._make_segments()

    def _make_segments(self) -> None:
        trained = {client: self._copies[client].stream.part.trained() for client in sorted(self._copies)}
        by_holders: dict[tuple[str, ...], dict[str, Parameter]] = {}
        for name in dict.fromkeys(name for own in trained.values() for name in own):
            holders = tuple(client for client, own in trained.items() if name in own)
            for sharers in [(client,) for client in holders] if name in self._personal else [holders]:
                by_holders.setdefault(sharers, {})[name] = Parameter(trained[sharers[0]][name].detach())
        for holders, parameters in by_holders.items():
            optimizer = self._context.optimizers.torch_optimizer(parameters)
            assert optimizer
            importance = _importance([self._copies[client].placement for client in holders])
            self._segments.append(_Segment(parameters, optimizer, importance, SpikeClipper()))

    def _decode_gradients(self, client: str, micro_batch: MicroBatch, blobs: Sequence[Blob]) -> Gradients:
        gradients = super()._decode_gradients(client, micro_batch, blobs)
        if not all(each is None or is_finite(each) for each in gradients):
            self._spoilt.add(client)
        return gradients

    def _run_deferred(self, copy: Copy) -> None:
        """If nothing reads a client's gradients before the step, that can compute some in one product for all."""
        if copy.optimizer.leaves_gradients_alone:
            copy.stream.deferred.run_where_maps_are_large()
        else:
            copy.stream.deferred.run()

    def _finish_gradients(self, client: str) -> bool:
        """Whether the client has gradients for this step."""
        copy, (_, norm) = self._copies[client], self._set_aside[client]
        has_trained, own = copy.optimizer.finish_gradients(norm), copy.stream.part.trained()
        gradients = {name: each.grad for name, each in own.items() if each.grad is not None}
        if client not in self._spoilt and not first_not_finite(gradients):
            return has_trained
        self._spoilt.add(client)
        copy.stream.deferred.forget()
        for parameter in own.values():
            parameter.grad = None
        return False

    @torch.no_grad()
    def _step_by(self, givers: Sequence[str]) -> None:
        """Use these clients' gradients up. They are added in the order given, so that a run repeats bit for bit."""
        merged = DeferredGradients()
        stepping = [(each, count) for each in self._segments if (count := len(each.importance.keys() & givers))]
        for client in givers:
            stream = self._copies[client].stream
            own = stream.part.trained()
            targets: dict[Tensor, tuple[Tensor, float]] = {
                own[name]: (shared, segment.importance[client] / count)
                for segment, count in stepping
                if client in segment.importance
                for name, shared in segment.parameters.items()
            }
            merged.take_over(stream.deferred, targets)
            for parameter, (shared, factor) in targets.items():
                _move_gradient(parameter, shared, factor, is_alone=len(givers) == 1)
                if parameter.data_ptr() != shared.data_ptr():  # The model has assigned `weight.data`, to constrain it.
                    shared.copy_(parameter)
                    parameter.data = shared.data
        merged.run()
        for segment, count in stepping:
            if self._context.objective.train.clip_spikes:
                segment.spikes.clip(segment.parameters)
            set_rates(segment.optimizer, self._order.rates.get(m.SHARED, ()), self._steps)
            _step_scaled(segment.optimizer, math.sqrt(1 / len(segment.importance) if self._is_sequential else count))

    @torch.no_grad()
    def _end_turn(self, last: SharedStep) -> None:
        self._steps, self._turn_counts = self._steps + self._turn_counts, False
        if self._context.objective.train.tail_average and last.turn >= last.turns // 2:
            self._tail.add([parameter for each in self._segments for parameter in each.parameters.values()])

    def _finish(self, clients: Sequence[str]) -> dict[str, Finished]:
        """`pre_average` overwrites copies, so it must get the very same tensor from all who share one."""
        stepped = [pair for each in self._segments for pair in each.parameters.items()]
        if self._latest:
            self._end_turn(self._latest)
        for (_, parameter), mean in zip(stepped, self._tail.means, strict=False):
            parameter.data.copy_(mean)
        self._segments, self._tail = [], _RunningMean()  # Their memory is free before the sums are made.
        shared, finished = (
            {name: each for name, each in stepped if name not in self._personal},
            super()._finish(clients),
        )
        for each in finished.values():
            each.weights.update({name: shared[name] for name in each.weights.keys() & shared.keys()})
        return finished


def _step_scaled(optimizer: Optimizer, factor: float) -> None:
    rates = [(group, group["lr"]) for group in optimizer.param_groups]
    for group, rate in rates:
        group["lr"] = rate * factor
    optimizer.step()
    optimizer.zero_grad(set_to_none=True)
    for group, rate in rates:
        group["lr"] = rate


def _importance(placements: Sequence[m.Placement]) -> dict[str, float]:
    samples, batches = sum(each.samples for each in placements), sum(each.batches for each in placements)
    return {each.client: each.samples * batches / (each.batches * samples) for each in placements}


def _move_gradient(own: Tensor, shared: Tensor, factor: float, *, is_alone: bool) -> None:
    gradient, own.grad = own.grad, None
    if gradient is None:
        return
    if shared.grad is None:
        # The old tensor may be crossing a cut, so nothing may be added to it.
        shared.grad = gradient if is_alone and factor == 1 else gradient * factor
    else:
        shared.grad.add_(gradient, alpha=factor)
