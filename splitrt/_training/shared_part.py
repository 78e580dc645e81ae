"""SplitFedV2: one part-2 for all of a helper's clients.

Each client's batches pass a view of the part, which has the shared weights, and gradients and buffers of its own. So
tasks may run in any order, and the result depends only on which batches belong to which step.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import Parameter
from torch.optim import Optimizer

from splitrt._kernels.deferred import DeferredGradients
from splitrt._training.optimizers import set_rates
from splitrt._training.part_optimizer import PartOptimizers
from splitrt._training.tasks import HelperPart
from splitrt._types.rates import Curve


class Sharer(NamedTuple):
    """One of the clients that share the part."""

    view: HelperPart
    #: Its weight in the average, and its batches in the round.
    samples: int
    batches: int


class _Segment(NamedTuple):
    """The parameters that just these clients have on the helper. Clients with other cuts make several."""

    clients: tuple[str, ...]
    parameters: dict[str, Parameter]
    optimizer: Optimizer
    #: By client: what one of its gradients counts, so that over the round each client counts by its samples.
    importance: dict[str, float]


class SharedPart:
    """Steps the shared weights by the mean gradient of n clients, at √n times the job's learning rate."""

    def __init__(self, sharers: Mapping[str, Sharer], optimizers: PartOptimizers, rates: Sequence[Curve] = ()) -> None:
        self._rates = rates
        #: Those that it has taken in this round.
        self.steps = 0
        self._views = {client: sharer.view for client, sharer in sharers.items()}
        holders: dict[str, list[str]] = {}
        #: They have the memory of the views' parameters, so a step reaches every view.
        self.parameters: dict[str, Parameter] = {}
        for client in sorted(sharers):
            for name, parameter in self._views[client].trained().items():
                holders.setdefault(name, []).append(client)
                self.parameters.setdefault(name, Parameter(parameter.detach()))
        self._segments = []
        for clients in dict.fromkeys(map(tuple, holders.values())):
            parameters = {name: self.parameters[name] for name, held in holders.items() if tuple(held) == clients}
            optimizer = optimizers.torch_optimizer(parameters)
            assert optimizer
            importance = _importance({client: sharers[client] for client in clients})
            self._segments.append(_Segment(clients, parameters, optimizer, importance))

    def leave(self, client: str) -> None:
        self._views.pop(client, None)
        if not self._views:
            self.parameters, self._segments = {}, []

    @torch.no_grad()
    def step(self, contributors: Sequence[str]) -> None:
        """Use these clients' gradients up. They are added in the order given, so that a run repeats bit for bit."""
        if not contributors:
            return
        merged = DeferredGradients()
        stepping = [each for each in self._segments if set(each.clients) & set(contributors)]
        counts = [len(set(each.clients) & set(contributors)) for each in stepping]
        for client in contributors:
            own = self._views[client].trained()
            targets: dict[Tensor, tuple[Tensor, float]] = {
                own[name]: (shared, segment.importance[client] / count)
                for segment, count in zip(stepping, counts, strict=True)
                if client in segment.clients
                for name, shared in segment.parameters.items()
            }
            merged.take_over(self._views[client].deferred, targets)
            for parameter, (shared, factor) in targets.items():
                _move_gradient(parameter, shared, factor)
                if parameter.data_ptr() != shared.data_ptr():  # The model has assigned `weight.data`, to constrain it.
                    shared.copy_(parameter)
                    parameter.data = shared.data
        merged.run()
        for segment, count in zip(stepping, counts, strict=True):
            set_rates(segment.optimizer, self._rates, self.steps)
            _step_scaled(segment.optimizer, math.sqrt(count))
        self.steps += 1


def _step_scaled(optimizer: Optimizer, factor: float) -> None:
    rates = [(group, group["lr"]) for group in optimizer.param_groups]
    for group, rate in rates:
        group["lr"] = rate * factor
    optimizer.step()
    optimizer.zero_grad(set_to_none=True)
    for group, rate in rates:
        group["lr"] = rate


def _importance(sharers: Mapping[str, Sharer]) -> dict[str, float]:
    samples, batches = sum(each.samples for each in sharers.values()), sum(each.batches for each in sharers.values())
    return {client: each.samples * batches / (each.batches * samples) for client, each in sharers.items()}


def _move_gradient(own: Tensor, shared: Tensor, factor: float) -> None:
    gradient, own.grad = own.grad, None
    if gradient is None:
        return
    if shared.grad is None:
        shared.grad = gradient * factor  # A new tensor, as the old one may be crossing a cut.
    else:
        shared.grad.add_(gradient, alpha=factor)
