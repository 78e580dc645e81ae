"""A helper's computing, on one copy of part-2 per client: each step timed, with its tensors encoded for the wire."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from splitrt._device.context import TrainingContext
from splitrt._device.crossing import Inbound, Outbound
from splitrt._training.fedavg import first_not_finite, is_finite, pre_average
from splitrt._training.tasks import HelperPart
from splitrt._transport import codecs
from splitrt._transport.blobs import Blob
from splitrt._transport.messages import Placement, Serve


@dataclass
class _Copy:
    lane: Placement
    part: HelperPart
    inbound: Inbound = field(init=False)
    outbound: Outbound = field(init=False)


class TorchHelperWork:
    _order: Serve

    def __init__(self, shop: TrainingContext) -> None:
        self._shop = shop
        self._copies: dict[str, _Copy] = {}
        #: Buffers that came with infinities in them, as masks do.
        self._never_finite: set[str] = set()

    def install(self, order: Serve, weights: Sequence[Blob]) -> None:
        shop, self._order = self._shop, order
        state = None
        for lane in order.lanes:
            with shop.recorder.work("install", lane.client):
                if state is None:
                    state = shop.state(weights)
                    buffers = [name for name in shop.trained_state(state) if not shop.skeleton.is_trained(name)]
                    self._never_finite = {name for name in buffers if not is_finite(state[name])}
                (part,) = shop.skeleton.parts([lane.cuts], state, shop.device, adopt=lane is order.lanes[-1])
                self._copies[lane.client] = _Copy(lane, HelperPart(part, shop.objective, order.round, shop.device))

    def t2(self, client: str, batch: int, activations: Sequence[Blob]) -> Sequence[Blob]:
        shop, copy = self._shop, self._copies[client]
        with shop.recorder.work("t2", client, batch):
            with shop.recorder.coding():
                copy.inbound = Inbound(activations, shop.device)
            output = copy.part.t2(copy.inbound.take_activations(), shop.seed(client, self._order.round, batch))
            with shop.recorder.coding():
                copy.outbound = Outbound(output, copy.lane.codec)
        return copy.outbound.take_blobs()

    def t4(self, client: str, batch: int, gradients: Sequence[Blob]) -> Sequence[Blob]:
        shop, copy = self._shop, self._copies[client]
        with shop.recorder.work("t4", client, batch):
            with shop.recorder.coding():
                decoded = copy.outbound.gradients(gradients, shop.device)
            result = copy.part.t4(decoded)
            with shop.recorder.coding():
                return copy.inbound.blobs(result, copy.lane.codec, shop.seed(client, self._order.round, batch) + 4)

    def step(self, client: str, batch: int) -> None:
        with self._shop.recorder.work("step", client, batch):
            self._copies[client].part.step()

    def collect(self, clients: Sequence[str]) -> tuple[Sequence[Blob], dict[str, str]]:
        with self._shop.recorder.work("collect", ""):
            sound, rejected = {}, {}
            for client in sorted(clients):
                if client not in self._copies:
                    rejected[client] = "its helper lost its part-2"
                    continue
                # Dropping the copy frees its optimizer's state before the sums are made.
                samples = self._copies[client].lane.samples
                state = self._shop.trained_state(self._copies.pop(client).part.state())
                if name := first_not_finite(state, self._never_finite):
                    rejected[client] = f"its {name} holds NaN or infinity"
                else:
                    sound[client] = (state, samples)
            if self._order.pre_average:
                merged = pre_average(list(sound.values()), self._order.precise)
            else:
                merged = {
                    f"{clients.index(client)}/{name}": tensor
                    for client, (state, _) in sound.items()
                    for name, tensor in state.items()
                }
            return [codecs.plain(tensor, name) for name, tensor in merged.items()], rejected

    def discard(self, client: str) -> None:
        self._copies.pop(client, None)
