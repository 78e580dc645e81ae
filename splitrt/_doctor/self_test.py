"""`splitrt doctor --self-test`: a small split job on this machine's own device, against plain PyTorch there.

Client and helper take turns in one process, as a 512 MB board has no room for two.
"""

import platform
import traceback
from collections.abc import Iterator, Sequence
from pathlib import Path

import torch
from torch import Tensor, nn

from splitrt._device.crossing import CutCodec, Inbound, Outbound
from splitrt._errors import InputError
from splitrt._hardware.allocator import release_memory, return_freed_memory
from splitrt._hardware.describe import describe_hardware
from splitrt._hardware.device import available_bytes, pick_device
from splitrt._hardware.peak import PeakMemory
from splitrt._job.code import Code
from splitrt._job.settings import ModelSettings, TrainSettings
from splitrt._model.example import describe
from splitrt._model.skeleton import Skeleton
from splitrt._model.slots import State
from splitrt._model.whole import WholeModel
from splitrt._patches.no_compiler import eager
from splitrt._profiling.memory import layer_memory, needed_bytes
from splitrt._training.objective import Objective
from splitrt._training.tasks import ClientParts, Gradients, HelperPart
from splitrt._units import format_bytes
from splitrt._version import __version__

_CUTS = (3, 11)
_BATCHES, _BATCH_SIZE, _CLASSES = 4, 16, 10
#: With its usual epsilon, Adam makes a whole step out of a gradient that is only rounding.
_LEARNING_RATE, _EPSILON = 1e-3, 1e-3
#: The share of training's largest change to a weight by which the two results may differ.
_TOLERANCE = 0.01

_Batch = tuple[Tensor, Tensor]


def run_self_test(device_name: str) -> tuple[bool, str]:
    """Whether split training gives plain PyTorch's weights here, and the lines for a bug report."""
    lines = [f"Software: splitrt {__version__}, Python {platform.python_version()}, {platform.platform()}"]
    passed = False
    try:
        device = pick_device(device_name)
        lines += _describe_device(device)
        passed, findings = _compare(device)
        lines += findings
    except InputError as error:
        lines.append(str(error))
    except Exception:
        lines.append(traceback.format_exc().rstrip())
    return passed, "\n".join([*lines, f"The self-test {'passed' if passed else 'FAILED'}."])


def build() -> nn.Module:
    """About 4 MB of weights: enough for their memory to stand out from the process's own."""
    first = [nn.Conv2d(3, 8, 3, padding=1, bias=False), nn.BatchNorm2d(8), nn.Tanh()]
    middle = [nn.Conv2d(8, 16, 3, padding=1), nn.AvgPool2d(2), nn.Flatten(), nn.Linear(1024, 512), nn.Tanh()]
    middle += [nn.Linear(512, 512), nn.Tanh(), nn.Linear(512, 512)]
    last = [nn.Tanh(), nn.Linear(512, _CLASSES)]
    return nn.Sequential(*first, *middle, *last)


def _describe_device(device: torch.device) -> Iterator[str]:
    yield f"Device: {device}, {describe_hardware(device)}, {format_bytes(available_bytes(device))} available"
    if device.type == "cuda":
        major, minor = torch.cuda.get_device_capability(device)
        cudnn = torch.backends.cudnn.version() if torch.backends.cudnn.enabled else "off"
        yield f"CUDA: {torch.version.cuda}, cuDNN {cudnn}, compute capability {major}.{minor}"


def _compare(device: torch.device) -> tuple[bool, list[str]]:
    generator = torch.Generator().manual_seed(0)
    images = torch.randn(_BATCHES, _BATCH_SIZE, 3, 16, 16, generator=generator)
    labels = torch.randint(_CLASSES, (_BATCHES, _BATCH_SIZE), generator=generator)
    batches = list(zip(images, labels, strict=True))
    train = TrainSettings(batch_size=_BATCH_SIZE, optimizer={"name": "AdamW", "lr": _LEARNING_RATE, "eps": _EPSILON})
    model, code = ModelSettings(build=f"{__name__}:build"), Code(None, trusted=True)

    return_freed_memory()
    whole = WholeModel(model, code, Path(), train.seed)
    objective = Objective(train, code)
    start, outline = whole.state(), whole.cut(objective, describe(batches[0], _BATCH_SIZE))
    del whole
    skeleton = Skeleton(model, code, objective, outline)
    expected = _train_plainly(start, batches, device)
    # The code that torch loads on first use is not the job's memory.
    _train_split(skeleton, objective, start, batches[:1], device)
    release_memory(device)
    memory = PeakMemory(device)
    memory.reset()
    trained = _train_split(skeleton, objective, start, batches, device)
    used_bytes = memory.peak_bytes()
    predicted_bytes = needed_bytes(layer_memory(skeleton, train))

    difference = _largest_difference(trained, expected, list(expected))
    allowed = _TOLERANCE * _largest_difference(start, expected, list(filter(skeleton.is_trained, expected)))
    return difference < allowed, [
        f"Job: {len(outline.layers)} layers cut at {list(_CUTS)}, {_BATCHES} batches of {_BATCH_SIZE}, AdamW",
        f"Weights: at most {difference:.1e} from plain PyTorch's, where {allowed:.1e} is allowed",
        f"Memory: {format_bytes(predicted_bytes)} predicted, {format_bytes(used_bytes)} used",
    ]


def _train_plainly(start: State, batches: Sequence[_Batch], device: torch.device) -> State:
    model = build().to(device)
    model.load_state_dict(start)
    optimizer = eager(torch.optim.AdamW)(model.parameters(), lr=_LEARNING_RATE, eps=_EPSILON)  # type: ignore[call-arg]
    for images, labels in batches:
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(images.to(device)), labels.to(device)).backward()
        optimizer.step()
    return {name: tensor.cpu() for name, tensor in model.state_dict().items()}


def _train_split(
    skeleton: Skeleton, objective: Objective, start: State, batches: Sequence[_Batch], device: torch.device
) -> State:
    first, last = skeleton.parts([(0, _CUTS[0]), (_CUTS[1], len(skeleton.outline.layers))], start, device)
    (middle,) = skeleton.parts([_CUTS], start, device)
    client, helper = ClientParts(first, last, objective, 1, device), HelperPart(middle, objective, 1, device)
    for seed, batch in enumerate(batches):
        first_cut = _Crossing(client.t1(batch, seed), device)
        second_cut = _Crossing(helper.t2(first_cut.arrived, seed), device)
        _, gradients = client.t3(second_cut.arrived, seed)
        client.step_last()
        gradients = helper.t4(second_cut.carry_back(gradients))
        helper.step()
        client.t5(first_cut.carry_back(gradients))
    return client.state() | helper.state()


class _Crossing:
    """One batch's way over a cut and back, encoded and decoded as for the wire."""

    def __init__(self, activations: Sequence[Tensor], device: torch.device) -> None:
        self._device = device
        self._sender = Outbound(activations, CutCodec("packed"))
        self._receiver = Inbound(self._sender.take_blobs(), device, CutCodec("packed"))
        self.arrived = self._receiver.take_activations()

    def carry_back(self, gradients: Gradients) -> Gradients:
        return self._sender.gradients(self._receiver.blobs(gradients, seed=0), self._device)


def _largest_difference(one: State, other: State, names: Sequence[str]) -> float:
    """NaN if either holds one."""
    gaps = [(one[name].detach().cpu() - other[name]).abs().max().float() for name in names]
    return float(torch.stack(gaps).max())
