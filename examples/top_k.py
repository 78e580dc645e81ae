"""Top-k with error feedback. In the job's [wire] table: codec = { name = "top_k.py:TopK", share = 0.1 }"""

import math
from collections.abc import Sequence

import torch

from splitrt.codecs import Codec, TensorInfo


class TopK(Codec):
    """Sends the largest values of each tensor, and adds what it left out to the next one."""

    def __init__(self, share: float = 0.1) -> None:
        if not 0 < share <= 1:
            raise ValueError("share must be above 0 and at most 1")
        self.share = share
        self.errors: dict[tuple[int, ...], torch.Tensor] = {}  # By shape, as a round's last batch is smaller.

    def encode(self, tensor: torch.Tensor, info: TensorInfo) -> list[bytes]:
        values = tensor.flatten().float() + self.errors.pop(info.shape, 0)
        places = values.abs().topk(math.ceil(self.share * len(values))).indices
        self.errors[info.shape] = values.index_fill(0, places, 0)
        if len(self.errors) > 2:  # Where shapes keep changing, keep only the latest.
            del self.errors[next(iter(self.errors))]
        return [places.int().numpy().tobytes(), values[places].numpy().tobytes()]

    def decode(self, sections: Sequence[bytes | memoryview], info: TensorInfo) -> torch.Tensor:
        places = torch.frombuffer(sections[0], dtype=torch.int32)
        values = torch.zeros(math.prod(info.shape))
        values[places] = torch.frombuffer(sections[1], dtype=torch.float32)
        return values.view(info.shape)
