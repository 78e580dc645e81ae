"""What a client does next. Messages in, instructions out; the computing itself is behind `ClientWork`.

Each instruction is yielded as soon as it exists, so a tensor travels while the work after it goes on.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Protocol

from splitrt._algorithm.stepping import Stepping
from splitrt._transport import messages as m
from splitrt._transport.blobs import Blob
from splitrt._transport.instructions import Send
from splitrt._transport.intake import Intake
from splitrt._transport.limits import WireError
from splitrt._types.micro_batches import Piece
from splitrt._types.spans import COORDINATOR


class ClientWork(Protocol):
    """The computing that a `ClientMachine` directs."""

    def install(self, order: m.Train, weights: Sequence[Blob]) -> None: ...
    def load(self, batch: int) -> None: ...
    def t1(self, batch: int) -> Iterable[tuple[Piece, Sequence[Blob]]]: ...
    def t3(self, batch: int, piece: Piece, activations: Sequence[Blob]) -> Iterable[tuple[Piece, Sequence[Blob]]]:
        """Gives nothing before the last piece, and then the gradients of each. Deferred work follows the last."""

    def was_skipped(self) -> bool:
        """Whether the step passed over the batch that was last through T3."""

    def step(self, batch: int) -> None:
        """Step part-3."""

    def t5(self, batch: int, piece: Piece, gradients: Sequence[Blob]) -> None:
        """The last piece also steps part-1, if that steps alone after this batch."""

    def finish(self, batch: int) -> tuple[float, int]:
        """Returns the batch's loss and size, which is 0 if it was passed over."""

    def step_clipped(self, batch: int, helper_squared_norm: float) -> float:
        """Step both parts, clipped by the norm of the whole model's gradient. Returns that norm."""

    def collect(self) -> tuple[Sequence[Blob], int]:
        """Returns the trained weights, and the number of optimizer steps that led to them."""

    def discard(self) -> None: ...


class ClientMachine:
    """Takes a client through the batches of one wave: T1, T3 and T5 in turn, and the steps that are due.

    With staleness, the next batch's T1 comes between this one's T3 and T5. So part-3 is never stale, and the user's
    step has always ended before the next begins.
    """

    def __init__(self, work: ClientWork, stepping: Stepping | None = None) -> None:
        self._work, self._stepping = work, stepping or Stepping()
        self.order: m.Train | None = None
        self._batch = 0
        self._awaited: type[m.Go | m.Activations | m.Gradients] = m.Go
        self._intake = Intake()

    def handle(self, sender: str, message: m.Message, blobs: Sequence[Blob]) -> Iterator[Send]:
        """Whatever is not the awaited message from the right sender is left from an abandoned wave, and is ignored."""
        order = self.order
        match message:
            case m.Train() if sender == COORDINATOR:
                yield from self._install(message, blobs)
            case _ if order is None or getattr(message, "wave", None) != order.wave:
                pass
            case m.Cancel() if sender == COORDINATOR:
                self.abandon()
            case m.Go() if sender == COORDINATOR and self._awaited is m.Go:
                yield from self._begin_batch(order)
            case m.Activations() if self._awaits(order, sender, message):
                yield from self._run_t3(order, message.piece, blobs)
            case m.Gradients() if self._awaits(order, sender, message):
                yield from self._finish_piece(order, message, blobs)

    def abandon(self) -> None:
        self.order = None
        self._work.discard()

    def _awaits(self, order: m.Train, sender: str, message: m.Activations | m.Gradients) -> bool:
        return sender == order.placement.helper and type(message) is self._awaited and message.batch == self._batch

    def _install(self, order: m.Train, weights: Sequence[Blob]) -> Iterator[Send]:
        self.abandon()
        self.order, self._batch, self._awaited = order, 0, m.Go
        self._intake = Intake()
        self._work.install(order, weights)
        self._work.load(0)
        yield Send(COORDINATOR, m.Installed(order.wave))
        if not order.lockstep:
            yield from self._begin_batch(order)

    def _begin_batch(self, order: m.Train) -> Iterator[Send]:
        self._awaited = m.Activations
        if not (self._stepping.stale and self._batch):
            yield from self._run_t1(order, self._batch)

    def _run_t1(self, order: m.Train, batch: int) -> Iterator[Send]:
        for piece, activations in self._work.t1(batch):
            yield Send(order.placement.helper, m.Activations(order.wave, batch, piece), activations)
        if batch + 1 < order.placement.batches:
            self._work.load(batch + 1)

    def _run_t3(self, order: m.Train, piece: Piece, activations: Sequence[Blob]) -> Iterator[Send]:
        self._intake.admit(piece, activations)
        for each, gradients in self._work.t3(self._batch, piece, activations):
            message = m.Gradients(order.wave, self._batch, piece=each, skipped=self._work.was_skipped())
            yield Send(order.placement.helper, message, gradients)
        if piece.is_last:
            self._awaited = m.Gradients
            if self._stepping.steps_alone(self._batch, order.placement.batches):
                self._work.step(self._batch)
            if self._stepping.stale and self._batch + 1 < order.placement.batches:
                yield from self._run_t1(order, self._batch + 1)

    def _finish_piece(self, order: m.Train, message: m.Gradients, gradients: Sequence[Blob]) -> Iterator[Send]:
        self._intake.admit(message.piece, gradients)
        self._work.t5(self._batch, message.piece, gradients)
        if message.piece.is_last:
            yield from self._end_batch(order, message)

    def _end_batch(self, order: m.Train, message: m.Gradients) -> Iterator[Send]:
        if self._stepping.shares_norm(self._batch, order.placement.batches):
            if message.squared_norm is None or message.squared_norm < 0:
                raise WireError("its helper sent gradients without a norm to clip them by")
            norm = self._work.step_clipped(self._batch, message.squared_norm)
            yield Send(order.placement.helper, m.GradientNorm(order.wave, self._batch, norm))
        yield Send(COORDINATOR, m.BatchDone(order.wave, self._batch, *self._work.finish(self._batch)))
        self._batch, self._awaited = self._batch + 1, m.Go
        if self._batch == order.placement.batches:
            weights, steps = self._work.collect()
            yield Send(COORDINATOR, m.TrainedWeights(order.wave, steps=steps), weights)
            self.abandon()
        elif not order.lockstep:
            yield from self._begin_batch(order)
