"""A frozen part-1's activations, kept on the helper sample by sample, so that they are computed and sent only once.

The client knows a sample by a digest of all that part-1 gets of it, and gives each a numbered slot on the helper for
as long as there is room. Digests stay on the client. What crosses the first cut is the samples that the helper lacks,
the tensors that all samples share, and last a tensor of two rows: each sample's slot, and whether it is being sent.
"""

import hashlib
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from splitrt._hardware.tensor_bytes import bytes_of
from splitrt._model.building.tensor_slots import State
from splitrt._model.parts.activation_cache import Entry, PartWithShortcut
from splitrt._model.parts.micro_batches import Tensors, count_samples
from splitrt._model.parts.part import Part
from splitrt._transport.limits import WireError
from splitrt._transport.messages import Placement
from splitrt._types.activation_cache import CacheOrder, kept_sample_bytes
from splitrt._types.outline import Outline

_NO_SLOT = -1
#: Averaging a buffer that nobody changed can move it by a rounding. Beyond this share, it is another part-1.
_BUFFER_TOLERANCE = 1e-5
#: The client keeps the shared tensors of this many kinds of batch. Other kinds are computed every time.
_MOST_FORMS = 64


class _Form(NamedTuple):
    """What leaves part-1 when no sample has to: the shared tensors, and empty ones in the other places."""

    tensors: Tensors
    #: The size of the batches that it holds for. None if nothing is shared, so that it holds for all.
    samples: int | None


class _Known(NamedTuple):
    slot: int
    #: The digest of the form in which the sample was last computed.
    form: bytes


