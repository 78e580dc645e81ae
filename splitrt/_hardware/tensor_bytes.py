"""A tensor's values as bytes, in order."""

import numpy as np
import torch
from torch import Tensor


def as_bytes(values: Tensor) -> np.ndarray:
    """The very memory of a contiguous tensor on the CPU."""
    if not values.numel():
        return np.empty(0, np.uint8)
    return values.as_strided([values.numel()], [1]).view(torch.uint8).numpy()


def bytes_of(tensor: Tensor) -> memoryview:
    """Of any dense tensor, to be read only. It is copied only if it must be."""
    return as_bytes(tensor.detach().cpu().resolve_conj().resolve_neg().contiguous()).data
