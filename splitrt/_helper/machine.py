"""What a helper does next. Messages in, instructions out; the computing itself is behind `HelperWork`."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from splitrt._transport import messages as m
from splitrt._transport.blobs import Blob
from splitrt._transport.instructions import Send
from splitrt._types.dispatch import Ready, Task, choose
from splitrt._types.spans import COORDINATOR


class HelperWork(Protocol):
    def install(self, order: m.Serve, weights: Sequence[Blob]) -> None: ...
    def t2(self, client: str, batch: int, activations: Sequence[Blob]) -> Sequence[Blob]: ...
    def t4(self, client: str, batch: int, gradients: Sequence[Blob]) -> Sequence[Blob]: ...
    def step(self, client: str, batch: int) -> None: ...
    def collect(self, clients: Sequence[str]) -> tuple[Sequence[Blob], dict[str, str]]:
        """Returns the pre-averaged copies, and why any of these clients is not among them."""

    def discard(self, client: str) -> None: ...


class _Arrival(NamedTuple):
    message: m.Activations | m.Gradients
    blobs: Sequence[Blob]
    at_ms: float


@dataclass
class _Place:
    """Where one client stands."""

    batches: int
    batch: int = 0
    task: Task = "t2"

    def takes(self, message: m.Activations | m.Gradients) -> bool:
        return self.batch == message.batch < self.batches and isinstance(message, m.Activations) == (self.task == "t2")


class HelperMachine:
    def __init__(self, work: HelperWork, explain: Callable[[Exception, int, str], m.Failed]) -> None:
        """`explain` words the failure of one client's task, after which the others are served on."""
        self._work, self._explain = work, explain
        self.order: m.Serve | None = None
        self._places: dict[str, _Place] = {}
        #: At most one per client. It may come before the order that it belongs to.
        self._arrivals: dict[str, _Arrival] = {}
        self._batch_began_ms = 0.0
        self._done_in_batch: set[str] = set()

    def handle(self, sender: str, message: m.Message, blobs: Sequence[Blob], at_ms: float) -> Iterator[Send]:
        order = self.order
        match message:
            case m.Activations() | m.Gradients() if sender != COORDINATOR:
                self._arrivals[sender] = _Arrival(message, blobs, at_ms)
            case _ if sender != COORDINATOR:
                pass
            case m.Serve():
                self.abandon()
                self.order, self._places = message, {lane.client: _Place(lane.batches) for lane in message.lanes}
                self._work.install(message, blobs)
                yield Send(COORDINATOR, m.Installed(message.wave))
            case _ if order is None or getattr(message, "wave", None) != order.wave:
                pass
            case m.Go():
                self._batch_began_ms = at_ms
                self._done_in_batch.clear()
            case m.Cancel(client=client):
                self._release(client)
            case m.Collect(clients=clients):
                update, rejected = self._work.collect(clients)
                yield Send(COORDINATOR, m.TrainedWeights(order.wave, rejected), update)
                self.abandon()

    def abandon(self) -> None:
        for client in list(self._places):
            self._release(client)
        self.order = None

    def next_task(self, now_ms: float) -> Ready | float | None:
        """The task to run now; or for how many ms to hold for a better one; or None if nothing is ready."""
        if self.order is None:
            return None
        ready, awaited = [], set()
        for client, place in self._places.items():
            arrival = self._arrivals.get(client)
            if arrival and arrival.message.wave == self.order.wave and place.takes(arrival.message):
                ready.append(Ready(client, place.task, arrival.at_ms, place.batches - place.batch - 1))
            elif place.batch < place.batches and client not in self._done_in_batch:
                awaited.add((client, place.task))
        return choose(self.order.dispatch, ready, awaited, now_ms - self._batch_began_ms) if ready else None

    def run(self, task: Ready) -> Iterator[Send]:
        client, place = task.client, self._places[task.client]
        message, blobs, _ = self._arrivals.pop(client)
        try:
            if task.task == "t2":
                yield Send(client, message, self._work.t2(client, place.batch, blobs))
                place.task = "t4"
            else:
                yield Send(client, message, self._work.t4(client, place.batch, blobs))
                self._work.step(client, place.batch)
                place.batch, place.task = place.batch + 1, "t2"
                self._done_in_batch.add(client)
        except Exception as error:
            self._release(client)
            yield Send(COORDINATOR, self._explain(error, message.wave, client))

    def _release(self, client: str) -> None:
        if self._places.pop(client, None):
            self._work.discard(client)
        arrival = self._arrivals.get(client)
        if arrival and self.order and arrival.message.wave <= self.order.wave:
            del self._arrivals[client]