class SampleIndex:
    """A client's account of what its helper keeps. `instead` and `after` are the shortcut of its part-1."""

    def __init__(self, outline: Outline, cut: int, keeping: CacheOrder, buffers: State) -> None:
        self._entry_axes, self._layer, self._keeping = outline.entry_axes, outline.layers[cut - 1], keeping
        self._buffers = {name: tensor.detach().clone() for name, tensor in buffers.items()}
        self._known: dict[bytes, _Known] = {}
        self._forms: dict[bytes, _Form] = {}
        self._used_bytes = 0
        #: Of the batch under way.
        self._digests: list[bytes] = []

    def holds_for(self, keeping: CacheOrder, buffers: State) -> bool:
        return keeping == self._keeping and all(
            torch.allclose(buffers[name], before, _BUFFER_TOLERANCE, 0, equal_nan=True)
            for name, before in self._buffers.items()
        )

    def instead(self, entry: Entry | None) -> Tensors | None:
        self._digests = _sample_digests(entry, self._entry_axes) if entry else []
        known = [self._known[digest] for digest in self._digests if digest in self._known]
        if len(known) < len(self._digests) or len({each.form for each in known}) != 1:
            return None
        form = self._forms.get(known[0].form)
        if form is None or form.samples not in (None, len(known)):
            return None
        return [*form.tensors, _slot_table([each.slot for each in known], [False] * len(known))]

    def after(self, outputs: Tensors) -> Tensors:
        if count_samples(outputs, self._layer) != len(self._digests) or any(each.requires_grad for each in outputs):
            return [*outputs, _slot_table([], [])]
        axes = self._keeping.sample_axes
        form = self._note_form(outputs)
        by_sample = [tensor for tensor, axis in zip(outputs, axes, strict=True) if axis is not None]
        sample_bytes = kept_sample_bytes(sum(each.nbytes for each in by_sample) // len(self._digests), len(by_sample))
        slots, are_sent = [], []
        for digest in self._digests:
            known = self._known.get(digest)
            slot = known.slot if known else self._new_slot(sample_bytes)
            if slot != _NO_SLOT:
                self._known[digest] = _Known(slot, form)
            slots.append(slot)
            are_sent.append(known is None)
        rows = [row for row, is_sent in enumerate(are_sent) if is_sent]
        return [*(outputs if all(are_sent) else _select(outputs, axes, rows)), _slot_table(slots, are_sent)]

    def _new_slot(self, sample_bytes: int) -> int:
        """Nothing is ever evicted: in a pass over more than fits, that would throw out each sample before its turn."""
        if self._used_bytes + sample_bytes > self._keeping.room_bytes:
            return _NO_SLOT
        self._used_bytes += sample_bytes
        return len(self._known)

    def _note_form(self, outputs: Tensors) -> bytes:
        axes = self._keeping.sample_axes
        form = _Form(_select(outputs, axes, []), len(self._digests) if None in axes else None)
        digest = _digest(repr(form.samples).encode(), form.tensors)
        if digest not in self._forms and len(self._forms) < _MOST_FORMS:
            self._forms[digest] = form._replace(tensors=[tensor.clone() for tensor in form.tensors])
        return digest


class ClientCache:
    """Carries a client's `SampleIndex` from one wave to the next."""

    def __init__(self, outline: Outline) -> None:
        self._outline, self._frozen = outline, set(outline.frozen)
        self._index: SampleIndex | None = None

    def with_shortcut(self, first: Part, placement: Placement) -> Part:
        """Part-1 as it is, unless the placement has its activations kept."""
        if placement.keeping is None:
            self._index = None
            return first
        buffers = {name: tensor for name, tensor in first.state.items() if name not in self._frozen}
        if self._index is None or not self._index.holds_for(placement.keeping, buffers):
            self._index = SampleIndex(self._outline, first.stop, placement.keeping, buffers)
        return PartWithShortcut(first, self._index.instead, self._index.after)


class SampleStore:
    """What a helper keeps for one client."""

    def __init__(self, keeping: CacheOrder) -> None:
        self.keeping = keeping
        #: By slot: the sample's share of each tensor that has an axis of samples.
        self._samples: list[list[Tensor]] = []
        self._used_bytes = 0

    def complete(self, received: Tensors) -> Tensors:
        """The whole batch's activations."""
        if not received or received[-1].dtype != torch.int64 or received[-1].shape[:-1] != (2,):
            raise WireError("its client sent activations without their slots")
        *tensors, table = received
        slots, are_sent = table.tolist()
        if not slots:
            return tensors
        try:
            return self._fill_in(tensors, slots, are_sent)
        except (IndexError, ValueError, StopIteration) as error:
            raise WireError("its client's activations do not fit those that are kept for it") from error

    def _fill_in(self, tensors: list[Tensor], slots: list[int], are_sent: list[int]) -> Tensors:
        places = [(place, axis) for place, axis in enumerate(self.keeping.sample_axes) if axis is not None]
        arrived = zip(*(tensors[place].unbind(axis) for place, axis in places), strict=True)
        samples: list[Sequence[Tensor]] = []
        for slot, is_sent in zip(slots, are_sent, strict=True):
            samples.append(next(arrived) if is_sent else self._samples[slot])
            if is_sent and slot != _NO_SLOT:
                self._keep(slot, samples[-1])
        if not all(are_sent):
            for (place, axis), column in zip(places, zip(*samples, strict=True), strict=True):
                tensors[place] = torch.stack(column, axis)
        return tensors

    def _keep(self, slot: int, sample: Sequence[Tensor]) -> None:
        if slot == 0:  # The client has started afresh.
            self._samples, self._used_bytes = [], 0
        self._used_bytes += kept_sample_bytes(sum(each.nbytes for each in sample), len(sample))
        if slot != len(self._samples) or self._used_bytes > self.keeping.room_bytes:
            raise WireError("its client sent activations for a slot that it was not given")
        # Copies, as part-2 may overwrite its input, and a view would hold on to the whole message.
        self._samples.append([each.clone() for each in sample])


class HelperCaches:
    """Carries a helper's stores from one wave to the next."""

    def __init__(self) -> None:
        self._stores: dict[str, SampleStore] = {}

    def renew(self, placements: Iterable[Placement]) -> None:
        """Drops all that these placements do not go on with, before their parts need the memory."""
        before, self._stores = self._stores, {}
        for placement in placements:
            if keeping := placement.keeping:
                store = before.get(placement.client)
                self._stores[placement.client] = store if store and store.keeping == keeping else SampleStore(keeping)

    def store_of(self, client: str) -> SampleStore | None:
        return self._stores.get(client)


def _sample_digests(entry: Entry, axes: Sequence[int | None]) -> list[bytes]:
    """Empty if the entry is not of the form that was tried when the model was cut."""
    if len(entry.tensors) != len(axes):
        return []
    pairs = list(zip(entry.tensors, axes, strict=True))
    if any(axis is not None and axis >= tensor.ndim for tensor, axis in pairs):
        return []
    shared = _digest(entry.layout.encode(), [tensor for tensor, axis in pairs if axis is None])
    by_sample = [tensor.detach().cpu().unbind(axis) for tensor, axis in pairs if axis is not None]
    if len(set(map(len, by_sample))) != 1:
        return []
    return [_digest(shared, sample) for sample in zip(*by_sample, strict=True)]


def _digest(beginning: bytes, tensors: Tensors) -> bytes:
    digest = hashlib.sha256(beginning)
    for tensor in tensors:
        digest.update(f"{tensor.dtype}{tensor.shape}".encode())
        digest.update(bytes_of(tensor))
    return digest.digest()


def _select(tensors: Tensors, axes: Sequence[int | None], rows: list[int]) -> Tensors:
    index = torch.tensor(rows, dtype=torch.int64)
    pairs = zip(tensors, axes, strict=True)
    return [tensor if axis is None else tensor.index_select(axis, index.to(tensor.device)) for tensor, axis in pairs]


def _slot_table(slots: list[int], are_sent: list[bool]) -> Tensor:
    return torch.tensor([slots, are_sent], dtype=torch.int64)
