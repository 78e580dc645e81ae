"""A small CNN for 28 x 28 grey images. It is plain PyTorch: splitrt finds the layers and the cuts itself."""

from torch import nn


def stage(inputs: int, outputs: int) -> list[nn.Module]:
    return [nn.Conv2d(inputs, outputs, 3, padding=1, bias=False), nn.BatchNorm2d(outputs), nn.ReLU(), nn.MaxPool2d(2)]


def build(num_classes: int = 10) -> nn.Module:
    return nn.Sequential(
        *stage(1, 8),
        *stage(8, 32),
        *stage(32, 64),
        nn.Flatten(),
        nn.Linear(64 * 3 * 3, 64),
        nn.ReLU(),
        nn.Linear(64, num_classes),
    )
