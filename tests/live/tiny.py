"""A user's model and data, small enough to train in a second. Jobs of the live tests get a copy of this file."""

import zlib

import torch
from torch import nn
from torch.utils.data import TensorDataset

#: None is a multiple of the batch size, so every client has a short last batch.
SAMPLES = {"a": 21, "b": 34, "c": 52}


def build(dropout=0.0):
    return nn.Sequential(
        nn.Conv2d(1, 4, 3, padding=1),
        nn.BatchNorm2d(4),
        nn.ReLU(inplace=True),
        nn.Conv2d(4, 6, 3, padding=1),
        nn.BatchNorm2d(6),
        nn.ReLU(),
        nn.MaxPool2d(2),
        nn.Flatten(),
        nn.Dropout(dropout),
        nn.Linear(96, 16),
        nn.ReLU(),
        nn.Linear(16, 3),
    )


def load(client, path=None, channels=1, size=8):
    generator = torch.Generator().manual_seed(zlib.crc32(client.encode()))
    labels = torch.randint(3, (SAMPLES.get(client, 30),), generator=generator)
    images = torch.randn(len(labels), channels, size, size, generator=generator) + labels.view(-1, 1, 1, 1)
    return TensorDataset(images, labels)


def test():
    return load("held out")
