"""A user's code for the drawn jobs: models in double precision, whose layers may change their own tensors."""

import zlib

import torch
from torch import nn
from torch.utils.checkpoint import checkpoint
from torch.utils.data import TensorDataset

import splitrt
from splitrt.strategies import FedMedian, uses_only_mean

#: No last batch has a single sample, which BatchNorm would refuse.
SAMPLES = {"a": 13, "b": 20, "c": 35}
#: `nn.Linear` starts with weights up to one over the root of its width, so this bound bites.
_BOUND = 0.6


class Linear(nn.Linear):
    def __init__(self, width):
        super().__init__(width, width)
        self.bound = _BOUND / width**0.5


class ClampsInPlace(Linear):
    def forward(self, x):
        with torch.no_grad():
            self.weight.clamp_(-self.bound, self.bound)
        return super().forward(x)


class ClampsData(Linear):
    def forward(self, x):
        self.weight.data.clamp_(-self.bound, self.bound)
        return super().forward(x)


class ShrinksByAssignment(Linear):
    def forward(self, x):
        self.weight.data = self.weight.data * 0.99
        return super().forward(x)


class ClampsAFrozenGain(Linear):
    """The clamp never changes a value, but autograd sees a write."""

    def __init__(self, width):
        super().__init__(width)
        self.update_factor = nn.Parameter(torch.ones(width), requires_grad=False)

    def forward(self, x):
        with torch.no_grad():
            self.update_factor.clamp_(0, 2)
        return super().forward(x) * self.update_factor


class RenormsAnEmbedding(nn.Module):
    def __init__(self, width):
        super().__init__()
        self.table = nn.Embedding(3, width, max_norm=1.0)

    def forward(self, x):
        return x + self.table(x[:, :3].argmax(dim=1))


class MovesATeacher(Linear):
    def __init__(self, width):
        super().__init__(width)
        self.teacher = nn.Parameter(torch.ones(width), requires_grad=False)

    def forward(self, x):
        self.teacher.data.lerp_(self.bias.data + 1, 0.3)
        return super().forward(x) * self.teacher


class ScalesInPlace(Linear):
    """The backward pass reads the buffer."""

    def __init__(self, width):
        super().__init__(width)
        self.register_buffer("scale", torch.ones(width))

    def forward(self, x):
        self.scale.lerp_(x.detach().abs().mean(dim=0) + 0.5, 0.3)
        return super().forward(x) * self.scale


class AssignsBuffers(Linear):
    def __init__(self, width):
        super().__init__(width)
        self.register_buffer("centre", torch.zeros(width))
        self.register_buffer("calls", torch.tensor(0))

    def forward(self, x):
        self.centre, self.calls = self.centre.lerp(x.detach().mean(dim=0), 0.3), self.calls + 1
        return super().forward(x - self.centre)


class CheckpointedNorm(nn.BatchNorm1d):
    """The backward pass runs it again, and so moves its statistics again."""

    def forward(self, x):
        return checkpoint(super().forward, x, use_reentrant=False)


class SpectralNorm(nn.Sequential):
    def __init__(self, width):
        super().__init__(nn.utils.parametrizations.spectral_norm(nn.Linear(width, width)))


LAYERS = {
    "Linear": lambda width: nn.Linear(width, width),
    "BatchNorm": nn.BatchNorm1d,
    **{
        kind.__name__: kind
        for kind in (
            *(ClampsInPlace, ClampsData, ShrinksByAssignment, ClampsAFrozenGain, RenormsAnEmbedding, MovesATeacher),
            *(ScalesInPlace, AssignsBuffers, CheckpointedNorm, SpectralNorm),
        )
    },
}


def build(kinds, width):
    """The drawn layers are 2, 4 and 6, of nine."""
    middle = [layer for kind in kinds for layer in (nn.Tanh(), LAYERS[kind](width))]
    return nn.Sequential(nn.Linear(5, width), *middle, nn.Tanh(), nn.Linear(width, 3)).double()


def blocks(model):
    return list(model)


def load(client, path=None):
    generator = torch.Generator().manual_seed(zlib.crc32(client.encode()))
    labels = torch.randint(3, (SAMPLES[client],), generator=generator)
    inputs = torch.randn(len(labels), 5, generator=generator, dtype=torch.float64)
    return TensorDataset(inputs + labels.view(-1, 1), labels)


def squashed(gradient):
    return torch.tanh(5 * gradient) / 5


class Squash(splitrt.GradientRule):
    def apply(self, parameters):
        for parameter in parameters.values():
            parameter.grad = squashed(parameter.grad)


class Remember(splitrt.GradientRule):
    """Its state depends on each gradient and on the last weights, and each step on the state and the broadcast."""

    def bind(self, client):
        self.client = client

    def apply(self, parameters):
        state, told = self.client.state, self.client.broadcast
        for name, parameter in parameters.items():
            state[name] = 0.5 * state.get(name, 0) + parameter.grad
            parameter.grad = parameter.grad + 0.1 * state[name] + (told[name].mul_(0.5) if name in told else 0)

    def finish(self, parameters):
        for name, parameter in parameters.items():
            self.client.state[name] += 0.1 * parameter


class Tell(splitrt.Strategy):
    def __init__(self):
        self.told = {}

    def broadcast(self, round):
        return self.told

    def aggregate(self, round, weights, updates):
        self.told = {name: each.mul_(0.1 * round) for name, each in updates[0].state.items()}
        return super().aggregate(round, weights, updates)


class OwnMedian(FedMedian):
    pass


class Halfway(splitrt.Strategy):
    @uses_only_mean
    def aggregate(self, round, weights, updates):
        mean = super().aggregate(round, weights, updates)
        return mean | {name: (weights[name] + mean[name]) / 2 for name in self.parameter_names}


class Last(splitrt.Strategy):
    def aggregate(self, round, weights, updates):
        return updates[-1].weights
