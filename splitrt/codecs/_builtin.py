"""The built-in codecs.

- `none` sends the bytes as they lie in memory.
- `packed` is lossless. It leaves out zeros, and compresses each byte plane of the rest, as exponents vary little.
- `fp16`, `int8` and `int4` round the values first, and then pack them.
"""

import math
import threading
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
import zstandard
from torch import Tensor

from splitrt._hardware.tensor_bytes import as_bytes
from splitrt._transport.limits import WireError
from splitrt.codecs import Codec, TensorInfo, _quantize

Section = bytes | memoryview

#: Four bits are too few for a tensor if they would turn more than this share of its other values into zeros.
#: A gradient is rounded at random, so what it loses in one batch it makes up in others.
_MOST_LOST, _MOST_LOST_OF_GRADIENT = 0.4, 0.7


class TooCoarseError(Exception):
    """A few outliers set the scales, as in many transformers, and four bits would leave little else of the tensor."""


@dataclass(frozen=True)
class SparseInfo(TensorInfo):
    """A tensor of which both ends know that only some values need to be sent."""

    #: Their flat positions. The others arrive as zeros.
    kept: np.ndarray


class Plain(Codec):
    """`none`. It copies nothing at either end."""

    def encode(self, tensor: Tensor, info: TensorInfo) -> list[Section]:
        return [as_bytes(tensor).data]

    def decode(self, sections: Sequence[Section], info: TensorInfo) -> Tensor:
        require(len(sections) == 1 and len(sections[0]) == math.prod(info.shape) * info.dtype.itemsize)
        return as_tensor(np.frombuffer(sections[0], np.uint8), info.dtype, info.shape)


class Packed(Codec):
    """`packed`: one compressed section per byte of a value."""

    def encode(self, tensor: Tensor, info: TensorInfo) -> list[Section]:
        words = as_words(tensor).take(info.kept) if isinstance(info, SparseInfo) else as_words(tensor)
        planes = words.view(np.uint8).reshape(-1, words.itemsize)
        return [compress(np.ascontiguousarray(planes[:, plane])) for plane in range(words.itemsize)]

    def decode(self, sections: Sequence[Section], info: TensorInfo) -> Tensor:
        count, item_bytes = math.prod(info.shape), info.dtype.itemsize
        kept = info.kept if isinstance(info, SparseInfo) else None
        require(len(sections) == item_bytes)
        planes = np.empty((count if kept is None else len(kept), item_bytes), np.uint8)
        for plane, section in enumerate(sections):
            planes[:, plane] = decompress(section, len(planes))
        words = planes.reshape(-1).view(f"u{item_bytes}")
        # Allocated by torch, for the alignment that its own tensors have.
        result = torch.zeros(count * item_bytes, dtype=torch.uint8).numpy()
        result.view(words.dtype)[slice(None) if kept is None else kept] = words
        return as_tensor(result, info.dtype, info.shape)


class Rounded(Packed):
    """`fp16` or `int8`: a section of scales, and then the rounded values, packed."""

    def __init__(self, name: str) -> None:
        self._name = name

    def encode(self, tensor: Tensor, info: TensorInfo) -> list[Section]:
        # Stochastic rounding keeps a gradient unbiased.
        rounded, scales = _quantize.narrow(tensor, self._name, info.seed if info.is_gradient else None)
        return [as_bytes(scales).data, *super().encode(rounded, info)]

    def decode(self, sections: Sequence[Section], info: TensorInfo) -> Tensor:
        scales_bytes = torch.float32.itemsize * _quantize.scale_count(self._name, info.shape)
        require(info.dtype.is_floating_point and bool(sections) and len(sections[0]) == scales_bytes)
        scales = torch.from_numpy(np.frombuffer(sections[0], np.float32).copy())
        rounded = super().decode(sections[1:], replace(info, dtype=_quantize.DTYPES[self._name]))
        return _quantize.restore(rounded, scales).to(info.dtype)


class FourBits(Codec):
    """`int4`: a byte that says whether the values have a sign, the scales, and the values, two to a byte."""

    def encode(self, tensor: Tensor, info: TensorInfo) -> list[Section]:
        seed = info.seed if info.is_gradient else None
        rounded, scales, is_signed = _quantize.narrow_to_four_bits(tensor, seed)
        codes = as_bytes(rounded)
        most_lost = _MOST_LOST_OF_GRADIENT if info.is_gradient else _MOST_LOST
        if np.count_nonzero(codes) < (1 - most_lost) * np.count_nonzero(as_words(tensor) << 1):  # -0.0 is zero too.
            raise TooCoarseError
        if isinstance(info, SparseInfo):
            codes = codes.take(info.kept)
        # The first half goes into the low bits and the second into the high bits, which needs no strided copy.
        half = (len(codes) + 1) // 2
        pairs = codes[:half] & 0x0F
        pairs[: len(codes) - half] |= codes[half:] << 4
        return [bytes([is_signed]), compress(as_bytes(scales)), compress(pairs)]

    def decode(self, sections: Sequence[Section], info: TensorInfo) -> Tensor:
        require(info.dtype.is_floating_point and len(sections) == 3 and bytes(sections[0]) in (b"\0", b"\1"))
        count, scale_count = math.prod(info.shape), _quantize.scale_count("int4", info.shape)
        kept = info.kept if isinstance(info, SparseInfo) else None
        sent = count if kept is None else len(kept)
        scales = as_tensor(decompress(sections[1], 2 * scale_count), torch.bfloat16, [scale_count])
        pairs = decompress(sections[2], (sent + 1) // 2)
        # A right shift of signed bytes restores the sign.
        high_bits = np.concatenate([pairs << 4, pairs])[:sent].view(np.int8 if sections[0][0] else np.uint8)
        rounded = torch.zeros(count, dtype=torch.int8)
        rounded.numpy()[slice(None) if kept is None else kept] = high_bits >> 4
        return _quantize.restore(rounded.reshape(info.shape), scales.float()).to(info.dtype)


#: They keep no state, so every cut shares these instances.
BUILT_IN: dict[str, Codec] = {
    "none": Plain(),
    "packed": Packed(),
    "fp16": Rounded("fp16"),
    "int8": Rounded("int8"),
    "int4": FourBits(),
}


class _Zstd(threading.local):
    """No two threads may use one of these at once, so each has its own."""

    def __init__(self) -> None:
        self.compressor, self.decompressor = zstandard.ZstdCompressor(level=1), zstandard.ZstdDecompressor()


_zstd = _Zstd()


def compress(data: np.ndarray) -> bytes:
    return _zstd.compressor.compress(data.data)


def decompress(section: bytes | memoryview, size_bytes: int) -> np.ndarray:
    try:
        require(zstandard.frame_content_size(section) == size_bytes)
        return np.frombuffer(_zstd.decompressor.decompress(section), np.uint8)
    except zstandard.ZstdError:
        raise WireError("a tensor's compressed data is damaged") from None


def as_words(values: Tensor) -> np.ndarray:
    return as_bytes(values).view(f"u{values.element_size()}")


def as_tensor(data: np.ndarray, dtype: torch.dtype, shape: Sequence[int]) -> Tensor:
    if not len(data):
        return torch.empty(shape, dtype=dtype)
    return torch.from_numpy(data if data.flags.writeable else data.copy()).view(dtype).reshape(shape)


def require(sound: bool) -> None:
    if not sound:
        raise WireError("a tensor's data does not match its description")
