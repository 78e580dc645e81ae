"""The executor of a helper's operations. Messages in, instructions out; the computing itself is behind `HelperWork`."""

from collections import deque
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from splitrt._algorithm.dispatch import Ready, Task, Turns, choose
from splitrt._algorithm.operations import Algorithm, HelperOperation, helper_operations
from splitrt._algorithm.shared_part import SharedStep, SharedSteps
from splitrt._transport import messages as m
from splitrt._transport.blobs import Blob
from splitrt._transport.instructions import Outgoing, Send
from splitrt._transport.intake import Intake
from splitrt._transport.limits import WireError
from splitrt._types.micro_batches import MicroBatch
from splitrt._types.spans import COORDINATOR


class HelperWork:
    """The computing of one wave. It need only have the methods for the operations that its wave has."""

    def t2(self, client: str, batch: int, micro_batch: MicroBatch, activations: Sequence[Blob]) -> Outgoing:
        """Takes one micro-batch, and gives those that can then leave: one each time, or all after the last."""
        raise NotImplementedError

    def replay(self, client: str, batch: int) -> Outgoing:
        """T2 on activations that were kept."""
        raise NotImplementedError

    def t4(self, client: str, message: m.Gradients, gradients: Sequence[Blob], *, gives_norm: bool) -> Outgoing:
        raise NotImplementedError

    def squared_norm(self, client: str) -> float:
        """After a T4 that gives it: part-2's share of the squared norm of this client's gradient."""
        raise NotImplementedError

    def weight_gradients(self, client: str, batch: int) -> None:
        raise NotImplementedError

    def step(self, client: str, batch: int, norm: float | None = None) -> None:
        """`norm` is that of the whole model's gradient, to clip by."""
        raise NotImplementedError

    def step_shared(self, step: SharedStep) -> None:
        """Where clients share part-2, `step` only sets a client's gradient aside, and this uses it."""
        raise NotImplementedError

    def collect(self, clients: Sequence[str]) -> tuple[m.TrainedWeights, Sequence[Blob]]:
        raise NotImplementedError

    def discard(self, client: str) -> None:
        raise NotImplementedError


class _Arrival(NamedTuple):
    message: m.Activations | m.Gradients
    blobs: Sequence[Blob]
    at_ms: float


@dataclass
class _WaitingMicroBatches:
    """The micro-batches that have come from a client, and wait for their T2 or for their T4."""

    wave: int
    waiting: deque[_Arrival] = field(default_factory=deque)
    intake: Intake = field(default_factory=Intake)


class _Position:
    """Where the helper stands in one client's operations."""

    def __init__(self, algorithm: Algorithm, batches: int, *, validates: bool) -> None:
        self.batches, self._algorithm = batches, algorithm
        self._operations = helper_operations(algorithm, batches, validates=validates)
        #: None after the last.
        self.operation = next(self._operations, None)
        #: When the input of its latest task arrived.
        self.released_ms = 0.0
        #: How many micro-batches that operation has taken.
        self.micro_batches = 0
        #: The link to the client was lost, and nothing has come from it since.
        self.silent = False

    def advance(self) -> HelperOperation | None:
        self.operation = next(self._operations, None)
        return self.operation

    @property
    def awaits_norm(self) -> bool:
        return self.operation is not None and self.operation.kind == "await_norm"

    @property
    def awaits_last_norm(self) -> bool:
        return self.operation == HelperOperation("await_norm", self.batches * (1 + self._algorithm.replay) - 1)

    def ready(self, client: str, task: Task, arrival: _Arrival | None) -> Ready | None:
        """Its operation, if that is this task and can run. A replayed T2 waits for no message."""
        if self.operation is None or self.operation.kind != task:
            return None
        batch = self.operation.batch
        batches_left = self.batches - self._algorithm.latest_fresh(batch, self.batches) - 1
        if task == "t2" and Algorithm.is_replayed(batch, self.batches):
            return Ready(client, task, self.released_ms, batches_left)
        if arrival and (arrival.message.batch, arrival.message.micro_batch.number) == (batch, self.micro_batches):
            return Ready(client, task, arrival.at_ms, batches_left)
        return None


