"""The coordinator's side of each device's channel: opening it, sending orders with their weights, and closing it."""

import time
from collections.abc import Sequence
from pathlib import Path

from splitrt._coordinator.global_model import GlobalModel
from splitrt._coordinator.roster import Member
from splitrt._transport import limits
from splitrt._transport import messages as m
from splitrt._transport.blobs import Blob
from splitrt._transport.buffers import Spool
from splitrt._transport.endpoint import Endpoint

#: How long a dismissed device's channel stays open, for it to hear why.
_PARTING_S = 30.0


class Post:
    def __init__(self, endpoint: Endpoint, model: GlobalModel, spool_folder: Path) -> None:
        self._endpoint, self._model = endpoint, model
        self._spool = Spool(spool_folder, max(256 << 20, 3 * model.size_bytes))
        self._parting: dict[str, float] = {}

    def open(self, key: str) -> None:
        # No update is larger than the model in double precision; the rest is for profiles and probes.
        limit_bytes = min(limits.MESSAGE_BYTES, 4 * self._model.size_bytes + (128 << 20))
        self._parting.pop(key, None)
        self._endpoint.admit(key, limit_bytes, self._spool.allocate)

    def send(self, member: Member, message: m.Message, blobs: Sequence[Blob]) -> None:
        if isinstance(message, m.Train | m.Serve):
            blobs = self._weights_for(member, message)
        self._endpoint.send(member.joined.key, message, blobs)

    def close_soon(self, key: str) -> None:
        self._parting[key] = time.monotonic() + _PARTING_S

    def tick(self) -> None:
        for key, due_s in list(self._parting.items()):
            if due_s < time.monotonic():
                self._parting.pop(key, None)
                self._endpoint.drop(key)

    def _weights_for(self, member: Member, order: m.Train | m.Serve) -> list[Blob]:
        on_helper = isinstance(order, m.Serve)
        trained, frozen = self._model.names(order.lanes if isinstance(order, m.Serve) else [order.lane], on_helper)
        if set(frozen) != member.frozen:
            lacking = [name for name in frozen if name not in member.frozen]
            self._endpoint.send(member.joined.key, m.Hold(frozen), self._model.blobs(lacking))
            member.frozen = set(frozen)
        return self._model.blobs(trained)
