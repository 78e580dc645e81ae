"""Small models and steps, put together from a seed out of the habits that make cutting hard."""

import random

import torch
from torch import nn
from torch.nn import functional as F
from torch.utils.checkpoint import checkpoint

from tests.own_code.kinds import Codebook, Fields, Recomputed, Scaled, reverse
from tests.own_code.test_exposure import FRONTS
from tests.own_code.test_whole_run import Folding, Positions, Tempered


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
    Positions,
    Folding,
    Tempered,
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


def after_warm_up(model, block, h, x):
    h = block(h)
    return block(h.sin()) if model.steps > 3 else h


def asking_sizes(model, block, h, x):
    rows, width = (h := block(h)).shape
    return h.view(rows, width // 2, 2).transpose(1, 2).reshape(len(h), -1)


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
    after_warm_up,
    asking_sizes,
]
#: The ways in which a step hands its inputs to the model.
ROUTES = [lambda x: x, lambda x: x, lambda x: torch.from_numpy(x.numpy() * 1), lambda x: torch.tensor(x.tolist())]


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
        self.register_buffer("steps", torch.zeros(()))
        self.front = choose.choice([nn.Identity, nn.Identity, *FRONTS.values()])()
        self.end = choose.choice([nn.Identity, nn.Identity, lambda: nn.LogSoftmax(1)])()
        self.conditions = nn.Embedding(3, 8) if choose.random() < 0.25 else None
        self.route, self.decay = choose.choice(ROUTES), choose.choice([0, 0, 0, 0.01])

    def forward(self, x, labels):
        if after_warm_up in self.uses:
            self.steps += self.training
        h = self.stem(self.front(x))
        condition = None if self.conditions is None else self.conditions(labels)
        for index, (block, use) in enumerate(zip(self.blocks, self.uses, strict=True)):
            h = use(self, block, h if condition is None or index > 1 else h + condition, x)
        return Fields(logits=self.end(self.head(h)), features=h)


def step(model, batch):
    inputs, labels = batch
    outputs = [model(model.route(inputs * (1 + view)), labels) for view in range(model.views)]
    loss = sum(F.cross_entropy(output.logits, labels) + 0.01 * output.features.abs().mean() for output in outputs)
    if model.decay:
        loss = loss + model.decay * sum(weight.square().sum() for weight in model.parameters())
    return loss + 0.01 * sum(block.penalty for block in model.blocks if isinstance(block, Stashing))
