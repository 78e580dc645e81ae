"""Tensors to blobs and back.

- `none` sends the bytes as they lie in memory.
- `packed` is lossless. It leaves out zeros, and compresses each byte plane of the rest, as exponents vary little.
- `fp16` and `int8` round the values first, and then pack them.

Where an activation's zeros come from a ReLU, both ends remember which values were alive, and its gradient is sent for
those alone.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
import zstandard
from torch import Tensor

from splitrt._transport import quantize
from splitrt._transport.blobs import ITEM_BYTES, Blob, CodecName, Layout
from splitrt._transport.limits import WireError

#: The positions of an activation's values that are not a ReLU's zeros, or None if every gradient counts.
Alive = np.ndarray | None

#: Steps of the autograd graph through which a zero stays the zero of the ReLU before them.
_KEEPS_ZEROS = ("View", "UnsafeView", "ReshapeAlias", "Alias", "Clone", "Permute", "Transpose", "MaxPool")
#: Below this share of zeros, a bitmap costs more than it saves.
_FEW_ZEROS = 0.03


class Coded(NamedTuple):
    blob: Blob
    alive: Alive


class Decoded(NamedTuple):
    tensor: Tensor
    alive: Alive


def plain(tensor: Tensor, name: str = "") -> Blob:
    """The tensor as it is. A contiguous CPU tensor is not copied."""
    values = _on_cpu(tensor)
    return Blob(_layout(values, name), [_bytes(values).data])


def encode_activation(tensor: Tensor, codec: CodecName) -> Coded:
    values = _on_cpu(tensor)
    layout = _layout(values, "")
    layout.needs_gradient = tensor.requires_grad
    if codec == "none" or not values.numel() or values.is_complex():
        return Coded(Blob(layout, [_bytes(values).data]), None)
    # Comparing bits, not numbers, keeps the sign of -0.0.
    nonzero = _words(values) != 0
    if np.count_nonzero(nonzero) > (1 - _FEW_ZEROS) * len(nonzero):
        return Coded(Blob(layout, _encode(values, layout, codec, None, None)), None)
    kept = np.flatnonzero(nonzero)
    layout.kept, layout.dead_zeros = "marked", _zeros_are_dead(tensor)
    sections = [_compress(np.packbits(nonzero)), *_encode(values, layout, codec, kept, None)]
    return Coded(Blob(layout, sections), kept if layout.dead_zeros else None)


def encode_gradient(tensor: Tensor, codec: CodecName, alive: Alive, seed: int, name: str = "") -> Blob:
    """`seed` drives int8's stochastic rounding, which keeps the gradient unbiased."""
    if codec == "none" or not tensor.numel() or tensor.is_complex():
        return plain(tensor, name)
    values = _on_cpu(tensor)
    layout = _layout(values, name)
    layout.kept = "all" if alive is None else "alive"
    return Blob(layout, _encode(values, layout, codec, alive, seed))


