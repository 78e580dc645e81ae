"""What a helper does next. Messages in, instructions out; the computing itself is behind `HelperWork`."""

from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from splitrt._algorithm.dispatch import Ready, Task, choose
from splitrt._algorithm.shared_steps import SharedSteps
from splitrt._algorithm.stepping import Stepping
from splitrt._transport import messages as m
from splitrt._transport.blobs import Blob
from splitrt._transport.instructions import Send
from splitrt._transport.intake import Intake
from splitrt._transport.limits import WireError
from splitrt._types.micro_batches import Piece
from splitrt._types.spans import COORDINATOR


class HelperWork(Protocol):
    """The computing that a `HelperMachine` directs."""

    def install(self, order: m.Serve, weights: Sequence[Blob]) -> None: ...
    def t2(
        self, client: str, batch: int, piece: Piece, activations: Sequence[Blob]
    ) -> Iterable[tuple[Piece, Sequence[Blob]]]:
        """Takes one piece, and gives those that can then leave: one each time, or all after the last."""

    def t4(
        self, client: str, batch: int, piece: Piece, gradients: Sequence[Blob], skipped: bool
    ) -> Iterable[tuple[Piece, Sequence[Blob]]]:
        """Likewise. Deferred work follows the last piece that it gives."""

    def step(self, client: str, batch: int) -> None: ...
    def squared_norm(self, client: str) -> float:
        """After a T4 that a clipped step follows: this copy's share of the gradient's squared norm."""

    def step_clipped(self, client: str, batch: int, norm: float) -> None: ...
    def step_shared(self, contributors: Sequence[str]) -> None:
        """Where clients share part-2, the two other steps only finish a client's gradient, and this one uses it."""

    def shared_steps(self) -> int:
        """How many steps a shared part-2 has taken in this wave."""

    def collect(self, clients: Sequence[str]) -> tuple[Sequence[Blob], dict[str, str]]:
        """Returns the pre-averaged copies, and why any of these clients is not among them."""

    def discard(self, client: str) -> None: ...


class _Arrival(NamedTuple):
    message: m.Activations | m.Gradients
    blobs: Sequence[Blob]
    at_ms: float


@dataclass
class _WaitingPieces:
    """The pieces that have come from a client, and wait for their task."""

    wave: int
    waiting: deque[_Arrival] = field(default_factory=deque)
    intake: Intake = field(default_factory=Intake)

    def may_precede(self, message: m.Activations | m.Gradients) -> bool:
        """Whether a client with staleness would send this right after what is waiting: one batch's gradients."""
        earlier = (each.message for each in self.waiting)
        is_next = all(isinstance(each, m.Gradients) and each.batch + 1 == message.batch for each in earlier)
        return is_next and isinstance(message, m.Activations) and message.wave == self.wave


@dataclass
class _Position:
    """Where one client stands."""

    batches: int
    batch: int = 0
    task: Task = "t2"
    #: The step after the previous batch waits for the client to send the norm to clip by.
    awaits_norm: bool = False
    #: The link to the client was lost, and nothing has come from it since.
    silent: bool = False
    #: How many of this task's pieces have been taken.
    pieces: int = 0

    def takes(self, message: m.Activations | m.Gradients) -> bool:
        task = "t2" if isinstance(message, m.Activations) else "t4"
        in_turn = (message.batch, task, message.piece.number) == (self.batch, self.task, self.pieces)
        return in_turn and self.batch < self.batches and not self.awaits_norm


