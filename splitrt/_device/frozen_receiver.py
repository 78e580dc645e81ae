"""How a device comes by frozen weights: from its own disk, or else from the coordinator, one piece at a time."""

import math
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress

import torch
from torch import Tensor

from splitrt._device.frozen_cache import SIZE_VARIABLE, DamagedFileError, FrozenCache, StoredFile
from splitrt._device.recorder import Recorder
from splitrt._errors import InputError
from splitrt._model.batch.describe import dtype_named
from splitrt._model.parts.mapped_weight import MappedWeight
from splitrt._transport.blobs import Blob
from splitrt._transport.messages import FrozenWeight
from splitrt._units import format_bytes
from splitrt.codecs._builtin import require
from splitrt.codecs._frozen import PIECE_BYTES
from splitrt.codecs._wire import decode

#: Asks the coordinator for these weights, and gives their pieces as they arrive.
Fetch = Callable[[list[FrozenWeight]], AbstractContextManager[Iterator[Blob]]]


class _FileRows:
    def __init__(self, file: StoredFile, weight: FrozenWeight) -> None:
        self._file, self.values = file, _as_weight(file.mapping(), weight)
        self._row_bytes = _size_bytes(weight) // weight.shape[0]

    def read(self, start: int, out: Tensor) -> None:
        self._file.read(start * self._row_bytes, out)


class FrozenReceiver:
    """With a `cache`, the weights that are named in `mapped` never come into memory."""

    def __init__(
        self, fetch: Fetch, cache: FrozenCache | None, mapped: Collection[str], device: torch.device, recorder: Recorder
    ) -> None:
        self._fetch, self._cache, self._mapped = fetch, cache, mapped
        self._device, self._recorder = device, recorder
        self._mapped_files: dict[FrozenWeight, StoredFile] = {}

    def overwritten(self) -> list[FrozenWeight]:
        """The mapped weights that must be received again."""
        return [weight for weight, file in self._mapped_files.items() if not file.is_intact()]

    def receive(self, weights: Sequence[FrozenWeight]) -> Iterator[tuple[str, Tensor]]:
        with self._decoding() if self._cache and weights else nullcontext():
            found = {weight: self._from_disk(weight) for weight in weights}
        yield from ((weight.name, tensor) for weight, tensor in found.items() if tensor is not None)
        if lacking := [weight for weight, tensor in found.items() if tensor is None]:
            yield from self._from_coordinator(lacking)

    def _from_disk(self, weight: FrozenWeight) -> Tensor | None:
        if not (self._cache and weight.file):
            return None
        try:
            file = self._cache.open(weight.file)
            pieces = file.checked_pieces(_size_bytes(weight))
            if weight.name not in self._mapped:
                return _as_weight(self._gather(weight, pieces), weight)
            for _ in pieces:
                pass
            return self._map(weight, file)
        except DamagedFileError:
            self._cache.remove(weight.file)
        except OSError:
            pass
        return None

    def _from_coordinator(self, weights: list[FrozenWeight]) -> Iterator[tuple[str, Tensor]]:
        cache = self._cache
        needed_bytes = sum(_size_bytes(weight) for weight in weights if weight.name in self._mapped)
        wanted_bytes = sum(map(_size_bytes, weights)) - needed_bytes
        room_bytes = (cache.make_room(needed_bytes, wanted_bytes) if cache else 0) - needed_bytes
        if needed_bytes and room_bytes < 0:
            raise self._cannot_store(needed_bytes, "the folder cannot be made, or has no room for them")
        with self._fetch(weights) as blobs:
            for weight in weights:
                pieces = self._decoded(weight, blobs)
                if cache and weight.file and weight.name in self._mapped:
                    try:
                        yield weight.name, self._map(weight, cache.store(weight.file, pieces))
                    except OSError as error:
                        raise self._cannot_store(needed_bytes, str(error.strerror)) from None
                    continue
                raw = self._gather(weight, pieces)
                if cache and weight.file and len(raw) <= room_bytes:
                    room_bytes -= len(raw)
                    with suppress(OSError):  # It is then sent again in the next run.
                        cache.store(weight.file, raw.split(PIECE_BYTES))
                yield weight.name, _as_weight(raw, weight)
        if cache:
            cache.make_room()  # Other devices may have counted on the same room.

    def _decoded(self, weight: FrozenWeight, blobs: Iterator[Blob]) -> Iterator[Tensor]:
        """The bytes of the next weight among the blobs."""
        left_bytes = _size_bytes(weight)
        while left_bytes:
            blob = next(blobs)
            require(blob.layout.dtype == weight.dtype and 0 < blob.layout.size_bytes <= left_bytes)
            left_bytes -= blob.layout.size_bytes
            with nullcontext() if blob.layout.codec == "none" else self._decoding():
                piece = decode(blob).tensor
            yield piece.view(-1).view(torch.uint8)

    def _gather(self, weight: FrozenWeight, pieces: Iterable[Tensor]) -> Tensor:
        raw, filled = torch.empty(_size_bytes(weight), dtype=torch.uint8, device=self._device), 0
        for piece in pieces:
            raw[filled : (filled := filled + len(piece))].copy_(piece)
        return raw

    def _map(self, weight: FrozenWeight, file: StoredFile) -> MappedWeight:
        self._mapped_files[weight] = file
        return MappedWeight.of(_FileRows(file, weight))

    @contextmanager
    def _decoding(self) -> Iterator[None]:
        """It happens only once, so it is kept apart from the installing that later rounds are predicted by."""
        with self._recorder.work("install", ""), self._recorder.coding():
            yield

    def _cannot_store(self, size_bytes: int, cause: str) -> InputError:
        assert self._cache
        return InputError(
            f"Under wire.cache_frozen it must keep {format_bytes(size_bytes)} of weights in {self._cache.folder}, "
            f"and cannot: {cause}. Raise {SIZE_VARIABLE} on this device, make room on its disk, or name another "
            "folder with XDG_CACHE_HOME."
        )


def _size_bytes(weight: FrozenWeight) -> int:
    return math.prod(weight.shape) * dtype_named(weight.dtype).itemsize


def _as_weight(raw: Tensor, weight: FrozenWeight) -> Tensor:
    return raw.view(dtype_named(weight.dtype)).view(weight.shape)
