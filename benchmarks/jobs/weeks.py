"""A very small model, and folders with a file for each few samples."""

from pathlib import Path

import numpy as np
import torch
from torch import nn
from torch.utils.data import TensorDataset


def build() -> nn.Module:
    return nn.Sequential(nn.Linear(16, 32), nn.ReLU(), nn.Linear(32, 32), nn.ReLU(), nn.Linear(32, 4))


def load(client: str, path: str) -> TensorDataset:
    rows = []
    for file in sorted(Path(path).glob("*.npy")):
        try:
            rows.append(np.load(file))
        except FileNotFoundError:  # It has left since the folder was listed.
            continue
    inputs = torch.from_numpy(np.concatenate(rows))
    return TensorDataset(inputs, inputs[:, :4].argmax(1))


def test() -> TensorDataset:
    inputs = torch.randn(64, 16, generator=torch.Generator().manual_seed(0))
    return TensorDataset(inputs, inputs[:, :4].argmax(1))