class HelperMachine:
    """Serves one wave's clients: it keeps what they send, picks the next T2 or T4, and steps their copies of part-2."""

    def __init__(
        self, work: HelperWork, explain: Callable[[Exception, int, str], m.Failed], stepping: Stepping | None = None
    ) -> None:
        """`explain` words the failure of one client's task, after which the others are served on."""
        self._work, self._explain, self._stepping = work, explain, stepping or Stepping()
        self.order: m.Serve | None = None
        self._positions: dict[str, _Position] = {}
        self._shared_steps: SharedSteps | None = None
        #: At most one batch per client, or two with staleness. It may come before the order that it belongs to.
        self._queues: dict[str, _WaitingPieces] = {}
        #: It may overtake a client's last norm, which comes by another connection, and then waits here.
        self._collect: m.Collect | None = None
        self._batch_began_ms = 0.0
        self._done_in_batch: set[str] = set()

    def handle(self, sender: str, message: m.Message, blobs: Sequence[Blob], at_ms: float) -> Iterator[Send]:
        order = self.order
        if position := self._positions.get(sender):
            position.silent = False
        match message:
            case m.Activations() | m.Gradients() if sender != COORDINATOR:
                yield from self._enqueue(sender, _Arrival(message, blobs, at_ms))
            case m.Serve() if sender == COORDINATOR:
                self.abandon()
                self.order = message
                self._positions = {placement.client: _Position(placement.batches) for placement in message.placements}
                if self._stepping.shares_part2 and not message.validates:
                    batches = {placement.client: placement.batches for placement in message.placements}
                    lockstep = message.dispatch.lockstep
                    self._shared_steps = SharedSteps(batches, self._stepping.accumulate, lockstep=lockstep)
                self._work.install(message, blobs)
                yield Send(COORDINATOR, m.Installed(message.wave))
            case _ if order is None or getattr(message, "wave", None) != order.wave:
                pass
            case m.GradientNorm():
                try:
                    self.step_clipped(sender, message)
                except Exception as error:
                    yield from self.failed(sender, error)
            case _ if sender != COORDINATOR:
                pass
            case m.Go():
                self._batch_began_ms = at_ms
                self._done_in_batch.clear()
            case m.Cancel(client=client):
                self._release(client)
            case m.Collect():
                self._collect = message
        self._step_shared()
        yield from self._answer_collect()

    def link_down(self, client: str) -> Iterator[Send]:
        """The coordinator does not cancel a client that has delivered its weights, so only this ends a wait for it."""
        if position := self._positions.get(client):
            position.silent = True
            if self._shared_steps and position.awaits_norm and position.batch == position.batches:
                self._release(client)  # The others may have further steps to take.
                self._step_shared()
        yield from self._answer_collect()

    def abandon(self) -> None:
        for client in list(self._positions):
            self._release(client)
        self.order = self._collect = self._shared_steps = None

    def next_task(self, now_ms: float, held_up: Collection[str] = ()) -> Ready | float | None:
        """The task to run now; or for how many ms to hold for a better one; or None if nothing is ready.

        The clients in `held_up` are passed over, since their workers are busy.
        """
        if self.order is None:
            return None
        ready, awaited = [], set()
        for client, position in self._positions.items():
            if client in held_up:
                continue
            queue = self._queues.get(client)
            arrival = queue.waiting[0] if queue and queue.waiting else None
            is_due = self._shared_steps is None or self._shared_steps.may_begin(client, position.batch)
            if is_due and arrival and arrival.message.wave == self.order.wave and position.takes(arrival.message):
                ready.append(Ready(client, position.task, arrival.at_ms, position.batches - position.batch - 1))
            elif position.batch < position.batches and client not in self._done_in_batch:
                awaited.add((client, position.task))
        return choose(self.order.dispatch, ready, awaited, now_ms - self._batch_began_ms) if ready else None

    @property
    def is_collecting(self) -> bool:
        return self._collect is not None

    def run(self, task: Ready) -> Iterator[Send]:
        computing = self.take(task)
        try:
            yield from computing
        except Exception as error:
            yield from self.failed(task.client, error)
        self._step_shared()

    def take(self, task: Ready) -> Iterator[Send]:
        """Going through the result does the computing. That touches only its own client, so a worker may do it."""
        client, position = task.client, self._positions[task.client]
        message, blobs, _ = self._queues[client].waiting.popleft()
        position.pieces = 0 if message.piece.is_last else position.pieces + 1
        if isinstance(message, m.Activations):
            return self._t2(client, position, message, blobs)
        return self._t4(client, position, message, blobs)

    def failed(self, client: str, error: Exception) -> Iterator[Send]:
        """Give up a client whose computing raised an error, unless it was given up meanwhile."""
        if self.order and client in self._positions:
            yield self._fail(client, self.order.wave, error)

    def _enqueue(self, client: str, arrival: _Arrival) -> Iterator[Send]:
        """A batch's first piece replaces whatever is left of an abandoned one."""
        message = arrival.message
        queue = self._queues.get(client)
        if message.piece.number == 0 and not (self._stepping.stale and queue and queue.may_precede(message)):
            self._queues[client] = _WaitingPieces(message.wave)
        if (queue := self._queues.get(client)) is None:
            return
        try:
            queue.intake.admit(message.piece, arrival.blobs)
            queue.waiting.append(arrival)
        except WireError as error:
            del self._queues[client]
            if self.order and self.order.wave == message.wave and client in self._positions:
                yield self._fail(client, message.wave, error)

    def _t2(self, client: str, position: _Position, message: m.Activations, blobs: Sequence[Blob]) -> Iterator[Send]:
        for piece, activations in self._work.t2(client, message.batch, message.piece, blobs):
            yield Send(client, m.Activations(message.wave, message.batch, piece), activations)
        if not message.piece.is_last:
            return
        if self.order and self.order.validates:
            position.batch += 1
        else:
            position.task = "t4"

    def _t4(self, client: str, position: _Position, message: m.Gradients, blobs: Sequence[Blob]) -> Iterator[Send]:
        batch = position.batch
        shares_norm = self._stepping.shares_norm(batch, position.batches)
        for piece, gradients in self._work.t4(client, batch, message.piece, blobs, message.skipped):
            squared_norm = self._work.squared_norm(client) if shares_norm and piece.is_last else None
            yield Send(client, m.Gradients(message.wave, batch, squared_norm, piece), gradients)
        if not message.piece.is_last:
            return
        position.awaits_norm = shares_norm
        if self._stepping.steps_alone(batch, position.batches):
            self._work.step(client, batch)
        position.batch, position.task = batch + 1, "t2"
        self._done_in_batch.add(client)
        if self._shared_steps and not shares_norm:
            self._shared_steps.hand_in(client)

    def step_clipped(self, client: str, message: m.GradientNorm) -> None:
        """This too touches only its own client."""
        position = self._positions.get(client)
        if position is None or not position.awaits_norm:
            return
        if message.batch != position.batch - 1 or message.norm < 0:
            raise WireError("its client sent an impossible norm")
        self._work.step_clipped(client, message.batch, message.norm)
        position.awaits_norm = False
        if self._shared_steps:
            self._shared_steps.hand_in(client)

    def _step_shared(self) -> None:
        """An error here is no one client's, so it ends the wave on this helper."""
        if self._shared_steps and (contributors := self._shared_steps.take_step()):
            self._work.step_shared(contributors)

    def _answer_collect(self) -> Iterator[Send]:
        """Send the update, once every copy in it has had its last step."""
        if (collect := self._collect) is None:
            return
        unstepped = {
            client: position
            for client, position in self._positions.items()
            if position.awaits_norm and client in collect.clients
        }
        if not all(position.silent for position in unstepped.values()):
            return
        for client in unstepped:
            self._release(client)
        self._step_shared()
        steps = self._work.shared_steps() if self._shared_steps else 0
        update, rejected = self._work.collect(collect.clients)
        rejected |= dict.fromkeys(unstepped, "it lost its helper before the last step")
        yield Send(COORDINATOR, m.TrainedWeights(collect.wave, rejected, steps), update)
        self.abandon()

    def _fail(self, client: str, wave: int, error: Exception) -> Send:
        self._release(client)
        return Send(COORDINATOR, self._explain(error, wave, client))

    def _release(self, client: str) -> None:
        if self._positions.pop(client, None):
            self._work.discard(client)
        if self._shared_steps:
            self._shared_steps.drop(client)
        queue = self._queues.get(client)
        if queue and self.order and queue.wave <= self.order.wave:
            del self._queues[client]
