"""The coordinator's one copy of a model's large frozen weights, in a temporary file.

A private mapping of the file serves as a copy of them. It takes no memory until it is read, the system may drop what
has been read, and a write changes that mapping alone. So a model that does change a frozen weight spoils no other copy.
"""

import mmap
import os
import tempfile
import weakref
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from splitrt._errors import InputError
from splitrt._hardware.allocator import release_memory
from splitrt._hardware.tensor_bytes import bytes_of
from splitrt._model.building.tensor_slots import State
from splitrt._units import format_bytes

_LEAST_BYTES = 1 << 16
_COMPARED_BYTES = 1 << 18


class _Place(NamedTuple):
    offset: int
    shape: torch.Size
    dtype: torch.dtype


def is_worth_mapping(parameter: Tensor) -> bool:
    return not parameter.requires_grad and _is_plain(parameter) and parameter.nbytes >= _LEAST_BYTES


class FrozenFile:
    """Its weights go by their canonical names. Methods pass over any other name."""

    def __init__(self, parameters: Mapping[str, Tensor]) -> None:
        """Moves the values of those `parameters` that are worth it into the file."""
        self._places: dict[str, _Place] = {}
        #: By their addresses. Each lasts as long as any of its tensors.
        self._mappings: weakref.WeakValueDictionary[int, mmap.mmap] = weakref.WeakValueDictionary()
        moved = {name: each for name, each in parameters.items() if is_worth_mapping(each)}
        self.size_bytes = sum(weight.nbytes for weight in moved.values())
        if moved:
            self._write(moved)
            for name, values in self.mapped(moved).items():
                moved[name].data = values
            release_memory(torch.device("cpu"))

    def _write(self, weights: State) -> None:
        try:
            with tempfile.TemporaryFile() as file:
                for name, weight in weights.items():
                    # On pages of its own, which can then be dropped without touching another's.
                    self._places[name] = _Place(file.seek(-file.tell() % mmap.PAGESIZE, 1), weight.shape, weight.dtype)
                    file.write(bytes_of(weight.data))
                file.flush()
                self._descriptor = os.dup(file.fileno())
        except OSError as error:
            size = format_bytes(self.size_bytes)
            raise InputError(
                f"The model's frozen weights ({size}) cannot be kept in {tempfile.gettempdir()}: {error.strerror}. "
                "Make room there, or set TMPDIR to a folder on a larger disk."
            ) from error
        weakref.finalize(self, os.close, self._descriptor)

    def mapped(self, names: Iterable[str]) -> State:
        """A new copy of these weights, as they are in the file."""
        if not (places := {name: self._places[name] for name in names if name in self._places}):
            return {}
        mapping = mmap.mmap(self._descriptor, 0, access=mmap.ACCESS_COPY)
        self._mappings[torch.frombuffer(mapping, dtype=torch.uint8).data_ptr()] = mapping
        return {
            name: torch.frombuffer(mapping, dtype=dtype, count=shape.numel(), offset=offset).view(shape)
            for name, (offset, shape, dtype) in places.items()
        }

    def unchanged(self, tensors: Mapping[str, Any]) -> list[str]:
        """Those that equal the file's bit for bit. None of them is left taking memory, if it is a mapped one."""
        found = []
        for name, tensor in tensors.items():
            if name in self._places and self._equals(self._places[name], tensor):
                self.drop(name, tensor)
                found.append(name)
        return found

    def drop(self, name: str, tensor: Tensor) -> None:
        """Give back the pages of a mapped weight. Any change that was made to it may be lost."""
        place = self._places.get(name)
        if place and _is_plain(tensor) and (mapping := self._mappings.get(tensor.data_ptr() - place.offset)):
            mapping.madvise(mmap.MADV_DONTNEED, place.offset, place.shape.numel() * place.dtype.itemsize)

    def _equals(self, place: _Place, tensor: Any) -> bool:
        if not (isinstance(tensor, Tensor) and _is_plain(tensor) and (tensor.shape, tensor.dtype) == place[1:]):
            return False
        values = bytes_of(tensor.data)
        runs = ((start, values[start : start + _COMPARED_BYTES]) for start in range(0, len(values), _COMPARED_BYTES))
        return all(os.pread(self._descriptor, len(run), place.offset + start) == bytes(run) for start, run in runs)


def _is_plain(tensor: Tensor) -> bool:
    """Whether its bytes, in order, are all that there is to its values."""
    is_dense = type(tensor.data) is Tensor and tensor.layout == torch.strided and not tensor.is_quantized
    return is_dense and tensor.is_cpu and tensor.is_contiguous() and not (tensor.is_conj() or tensor.is_neg())