class HelperMachine:
    """Serves one wave's clients: it keeps what they send, picks the next T2 or T4, and does what follows that."""

    def __init__(
        self,
        install: Callable[[m.Serve, Sequence[Blob]], HelperWork],
        explain: Callable[[Exception, int, str], m.Failed],
        algorithm: Algorithm,
    ) -> None:
        """`install` makes the work of a wave. `explain` words one client's failure, after which the others go on."""
        self._install, self._explain, self._algorithm = install, explain, algorithm
        self.order: m.Serve | None = None
        self._work = HelperWork()
        self._positions: dict[str, _Position] = {}
        self._shared_steps: SharedSteps | None = None
        self._turns = Turns([], {})
        #: What a client sends may come before the order that it belongs to.
        self._queues: dict[tuple[str, Task], _WaitingMicroBatches] = {}
        #: A `Collect` may overtake a client's last norm, which comes by another connection. It then waits here.
        self._collect: m.Collect | None = None
        #: In lockstep: when the batch under way began, and the clients whose T4 of it is over.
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
                self._begin_wave(message, blobs)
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
            if self._shared_steps and position.awaits_last_norm:
                self._release(client)  # The others may have further steps to take.
                self._step_shared()
        yield from self._answer_collect()

    def abandon(self) -> int:
        """Returns the number of the wave that was under way, or -1."""
        wave = self.order.wave if self.order else -1
        self._queues = {key: queue for key, queue in self._queues.items() if queue.wave > wave}
        self.order = self._collect = self._shared_steps = None
        self._positions, self._work = {}, HelperWork()
        return wave

    def next_task(self, now_ms: float, held_up: Collection[str] = ()) -> Ready | float | None:
        """The task to run now; or for how many ms to hold for a better one; or None, to wait for a message.

        The clients in `held_up` are passed over, since their workers are busy.
        """
        if self.order is None:
            return None
        ready, awaited = [], set()
        for client, position in self._positions.items():
            if client in held_up or (operation := position.operation) is None:
                continue
            task: Task = "t4" if operation.kind == "t4" else "t2"
            queue = self._queues.get((client, task))
            arrival = queue.waiting[0] if queue and queue.waiting and queue.wave == self.order.wave else None
            is_due = self._shared_steps is None or self._shared_steps.may_begin(client)
            if is_due and (found := position.ready(client, task, arrival)):
                ready.append(found)
            elif client not in self._done_in_batch:
                awaited.add((client, task))
        batch_ms = now_ms - self._batch_began_ms
        return choose(self.order.dispatch, ready, awaited, batch_ms, self._turns.client) if ready else None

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
        assert self.order and position.operation
        if task.task == "t2" and Algorithm.is_replayed(position.operation.batch, position.batches):
            return self._replay(client, position, self.order.wave, position.operation.batch)
        message, blobs, position.released_ms = self._queues[client, task.task].waiting.popleft()
        position.micro_batches = 0 if message.micro_batch.is_last else position.micro_batches + 1
        if message.micro_batch.is_last:
            self._turns.advance()
        return self._compute(client, position, message, blobs)

    def failed(self, client: str, error: Exception) -> Iterator[Send]:
        """Give up a client whose message or computing raised an error, unless it was given up meanwhile."""
        if self.order and client in self._positions:
            self._release(client)
            yield Send(COORDINATOR, self._explain(error, self.order.wave, client))

    def _begin_wave(self, order: m.Serve, weights: Sequence[Blob]) -> None:
        self.abandon()
        self.order, algorithm = order, self._algorithm
        self._work = self._install(order, weights)
        batches = {placement.client: placement.batches for placement in order.placements}
        self._positions = {
            each.client: _Position(algorithm._replace(replay=each.replay), each.batches, validates=order.validates)
            for each in order.placements
        }
        self._turns = Turns(order.dispatch.given, batches)
        if algorithm.shares_part2 and batches and not order.validates:
            replay = order.placements[0].replay  # A plan gives all its split clients the same.
            self._shared_steps = SharedSteps.of(order.dispatch, batches, algorithm._replace(replay=replay))

    def _enqueue(self, client: str, arrival: _Arrival) -> Iterator[Send]:
        """A batch's first micro-batch replaces whatever is left of an abandoned one."""
        message = arrival.message
        task: Task = "t2" if isinstance(message, m.Activations) else "t4"
        if message.micro_batch.number == 0:
            self._queues[client, task] = _WaitingMicroBatches(message.wave)
        if (queue := self._queues.get((client, task))) is None:
            return
        try:
            queue.intake.admit(message.micro_batch, arrival.blobs)
            queue.waiting.append(arrival)
        except WireError as error:
            del self._queues[client, task]
            if self.order and self.order.wave == message.wave:
                yield from self.failed(client, error)

    def _replay(self, client: str, position: _Position, wave: int, batch: int) -> Iterator[Send]:
        for micro_batch, activations in self._work.replay(client, batch):
            yield Send(client, m.Activations(wave, batch, micro_batch), activations)
        self._go_on(client, position)

    def _compute(
        self, client: str, position: _Position, message: m.Activations | m.Gradients, blobs: Sequence[Blob]
    ) -> Iterator[Send]:
        assert position.operation
        _, batch, gives_norm = position.operation
        if isinstance(message, m.Activations):
            for micro_batch, activations in self._work.t2(client, batch, message.micro_batch, blobs):
                yield Send(client, m.Activations(message.wave, batch, micro_batch), activations)
        else:
            for micro_batch, gradients in self._work.t4(client, message, blobs, gives_norm=gives_norm):
                squared_norm = self._work.squared_norm(client) if gives_norm and micro_batch.is_last else None
                yield Send(client, m.Gradients(message.wave, batch, squared_norm, micro_batch), gradients)
            if message.micro_batch.is_last:
                self._done_in_batch.add(client)
        if message.micro_batch.is_last:
            self._go_on(client, position)

    def step_clipped(self, client: str, message: m.GradientNorm) -> None:
        """It touches only its own client, so a worker may call it."""
        position = self._positions.get(client)
        if position is None or not position.awaits_norm:
            return
        if position.operation != HelperOperation("await_norm", message.batch) or message.norm < 0:
            raise WireError("its client sent an impossible norm")
        self._work.step(client, message.batch, message.norm)
        self._go_on(client, position)

    def _go_on(self, client: str, position: _Position) -> None:
        """Do the operations up to the next that waits for a message."""
        while operation := position.advance():
            match operation.kind:
                case "weight_gradients":
                    self._work.weight_gradients(client, operation.batch)
                case "step":
                    self._work.step(client, operation.batch)
                case "hand_in":
                    if self._shared_steps:
                        self._shared_steps.hand_in(client)
                case _:
                    return

    def _step_shared(self) -> None:
        """An error here is no one client's, so it ends the wave on this helper."""
        if self._shared_steps and (step := self._shared_steps.take_step()):
            self._work.step_shared(step)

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
        update, blobs = self._work.collect(collect.clients)
        update.rejected |= dict.fromkeys(unstepped, "it lost its helper before the last step")
        yield Send(COORDINATOR, update, blobs)
        self.abandon()

    def _release(self, client: str) -> None:
        if self._positions.pop(client, None):
            self._work.discard(client)
        self._turns.drop(client)
        if self._shared_steps:
            self._shared_steps.drop(client)
        for key, queue in list(self._queues.items()):
            if key[0] == client and self.order and queue.wave <= self.order.wave:
                del self._queues[key]
