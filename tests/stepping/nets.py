"""The code of the jobs in these tests."""

import torch
from torch import nn
from torch.nn import functional
from torch.optim import lr_scheduler
from torch.utils.data import TensorDataset

SAMPLES = {"a": 40, "b": 20, "t": 16}
#: By client, the batches of 8 that have no label.
UNLABELLED = {"a": (0, 2, 3), "b": (2,), "t": (1,)}


def build():
    return nn.Sequential(nn.Linear(6, 8), nn.Tanh(), nn.Linear(8, 8), nn.Tanh(), nn.Linear(8, 3))


def load(client, path=None):
    generator, count = torch.Generator().manual_seed(ord(client)), SAMPLES[client]
    return TensorDataset(torch.randn(count, 6, generator=generator), torch.randint(3, (count,), generator=generator))


def held_out():
    return load("t")


def with_gaps(client, path=None):
    data = load(client)
    for batch in UNLABELLED[client]:
        data.tensors[1][8 * batch : 8 * batch + 8] = -100
    return data


def held_out_with_gaps():
    return with_gaps("t")


def classify(model, batch):
    return functional.cross_entropy(model(batch[0]), batch[1])


def skip_late(model, batch):
    loss = classify(model, batch)
    return None if loss.isnan() else loss


def skip_early(model, batch):
    return None if (batch[1] < 0).all() else classify(model, batch)


def skip_before_the_layers(model, batch):
    values, labels = batch
    if (labels < 0).all():
        return None
    for layer in model:
        values = layer(values)
    return functional.cross_entropy(values, labels)


def warm_up(optimizer):
    return lr_scheduler.LambdaLR(optimizer, lambda step: (step + 1) / 12)


def four_rates(optimizer):
    return lr_scheduler.LambdaLR(optimizer, lambda step: [1, 0.5, 0.2, 0.1][step])


def forgetful(optimizer):
    lr_scheduler.StepLR(optimizer, 1)


def hinge(model, batch):
    return functional.multi_margin_loss(model(batch[0]), batch[1])
