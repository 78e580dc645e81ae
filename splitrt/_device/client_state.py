"""What a device holds of a client's state during a wave. It arrives with the weights, and leaves with the update."""

from collections.abc import Iterable, Mapping, Sequence

from torch import Tensor

from splitrt._model.building.tensor_slots import State
from splitrt._transport.blobs import Blob, Kind
from splitrt._transport.messages import Placement
from splitrt.codecs._wire import decode, plain
from splitrt.gradients import Client


class ClientState:
    """One client's share: the entries of the layers and the cuts that this device has of it."""

    def __init__(self, client: str, broadcast: State, *, adopts_broadcast: bool) -> None:
        """A rule may change what it is given, so only one client of a wave may take the received tensors themselves."""
        self._client, self._broadcast, self._adopts_broadcast = client, broadcast, adopts_broadcast
        self.entries: dict[Kind, State] = {"weight": {}, "rule": {}, "codec": {}}
        self._parts: list[tuple[Client, Mapping[str, Tensor]]] = []

    def for_rule(self, parameters: Mapping[str, Tensor]) -> Client:
        """What the gradient rule of a part with these parameters is bound to."""
        own, told, copies = self.entries["rule"], self._broadcast, not self._adopts_broadcast
        client = Client(
            self._client,
            {name: own.pop(name).to(each.device) for name, each in parameters.items() if name in own},
            {name: told[name].to(each.device, copy=copies) for name, each in parameters.items() if name in told},
        )
        self._parts.append((client, parameters))
        return client

    def forget_received(self) -> None:
        """Once the parts have what they need. Beside a GPU, one tensor of the order would keep all of it in memory."""
        self.entries, self._broadcast = {}, {}

    def leaving(self, codec: State) -> list[Blob]:
        """Once the rules have finished: their entries, and those of the `codec`."""
        blobs = [plain(tensor, name, "codec", self._client) for name, tensor in codec.items()]
        for client, parameters in self._parts:
            weights = set(map(_memory, parameters.values()))  # A helper is about to overwrite them with their mean.
            for name, tensor in client.state.items():
                own = tensor.clone() if not tensor.is_sparse and _memory(tensor) in weights else tensor
                blobs.append(plain(own, name, "rule", self._client))
        return blobs


def client_states(placements: Sequence[Placement], blobs: Iterable[Blob]) -> dict[str, ClientState]:
    """By client, from the blobs of an order."""
    broadcast: State = {}
    states = {
        each.client: ClientState(each.client, broadcast, adopts_broadcast=each is placements[-1]) for each in placements
    }
    for blob in blobs:
        layout = blob.layout
        if layout.kind == "broadcast":
            broadcast[layout.name] = decode(blob).tensor
        elif layout.client:
            states[layout.client].entries[layout.kind][layout.name] = decode(blob).tensor
    return states


def _memory(tensor: Tensor) -> int:
    return tensor.untyped_storage().data_ptr()
