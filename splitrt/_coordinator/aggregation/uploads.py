"""The trained weights that devices send back: checking them, and putting each client's three parts together."""

from collections.abc import Iterator
from typing import NamedTuple

from splitrt._clock import monotonic_ms
from splitrt._coordinator.aggregation.divergence import NOT_FINITE
from splitrt._coordinator.aggregation.global_model import GlobalModel
from splitrt._coordinator.rounds.wave import Upload
from splitrt._training.fedavg import Share, State, fedavg, is_finite, summed_dtype
from splitrt._training.gradient_rules import entries_flaw
from splitrt._transport.blobs import Blob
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
        expected, labels = self._contents(upload), [_label(blob) for blob in _weights(upload)]
        if len(labels) != len(expected) or set(labels) != expected.keys():
            odd = sorted(name for _, name in expected.keys() ^ set(labels))[:3]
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
            if flaw := self._state_flaw(upload):
                return f"its update has {flaw}"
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
            for blob in upload.blobs:
                update = updates[blob.layout.client or upload.device]
                if blob.layout.kind != "codec":
                    entries = update.state if blob.layout.kind == "rule" else update.weights
                    entries[blob.layout.name] = decode(blob).tensor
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

    def _state_flaw(self, upload: Upload) -> str | None:
        """A device may give state only for its own clients, and for the parameters that it had of them."""
        entries: dict[str, State] = {placement.client: {} for placement in upload.placements}
        for blob in upload.blobs:
            if (layout := blob.layout).kind == "weight":
                continue
            tensor = decode(blob).tensor
            if layout.client not in entries or layout.kind == "broadcast":
                return "state that is not of its clients"
            if layout.kind == "rule":
                entries[layout.client][layout.name] = tensor
            elif (layout.dtype, tensor.ndim) != ("uint8", 1):
                return "a codec's state that is not bytes"
        for placement in filter(lambda each: entries[each.client], upload.placements):
            names, _ = self._model.names([placement], upload.device != placement.client)
            if flaw := entries_flaw(entries[placement.client], set(names)):
                return f"in its state {flaw}"
        return None

    def _contents(self, upload: Upload) -> dict[tuple[str, str], _Content]:
        """By the label that the blob of each weight must have."""
        contents: dict[tuple[str, str], _Content] = {}
        for placement in upload.placements:
            on_helper = upload.device != placement.client
            trained, _ = self._model.names([placement], on_helper)
            for name in trained:
                is_apart = on_helper and (name in self._model.local or not self.pre_average)
                label = placement.client if is_apart else "", name
                contents.setdefault(label, _Content(name, [])).placements.append(placement)
        return contents

    def _shares(self, upload: Upload) -> Iterator[Share]:
        contents = self._contents(upload)
        for blob in _weights(upload):
            name, placements = contents[_label(blob)]
            samples = sum(placement.samples for placement in placements)
            yield Share(name, decode(blob).tensor, samples, self.precise and len(placements) > 1)


def _weights(upload: Upload) -> list[Blob]:
    return [blob for blob in upload.blobs if blob.layout.kind == "weight"]


def _label(blob: Blob) -> tuple[str, str]:
    return blob.layout.client, blob.layout.name
