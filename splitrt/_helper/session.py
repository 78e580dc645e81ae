"""A helper's session: it serves part-2 to its clients, one task at a time."""

from collections.abc import Iterable

from splitrt._device.session import Session
from splitrt._helper.machine import HelperMachine
from splitrt._helper.work import TorchHelperWork
from splitrt._transport import limits
from splitrt._transport import messages as m
from splitrt._transport.inbox import Received
from splitrt._transport.instructions import Send
from splitrt._types.dispatch import Ready
from splitrt._types.spans import COORDINATOR


class HelperSession(Session):
    """Connects a `HelperMachine` to the coordinator and to the clients that dial in."""

    role = "helper"
    _machine: HelperMachine | None = None

    def describe(self) -> m.Described:
        return m.Described(code=self.code_digests())

    def equip(self) -> None:
        self._machine = HelperMachine(TorchHelperWork(self.context), self.explain, self.context.stepping)

    def meet(self, peer: m.Introduce) -> None:
        self.endpoint.admit(peer.key, limits.BATCH_MESSAGE_BYTES)
        self.send(Send(COORDINATOR, m.Introduced(peer.key)))

    def on_reach(self, peer: str, reachable: bool) -> None:
        """Links are the clients' to report."""
        if not reachable:
            self.on_forgotten(peer)

    def on_forgotten(self, peer: str) -> None:
        for instruction in self._machine.link_down(peer) if self._machine else ():
            self.send(instruction)

    def step(self) -> None:
        """Take in everything that has arrived before choosing, so that the dispatch rule sees every ready task."""
        if (event := self.next_event(0)) is not None:
            return self.on_event(event)
        choice = self._machine.next_task(self.endpoint.now_ms()) if self._machine else None
        if not isinstance(choice, Ready):
            return self.on_event(self.next_event(None if choice is None else choice / 1e3))
        assert self._machine
        for instruction in self._machine.run(choice):
            self.send(instruction)

    def on_wave_message(self, sender: str, event: Received) -> Iterable[Send]:
        message = event.message
        if self._machine is None:
            return ()
        if isinstance(message, m.Activations | m.Gradients):
            forward = isinstance(message, m.Activations)
            self.recorder.transfer("send1" if forward else "send3", sender, event, sender, message.batch)
        return self._machine.handle(sender, message, event.blobs, event.arrived_ms)

    def abandon(self) -> int:
        if self._machine is None or (order := self._machine.order) is None:
            return -1
        self._machine.abandon()
        return order.wave
