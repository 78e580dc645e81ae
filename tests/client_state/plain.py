"""FedBN, FedPer and SCAFFOLD as their papers define them, in plain PyTorch and with nothing from splitrt."""

import copy

import torch
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader

from tests.live import tiny
from tests.live.harness import BATCH_SIZE, initial_model

RATE = 0.05


def mean(states, weights):
    return {
        name: (sum(state[name].double() * weight for state, weight in zip(states, weights, strict=True)) / sum(weights))
        .to(tensor.dtype)
        if tensor.is_floating_point()
        else max(state[name] for state in states)
        for name, tensor in states[0].items()
    }  # fmt: skip


def train(model, client, correction=None):
    """One pass of plain SGD. Returns the number of steps."""
    batches = list(DataLoader(tiny.load(client), BATCH_SIZE))
    for inputs, labels in batches:
        model.zero_grad()
        cross_entropy(model(inputs), labels).backward()
        for name, parameter in model.named_parameters():
            parameter.data -= RATE * (parameter.grad + (correction[name] if correction else 0))
    return len(batches)


def personal(clients_by_round, is_personal):
    """FedAvg in which each client keeps the modules that `is_personal`. Returns the global model, and theirs."""
    model, own = initial_model(), {}
    names = [name for name in model.state_dict() if is_personal(model.get_submodule(name.rpartition(".")[0]))]
    for clients in clients_by_round:
        states = []
        for client in clients:
            trained = copy.deepcopy(model)
            trained.load_state_dict(own.get(client, {}), strict=False)
            train(trained, client)
            states.append(trained.state_dict())
            own[client] = {name: states[-1][name] for name in names}
        model.load_state_dict(mean(states, [len(tiny.load(client)) for client in clients]))
    return model.state_dict(), own


def fed_bn(clients_by_round):
    return personal(clients_by_round, lambda module: isinstance(module, torch.nn.BatchNorm2d))


def fed_per(clients_by_round):
    return personal(clients_by_round, lambda module: isinstance(module, torch.nn.Linear))


def scaffold(clients_by_round, everyone):
    """Algorithm 1 with option II, and a global step size of 1."""
    model = initial_model()
    c = {name: torch.zeros_like(each) for name, each in model.named_parameters()}
    controls = dict.fromkeys(everyone, c)
    for clients in clients_by_round:
        x, states, changes = model.state_dict(), [], []
        for client in clients:
            trained, old = copy.deepcopy(model), controls[client]
            steps = train(trained, client, {name: c[name] - old[name] for name in c})
            states.append(y := trained.state_dict())
            controls[client] = {name: old[name] - c[name] + (x[name] - y[name]) / (steps * RATE) for name in c}
            changes.append({name: controls[client][name] - old[name] for name in c})
        c = {name: c[name] + sum(each[name] for each in changes) / len(everyone) for name in c}
        model.load_state_dict(mean(states, [1] * len(clients)))
    return model.state_dict(), {}


def loss_on(state, client):
    model = tiny.build().eval()
    model.load_state_dict(state)
    inputs, labels = tiny.load(client).tensors
    return cross_entropy(model(inputs), labels).item()