def decode(blob: Blob, alive: Alive = None) -> Decoded:
    """The tensor on the CPU, or WireError. `alive` is that of the activation whose gradient this is."""
    layout, sections = blob.layout, list(blob.sections)
    dtype, count = getattr(torch, layout.dtype), math.prod(layout.shape)
    if layout.codec == "none":
        _require(len(sections) == 1 and len(sections[0]) == layout.size_bytes)
        return Decoded(_tensor(np.frombuffer(sections[0], np.uint8), dtype, layout.shape), None)
    _require(bool(sections) and count > 0 and not dtype.is_complex)
    kept = None
    if layout.kept == "marked":
        kept = np.flatnonzero(np.unpackbits(_decompress(sections.pop(0), (count + 7) // 8), count=count).view(bool))
    elif layout.kept == "alive":
        _require(alive is not None and (not len(alive) or alive[-1] < count))
        kept = alive
    if layout.codec == "packed":
        tensor = _tensor(_unpack(sections, ITEM_BYTES[layout.dtype], count, kept), dtype, layout.shape)
    else:
        narrow = quantize.DTYPES[layout.codec]
        scales_bytes = 4 * quantize.scale_count(layout.codec, layout.shape)
        _require(dtype.is_floating_point and bool(sections) and len(sections[0]) == scales_bytes)
        scales = torch.from_numpy(np.frombuffer(sections.pop(0), np.float32).copy())
        rounded = _tensor(_unpack(sections, narrow.itemsize, count, kept), narrow, layout.shape)
        tensor = quantize.restore(rounded, scales).to(dtype)
    return Decoded(tensor, kept if layout.dead_zeros else None)


def _encode(
    values: Tensor, layout: Layout, codec: CodecName, kept: Alive, seed: int | None
) -> list[bytes | memoryview]:
    sections: list[bytes | memoryview] = []
    layout.codec = "packed"
    if codec != "packed" and (narrowed := quantize.narrow(values, codec, seed)):
        layout.codec, (values, scales) = codec, narrowed
        sections.append(_bytes(scales).data)
    words = _words(values) if kept is None else _words(values).take(kept)
    planes = words.view(np.uint8).reshape(-1, words.itemsize)
    return sections + [_compress(np.ascontiguousarray(planes[:, plane])) for plane in range(words.itemsize)]


def _unpack(sections: list[bytes | memoryview], item_bytes: int, count: int, kept: Alive) -> np.ndarray:
    _require(len(sections) == item_bytes)
    planes = np.empty((count if kept is None else len(kept), item_bytes), np.uint8)
    for plane, section in enumerate(sections):
        planes[:, plane] = _decompress(section, len(planes))
    words = planes.reshape(-1).view(f"u{item_bytes}")
    # Allocated by torch, for the alignment that its own tensors have.
    result = torch.zeros(count * item_bytes, dtype=torch.uint8).numpy()
    result.view(words.dtype)[slice(None) if kept is None else kept] = words
    return result


def _zeros_are_dead(tensor: Tensor) -> bool:
    step = tensor.grad_fn
    while step is not None and step.name().startswith(_KEEPS_ZEROS):
        step = step.next_functions[0][0]
    return step is not None and step.name() == "ReluBackward0"


_compressor = zstandard.ZstdCompressor(level=1)
_decompressor = zstandard.ZstdDecompressor()


def _compress(data: np.ndarray) -> bytes:
    return _compressor.compress(data.data)


def _decompress(section: bytes | memoryview, size_bytes: int) -> np.ndarray:
    try:
        _require(zstandard.frame_content_size(section) == size_bytes)
        return np.frombuffer(_decompressor.decompress(section), np.uint8)
    except zstandard.ZstdError:
        raise WireError("a tensor's compressed data is damaged") from None


def _on_cpu(tensor: Tensor) -> Tensor:
    values = tensor.detach()
    if values.layout != torch.strided:
        values = values.to_dense()
    if not values.is_cuda:
        return values.contiguous()
    return torch.empty(values.shape, dtype=values.dtype, pin_memory=True).copy_(values)


def _layout(values: Tensor, name: str) -> Layout:
    dtype = str(values.dtype).removeprefix("torch.")
    if dtype not in ITEM_BYTES:
        raise TypeError(f"a tensor of type {dtype} cannot be sent")
    return Layout(dtype, list(values.shape), name)


def _bytes(values: Tensor) -> np.ndarray:
    if not values.numel():
        return np.empty(0, np.uint8)
    return values.as_strided([values.numel()], [1]).view(torch.uint8).numpy()


def _words(values: Tensor) -> np.ndarray:
    return _bytes(values).view(f"u{values.element_size()}")


def _tensor(data: np.ndarray, dtype: torch.dtype, shape: list[int]) -> Tensor:
    if not len(data):
        return torch.empty(shape, dtype=dtype)
    return torch.from_numpy(data if data.flags.writeable else data.copy()).view(dtype).reshape(shape)


def _require(sound: bool) -> None:
    if not sound:
        raise WireError("a tensor's data does not match its description")
