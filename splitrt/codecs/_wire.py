"""Tensors to blobs and back: which codec each tensor gets, and which of its values are sent.

Both ends remember which values of an activation were alive, and a built-in codec sends its gradient for those alone.
"""

import math
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from splitrt._transport.blobs import ITEM_BYTES, Blob, Encoding, Kind, Layout
from splitrt.codecs import Codec, TensorInfo
from splitrt.codecs._builtin import BUILT_IN, SparseInfo, TooCoarseError, as_words, compress, decompress, require
from splitrt.codecs._quantize import must_stay_exact
from splitrt.codecs._sparsity import (
    Alive,
    find_repeats,
    mark_repeats,
    read_marks,
    sent_positions,
    write_marks,
    zeros_are_dead,
)

#: Below this share of zeros, a bitmap costs more than it saves.
_FEW_ZEROS = 0.03


class Coded(NamedTuple):
    blob: Blob
    #: None if every gradient counts.
    alive: Alive | None


class Decoded(NamedTuple):
    tensor: Tensor
    alive: Alive | None


def plain(tensor: Tensor, name: str = "", kind: Kind = "weight", client: str = "") -> Blob:
    """The tensor as it is. A contiguous CPU tensor is not copied."""
    values = _on_cpu(tensor)
    layout = _layout(values, name)
    layout.kind, layout.client = kind, client
    return _encode(values, layout, "none")


def encode_activation(tensor: Tensor, codec: str | Codec, seed: int = 0, *, is_alone: bool = True) -> Coded:
    """`codec` is a built-in's name, or the user's own instance for this tensor.

    It `is_alone` if no other tensor on the cut needs a gradient, which might be added to its own.
    """
    values = _on_cpu(tensor)
    layout = _layout(values, "")
    layout.needs_gradient = tensor.requires_grad
    codec = _suitable(codec, values)
    if isinstance(codec, Codec) or codec == "none":
        return Coded(_encode(values, layout, codec, seed=seed), None)
    if codec == "packed" and is_alone and (marks := mark_repeats(tensor, values)) is not None:
        layout.kept, layout.dead_zeros = "pooled", True
        kept = sent_positions(marks)
        sections = [write_marks(marks), *_encode(values, layout, codec, kept=kept).sections]
        return Coded(Blob(layout, sections), Alive(kept))
    # Comparing bits, not numbers, keeps the sign of -0.0.
    nonzero = as_words(values) != 0
    if np.count_nonzero(nonzero) > (1 - _FEW_ZEROS) * len(nonzero):
        return Coded(_encode(values, layout, codec), None)
    kept = np.flatnonzero(nonzero)
    layout.kept, layout.dead_zeros = "marked", zeros_are_dead(tensor)
    sections = [compress(np.packbits(nonzero)), *_encode(values, layout, codec, kept=kept).sections]
    return Coded(Blob(layout, sections), Alive(kept) if layout.dead_zeros else None)


def encode_gradient(tensor: Tensor, codec: str | Codec, alive: Alive | None, seed: int, name: str = "") -> Blob:
    values = _on_cpu(tensor)
    if alive is not None and alive.repeats is not None:
        values = alive.repeats.added_up(values)
    layout = _layout(values, name)
    codec = _suitable(codec, values)
    if alive is None or isinstance(codec, Codec) or codec == "none":
        return _encode(values, layout, codec, seed=seed, is_gradient=True)
    layout.kept = "alive"
    return _encode(values, layout, codec, kept=alive.kept, seed=seed, is_gradient=True)


def decode(blob: Blob, alive: Alive | None = None, own: Codec | None = None, *, is_gradient: bool = False) -> Decoded:
    """The tensor on the CPU, or WireError. `alive` is that of the activation whose gradient this is."""
    layout, sections = blob.layout, blob.sections
    dtype, count = getattr(torch, layout.dtype), math.prod(layout.shape)
    kept = repeats = None
    if layout.codec != "none":
        require(count > 0 and not dtype.is_complex)
    if layout.kept != "all":
        require(layout.codec not in ("none", "own") and bool(sections))
    if layout.kept == "marked":
        bitmap, *sections = sections
        kept = np.flatnonzero(np.unpackbits(decompress(bitmap, (count + 7) // 8), count=count).view(bool))
    elif layout.kept == "pooled":
        require(len(layout.shape) == 4)
        marks, sections = read_marks(sections[0], count), sections[1:]
        kept, repeats = sent_positions(marks), find_repeats(marks, layout.shape)
    elif layout.kept == "alive":
        kept = alive.kept if alive else None
        require(kept is not None and (not len(kept) or kept[-1] < count))
    if layout.codec == "own":
        require(own is not None and dtype.is_floating_point)
    codec = own if layout.codec == "own" and own else BUILT_IN[layout.codec]
    tensor = codec.decode(sections, _info(layout, kept, layout.seed, is_gradient))
    if repeats is not None:
        repeats.fill_in(tensor)
    return Decoded(tensor, Alive(kept, repeats) if kept is not None and layout.dead_zeros else None)


def _suitable(codec: str | Codec, values: Tensor) -> str | Codec:
    """This codec, or the exact one that stands in for it on values that it must not touch."""
    if not values.numel() or values.is_complex():
        return "none"
    if codec in ("none", "packed"):
        return codec
    return "packed" if must_stay_exact(values) else codec


def _encode(
    values: Tensor,
    layout: Layout,
    codec: str | Codec,
    *,
    kept: np.ndarray | None = None,
    seed: int = 0,
    is_gradient: bool = False,
) -> Blob:
    if isinstance(codec, Codec):
        layout.codec, layout.seed = "own", seed
    else:
        layout.codec, codec = cast(Encoding, codec), BUILT_IN[codec]
    try:
        return Blob(layout, list(codec.encode(values, _info(layout, kept, seed, is_gradient))))
    except TooCoarseError:
        return _encode(values, layout, "int8", kept=kept, seed=seed, is_gradient=is_gradient)


def _info(layout: Layout, kept: np.ndarray | None, seed: int, is_gradient: bool) -> TensorInfo:
    shape, dtype = tuple(layout.shape), getattr(torch, layout.dtype)
    if kept is None:
        return TensorInfo(shape, dtype, is_gradient, seed)
    return SparseInfo(shape, dtype, is_gradient, seed, kept)


def _on_cpu(tensor: Tensor) -> Tensor:
    values = tensor.detach()
    if values.layout != torch.strided:
        values = values.to_dense()
    return values.cpu().contiguous()  # Not pinned: torch would keep that memory, which on a Jetson is the GPU's too.


def _layout(values: Tensor, name: str) -> Layout:
    dtype = str(values.dtype).removeprefix("torch.")
    if dtype not in ITEM_BYTES:
        raise TypeError(f"a tensor of type {dtype} cannot be sent")
    return Layout(dtype, list(values.shape), name)
