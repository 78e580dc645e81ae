"""Which of an activation's values need sending, and which of its gradients.

A ReLU discards the gradients of its zeros. A max-pooling whose windows overlap gives one input several times, and adds
up the gradients of those repeats. Both are read off the autograd graph, and leaving them out changes no bit.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from splitrt._patches.computing import Pooling, has_gradient_hooks, pooling_of
from splitrt.codecs._builtin import as_words, compress, decompress, require

#: Steps of the autograd graph through which a zero stays the zero of the ReLU before them.
_KEEPS_ZEROS = ("View", "UnsafeView", "ReshapeAlias", "Alias", "Clone", "Permute", "Transpose", "Split", "MaxPool")
#: The mark of a value that is sent. A dead zero has 0, and a repeat a higher one that names the neighbour it repeats.
_SENT = 1
#: There are so many marks, and three of them fit in a byte.
_MARKS = 6


class Repeats(NamedTuple):
    """Flat positions: of the values that are not sent because they came before, and of where each first came."""

    copies: Tensor
    originals: Tensor

    def fill_in(self, values: Tensor) -> None:
        flat = values.view(-1)
        flat.index_copy_(0, self.copies, flat.index_select(0, self.originals))

    def added_up(self, gradient: Tensor) -> Tensor:
        """In the order in which the pooling would add them, so the sums have the same bits."""
        flat = gradient.reshape(-1)
        sums = flat.index_add(0, self.originals, flat.index_select(0, self.copies))
        return sums.index_fill_(0, self.copies, 0).view(gradient.shape)


class Alive(NamedTuple):
    """The values of an activation whose gradients are sent."""

    #: Their flat positions.
    kept: np.ndarray
    #: Known at the end that computes the gradients.
    repeats: Repeats | None = None


def zeros_are_dead(activation: Tensor) -> bool:
    step = activation.grad_fn
    while step is not None and step.name().startswith(_KEEPS_ZEROS):
        step = step.next_functions[0][0]
    return step is not None and step.name() == "ReluBackward0" and not _is_watched(activation)


def mark_repeats(activation: Tensor, values: Tensor) -> np.ndarray | None:
    """A mark for each value, if overlapping windows made them. `values` is the activation on the CPU."""
    if values.ndim != 4 or values.dtype not in (torch.float32, torch.float64) or _is_watched(activation):
        return None
    pooling = pooling_of(activation)
    if pooling is None or not _overlaps_neighbours_only(pooling) or min(values.shape[2:]) < 2:
        return None
    maps = pooling.places.cpu().flatten(0, 1).flatten(1).numpy().astype(np.int32)
    maps[1::2] ^= -1  # No place of one map is then like any of the next.
    places, words = maps.reshape(-1), as_words(values)
    marks = np.full(len(words), _SENT, np.uint8)
    for mark, back in enumerate(_distances(values.shape), _SENT + 1):
        # The values count too, as code that writes to `.data` changes them behind the graph's back.
        is_repeat = (places[back:] == places[:-back]) & (words[back:] == words[:-back])
        np.maximum(marks[back:], is_repeat.view(np.uint8) * np.uint8(mark), out=marks[back:])
    # Bits are compared, and not numbers, to keep the sign of -0.0.
    return marks * (words != 0) if zeros_are_dead(activation) else marks


def sent_positions(marks: np.ndarray) -> np.ndarray:
    return np.flatnonzero(marks == _SENT)


def find_repeats(marks: np.ndarray, shape: Sequence[int]) -> Repeats:
    copies = np.flatnonzero(marks > _SENT)
    originals = copies - np.array(_distances(shape)).take(marks.take(copies) - (_SENT + 1))
    require(originals.min(initial=0) >= 0)
    return Repeats(torch.from_numpy(copies), torch.from_numpy(originals))


def write_marks(marks: np.ndarray) -> bytes:
    first, second, third = np.concatenate([marks, np.zeros(-len(marks) % 3, np.uint8)]).reshape(3, -1)
    return compress((first * _MARKS + second) * _MARKS + third)


def read_marks(section: bytes | memoryview, count: int) -> np.ndarray:
    triples = decompress(section, math.ceil(count / 3))
    require(triples.max() < _MARKS**3)
    pairs, first = triples // _MARKS, triples // _MARKS**2
    return np.concatenate([first, pairs - first * _MARKS, triples - pairs * _MARKS])[:count]


def _overlaps_neighbours_only(pooling: Pooling) -> bool:
    """As a 3 x 3 window with a stride of 2 does."""
    size, stride = np.array(pooling.kernel_size), np.array(pooling.stride or pooling.kernel_size)
    return bool(np.all((stride < size) & (size <= 2 * stride) & (np.array(pooling.dilation) == 1)))


def _distances(shape: Sequence[int]) -> tuple[int, ...]:
    """Back to a window's earlier neighbours, the nearest first: left, above right, above, and above left."""
    width = shape[-1]
    return 1, width - 1, width, width + 1


def _is_watched(activation: Tensor) -> bool:
    """A hook must get the gradient as it is, and not only one that has the same effect."""
    return has_gradient_hooks(activation) or activation.retains_grad
