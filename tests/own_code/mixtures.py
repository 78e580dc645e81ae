"""Small models and steps, put together from a seed out of the habits that make cutting hard."""

import random

import torch
from torch import nn
from torch.nn import functional as F
from torch.utils.checkpoint import checkpoint

from tests.own_code.kinds import Codebook, Fields, Recomputed, Scaled, reverse


class Stashing(nn.Linear):
    """Leaves a penalty behind for the step to pick up."""

    def forward(self, x):
        self.penalty = (y := super().forward(x)).square().mean()
        return y


def hooked():
    layer = nn.Linear(8, 8)
    layer.weight.register_hook(lambda gradient: gradient.clamp(-0.01, 0.01))
    return layer


BLOCKS = [
    lambda: nn.Linear(8, 8),
    lambda: nn.Linear(8, 8).requires_grad_(False),
    lambda: nn.BatchNorm1d(8),
    lambda: nn.Sequential(nn.Linear(8, 8), nn.ReLU(inplace=True)),
    lambda: nn.utils.parametrizations.weight_norm(nn.Linear(8, 8)),
    lambda: Recomputed(nn.Linear(8, 8), nn.BatchNorm1d(8)),
    lambda: Stashing(8, 8),
    Scaled,
    Codebook,
    hooked,
]


def in_place(model, block, h, x):
    h = block(h) * 1
    h += 1
    return h


def running_mean(model, block, h, x):
    model.centre = 0.5 * model.centre + 0.5 * h.detach().mean(0)
    return block(h - model.centre)


def without_gradient(model, block, h, x):
    with torch.no_grad():
        hint = block(h)
    return h + hint


def repeated(model, block, h, x):
    for _ in range(1 + len(x) % 3):
        h = block(h).tanh()
    return h


#: The ways in which a forward method uses a block.
USES = [
    lambda model, block, h, x: block(h),
    lambda model, block, h, x: F.gelu(block(h)),
    lambda model, block, h, x: h + block(h),
    lambda model, block, h, x: model.shared(block(h)),
    lambda model, block, h, x: block(h) if h.mean() > 0 else -block(h),
    lambda model, block, h, x: reverse(block(h), 0.5),
    lambda model, block, h, x: checkpoint(block, h, use_reentrant=False),
    lambda model, block, h, x: block(h).view(h.size(0), 2, 4).flip(1).flatten(1),
    lambda model, block, h, x: block(h) * x[:, :1],
    lambda model, block, h, x: block(h) @ model.stem.weight @ model.stem.weight.T,
    in_place,
    running_mean,
    without_gradient,
    repeated,
]


class Mixture(nn.Module):
    def __init__(self, seed):
        super().__init__()
        choose = random.Random(seed)
        count = choose.randint(2, 4)
        self.stem, self.head, self.shared = nn.Linear(6, 8), nn.Linear(8, 3), nn.Tanh()
        self.blocks = nn.ModuleList(choose.choice(BLOCKS)() for _ in range(count))
        self.register_buffer("centre", torch.zeros(8))
        # Half of the uses are plain, or hardly any model could be traced.
        self.uses = [choose.choice(USES if choose.random() < 0.6 else USES[:3]) for _ in range(count)]
        self.views = choose.choice([1, 1, 1, 2])

    def forward(self, x):
        h = self.stem(x)
        for block, use in zip(self.blocks, self.uses, strict=True):
            h = use(self, block, h, x)
        return Fields(logits=self.head(h), features=h)


def step(model, batch):
    inputs, labels = batch
    outputs = [model(inputs * (1 + view)) for view in range(model.views)]
    loss = sum(F.cross_entropy(output.logits, labels) + 0.01 * output.features.abs().mean() for output in outputs)
    return loss + 0.01 * sum(block.penalty for block in model.blocks if isinstance(block, Stashing))
