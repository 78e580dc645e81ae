"""The five tasks of a batch, on tensors. A client runs T1, T3 and T5; a helper runs T2 and T4."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from splitrt._hardware.device import to_device
from splitrt._partition.part import Part, backward
from splitrt._partition.slots import State
from splitrt._training.objective import Objective

#: One per tensor on a cut; None where there is no gradient.
Gradients = Sequence[Tensor | None]


class ClientParts:
    def __init__(self, first: Part, last: Part, objective: Objective, round_number: int, device: torch.device) -> None:
        self._first, self._last, self._objective, self._device = first, last, objective, device
        early = first.trained()
        # A weight that both parts share has its whole gradient only after T5.
        late = [parameter for name, parameter in last.trained().items() if name not in early]
        self._first_optimizer = objective.optimizers.make(early.values(), round_number)
        self._last_optimizer = objective.optimizers.make(late, round_number)
        self._sent: Sequence[Tensor] = ()

    def t1(self, inputs: Any, seed: int) -> Sequence[Tensor]:
        with self._objective.autocast(self._device):
            self._sent = self._first(to_device(inputs, self._device), seed)
        return self._sent

    def t3(self, received: Sequence[Tensor], targets: Any, seed: int) -> tuple[float, Gradients]:
        with self._objective.autocast(self._device):
            loss = self._objective.loss(self._last(tuple(received), seed), to_device(targets, self._device))
        if loss.requires_grad:
            loss.backward()
        return loss.item(), [tensor.grad for tensor in received]

    def step_last(self) -> None:
        _step(self._last_optimizer)

    def t5(self, gradients: Gradients) -> None:
        backward(self._sent, gradients)
        self._sent = ()
        _step(self._first_optimizer)

    def state(self) -> State:
        return self._first.state | self._last.state


class HelperPart:
    """One client's copy of part-2."""

    def __init__(self, part: Part, objective: Objective, round_number: int, device: torch.device) -> None:
        self._part, self._objective, self._device = part, objective, device
        self._optimizer = objective.optimizers.make(part.trained().values(), round_number)
        self._received: Sequence[Tensor] = ()
        self._sent: Sequence[Tensor] = ()

    def t2(self, received: Sequence[Tensor], seed: int) -> Sequence[Tensor]:
        with self._objective.autocast(self._device):
            self._received, self._sent = received, self._part(tuple(received), seed)
        return self._sent

    def t4(self, gradients: Gradients) -> Gradients:
        backward(self._sent, gradients)
        received, self._received, self._sent = self._received, (), ()
        return [tensor.grad for tensor in received]

    def step(self) -> None:
        _step(self._optimizer)

    def state(self) -> State:
        return self._part.state


def _step(optimizer: Optimizer | None) -> None:
    if optimizer is not None:
        optimizer.step()
        optimizer.zero_grad(set_to_none=True)
