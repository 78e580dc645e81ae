"""Whether the speed benchmark's models learn, in plain PyTorch with the data and optimizer of jobs/fleet.toml.

python -m benchmarks.learning [MODEL ...] [--steps N]
"""

import argparse
import itertools
from collections.abc import Iterator

import torch
import torchvision
from torch import nn
from torch.utils.data import DataLoader

from benchmarks import live
from benchmarks.jobs import nets
from benchmarks.tables import heading, row
from splitrt._job.load import load_job
from splitrt.data import fashion_mnist_sample

JOB = load_job(live.FLEET, [])
TEST_SAMPLES = 500


def initial_model(name: str) -> nn.Module:
    settings = load_job(live.FLEET, live.MODELS[name]).model
    source, _, function = settings.build.partition(":")
    torch.manual_seed(0)
    return getattr(torchvision.models if source == "torchvision" else nets, function)(**settings.args)


def training_losses(model: nn.Module, seed: int = 0) -> Iterator[float]:
    """Takes one step for each loss that is asked for, in the model's own precision on batches that the seed fixes."""
    arguments = dict(JOB.train.optimizer)
    optimizer = getattr(torch.optim, arguments.pop("name"))(model.parameters(), **arguments)
    data, dtype = fashion_mnist_sample(**JOB.data.args), next(model.parameters()).dtype
    batches = DataLoader(data, JOB.train.batch_size, shuffle=True, generator=torch.Generator().manual_seed(seed))
    for inputs, labels in itertools.chain.from_iterable(itertools.repeat(batches)):
        optimizer.zero_grad()
        loss = nn.functional.cross_entropy(model.train()(inputs.to(dtype)), labels)
        loss.backward()
        optimizer.step()
        yield loss.item()


@torch.no_grad()
def accuracy(model: nn.Module) -> float:
    batches = DataLoader(fashion_mnist_sample(split="test", limit=TEST_SAMPLES, **JOB.data.args), 100)
    return sum((model.eval()(inputs).argmax(1) == labels).sum().item() for inputs, labels in batches) / TEST_SAMPLES


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("models", nargs="*", default=["resnet18", "resnet101", "vgg19"], metavar="MODEL")
    parser.add_argument("--steps", type=int, default=150)
    arguments = parser.parse_args()
    stage = max(1, arguments.steps // 3)
    heading("Model", "Steps", "Mean loss since the last row", "Test accuracy (chance is 10%)")
    for name in arguments.models:
        model = initial_model(name)
        losses = training_losses(model)
        for steps in range(stage, arguments.steps + 1, stage):
            row(name, steps, f"{sum(itertools.islice(losses, stage)) / stage:.2f}", f"{accuracy(model):.1%}")


if __name__ == "__main__":
    main()
