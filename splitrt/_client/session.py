"""A client's session: it keeps the data, and trains part-1 and part-3 on it."""

import itertools
from collections.abc import Iterable
from typing import Any

from splitrt._client.machine import ClientMachine
from splitrt._client.work import TorchClientWork
from splitrt._data.batches import Batches
from splitrt._data.classes import class_names
from splitrt._data.source import open_client_data
from splitrt._device.session import Session
from splitrt._partition.example import describe
from splitrt._profiling.cold import evict_caches
from splitrt._transport import limits
from splitrt._transport import messages as m
from splitrt._transport.inbox import Received
from splitrt._transport.instructions import Send
from splitrt._types.spans import COORDINATOR


class ClientSession(Session):
    """Connects a client's data and its `ClientMachine` to the coordinator and to its helpers."""

    role = "client"
    _dataset: Any
    _machine: ClientMachine | None = None

    def describe(self) -> m.Described:
        data, train = self.setup.data, self.setup.train
        self._dataset = open_client_data(
            data, self.code, self.name, self.options.data, self.setup.index, self.setup.count, train.seed
        )
        batches = Batches(self._dataset, train, self.name)
        if not batches.samples:
            return m.Described()
        batch = batches.example()
        evict_caches()
        self.clock.begin()
        batches.example()
        load_ms = self.clock.elapsed_ms()
        self.clock.end()
        sizes = [(len(list(same)), size) for size, same in itertools.groupby(batches.sizes())]
        # With the classes fixed by the job, the coordinator need not learn which of them this client has.
        classes = None if data.classes else class_names(self._dataset)
        return m.Described(
            m.DataSummary(batches.samples, sizes, describe(batch.inputs, batch.targets), classes, load_ms)
        )

    def equip(self) -> None:
        self._machine = ClientMachine(TorchClientWork(self.name, self.context, self._dataset), self.context.stepping)

    def meet(self, peer: m.Introduce) -> None:
        self.endpoint.dial(peer.key, peer.addresses, limits.BATCH_MESSAGE_BYTES)

    def on_reach(self, peer: str, reachable: bool) -> None:
        self.send(Send(COORDINATOR, m.Reachability(self.keys[peer], reachable)))

    def on_wave_message(self, sender: str, event: Received) -> Iterable[Send]:
        message = event.message
        if self._machine is None or (self._machine.order is None and not isinstance(message, m.Train)):
            return ()
        if isinstance(message, m.Activations | m.Gradients):
            forward = isinstance(message, m.Activations)
            self.recorder.transfer("send2" if forward else "send4", sender, event, self.name, message.batch)
        return self._machine.handle(sender, message, event.blobs)

    def abandon(self) -> int:
        if self._machine is None or (order := self._machine.order) is None:
            return -1
        self._machine.abandon()
        return order.wave
