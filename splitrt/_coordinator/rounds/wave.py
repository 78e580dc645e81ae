"""One plan, carried out. Events in, instructions out.

A client counts only when its own update and its helper's have both arrived and passed their checks. The helper is
asked for its update last, and for exactly the clients that have delivered, so no part of any other is ever averaged.
An unsplit client's own update is all there is of it.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from enum import Enum, auto
from typing import NamedTuple, Protocol

from splitrt._algorithm.dispatch import Dispatch
from splitrt._runs.records import MISSED_DEADLINE
from splitrt._transport import messages as m
from splitrt._transport.blobs import Blob
from splitrt._transport.instructions import Send
from splitrt._types.rates import Rates


class Upload(NamedTuple):
    """A device's trained weights, and whose training they hold."""

    device: str
    placements: list[m.Placement]
    blobs: Sequence[Blob]
    steps: int = 0
    warnings: Sequence[str] = ()
    gone_samples: int = 0


class RoundRates(Protocol):
    """A schedule's rates in the round under way."""

    def for_client(self, placement: m.Placement) -> Rates: ...
    def for_helper(self, placements: Sequence[m.Placement]) -> dict[str, Rates]: ...


class RoundTerms(NamedTuple):
    """What holds for every wave of a round."""

    round: int
    lockstep: bool
    deadline_ms: float | None
    classes: list[str] | None
    precise: bool
    #: Says what is wrong with an upload, if anything.
    check: Callable[[Upload], str | None]
    #: Helpers merge their clients' copies before they send them.
    pre_average: bool = True
    #: The clients evaluate the weights on their held-out data, and train nothing.
    validates: bool = False
    #: None without a schedule.
    schedule: RoundRates | None = None


class _Phase(Enum):
    INSTALLING = auto()
    AT_BARRIER = auto()
    TRAINING = auto()
    UPLOADING = auto()
    DELIVERED = auto()


