"""A user's own step, rows and model, none of which splitrt could guess. Jobs get a copy of this file."""

import zlib

import torch
from torch import nn
from torch.nn.functional import cross_entropy
from torch.nn.utils.rnn import pad_sequence

SAMPLES = {"a": 21, "b": 34, "c": 28}
LONGEST = {"a": 5, "b": 9, "c": 14}


class Net(nn.Module):
    """It branches on values, so it cannot be traced, and it has a layer that runs only in training."""

    def __init__(self):
        super().__init__()
        self.embed, self.norm = nn.Embedding(12, 8), nn.BatchNorm1d(8)
        self.blocks = nn.ModuleList(nn.Sequential(nn.Linear(8, 8), nn.Tanh()) for _ in range(4))
        self.training_only, self.head = nn.Linear(8, 8), nn.Linear(8, 3)

    def forward(self, tokens):
        hidden = self.embed(tokens)
        hidden = self.norm(hidden.mean(1) if hidden.sum() > 0 else hidden.amax(1))
        for block in self.blocks:
            hidden = block(hidden)
        if self.training:
            hidden = self.training_only(hidden)
        return self.head(hidden)


def load(client, path=None, count=None):
    generator = torch.Generator().manual_seed(zlib.crc32(f"{client} {count}".encode()))
    lengths = torch.randint(2, LONGEST[client] + 1, (count or SAMPLES[client],), generator=generator).tolist()
    rows = [torch.randint(1, 12, (length,), generator=generator) for length in lengths]
    return [{"id": f"row {index}", "tokens": row, "label": int(row[0]) % 3} for index, row in enumerate(rows)]


def validate(client, path=None):
    return load(client, count=SAMPLES[client] // 2)


def collate(rows):
    return {
        "ids": [row["id"] for row in rows],
        "tokens": pad_sequence([row["tokens"] for row in rows], batch_first=True),
        "labels": torch.tensor([row["label"] for row in rows]),
    }


def step(model, batch):
    scores = model(batch["tokens"])
    return cross_entropy(scores, batch["labels"], label_smoothing=0.1), scores, batch["labels"]


def median_margin(scores, labels):
    """No mean of the batches' figures gives this."""
    return (scores.amax(1) - scores.gather(1, labels[:, None])[:, 0]).median()


def f1():
    from torchmetrics.classification import MulticlassF1Score

    return MulticlassF1Score(3)
