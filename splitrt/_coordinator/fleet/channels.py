"""The coordinator's side of each device's channel: opening it, sending orders with their weights, and closing it."""

import time
from collections.abc import Iterable, Mapping
from pathlib import Path

from splitrt._coordinator.aggregation.client_states import ClientStates
from splitrt._coordinator.aggregation.frozen_sender import FrozenSender
from splitrt._coordinator.fleet.admission import Joined, StopAsked
from splitrt._coordinator.fleet.member import Member
from splitrt._coordinator.fleet.registry import Registry
from splitrt._transport import limits
from splitrt._transport import messages as m
from splitrt._transport.blobs import Blob
from splitrt._transport.buffers import Spool
from splitrt._transport.endpoint import Endpoint
from splitrt._transport.instructions import Send

#: How long a dismissed device's channel stays open, for it to hear why.
_PARTING_S = 30.0
#: Arriving messages stay in memory up to this, or up to three models if that is more. The rest wait on disk.
_SPOOL_BYTES = 256 << 20
#: What a message may hold beyond weights: profiles and probes.
_SLACK_BYTES = 128 << 20


class DeviceChannels:
    """Carries out the `Send` instructions of the state machines, which know devices by name and hold no weights."""

    def __init__(
        self,
        endpoint: Endpoint,
        registry: Registry,
        states: ClientStates,
        spool_folder: Path,
        most_copies: Mapping[str, int],
    ) -> None:
        """By role, an upload holds at most `most_copies` of the model. For another role there is no telling."""
        self._most_copies, self._states, model = most_copies, states, states.model
        self.endpoint, self._registry, self._model = endpoint, registry, model
        self._spool = Spool(spool_folder, max(_SPOOL_BYTES, 3 * model.size_bytes))
        self._frozen = FrozenSender(model)
        self._parting: dict[str, float] = {}

    def announce(self, event: Joined | StopAsked) -> None:
        """Runs on the I/O thread, before the reply to the enrolment goes out."""
        if isinstance(event, Joined):
            self._parting.pop(event.key, None)
            self.endpoint.admit(event.key, self._limit_bytes(event.role), self._spool.allocate)
        self.endpoint.inbox.put(event)

    def send(self, instructions: Iterable[Send]) -> None:
        for to, message, blobs in instructions:
            if member := self._registry.members.get(to):
                if isinstance(message, m.Train | m.Serve):
                    blobs = self._weights_for(member, message)
                elif isinstance(message, m.Measure):
                    self.send(self._frozen.ask_for_stored(member))
                self.endpoint.send(member.key, message, blobs)

    def answer(self, member: Member, message: m.Stored | m.Fetch | m.Taken) -> None:
        self.send(self._frozen.answer(member, message))

    def close(self, key: str) -> None:
        self._frozen.forget(key)
        self.endpoint.drop(key)

    def close_soon(self, key: str) -> None:
        self._parting[key] = time.monotonic() + _PARTING_S

    def tick(self) -> None:
        for key, due_s in list(self._parting.items()):
            if due_s < time.monotonic():
                self._parting.pop(key, None)
                self.close(key)

    def _limit_bytes(self, role: str) -> int:
        if (copies := self._most_copies.get(role)) is None:
            return limits.MESSAGE_BYTES
        # Four models' worth holds even a half-precision model's sums in double precision.
        return min(limits.MESSAGE_BYTES, max(4, copies) * self._model.size_bytes + _SLACK_BYTES)

    def _weights_for(self, member: Member, order: m.Train | m.Serve) -> list[Blob]:
        placements = order.placements if isinstance(order, m.Serve) else [order.placement]
        _, frozen = self._model.names(placements, on_helper=isinstance(order, m.Serve))
        rounds = isinstance(order, m.Train) and order.placement.codec.rounds_frozen
        self.send(self._frozen.hold(member, frozen, rounds=rounds))
        return self._states.blobs(order)
