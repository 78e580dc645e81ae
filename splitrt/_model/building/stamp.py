"""What a run notes in the header of a model's file, and how that tells the frozen weights which the file leaves out."""

import json
import math
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import msgspec
import safetensors.torch
import torch
from msgspec import Struct
from torch import Tensor

from splitrt._hardware.tensor_bytes import bytes_of
from splitrt._patches.quantized import is_packed, nested_offsets


class Base(Struct, omit_defaults=True):
    """The frozen weights that a file was trained with, and does not hold."""

    #: By the key of the model's state_dict.
    checksums: dict[str, int | float]
    #: The run's `model.weights`, as a stored path. They may have come from there, and not from `model.build`.
    weights_file: str | None = None

    def differing(self, state: Mapping[str, Any]) -> list[str]:
        """The keys under which this state_dict has other values, or none."""
        found = checksums({key: state[key] for key in self.checksums if isinstance(state.get(key), Tensor)})
        return [key for key, checksum in self.checksums.items() if not _agree(found.get(key), checksum)]


class Stamp(Struct, omit_defaults=True, kw_only=True):
    format: int | None = None
    round: int
    #: Whether the strategy had a state after that round.
    strategy: bool = False
    classes: list[str] | None = None
    #: The names of its inputs, if they came from CSV files.
    columns: list[str] | None = None
    base: Base | None = None
    #: The digest of each client's state after that round.
    clients: dict[str, str] = {}
    #: The keys under `model.local`, each with the name that its tensor has in those states.
    local: dict[str, str] = {}


def checksums(state: Mapping[str, Tensor]) -> dict[str, int | float]:
    """Of each tensor's type, shape and values.

    Doubly quantized scales have their mean in that place. All their bits follow from it, and its last ones depend on
    the number of threads.
    """
    means = {name.removesuffix(".nested_offset"): offset.item() for name, offset in nested_offsets(state).items()}
    found: dict[str, int | float] = {}
    for key, tensor in state.items():
        weight = key.rsplit(".", 2 if is_packed(key) else 1)[0]
        form = f"{tensor.dtype}{list(tensor.shape)}".encode()
        found[key] = means[weight] if weight in means else zlib.crc32(bytes_of(tensor.to_dense()), zlib.crc32(form))
    return found


def _agree(found: int | float | None, noted: int | float) -> bool:
    return math.isclose(found, noted, rel_tol=1e-5) if isinstance(found, float) else found == noted


def stamped(state: Mapping[str, Tensor], stamp: Stamp) -> Iterator[bytes | memoryview]:
    """A safetensors file in pieces that share the tensors' memory. The library's own `save` would copy them twice."""
    # With the widest values first, each tensor is aligned for mapping.
    keys = sorted(state, key=lambda key: (-state[key].element_size(), key))
    types = {dtype: _name_of(dtype) for dtype in {tensor.dtype for tensor in state.values()}}
    header: dict[str, Any] = {"__metadata__": {"splitrt": msgspec.json.encode(stamp).decode()}}
    end = 0
    for key in keys:
        tensor, start = state[key], end
        end += tensor.nbytes
        header[key] = {"dtype": types[tensor.dtype], "shape": list(tensor.shape), "data_offsets": [start, end]}
    text = msgspec.json.encode(header)
    text += b" " * (-len(text) % 8)
    yield len(text).to_bytes(8, "little") + text
    for key in keys:
        yield bytes_of(state[key])


def read_stamp(path: Path) -> Stamp | None:
    """None for any file that no run wrote. It is read here, as `safe_open` takes no path that is not UTF-8."""
    try:
        with path.open("rb") as file:
            start = file.read(9)  # The length of the header, and its first character.
            length = int.from_bytes(start[:8], "little")
            if start[8:] != b"{" or not 0 < length <= path.stat().st_size:
                return None
            header = json.loads(b"{" + file.read(length - 1))
        return msgspec.json.decode(header["__metadata__"]["splitrt"], type=Stamp)
    except (OSError, KeyError, TypeError, ValueError, msgspec.MsgspecError):
        return None


def _name_of(dtype: torch.dtype) -> str:
    return json.loads(safetensors.torch.save({"": torch.empty(0, dtype=dtype)})[8:])[""]["dtype"]
