"""The five tasks of a batch, on tensors. A client runs T1, T3 and T5; a helper runs T2 and T4.

Each task takes one piece of the batch, and returns the pieces that are then due to go out. For a batch that is not
divided, `t1` to `t5` do the same in plain tensors.
"""

import math
from collections import deque
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch

from splitrt._hardware.device import to_device
from splitrt._kernels.deferred import DeferredGradients
from splitrt._model.part import Part
from splitrt._model.pieces import Tensors
from splitrt._model.slots import State
from splitrt._training.objective import Objective
from splitrt._training.part_optimizer import PartOptimizers
from splitrt._training.streaming import Due, Gradients, Pipelining, StreamedPart
from splitrt._types.micro_batches import WHOLE, Piece
from splitrt._types.rates import Curve

_NO_OVERLAP = Pipelining()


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
        pipelining: Pipelining = _NO_OVERLAP,
        gain: float = 1.0,
        rates: Sequence[Curve] = (),
    ) -> None:
        optimizers = optimizers or PartOptimizers(objective.optimizers)
        self._first, self._last, self._device, self._defers = first, last, device, pipelining.defers
        autocast = partial(objective.autocast, device)
        self._stream = partial(StreamedPart, pipelining=pipelining, autocast=autocast)
        self._first_stream, self._last_stream = self._stream(first), self._stream(last)
        self._stale = optimizers.algorithm.staleness > 0
        #: Part-1 as each batch that awaits its T5 passed it, the oldest first.
        self._passed: deque[tuple[Part, StreamedPart]] = deque()
        early = first.trained()
        # A weight that both parts share has its whole gradient only after T5.
        late = {name: parameter for name, parameter in last.trained().items() if name not in early}
        self._first_optimizer = optimizers.make(early, round_number, gain, rates)
        self._last_optimizer = optimizers.make(late, round_number, gain, rates)
        #: For each batch between its T3 and its T5, whether the step passed it over.
        self._skips: deque[bool] = deque()

    @property
    def steps(self) -> int:
        return self._last_optimizer.steps

    def t1_pieces(self, batch: Any, seed: int) -> list[Due[Tensors]]:
        part = self._first.snapshot() if self._stale else self._first
        stream = self._stream(part) if self._stale else self._first_stream
        self._passed.append((part, stream))
        due = stream.forward(WHOLE, to_device(batch, self._device), seed)
        if self._stale:
            self._first.take_changes(part)
        return due

    def t3_piece(self, piece: Piece, received: Tensors, seed: int) -> tuple[float | None, list[Due[Gradients]]]:
        """The loss comes with the last piece, and is None if the step passed the batch over."""
        loss, due = self._last_stream.turn(piece, received, seed, defers=self._defers)
        if piece.is_last:
            self._last_optimizer.note_batch(skipped=loss is None)
            self._skips.append(loss is None)
        return loss, due

    def t5_piece(self, piece: Piece, gradients: Gradients, *, step: bool) -> None:
        """With `step`, part-1 steps after the last piece."""
        part, stream = self._passed[0]
        stream.backward(piece, gradients)
        if not piece.is_last:
            return
        self._passed.popleft()
        self._first_optimizer.note_batch(skipped=self._skips.popleft())
        if self._stale:
            self._first.take_gradients(part)
        if step:
            self._first_optimizer.step()

    def t1(self, batch: Any, seed: int) -> Tensors:
        (due,) = self.t1_pieces(batch, seed)
        return due.compute()

    def t3(self, received: Tensors, seed: int) -> tuple[float | None, Gradients]:
        loss, (due,) = self.t3_piece(WHOLE, received, seed)
        return loss, due.compute()

    def t5(self, gradients: Gradients, *, step: bool = True) -> None:
        self.t5_piece(WHOLE, gradients, step=step)

    @property
    def has_deferred(self) -> bool:
        return bool(self._last_stream.deferred)

    def run_deferred(self) -> None:
        """The weight gradients that T3 put off. They must be there before any step."""
        self._last_stream.deferred.run()

    def step_last(self) -> None:
        self._last_optimizer.step()

    def step_clipped(self, helper_squared_norm: float) -> float:
        """Step both parts after T5. Returns the norm of the whole model's gradient, which they were clipped by."""
        squared_norm = self._first_optimizer.squared_norm() + helper_squared_norm + self._last_optimizer.squared_norm()
        norm = math.sqrt(squared_norm)
        self._first_optimizer.step(norm)
        self._last_optimizer.step(norm)
        return norm

    def finish_round(self) -> None:
        self._first_optimizer.finish_round()
        self._last_optimizer.finish_round()

    def state(self) -> State:
        return self._first.state | self._last.state


class HelperPart:
    """One client's copy of part-2, or its view of a `SharedPart`."""

    def __init__(
        self,
        part: Part,
        objective: Objective,
        round_number: int,
        device: torch.device,
        optimizers: PartOptimizers | None = None,
        pipelining: Pipelining = _NO_OVERLAP,
        gain: float = 1.0,
        rates: Sequence[Curve] = (),
    ) -> None:
        optimizers = optimizers or PartOptimizers(objective.optimizers)
        self._part, self._defers = part, pipelining.defers
        self._stream = StreamedPart(part, pipelining, partial(objective.autocast, device))
        self._optimizer = optimizers.make(part.trained(), round_number, gain, rates)
        self._merges = optimizers.algorithm.shares_part2 and self._optimizer.leaves_gradients_alone
        self.deferred: DeferredGradients = self._stream.deferred

    def t2_piece(self, piece: Piece, received: Tensors, seed: int) -> list[Due[Tensors]]:
        return self._stream.forward(piece, received, seed)

    def t4_piece(
        self, piece: Piece, gradients: Gradients, *, may_defer: bool = True, skipped: bool = False
    ) -> list[Due[Gradients]]:
        if piece.is_last:
            self._optimizer.note_batch(skipped=skipped)
        return self._stream.backward(piece, gradients, defers=self._defers and may_defer)

    def t2(self, received: Tensors, seed: int) -> Tensors:
        (due,) = self.t2_piece(WHOLE, received, seed)
        return due.compute()

    def t4(self, gradients: Gradients) -> Gradients:
        (due,) = self.t4_piece(WHOLE, gradients)
        return due.compute()

    @property
    def has_deferred(self) -> bool:
        return bool(self.deferred)

    def run_deferred(self) -> None:
        """The weight gradients that T4 put off. They must be there before any step, but a shared one merges some."""
        if self._merges:
            self.deferred.run_where_maps_are_large()
        else:
            self.deferred.run()

    def trained(self) -> dict[str, torch.nn.Parameter]:
        return self._part.trained()

    def finish_gradients(self, norm: float | None = None) -> bool:
        """In place of `step`, where a `SharedPart` steps. False if this client has nothing to give to that step."""
        return self._optimizer.finish_gradients(norm)

    def forget_gradients(self) -> None:
        self.deferred.forget()
        for parameter in self.trained().values():
            parameter.grad = None

    def finish_round(self) -> None:
        self._optimizer.finish_round()

    def squared_norm(self) -> float:
        return self._optimizer.squared_norm()

    def step(self, norm: float | None = None) -> None:
        self._optimizer.step(norm)

    def state(self) -> State:
        return self._part.state
