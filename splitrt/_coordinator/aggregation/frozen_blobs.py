"""Frozen weights as they go to a device: exact, or rounded where the client's order says so."""

from collections.abc import Iterable

from splitrt._coordinator.aggregation.global_model import GlobalModel
from splitrt._transport import limits
from splitrt._transport.blobs import Blob
from splitrt._transport.messages import Serve, Train
from splitrt.codecs._frozen import rounded
from splitrt.codecs._wire import plain


class FrozenBlobs:
    """Rounds each weight once for all the clients whose orders go out together."""

    def __init__(self, model: GlobalModel) -> None:
        self._model = model
        self._rounded: dict[str, Blob] = {}

    def for_order(self, order: Train | Serve, names: Iterable[str]) -> list[Blob]:
        if not (isinstance(order, Train) and order.placement.codec.rounds_frozen):
            return self._model.blobs(names)
        blobs, decoded_bytes = [], 0
        for name in names:
            weight = self._model.state[name]
            if decoded_bytes + weight.nbytes > limits.DECODED_BYTES:  # The client would refuse the message.
                blobs.append(plain(weight, name))
                continue
            decoded_bytes += weight.nbytes
            if name not in self._rounded:
                self._rounded[name] = rounded(weight, name)
            blobs.append(self._rounded[name])
        return blobs

    def forget(self) -> None:
        self._rounded.clear()
