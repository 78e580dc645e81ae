"""The five tasks of a batch, on tensors. A client runs T1, T3 and T5; a helper runs T2 and T4."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from splitrt._hardware.device import to_device
from splitrt._partition.part import Part
from splitrt._partition.slots import State
from splitrt._training.objective import Objective
from splitrt._training.part_optimizer import PartOptimizers

#: One per tensor on a cut; None where there is no gradient.
Gradients = Sequence[Tensor | None]


class ClientParts:
    """A client's part-1 and part-3 for one round, with their optimizers."""

    def __init__(
        self,
        first: Part,
        last: Part,
        objective: Objective,
        round_number: int,
        device: torch.device,
        optimizers: PartOptimizers | None = None,
    ) -> None:
        optimizers = optimizers or PartOptimizers(objective.optimizers)
        self._first, self._last, self._objective, self._device = first, last, objective, device
        early = first.trained()
        # A weight that both parts share has its whole gradient only after T5.
        late = {name: parameter for name, parameter in last.trained().items() if name not in early}
        self._first_optimizer = optimizers.make(early, round_number)
        self._last_optimizer = optimizers.make(late, round_number)
        self._sent: Sequence[Tensor] = ()

    def t1(self, batch: Any, seed: int) -> Sequence[Tensor]:
        with self._objective.autocast(self._device):
            self._sent = self._first(to_device(batch, self._device), seed)
        return self._sent

    def t3(self, received: Sequence[Tensor], seed: int) -> tuple[float, Gradients]:
        with self._objective.autocast(self._device):
            loss = self._last(tuple(received), seed).loss
        self._last.backward_from(loss)
        return loss.item(), [tensor.grad for tensor in received]

    def step_last(self) -> None:
        self._last_optimizer.step()

    def t5(self, gradients: Gradients, *, step: bool = True) -> None:
        self._first.backward(self._sent, gradients)
        self._sent = ()
        if step:
            self._first_optimizer.step()

    def step_clipped(self, helper_squared_norm: float) -> float:
        """Step both parts after T5. Returns the norm of the whole model's gradient, which they were clipped by."""
        squared_norm = self._first_optimizer.squared_norm() + helper_squared_norm + self._last_optimizer.squared_norm()
        norm = math.sqrt(squared_norm)
        self._first_optimizer.step(norm)
        self._last_optimizer.step(norm)
        return norm

    def state(self) -> State:
        return self._first.state | self._last.state


class HelperPart:
    """One client's copy of part-2."""

    def __init__(
        self,
        part: Part,
        objective: Objective,
        round_number: int,
        device: torch.device,
        optimizers: PartOptimizers | None = None,
    ) -> None:
        optimizers = optimizers or PartOptimizers(objective.optimizers)
        self._part, self._objective, self._device = part, objective, device
        self._optimizer = optimizers.make(part.trained(), round_number)
        self._received: Sequence[Tensor] = ()
        self._sent: Sequence[Tensor] = ()

    def t2(self, received: Sequence[Tensor], seed: int) -> Sequence[Tensor]:
        with self._objective.autocast(self._device):
            self._received, self._sent = received, self._part(tuple(received), seed)
        return self._sent

    def t4(self, gradients: Gradients) -> Gradients:
        self._part.backward(self._sent, gradients)
        received, self._received, self._sent = self._received, (), ()
        return [tensor.grad for tensor in received]

    def squared_norm(self) -> float:
        return self._optimizer.squared_norm()

    def step(self, norm: float | None = None) -> None:
        self._optimizer.step(norm)

    def state(self) -> State:
        return self._part.state
