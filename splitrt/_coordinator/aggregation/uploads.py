"""The trained weights that devices send back: checking them, and putting each client's three parts together."""

from collections.abc import Iterator
from typing import NamedTuple

from splitrt._clock import monotonic_ms
from splitrt._coordinator.aggregation.divergence import NOT_FINITE
from splitrt._coordinator.aggregation.global_model import GlobalModel
from splitrt._coordinator.rounds.wave import Upload
from splitrt._training.fedavg import Share, State, fedavg, is_finite, summed_dtype
from splitrt._transport.buffers import page_out
from splitrt._transport.limits import WireError
from splitrt._transport.messages import Placement
from splitrt.codecs._wire import decode
from splitrt.strategies import Update

_TIMED_BYTES = 16 << 20


class _Content(NamedTuple):
    """What one blob of an upload holds: a tensor of the model, as these clients trained it."""

    name: str
    placements: list[Placement]


class UploadReader:
    """Knows what each upload must hold. With `pre_average`, a helper's holds the mean of its copies, else each copy."""

    def __init__(self, model: GlobalModel, *, pre_average: bool) -> None:
        self._model, self.pre_average = model, pre_average
        #: Helpers send sums in double precision, in place of means.
        self.precise = pre_average and model.precise

    def check(self, upload: Upload) -> str | None:
        """Why this upload must not be used."""
        expected, labels = self._contents(upload), [blob.layout.name for blob in upload.blobs]
        if len(labels) != len(expected) or set(labels) != expected.keys():
            odd = sorted(expected.keys() ^ set(labels))[:3]
            return f"its update does not hold the weights that it was given: {', '.join(map(repr, odd))}"
        if any(blob.layout.codec != "none" for blob in upload.blobs):
            return "its update is not sent as plain tensors"
        try:
            for name, tensor, _, weighted in self._shares(upload):
                own, shape = self._model.state[name], self._model.trained_shape(name)
                dtype = summed_dtype(own) if weighted else own.dtype
                if (tuple(tensor.shape), tensor.dtype) != (shape, dtype):
                    return f"its {name} is {tensor.dtype} {list(tensor.shape)}, not {dtype} {list(shape)}"
                if not is_finite(tensor) and is_finite(own):
                    return f"its {name} holds {NOT_FINITE}"
        except WireError as error:
            return f"its update is damaged: {error}"
        if upload.blobs:
            page_out(upload.blobs[0].sections[0])
        return None

    def mean(self, uploads: list[Upload]) -> State:
        """FedAvg. It empties the list as it goes, so that one upload at a time is in memory."""
        uploads.sort(key=lambda upload: (upload.device, [placement.client for placement in upload.placements]))
        names = [content.name for upload in uploads for content in self._contents(upload).values()]
        drained = (uploads.pop() for _ in range(len(uploads)))
        return fedavg(self._model.trained(), (share for upload in drained for share in self._shares(upload)), names)

    def updates(self, uploads: list[Upload]) -> list[Update]:
        """Each client's whole model, in the order of their names. It empties the list."""
        assert not self.pre_average
        updates: dict[str, Update] = {}
        while uploads:
            upload = uploads.pop()
            for placement in upload.placements:
                updates.setdefault(placement.client, Update(placement.client, placement.samples, {}))
            contents = self._contents(upload)
            for blob in upload.blobs:
                name, (placement,) = contents[blob.layout.name]
                updates[placement.client].weights[name] = decode(blob).tensor
        before = self._model.trained()
        for update in updates.values():
            for name, tensor in before.items():  # This also gives them the global model's order.
                update.weights[name] = update.weights.pop(name) if name in update.weights else tensor.clone()
        return [updates[client] for client in sorted(updates)]

    def time_mean_ms_per_mb(self) -> float:
        state = self._model.trained()
        sample, size_bytes = [], 0
        for name, tensor in state.items():
            if size_bytes < _TIMED_BYTES:
                sample.append(Share(name, tensor, 1))
                size_bytes += tensor.nbytes
        began_ms = monotonic_ms()
        fedavg(state, sample, [share.name for share in sample])
        return (monotonic_ms() - began_ms) / max(size_bytes / 1e6, 1e-6)

    def _contents(self, upload: Upload) -> dict[str, _Content]:
        """By the name that each blob must have."""
        contents: dict[str, _Content] = {}
        for placement in upload.placements:
            on_helper = upload.device != placement.client
            prefix = f"{upload.collected.index(placement.client)}/" if on_helper and not self.pre_average else ""
            trained, _ = self._model.names([placement], on_helper)
            for name in trained:
                contents.setdefault(prefix + name, _Content(name, [])).placements.append(placement)
        return contents

    def _shares(self, upload: Upload) -> Iterator[Share]:
        contents = self._contents(upload)
        for blob in upload.blobs:
            name, placements = contents[blob.layout.name]
            samples = sum(placement.samples for placement in placements)
            yield Share(name, decode(blob).tensor, samples, self.precise and len(placements) > 1)
