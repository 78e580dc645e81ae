"""A round: one wave after another, until every client is either averaged or left out. Events in, instructions out."""

from collections.abc import Callable, Collection, Iterator, Sequence
from typing import NamedTuple

from splitrt._algorithm.dispatch import Dispatch
from splitrt._coordinator.rounds.wave import RoundTerms, Upload, Wave
from splitrt._transport import messages as m
from splitrt._transport.blobs import Blob
from splitrt._transport.instructions import Send


class WaveOrders(NamedTuple):
    """The next wave. Clients with no placement follow later, unless they are `unplaced`, with the reason."""

    placements: list[m.Placement]
    dispatch: dict[str, Dispatch]
    unplaced: dict[str, str]
    #: By device, what the plan expects it to need.
    memory_bytes: dict[str, float] | None = None


#: Given clients, and pairs of a client and a helper to avoid.
Replan = Callable[[Sequence[str], Collection[tuple[str, str]]], WaveOrders]


class RoundMachine:
    """The state machine of a round. Once it is `done`, it holds the outcome."""

    def __init__(
        self, terms: RoundTerms, clients: Sequence[str], first: WaveOrders, replan: Replan, wave_numbers: Iterator[int]
    ) -> None:
        self._terms, self._replan, self._wave_numbers = terms, replan, wave_numbers
        self._name = f"{'the validation of ' if terms.validates else ''}round {terms.round}"
        self._pending, self._first = list(clients), first
        self._barred: set[tuple[str, str]] = set()
        self._setbacks: dict[str, str] = {}
        #: Devices that left during this round. A client among them still counts if its work was all delivered.
        self._gone: dict[str, str] = {}
        self.wave: Wave | None = None
        self.waves: list[Wave] = []
        self.left_out: dict[str, str] = {}
        #: The placements of the clients that count.
        self.averaged: dict[str, m.Placement] = {}
        self.uploads: list[Upload] = []
        #: The optimizer steps of the clients that count, and of each helper whose clients shared a part-2.
        self.steps: dict[str, int] = {}
        #: For the clients that count, the samples whose files they found deleted.
        self.gone_samples: dict[str, int] = {}
        self._news: list[str] = []

    @property
    def done(self) -> bool:
        return self.wave is None

    def take_news(self) -> list[str]:
        """What has gone wrong since the last call, in words."""
        news, self._news = self._news, []
        return news

    def losses(self) -> dict[str, list[tuple[float, int]]]:
        """By client, the loss and size of each batch in its last attempt."""
        return {client: losses for wave in self.waves for client, losses in wave.losses.items()}

    def averaged_losses(self) -> dict[str, list[tuple[float, int]]]:
        losses = self.losses()
        return {client: losses[client] for client in sorted(self.averaged)}

    def trained_samples(self) -> dict[str, int]:
        """By averaged client, the samples in all the batches that it trained on."""
        return {client: sum(size for _, size in losses) for client, losses in self.averaged_losses().items()}

    def samples(self) -> int:
        return sum(placement.samples for placement in self.averaged.values())

    def batch_makespans_ms(self) -> list[float]:
        return [makespan_ms for wave in self.waves for makespan_ms in wave.batch_makespans_ms]

    def stuck(self) -> list[str]:
        return sorted({name for wave in self.waves for name in wave.stuck})

    def start(self, now_ms: float) -> Iterator[Send]:
        yield from self._launch(self._first, now_ms)
        yield from self._go_on(now_ms)

    def handle(self, sender: str, message: m.Message, blobs: Sequence[Blob], now_ms: float) -> Iterator[Send]:
        if self.wave:
            yield from self.wave.handle(sender, message, blobs, now_ms)
            yield from self._go_on(now_ms)

    def lost(self, device: str, reason: str, now_ms: float) -> Iterator[Send]:
        if self.wave:
            yield from self.wave.lost(device, reason, now_ms)
            self._gone.setdefault(device, reason)
            yield from self._go_on(now_ms)

    def link_down(self, client: str, helper: str, now_ms: float) -> Iterator[Send]:
        if self.wave:
            yield from self.wave.link_down(client, helper, now_ms)
            yield from self._go_on(now_ms)

    def tick(self, now_ms: float) -> Iterator[Send]:
        if self.wave:
            yield from self.wave.tick(now_ms)
            yield from self._go_on(now_ms)

    def _launch(self, orders: WaveOrders, now_ms: float) -> Iterator[Send]:
        for client, reason in orders.unplaced.items():
            self._leave_out(client, f"{self._setbacks[client]}. {reason}" if client in self._setbacks else reason)
        if orders.placements:
            self.wave = Wave(
                next(self._wave_numbers), self._terms, orders.placements, orders.dispatch, orders.memory_bytes
            )
            self.waves.append(self.wave)
            yield from self.wave.start(now_ms)

    def _go_on(self, now_ms: float) -> Iterator[Send]:
        if self.wave and self.wave.done:
            self._absorb(self.wave)
            self.wave = None
            if self._pending:
                yield from self._launch(self._replan(self._pending, self._barred), now_ms)

    def _absorb(self, wave: Wave) -> None:
        self.uploads += wave.uploads
        self.averaged |= {placement.client: placement for upload in wave.uploads for placement in upload.placements}
        for upload in wave.uploads:
            if upload.steps and upload.placements:
                self.steps[upload.device] = max(upload.steps, self.steps.get(upload.device, 0))
            if upload.gone_samples:
                self.gone_samples[upload.device] = upload.gone_samples
        wave.uploads = []
        self._pending = [client for client in self._pending if client not in self.averaged]
        self._barred |= wave.barred
        for client, reason in (self._gone | wave.left_out).items():
            if client in self._pending:
                self._leave_out(client, reason)
        for client, reason in wave.redo.items():
            if client in self._pending:
                self._setbacks[client] = reason
                self._news.append(f"{client} starts {self._name} again: {reason.rstrip('.')}.")

    def _leave_out(self, client: str, reason: str) -> None:
        self._pending.remove(client)
        self.left_out[client] = reason
        self._news.append(f"{client} is left out of {self._name}: {reason.rstrip('.')}.")
