"""The executor of a client's operations. Messages in, instructions out; the computing itself is behind `ClientWork`.

Each instruction is yielded as soon as it exists, so a tensor travels while the work after it goes on.
"""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from functools import partial

from splitrt._algorithm.operations import Algorithm, ClientOperation, client_operations
from splitrt._transport import messages as m
from splitrt._transport.blobs import Blob
from splitrt._transport.instructions import Outgoing, Send
from splitrt._transport.intake import Intake
from splitrt._transport.limits import WireError
from splitrt._types.micro_batches import MicroBatch
from splitrt._types.spans import COORDINATOR

_Answer = m.Activations | m.Gradients
#: A helper can be no further ahead than one batch's gradients and the next one's activations.
_MOST_ANSWERS_AHEAD = 2


class ClientWork:
    """The computing of one wave. It need only have the methods for the operations that its wave has."""

    def load(self, batch: int) -> None:
        raise NotImplementedError

    def t1(self, batch: int) -> Outgoing:
        raise NotImplementedError

    def t3(self, batch: int, micro_batch: MicroBatch, activations: Sequence[Blob]) -> Outgoing:
        """Gives nothing before the last micro-batch, and then the gradients of each."""
        raise NotImplementedError

    def t5(self, batch: int, micro_batch: MicroBatch, gradients: Sequence[Blob], *, steps: bool) -> None:
        raise NotImplementedError

    def unsplit(self, batch: int) -> None:
        raise NotImplementedError

    def weight_gradients(self, batch: int) -> None:
        raise NotImplementedError

    def step(self, batch: int) -> None:
        raise NotImplementedError

    def step_clipped(self, batch: int, helper_squared_norm: float) -> float:
        """Returns the norm of the whole model's gradient, which it has clipped by."""
        raise NotImplementedError

    def outcome(self) -> tuple[float, int]:
        """The loss and the size of the latest batch to pass the model. Its size is 0 if the step passed it over."""
        raise NotImplementedError

    def collect(self) -> tuple[m.Message, Sequence[Blob]]:
        raise NotImplementedError


class ClientMachine:
    """Its driver hands it messages, and between them calls `run` for as long as it `can_run`."""

    def __init__(self, install: Callable[[m.Train, Sequence[Blob]], ClientWork], algorithm: Algorithm) -> None:
        """`install` makes the work of a wave from its order and its weights."""
        self._install, self._algorithm = install, algorithm
        self.order: m.Train | None = None
        self._wave: _Wave | None = None

    def handle(self, sender: str, message: m.Message, blobs: Sequence[Blob]) -> None:
        """Whatever is not an awaited message from the right sender is left from an abandoned wave, and is ignored."""
        match message:
            case m.Train() if sender == COORDINATOR:
                self.abandon()
                self.order = message
                self._wave = _Wave(message, self._install(message, blobs), self._algorithm)
            case _ if self._wave is None or getattr(message, "wave", None) != self._wave.order.wave:
                pass
            case m.Cancel() if sender == COORDINATOR:
                self.abandon()
            case m.Go() if sender == COORDINATOR:
                self._wave.may_go = True
            case m.Activations() | m.Gradients() if sender == self._wave.order.placement.helper:
                self._wave.take_in(message, blobs)

    @property
    def can_run(self) -> bool:
        return self._wave is not None and self._wave.can_run

    def run(self) -> Iterator[Send]:
        """The next operation, or one micro-batch's share of it."""
        assert self._wave
        yield from self._wave.run()
        if self._wave.operation is None:
            self.abandon()

    def abandon(self) -> int:
        """Returns the number of the wave that was under way, or -1."""
        order, self.order, self._wave = self.order, None, None
        return order.wave if order else -1


class _Wave:
    """Where a client stands in its operations, and what has come for those that are left."""

    def __init__(self, order: m.Train, work: ClientWork, algorithm: Algorithm) -> None:
        self.order, self._work, placement = order, work, order.placement
        operations = partial(
            client_operations,
            algorithm._replace(replay=placement.replay),
            placement.batches,
            unsplit=placement.is_unsplit,
            lockstep=order.lockstep,
            validates=order.validates,
        )
        self._operations = operations()
        self.operation: ClientOperation | None = next(self._operations)
        self.may_go = False
        #: The tasks, each with its batch, whose input the helper still owes. It answers in this order.
        self._later = (each[:2] for each in operations() if each.kind in ("t3", "t5"))
        self._owed = next(self._later, None)
        self._intake = Intake()
        self._arrived: dict[tuple[str, int], deque[tuple[_Answer, Sequence[Blob]]]] = {}
        self._helper_squared_norm: float | None = None

    def take_in(self, message: _Answer, blobs: Sequence[Blob]) -> None:
        task = "t3" if isinstance(message, m.Activations) else "t5", message.batch
        if task == self._owed and (task in self._arrived or len(self._arrived) < _MOST_ANSWERS_AHEAD):
            self._intake.admit(message.micro_batch, blobs)
            self._arrived.setdefault(task, deque()).append((message, blobs))
            if message.micro_batch.is_last:
                self._owed = next(self._later, None)

    @property
    def can_run(self) -> bool:
        assert self.operation
        kind, batch, _ = self.operation
        if kind in ("t3", "t5"):
            return bool(self._arrived.get((kind, batch)))
        return self.may_go or kind != "await_go"

    def run(self) -> Iterator[Send]:
        assert self.operation
        kind, batch, steps = self.operation
        work, wave, helper = self._work, self.order.wave, self.order.placement.helper
        match kind:
            case "t1":
                for micro_batch, activations in work.t1(batch):
                    yield Send(helper, m.Activations(wave, batch, micro_batch), activations)
            case "t3" | "t5":
                message, blobs = self._arrived[kind, batch].popleft()
                if isinstance(message, m.Activations):
                    yield from self._t3(message, blobs)
                else:
                    work.t5(batch, message.micro_batch, blobs, steps=steps)
                    self._helper_squared_norm = message.squared_norm
                if not message.micro_batch.is_last:
                    return
                del self._arrived[kind, batch]
            case "share_norm":
                if self._helper_squared_norm is None or self._helper_squared_norm < 0:
                    raise WireError("its helper sent gradients without a norm to clip them by")
                yield Send(helper, m.GradientNorm(wave, batch, work.step_clipped(batch, self._helper_squared_norm)))
            case "load":
                work.load(batch)
            case "unsplit":
                work.unsplit(batch)
            case "weight_gradients":
                work.weight_gradients(batch)
            case "step":
                work.step(batch)
            case "await_go":
                self.may_go = False
            case "installed":
                yield Send(COORDINATOR, m.Installed(wave))
            case "report":
                yield Send(COORDINATOR, m.BatchDone(wave, batch, *work.outcome()))
            case "collect":
                yield Send(COORDINATOR, *work.collect())
        self.operation = next(self._operations, None)

    def _t3(self, message: m.Activations, activations: Sequence[Blob]) -> Iterator[Send]:
        batch = message.batch
        for micro_batch, gradients in self._work.t3(batch, message.micro_batch, activations):
            _, samples = self._work.outcome()
            answer = m.Gradients(message.wave, batch, micro_batch=micro_batch, skipped=not samples)
            yield Send(self.order.placement.helper, answer, gradients)
