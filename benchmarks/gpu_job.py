"""The model and the data of benchmarks.gpu. The devices load this file by itself."""

import os
import zlib
from itertools import pairwise
from pathlib import Path

import torch
from torch import nn
from torch.utils.data import TensorDataset

#: Clients keep one convolution and the head, and little crosses the cuts, so that CPUs can keep a GPU busy.
CUTS = (2, 15)
#: Names a run's folder. Once that run has saved a round, its GPU runs out of memory one time.
RUNS_OUT = "SPLITRT_BENCHMARK_RUNS_OUT"


class Block(nn.Module):
    def __init__(self, inputs: int, outputs: int, stride: int, activation: type[nn.Module]) -> None:
        super().__init__()

        def convolution(channels: int, size: int, stride: int) -> list[nn.Module]:
            return [nn.Conv2d(channels, outputs, size, stride, size // 2, bias=False), nn.BatchNorm2d(outputs)]

        self.body = nn.Sequential(*convolution(inputs, 3, stride), activation(), *convolution(outputs, 3, 1))
        self.shortcut = nn.Identity() if inputs == outputs else nn.Sequential(*convolution(inputs, 1, stride))
        self.activation = activation()

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return self.activation(self.body(x) + self.shortcut(x))


def build(width: int, smooth: bool = False) -> nn.Sequential:
    """At a width of 64, part-2 is the body of ResNet-18 for 32 x 32 images.

    A ReLU turns rounding into another gradient, so the model whose weights are compared is `smooth`.
    """
    activation = nn.Tanh if smooth else nn.ReLU
    widths = [width * factor for factor in (1, 1, 1, 2, 2, 4, 4, 8, 8)]
    blocks = [Block(a, b, b // a, activation) for a, b in pairwise(widths)]
    return nn.Sequential(
        nn.Conv2d(3, 8, 4, stride=4),
        activation(),
        nn.Upsample(scale_factor=4),
        nn.Conv2d(8, width, 3, padding=1, bias=False),
        nn.BatchNorm2d(width),
        *blocks,
        nn.AdaptiveAvgPool2d(1),
        nn.Flatten(),
        nn.Linear(widths[-1], 32),
        activation(),
        nn.Linear(32, 10),
    )


def blocks(model: nn.Sequential) -> list[nn.Module]:
    """So that a cut means the same to splitrt as a slice of the model does."""
    return list(model)


def load(client: str, samples: int, side: int, path: str | None = None) -> TensorDataset:
    generator = torch.Generator().manual_seed(zlib.crc32(client.encode()))
    images = torch.randn(samples, 3, side, side, generator=generator)
    return TensorDataset(images, torch.randint(10, (samples,), generator=generator))


def _run_out_once(module: nn.Module, inputs: tuple[torch.Tensor, ...]) -> None:
    """In the middle of a T2, with other clients' batches under way, and from torch's own allocator."""
    if not (isinstance(module, nn.AdaptiveAvgPool2d) and inputs[0].is_cuda):
        return
    out, gpu = Path(os.environ[RUNS_OUT]), inputs[0].device
    if any(out.glob("rounds/*.json")) and not (mark := out.with_suffix(".ran-out")).exists():
        mark.touch()
        torch.empty(2 * torch.cuda.get_device_properties(gpu).total_memory, dtype=torch.uint8, device=gpu)


if RUNS_OUT in os.environ:
    nn.modules.module.register_module_forward_pre_hook(_run_out_once)
