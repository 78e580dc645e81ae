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
    """What both ends of a cut know about a tensor, so that a codec need not send it."""

    shape: tuple[int, ...]
    dtype: "torch.dtype"
    #: False for an activation.
    is_gradient: bool
    #: For random choices that repeat from run to run. It differs for each tensor of each batch.
    seed: int


class Codec(ABC):
    """Turns the activations and gradients that cross a cut into bytes, and back. A job names one as `wire.codec`.

    Each client, cut and direction has an instance of its own at the sending end (one per tensor, where several cross
    together), whose attributes are saved with each round. So `encode` may keep state, such as the error to feed back.
    Shapes can differ from one call to the next. The other end has another instance, which cannot see that state.
    """

    @abstractmethod
    def encode(self, tensor: "torch.Tensor", info: TensorInfo) -> Sequence[bytes | memoryview]:
        """Up to 32 sections of bytes for this floating-point tensor, which is contiguous and on the CPU."""

    @abstractmethod
    def decode(self, sections: Sequence[bytes | memoryview], info: TensorInfo) -> "torch.Tensor":
        """A tensor of `info.shape`. It must not depend on earlier calls, as either end can start afresh."""
