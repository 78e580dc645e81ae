"""The public `Codec` interface."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import torch

__all__ = ["Codec", "TensorInfo"]


@dataclass(frozen=True)
class TensorInfo:
    """What both ends of a cut know about a tensor, so that a codec need not send it.

    `is_gradient` is False for an activation. `seed` is for random choices that should repeat from run to run, and
    differs for each tensor of each batch.
    """

    shape: tuple[int, ...]
    dtype: "torch.dtype"
    is_gradient: bool
    seed: int


class Codec(ABC):
    """Turns the activations and gradients that cross a cut into bytes, and back. A job names one as `wire.codec`.

    It gets whole batches of the activations that need a gradient, and their gradients. After frozen layers, it gets
    every floating-point tensor with more than two different values. Masks and whatever else crosses stay exact, as does
    a tensor that holds NaN, infinity or a magnitude of 1e30 or more. Shapes can differ from one call to the next.

    Each client, cut and direction has an instance of its own at the sending end (one per tensor, where several cross
    together). So `encode` may keep state, such as the error to feed back. The other end has another instance, which
    cannot see that state.

    The sender's attributes are saved with each round, if they are tensors, NumPy arrays, numbers, text, random
    generators or the usual containers of these, or are still as `__init__` made them. If one is anything else, the run
    warns and saves none. They start afresh when that cut moves, or when a resume changes `wire.codec`.
    """

    @abstractmethod
    def encode(self, tensor: "torch.Tensor", info: TensorInfo) -> Sequence[bytes | memoryview]:
        """A list of up to 32 sections of bytes. `tensor` is a contiguous floating-point copy on the CPU."""

    @abstractmethod
    def decode(self, sections: Sequence[bytes | memoryview], info: TensorInfo) -> "torch.Tensor":
        """A tensor of `info.shape`, which splitrt casts to `info.dtype`. `sections` are writable memoryviews.

        It must not depend on earlier calls, as either end can start afresh.
        """
