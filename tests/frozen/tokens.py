"""A user's model that guesses the next token, with a frozen table, middle layer and output layer."""

import zlib

import torch
from torch import nn
from torch.utils.data import TensorDataset

VOCABULARY = 60_000
MATRIX_BYTES = VOCABULARY * 64 * 4


def build():
    model = nn.Sequential(
        nn.Embedding(VOCABULARY, 64),
        nn.Flatten(),
        nn.Linear(192, 512),
        nn.Tanh(),
        nn.Linear(512, 64),
        nn.Tanh(),
        nn.Linear(64, 64),
        nn.Linear(64, VOCABULARY, bias=False),
    )
    for index in (0, 2, 7):
        model[index].requires_grad_(False)
    return model


def initial():
    torch.manual_seed(7)
    return build()


def load(client, path=None):
    tokens = torch.randint(VOCABULARY, (12, 4), generator=torch.Generator().manual_seed(zlib.crc32(client.encode())))
    return TensorDataset(tokens[:, :3], tokens[:, 3])
