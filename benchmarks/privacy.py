"""What each defence costs in accuracy on Fashion-MNIST.

python -m benchmarks.privacy /usr/share/datasets/fashion-mnist [labels] [clients]

The clients train in plain PyTorch in this process, as hundreds of them do not fit one machine. Their data, the
randomised labels, the sampling, the strategy and the accountant are splitrt's own.
"""

import argparse
import secrets
from collections import Counter
from pathlib import Path
from typing import Any

import torch
from torch import nn
from torch.utils.data import DataLoader, Subset, TensorDataset

from benchmarks.tables import hardware, heading, row
from splitrt._client.labels import RandomisedLabels
from splitrt._coordinator.aggregation.privacy_accounting import gaussian_epsilon
from splitrt._coordinator.aggregation.strategy_runner import sample_clients
from splitrt._data.partition import iid_share
from splitrt._demo import net
from splitrt._job.settings import DataSettings, ModelSettings, PrivacySettings, TrainSettings
from splitrt._transport.messages import Setup
from splitrt.data import fashion_mnist
from splitrt.strategies import DPFedAvg, FedAvg, Strategy, Update

LABEL_EPSILONS = (None, 4.0, 2.0, 1.0)
#: Clients, how many of them train in a round, the rounds, and the values of `noise`.
FLEETS = ((6, 6, 5, (4.0,)), (600, 200, 15, (0.0, 2.0, 4.0)))
CLIP, DELTA = 0.5, 1e-5


def in_memory(dataset: Any) -> TensorDataset:
    return TensorDataset(*next(iter(DataLoader(dataset, len(dataset)))))


def small_cnn() -> nn.Module:
    """Noise is added to every weight, so a private model should have few."""
    return nn.Sequential(
        *(nn.Conv2d(1, 8, 5, stride=2, padding=2), nn.GroupNorm(2, 8), nn.ReLU()),
        *(nn.Conv2d(8, 16, 3, stride=2, padding=1), nn.GroupNorm(4, 16), nn.ReLU()),
        *(nn.Flatten(), nn.Linear(16 * 7 * 7, 10)),
    )


def shares(data: TensorDataset, clients: int) -> dict[str, Subset]:
    return {f"c{index}": Subset(data, iid_share(len(data), index, clients, 0)) for index in range(clients)}


def train_locally(model: nn.Module, data: TensorDataset, batches: int) -> None:
    optimizer = torch.optim.SGD(model.parameters(), lr=0.02, momentum=0.9)
    for rows in torch.randperm(len(data)).split(32)[:batches]:
        inputs, labels = data[rows]
        optimizer.zero_grad()
        nn.functional.cross_entropy(model.train()(inputs), labels).backward()
        optimizer.step()


def federate(
    model: nn.Module, clients: dict[str, TensorDataset], strategy: Strategy, per_round: int, rounds: int, batches: int
) -> int:
    """Leaves the global weights in the model. Returns the most rounds that any client was selected for."""
    selections: Counter[str] = Counter()
    weights = {name: tensor.clone() for name, tensor in model.state_dict().items()}
    for number in range(1, rounds + 1):
        updates = []
        for client in sample_clients(clients, per_round, 0, number):
            model.load_state_dict(weights)
            train_locally(model, clients[client], batches)
            trained = {name: tensor.clone() for name, tensor in model.state_dict().items()}
            updates.append(Update(client, len(clients[client]), trained))
            selections[client] += 1
        weights = strategy.aggregate(number, weights, updates)
    model.load_state_dict(weights)
    return max(selections.values())


@torch.no_grad()
def accuracy(model: nn.Module, test: TensorDataset) -> str:
    batches = zip(*(tensor.split(250) for tensor in test.tensors), strict=True)
    return f"{sum(int((model.eval()(inputs).argmax(1) == labels).sum()) for inputs, labels in batches) / len(test):.1%}"


def randomised(share: Subset, client: str, epsilon: float | None) -> TensorDataset:
    if epsilon is None:
        return in_memory(share)
    settings = (ModelSettings(build=""), DataSettings(load=""), TrainSettings())
    setup = Setup(*settings, 0, 1, privacy=PrivacySettings(label_epsilon=epsilon))
    return in_memory(RandomisedLabels(share, client, setup, secrets.token_bytes(32)))


def label_costs(train: TensorDataset, test: TensorDataset) -> None:
    heading("privacy.label_epsilon", "Labels changed", "Test accuracy")
    for epsilon in LABEL_EPSILONS:
        torch.manual_seed(0)
        model = net.build()
        clients = {name: randomised(share, name, epsilon) for name, share in shares(train, 6).items()}
        federate(model, clients, FedAvg(), 6, 6, 52)
        row(epsilon or "None", f"{9 / (9 + torch.e**epsilon) if epsilon else 0:.0%}", accuracy(model, test))


def client_costs(train: TensorDataset, test: TensorDataset) -> None:
    heading("Clients", "In a round", "Rounds", "Strategy", "ε", "Test accuracy")
    for count, per_round, rounds, noises in FLEETS:
        clients = {name: in_memory(share) for name, share in shares(train, count).items()}
        for noise in (None, *noises):
            torch.manual_seed(0)
            model, strategy = small_cnn(), FedAvg() if noise is None else DPFedAvg(CLIP, noise, DELTA)
            most_rounds = federate(model, clients, strategy, per_round, rounds, 50)
            epsilon = f"{gaussian_epsilon(most_rounds / noise**2, DELTA):.1f}" if noise else "None"
            name = "FedAvg" if noise is None else f"DPFedAvg, noise {noise:g}"
            row(count, per_round, rounds, name, epsilon, accuracy(model, test))


def main() -> None:
    tables = {"labels": label_costs, "clients": client_costs}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path, help="the folder with Fashion-MNIST's IDX files")
    parser.add_argument("tables", nargs="*", default=list(tables), metavar="TABLE")
    arguments = parser.parse_args()
    train, test = (
        in_memory(fashion_mnist(arguments.data, split=use, mean=0.29, std=0.35)) for use in ("train", "test")
    )
    for name in arguments.tables:
        tables[name](train, test)
    print(f"\n{hardware()}")


if __name__ == "__main__":
    main()
