"""An MLP for one row of readings. It can be cut between any two of its blocks."""

from torch import nn


def build(features: int = 4, classes: int = 3, width: int = 64) -> nn.Module:
    sizes = [features, width, width, width, width]
    blocks = [nn.Sequential(nn.Linear(size, width), nn.ReLU()) for size in sizes]
    return nn.Sequential(*blocks, nn.Linear(width, classes))