class Wave:
    """The state machine of one plan: it follows each client from its orders to its delivery, or to a setback."""

    def __init__(
        self,
        number: int,
        terms: RoundTerms,
        placements: list[m.Placement],
        dispatch: dict[str, Dispatch],
        memory_bytes: dict[str, float] | None = None,
    ) -> None:
        self.number, self._terms, self.dispatch = number, terms, dispatch
        self._memory_bytes = memory_bytes or {}
        self.placements = {placement.client: placement for placement in placements}
        #: The clients whose fate is still open.
        self._phases = dict.fromkeys(self.placements, _Phase.INSTALLING)
        self._installing = set(dispatch)
        self._collecting: set[str] = set()
        self._collecting_at_deadline: set[str] = set()
        self._delivered: dict[str, Upload] = {}
        self._deadline_ms: float | None = None
        self._batch_began_ms: float | None = None
        self.batches_done = dict.fromkeys(self.placements, 0)
        self.losses: dict[str, list[tuple[float, int]]] = {client: [] for client in self.placements}
        self.batch_makespans_ms: list[float] = []
        self.uploads: list[Upload] = []
        self.validated: dict[str, m.Validated] = {}
        #: Why a client is out of the round; and why one is to start again, through no fault of its own.
        self.left_out: dict[str, str] = {}
        self.redo: dict[str, str] = {}
        #: Clients and helpers that are not to be paired again in this round.
        self.barred: set[tuple[str, str]] = set()
        #: Devices that had not even taken up their orders at the deadline. More orders would only pile up there.
        self.stuck: set[str] = set()

    @property
    def done(self) -> bool:
        return not self._phases

    def awaited(self) -> dict[str, str]:
        """Who the wave is waiting for, and what they are doing."""
        doing = {helper: "installing its weights" for helper in self._installing if self._clients_of(helper)}
        doing |= dict.fromkeys(self._collecting, "sending its update")
        for client, phase in self._phases.items():
            placement = self.placements[client]
            if phase is _Phase.TRAINING:
                where = ", unsplit" if placement.is_unsplit else f" on {placement.helper}"
                doing[client] = f"batch {self.batches_done[client] + 1} of {placement.batches}{where}"
            elif phase in (_Phase.INSTALLING, _Phase.UPLOADING):
                doing[client] = "installing its weights" if phase is _Phase.INSTALLING else "sending its update"
        return doing

    def start(self, now_ms: float) -> Iterator[Send]:
        terms = self._terms
        schedule = None if terms.validates else terms.schedule
        self._deadline_ms = terms.deadline_ms and now_ms + terms.deadline_ms
        for client, placement in self.placements.items():  # First, as their weights are few and their links slow.
            train = m.Train(self.number, terms.round, placement, terms.lockstep, terms.classes, terms.validates)
            train.rates = schedule.for_client(placement) if schedule else []
            yield Send(client, train)
        for helper, dispatch in self.dispatch.items():
            placements = [self.placements[client] for client in self._clients_of(helper)]
            serve = m.Serve(
                self.number, terms.round, placements, dispatch, terms.precise, terms.pre_average, terms.validates
            )
            serve.rates = schedule.for_helper(placements) if schedule else {}
            serve.planned_bytes = self._memory_bytes.get(helper, 0.0)
            yield Send(helper, serve)

    def handle(self, sender: str, message: m.Message, blobs: Sequence[Blob], now_ms: float) -> Iterator[Send]:
        if getattr(message, "wave", None) != self.number:
            return
        if sender in self._phases:
            yield from self._from_client(sender, message, blobs)
        elif sender in self.dispatch:
            yield from self._from_helper(sender, message, blobs)
        yield from self._advance(now_ms)

    def lost(self, device: str, reason: str, now_ms: float) -> Iterator[Send]:
        if self._phases.get(device) not in (None, _Phase.DELIVERED):
            yield from self._end(device, self.left_out, reason)
        yield from self._end_on(device, self._clients_of(device), self.redo, f"its helper {device} is gone")
        yield from self._advance(now_ms)

    def link_down(self, client: str, helper: str, now_ms: float) -> Iterator[Send]:
        phase = self._phases.get(client)
        if phase in (None, _Phase.DELIVERED) or self.placements[client].helper != helper:
            return
        # The last batch's replayed steps come after its report.
        if phase is not _Phase.UPLOADING or self.placements[client].replay:
            yield from self._end(client, self.redo, f"it cannot reach its helper {helper}")
            yield from self._advance(now_ms)

    def tick(self, now_ms: float) -> Iterator[Send]:
        """Enforce the deadline. Those who only waited for a straggler are not to blame, and get as long again."""
        if self._deadline_ms is None or self._terms.deadline_ms is None or now_ms < self._deadline_ms:
            return
        self._deadline_ms = now_ms + self._terms.deadline_ms
        self.stuck |= {client for client, phase in self._phases.items() if phase is _Phase.INSTALLING}
        for helper in sorted(self._installing | (self._collecting & self._collecting_at_deadline)):
            self.stuck.add(helper)
            yield from self._blame(helper, self._clients_of(helper), m.Failed("error", "the round's deadline passed"))
        for client, phase in list(self._phases.items()):
            if phase not in (_Phase.AT_BARRIER, _Phase.DELIVERED):
                yield from self._end(client, self.left_out, MISSED_DEADLINE)
        yield from self._advance(now_ms)
        self._collecting_at_deadline = set(self._collecting)

    def _from_client(self, client: str, message: m.Message, blobs: Sequence[Blob]) -> Iterator[Send]:
        phase, placement = self._phases[client], self.placements[client]
        between = _Phase.AT_BARRIER if self._terms.lockstep else _Phase.TRAINING
        match message:
            case m.Installed() if phase is _Phase.INSTALLING:
                self._phases[client] = between
            case m.BatchDone(batch=batch) if phase is _Phase.TRAINING and batch == self.batches_done[client]:
                self.batches_done[client] += 1
                if message.samples:
                    self.losses[client].append((message.loss, message.samples))
                self._phases[client] = between if batch + 1 < placement.batches else _Phase.UPLOADING
            case m.Validated() if phase is _Phase.UPLOADING and self._terms.validates:
                self.validated[client] = message
                self._deliver(Upload(client, [placement], ()))
            case m.TrainedWeights() if phase is _Phase.UPLOADING:
                steps = min(message.steps, placement.batches)
                upload = Upload(client, [placement], blobs, steps, message.warnings, message.gone_samples)
                if problem := self._terms.check(upload):
                    yield from self._end(client, self.left_out, problem)
                else:
                    self._deliver(upload)
            case m.Failed(kind=kind, reason=reason) if phase is not _Phase.DELIVERED:
                yield from self._end(client, self.redo if kind == "memory" else self.left_out, reason)
            case _ if phase is not _Phase.DELIVERED:
                # A channel neither repeats nor reorders, so what this client should have sent will never come.
                yield from self._end(client, self.left_out, _out_of_turn(message))

    def _deliver(self, upload: Upload) -> None:
        client = upload.device
        if self.placements[client].is_unsplit:
            self.uploads.append(upload)
            del self._phases[client]
        else:
            self._phases[client], self._delivered[client] = _Phase.DELIVERED, upload

    def _from_helper(self, helper: str, message: m.Message, blobs: Sequence[Blob]) -> Iterator[Send]:
        clients = self._clients_of(helper)
        match message:
            case m.Installed():
                self._installing.discard(helper)
            case m.TrainedWeights(rejected=rejected) if helper in self._collecting:
                sound = [self.placements[client] for client in clients if client not in rejected]
                most_steps = max(each.batches for each in self.placements.values())
                upload = Upload(helper, sound, blobs, min(message.steps, most_steps), message.warnings)
                if problem := self._terms.check(upload):
                    yield from self._blame(helper, clients, m.Failed("error", problem))
                    return
                self._collecting.remove(helper)
                self.left_out |= {client: rejected[client] for client in clients if client in rejected}
                self.uploads += [*(self._delivered[placement.client] for placement in upload.placements), upload]
                for client in clients:
                    del self._phases[client], self._delivered[client]
            case m.Failed(client=named):
                yield from self._blame(helper, [client for client in clients if named in ("", client)], message)
            case _:
                yield from self._blame(helper, clients, m.Failed("error", _out_of_turn(message)))

    def _blame(self, helper: str, clients: list[str], failure: m.Failed) -> Iterator[Send]:
        """A mistake in a client's data would follow it anywhere. Any other fault may be this helper's alone."""
        fate = self.left_out if failure.kind == "input" and failure.client else self.redo
        yield from self._end_on(helper, clients, fate, f"on {helper}, {failure.reason}")
        if failure.kind == "error":
            self.barred |= {(client, helper) for client in clients}

    def _end(self, client: str, fate: dict[str, str], reason: str) -> Iterator[Send]:
        return self._end_on(self.placements[client].helper, [client], fate, reason)

    def _end_on(self, helper: str, clients: list[str], fate: dict[str, str], reason: str) -> Iterator[Send]:
        """Cancel these clients' work. `fate` is `left_out`, or `redo` for those who are to start again."""
        for client in clients:
            fate[client] = reason
            del self._phases[client]
            self._delivered.pop(client, None)
            yield Send(client, m.Cancel(self.number, client))
            if helper:
                yield Send(helper, m.Cancel(self.number, client))
        if clients and helper in self._collecting:  # Its update, already on the way, may hold these clients.
            self._collecting.remove(helper)
            mixed = f"its update was mixed with that of {clients[0]}"
            yield from self._end_on(helper, self._clients_of(helper), self.redo, mixed)

    def _advance(self, now_ms: float) -> Iterator[Send]:
        open_helpers = self._helpers_of(self._phases)
        busy = self._helpers_of(client for client, phase in self._phases.items() if phase is not _Phase.DELIVERED)
        for helper in sorted(open_helpers - busy - self._collecting):
            self._collecting.add(helper)
            yield Send(helper, m.Collect(self.number, self._clients_of(helper)))
        if not self._terms.lockstep or {_Phase.INSTALLING, _Phase.TRAINING} & set(self._phases.values()):
            return
        if self._batch_began_ms is not None:
            self.batch_makespans_ms.append(now_ms - self._batch_began_ms)
            self._batch_began_ms = None
        waiting = [client for client, phase in self._phases.items() if phase is _Phase.AT_BARRIER]
        if waiting and not self._installing & busy:
            self._batch_began_ms = now_ms
            self._phases |= dict.fromkeys(waiting, _Phase.TRAINING)
            for device in (*waiting, *sorted(self._helpers_of(waiting))):
                yield Send(device, m.Go(self.number))

    def _helpers_of(self, clients: Iterable[str]) -> set[str]:
        placements = (self.placements[client] for client in clients)
        return {placement.helper for placement in placements if not placement.is_unsplit}

    def _clients_of(self, helper: str) -> list[str]:
        return [client for client in self._phases if self.placements[client].helper == helper]


def _out_of_turn(message: m.Message) -> str:
    return f"it sent {type(message).__name__} out of turn"
