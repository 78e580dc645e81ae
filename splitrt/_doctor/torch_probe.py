"""Tries torch in a process of its own, since a build for another processor kills whoever runs it.

Its arguments are the devices to try. It touches no other GPU: a context costs hundreds of MB on a GPU that may be
someone else's, and cannot be opened on one that is full.
"""

import os
import sys
from collections.abc import Sequence

import msgspec
from msgspec import Struct

#: In place of a device: each GPU that the machine has.
EVERY_GPU = "every-gpu"


class TorchTrial(Struct):
    """What came of training a step on the CPU, and on the GPUs that were asked for."""

    version: str
    #: The CUDA release that torch was built for.
    cuda: str | None
    gpu_count: int
    #: By index: the name of each GPU that trained, and the error of each that did not.
    working: dict[int, str]
    failing: dict[int, str]


def named_gpus(devices: Sequence[str]) -> set[int]:
    """The indices that these --device values insist on."""
    return {int(device.partition(":")[2] or 0) for device in devices if device.startswith("cuda")}


def try_torch(devices: Sequence[str]) -> TorchTrial:
    import torch

    _train_a_step("cpu")
    wants_gpu = any(device != "cpu" for device in devices)
    count = torch.cuda.device_count() if wants_gpu and torch.cuda.is_available() else 0
    trial = TorchTrial(str(torch.__version__), torch.version.cuda, count, working={}, failing={})
    for index in range(count):
        still_looking = "auto" in devices and not trial.working
        if not (still_looking or EVERY_GPU in devices or index in named_gpus(devices)):
            continue
        try:
            torch.cuda.set_device(index)
            _train_a_step(f"cuda:{index}")
            trial.working[index] = torch.cuda.get_device_name(index)
        except RuntimeError as error:
            trial.failing[index] = str(error).strip().partition("\n")[0]
    return trial


def _train_a_step(device: str) -> None:
    import torch

    layers = torch.nn.Sequential(torch.nn.Conv2d(3, 8, 3), torch.nn.Flatten(), torch.nn.Linear(8 * 14 * 14, 4))
    loss = layers.to(device)(torch.randn(4, 3, 16, 16, device=device)).square().mean()
    loss.backward()
    loss.detach().cpu().numpy()  # Fails if torch was built for another NumPy.


if __name__ == "__main__":
    report = msgspec.json.encode(try_torch(sys.argv[1:])).decode()
    print(f"\n{report}", flush=True)  # On a line of its own, whatever an import has printed.
    os._exit(0)  # Autograd's GPU threads can abort a Python that shuts down just after a backward pass.
