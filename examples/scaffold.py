"""SCAFFOLD (Karimireddy et al., ICML 2020), which corrects each client's drift by control variates.

Under plain SGD, this is the paper's Algorithm 1 with option II. `clients` is how many the job has in all.

[train]
strategy = { name = "scaffold.py:Scaffold", clients = 10 }
gradient_rule = "scaffold.py:Correction"
"""

from collections import Counter
from collections.abc import Mapping
from dataclasses import replace

import torch

import splitrt
from splitrt.gradients import Client

Tensors = dict[str, torch.Tensor]


class Correction(splitrt.GradientRule):
    """Adds c - c_i to each gradient. A parameter's state is the client's c_i, stacked on its latest change."""

    def bind(self, client: Client) -> None:
        self.client, self.sums, self.steps = client, {}, Counter()
        self.own = {name: entry[0] for name, entry in client.state.items()}

    def apply(self, parameters: Mapping[str, torch.nn.Parameter]) -> None:
        for name, parameter in parameters.items():
            gradient = parameter.grad.to_dense()
            self.sums[name] = self.sums.get(name, 0) + gradient
            self.steps[name] += 1
            parameter.grad = gradient + self.client.broadcast.get(name, 0) - self.own.get(name, 0)

    def finish(self, parameters: Mapping[str, torch.nn.Parameter]) -> None:
        for name, parameter in parameters.items():
            old = self.own.get(name, torch.zeros_like(parameter))
            # Under plain SGD, the mean gradient is the paper's c_i - c + (x - y) / (steps * lr).
            new = self.sums.pop(name) / self.steps[name] if self.steps[name] else old
            self.client.state[name] = torch.stack([new, new - old])


class Scaffold(splitrt.Strategy):
    """Keeps c, the mean of the c_i of all `clients`, whether they train in a round or not."""

    def __init__(self, clients: int) -> None:
        self.clients, self.control = clients, {}

    def broadcast(self, round: int) -> Tensors:
        return self.control

    def aggregate(self, round: int, weights: Tensors, updates: list[splitrt.Update]) -> Tensors:
        for update in updates:
            for name, (_, change) in update.state.items():
                self.control[name] = self.control.get(name, 0) + change / self.clients
        # As in the paper, every client counts the same.
        return super().aggregate(round, weights, [replace(update, samples=1) for update in updates])
