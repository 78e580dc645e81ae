"""Layers that do and do not treat samples independently, and a job's code around them."""

import itertools
import math
import random
import time

import torch
from torch import nn
from torch.nn import functional
from torch.utils.data import TensorDataset

#: With batches of 8, the last ones have 5 samples and 1.
SAMPLES = {"a": 21, "b": 17}
AFTER_STEM = 5, 7


def load(client, path=None):
    x = torch.randn(SAMPLES[client], 5, 6, generator=torch.Generator().manual_seed(SAMPLES[client]))
    return TensorDataset(x, x[:, 0, :3].argmax(1))


def step(model, batch):
    """The penalty is no mean over samples, so the loss of a batch cannot be put together from those of its pieces."""
    scores = model(batch[0])
    return functional.cross_entropy(scores, batch[1]) + 0.1 * scores.mean(0).square().sum()


class Function(nn.Linear):
    """A linear layer, and then whatever `function` does."""

    def __init__(self, function):
        super().__init__(8, 8)
        self.function = function
        self.register_buffer("seen", torch.zeros(()))

    def forward(self, x):
        return self.function(self, super().forward(x))


def keep_output(layer, x):
    layer.latest = x.detach()
    return x


def count_in_buffer(layer, x):
    layer.seen.data.add_(1)
    return x


def clip_gradient(layer, x):
    x.register_hook(lambda gradient: gradient / gradient.norm().clamp(min=50))
    return x


def mix_large_values(layer, x):
    if x.abs().max() > 1e3:
        return x - x.mean(0)
    return x


def mix_later(layer, x):
    return x - x.mean(0) if time.time() > 1e12 else x


def drop_later():
    calls = itertools.count()
    return Function(lambda _, x: functional.dropout(x, 0.5 * (next(calls) > 10**6)))


class ClipLargeGradients(torch.autograd.Function):
    @staticmethod
    def forward(context, x):
        return x.clone()

    @staticmethod
    def backward(context, gradient):
        return gradient / (gradient.norm() / 1e9).clamp(min=1)


def gate(layer, x, mask=None):
    if mask is not None:
        x = x * mask
    first, second = torch.stack([x, x.tanh()]).unbind(0)
    return first * functional.silu(second) * torch.rsqrt(x.square().mean(-1, keepdim=True) + 1) / math.sqrt(x.size(-1))


def with_parameter_hook():
    layer = nn.Linear(8, 8)
    layer.weight.register_hook(lambda gradient: gradient.clamp(-1e9, 1e9))
    return layer


def attention(batch_first):
    return nn.TransformerEncoderLayer(8, 2, 16, dropout=0.0, batch_first=batch_first)


INDEPENDENT = {
    "linear": lambda: nn.Linear(8, 8),
    # Wide enough for its weight gradients to be deferred.
    "wide": lambda: nn.Sequential(nn.Linear(8, 512), nn.Linear(512, 512), nn.Linear(512, 8)),
    "layer norm": lambda: nn.LayerNorm(8),
    "in place": lambda: nn.ReLU(inplace=True),
    "attention": lambda: attention(batch_first=True),
    "reshaping": lambda: Function(lambda _, x: x.view(x.size(0), -1).softmax(1).view_as(x)),
    "gating": lambda: Function(gate),
}
BARRIERS = {
    "batch norm": lambda: nn.BatchNorm1d(5),
    "batch norm without buffers": lambda: nn.BatchNorm1d(5, track_running_stats=False),
    "instance norm with buffers": lambda: nn.InstanceNorm1d(5, track_running_stats=True),
    "dropout": lambda: nn.Dropout(0.3),
    "attention across samples": lambda: attention(batch_first=False),
    "rarely random": lambda: Function(lambda _, x: x.flip(0) if random.random() < 1e-9 else x),
    "mixing only large batches": lambda: Function(lambda _, x: x - x.mean(0) if len(x) > 4 else x),
    "mixing only gradients": lambda: Function(lambda _, x: x + (x.mean(0) - x.mean(0).detach())),
    "squeezing": lambda: Function(lambda _, x: x.squeeze()),
    "keeping its output": lambda: Function(keep_output),
    "counting in a buffer": lambda: Function(count_in_buffer),
    "hook on a gradient": lambda: Function(clip_gradient),
    "hook on a parameter": with_parameter_hook,
    # On the batches that the coordinator has, these do what a layer may.
    "mixing only large values": lambda: Function(mix_large_values),
    "scaling only large values": lambda: Function(lambda _, x: x / (x.abs().max() / 1e3).clamp(min=1)),
    "swapping only large values": lambda: Function(lambda _, x: torch.where(x > 1e3, x.roll(1, 0), x)),
    "clipping only large gradients": lambda: Function(lambda _, x: ClipLargeGradients.apply(x)),
    "mixing only later": lambda: Function(mix_later),
    "random only later": drop_later,
    "random only for negative values": lambda: nn.Sequential(nn.Sigmoid(), nn.RReLU()),
    "a generator of its own": lambda: Function(lambda _, x: x + 0 * torch.rand(1, generator=torch.Generator())),
    "mixing in a library's layer": lambda: nn.TransformerEncoderLayer(
        8, 2, 16, 0.0, lambda x: mix_large_values(None, x), batch_first=True
    ),
}


class Transposed(nn.Module):
    def forward(self, x):
        return x.transpose(0, 1)


def build(kinds=()):
    middle = [{**INDEPENDENT, **BARRIERS}[kind]() for kind in kinds]
    return nn.Sequential(nn.Linear(6, 8), nn.Linear(8, 8), *middle, nn.Tanh(), nn.Flatten(), nn.Linear(40, 3))


def stem():
    """It begins like a ResNet, and can be cut there at `AFTER_STEM`."""
    first = [
        nn.Unflatten(1, (1, 5)),
        nn.Conv2d(1, 4, 3, padding=1),
        nn.BatchNorm2d(4),
        nn.ReLU(),
        nn.MaxPool2d(3, 2, 1),
    ]
    return nn.Sequential(*first, nn.Conv2d(4, 4, 3), nn.Flatten(), nn.Linear(4, 3))


def sequence_first():
    inner = [Transposed(), attention(batch_first=False), nn.Linear(8, 8), Transposed()]
    return nn.Sequential(nn.Linear(6, 8), *inner, nn.Flatten(), nn.Linear(40, 3))


class Positioned(nn.Module):
    """A learned tensor that all samples share, and the batch's size, cross its cuts beside the activations."""

    def __init__(self):
        super().__init__()
        self.embed, self.head = nn.Linear(6, 8), nn.Linear(40, 3)
        self.position = nn.Parameter(torch.randn(8))
        self.blocks = nn.ModuleList([nn.Linear(8, 8), nn.Linear(8, 8), nn.BatchNorm1d(5), nn.Linear(8, 8)])

    def forward(self, x):
        shift, h = self.position.sin(), self.embed(x)
        for block in self.blocks:
            h = block(h).tanh() + shift
        return self.head(h.view(x.size(0), -1))


class Tracking(nn.Module):
    """It changes a buffer in place, and the backward pass reads that buffer."""

    def __init__(self):
        super().__init__()
        self.register_buffer("scale", torch.ones(8))

    def forward(self, x):
        if self.training:
            self.scale.lerp_(x.detach().abs().mean((0, 1)), 0.5)
        return x * self.scale


def tracking():
    return nn.Sequential(
        nn.Linear(6, 8, bias=False), Tracking(), nn.Linear(8, 8), nn.Tanh(), nn.Flatten(), nn.Linear(40, 3)
    )
