"""The rules of `variant`, `staleness` and `balance` in plain PyTorch, with nothing from splitrt."""

import copy
import math
from dataclasses import dataclass, field

import torch
from torch import nn

from tests.live import tiny
from tests.live.harness import BATCH_SIZE

RATE, MOMENTUM = 0.05, 0.9


@dataclass
class Rules:
    #: By client: its helper and its cuts. An unsplit client has neither.
    plan: dict
    shared: bool = False
    stale: bool = False
    #: By client, its batches in each round, in place of one pass.
    balanced: dict = field(default_factory=dict)
    lockstep: bool = False
    accumulate: int = 1
    clip: float | None = None
    #: A client, and how many of its batches count before it is lost.
    lost: tuple = ("", 0)


class Client:
    def __init__(self, name, model, rules, number, load):
        self.name, self.model, self.rules, self.data = name, copy.deepcopy(model), rules, load(name)
        self.helper, (a, b) = rules.plan[name] or (None, (0, 0))
        named = {key: each for key, each in self.model.named_parameters() if each.requires_grad}
        self.first = {key: each for key, each in named.items() if int(key.split(".")[0]) < a}
        self.shared = {key: each for key, each in named.items() if rules.shared and a <= int(key.split(".")[0]) < b}
        self.own = {key: each for key, each in named.items() if key not in self.shared}
        self.optimizer = torch.optim.SGD(self.own.values(), RATE, MOMENTUM)
        one_pass = torch.arange(len(self.data)).split(BATCH_SIZE)
        count = rules.balanced.get(name, len(one_pass))
        self.batches = [one_pass[((number - 1) * count + index) % len(one_pass)] for index in range(count)]
        self.steps = math.ceil(count / rules.accumulate)
        self.older = {key: each.detach().clone() for key, each in self.first.items()}

    def step(self, number):
        """Steps its own parameters, and returns the gradients of the shared ones."""
        rules = self.rules
        self.model.zero_grad()
        for indices in self.batches[number * rules.accumulate : (number + 1) * rules.accumulate]:
            inputs, labels = self.data[indices]
            now = {key: each.detach().clone() for key, each in self.first.items()}
            put(self.first, self.older if rules.stale else now)
            (nn.functional.cross_entropy(self.model(inputs), labels) / rules.accumulate).backward()
            put(self.first, now)
            self.older = now
        if rules.clip:
            nn.utils.clip_grad_norm_(self.model.parameters(), rules.clip)
        self.optimizer.step()
        return {key: each.grad for key, each in self.shared.items()}


def put(parameters, values):
    for key, parameter in parameters.items():
        parameter.data.copy_(values[key])


def train_together(clients, rules):
    """The clients of one helper."""
    weights = {key: nn.Parameter(each.detach().clone()) for client in clients for key, each in client.shared.items()}
    optimizers = {key: torch.optim.SGD([weight], RATE, MOMENTUM) for key, weight in weights.items()}
    most = max(client.steps for client in clients)
    for step in range(most):
        gradients = {}
        for client in clients:
            for own in range(rules.lost[1] if client.name == rules.lost[0] else client.steps):
                if step == (own if rules.lockstep else math.ceil((own + 1) * most / client.steps) - 1):
                    gradients[client] = client.step(own)
        for key, weight in weights.items():
            holders = [client for client in clients if key in client.shared]
            per_batch = sum(len(each.data) for each in holders) / sum(len(each.batches) for each in holders)
            terms = [gradients[c][key] * len(c.data) / len(c.batches) / per_batch for c in holders if c in gradients]
            if terms:
                weight.grad = sum(terms) / len(terms)
                optimizers[key].param_groups[0]["lr"] = RATE * math.sqrt(len(terms))
                optimizers[key].step()
        for client in clients:
            put(client.shared, weights)


def train_round(model, rules, number, load=tiny.load):
    clients = [Client(name, model, rules, number, load) for name in rules.plan]
    for helper in {client.helper for client in clients}:
        train_together([client for client in clients if client.helper == helper], rules)

    # FedNova: how far each client's steps go on a constant gradient.
    lengths = {c: sum(sum(MOMENTUM**age for age in range(step + 1)) for step in range(c.steps)) for c in clients}
    mean_length = sum(len(c.data) * lengths[c] for c in clients) / sum(len(c.data) for c in clients)
    start = model.state_dict()
    for client in clients if rules.balanced else ():
        gain = mean_length / lengths[client]
        put(client.own, {key: start[key] + gain * (each - start[key]) for key, each in client.own.items()})

    states = [(each.model.state_dict(), len(each.data)) for each in clients if each.name != rules.lost[0]]
    total = sum(samples for _, samples in states)
    model.load_state_dict(
        {
            key: sum(state[key].double() * samples for state, samples in states) / total
            if tensor.is_floating_point()
            else max(state[key] for state, _ in states)
            for key, tensor in start.items()
        }
    )
    return model.state_dict()
