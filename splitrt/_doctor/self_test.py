"""`splitrt doctor --self-test`: a small split job on this machine's own device, against plain PyTorch there.

Client and helper take turns in one process, as a 512 MB board has no room for two.
"""

import platform
import traceback
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NoReturn

import torch
from torch import nn
from torch.utils.data import TensorDataset

from splitrt._algorithm.codec_choice import CodecChoice
from splitrt._algorithm.dispatch import Dispatch, Ready
from splitrt._client.data import ClientData
from splitrt._client.installer import ClientInstaller
from splitrt._client.machine import ClientMachine
from splitrt._clock import Clock, monotonic_ms
from splitrt._device.context import TrainingContext
from splitrt._device.recorder import Recorder
from splitrt._errors import InputError
from splitrt._hardware.allocator import release_memory, return_freed_memory
from splitrt._hardware.describe import describe_hardware
from splitrt._hardware.device import available_bytes, pick_device
from splitrt._hardware.peak import PeakMemory
from splitrt._helper.installer import HelperInstaller
from splitrt._helper.machine import HelperMachine
from splitrt._job.code import Code
from splitrt._job.settings import DataSettings, ModelSettings, TrainSettings
from splitrt._model.batch.describe import describe
from splitrt._model.building.tensor_slots import State
from splitrt._model.parts.skeleton import Skeleton
from splitrt._model.whole import WholeModel
from splitrt._patches.no_compiler import eager
from splitrt._profiling.memory import layer_memory, needed_bytes
from splitrt._training.objective import Objective
from splitrt._training.part_optimizer import PartOptimizers
from splitrt._transport import messages as m
from splitrt._transport.blobs import Blob
from splitrt._types.spans import COORDINATOR
from splitrt._units import format_bytes
from splitrt._version import __version__
from splitrt.codecs._wire import decode, plain

_CUTS = (3, 11)
_BATCHES, _BATCH_SIZE, _CLASSES = 4, 16, 10
#: With its usual epsilon, Adam makes a whole step out of a gradient that is only rounding.
_LEARNING_RATE, _EPSILON = 1e-3, 1e-3
#: The share of training's largest change to a weight by which the two results may differ.
_TOLERANCE = 0.01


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


def load(client: str = "", path: str | None = None) -> TensorDataset:
    generator, count = torch.Generator().manual_seed(0), _BATCHES * _BATCH_SIZE
    images = torch.randn(count, 3, 16, 16, generator=generator)
    return TensorDataset(images, torch.randint(_CLASSES, (count,), generator=generator))


def _describe_device(device: torch.device) -> Iterator[str]:
    yield f"Device: {device}, {describe_hardware(device)}, {format_bytes(available_bytes(device))} available"
    if device.type == "cuda":
        major, minor = torch.cuda.get_device_capability(device)
        cudnn = torch.backends.cudnn.version() if torch.backends.cudnn.enabled else "off"
        yield f"CUDA: {torch.version.cuda}, cuDNN {cudnn}, compute capability {major}.{minor}"


def _compare(device: torch.device) -> tuple[bool, list[str]]:
    optimizer = {"name": "AdamW", "lr": _LEARNING_RATE, "eps": _EPSILON}
    train = TrainSettings(batch_size=_BATCH_SIZE, shuffle=False, optimizer=optimizer)
    model, code = ModelSettings(build=f"{__name__}:build"), Code(None, trusted=True)
    data = ClientData("client", m.Setup(model, DataSettings(load=f"{__name__}:load"), train, 0, 1), code, None)

    return_freed_memory()
    whole = WholeModel(model, code, Path(), train.seed)
    objective = Objective(train, code)
    start, outline = whole.state(), whole.cut(objective, describe(load()[:_BATCH_SIZE], _BATCH_SIZE))
    del whole
    skeleton = Skeleton(model, code, objective, outline)
    recorder = Recorder("", device, Clock(), monotonic_ms)
    context = TrainingContext(skeleton, objective, PartOptimizers(objective.optimizers), None, device, recorder)
    expected = _train_plainly(start, device)
    # The code that torch loads on first use is not the job's memory.
    _train_split(context, data, start, 1)
    release_memory(device)
    memory = PeakMemory(device)
    memory.reset()
    trained = _train_split(context, data, start, _BATCHES)
    used_bytes = memory.peak_bytes()
    predicted_bytes = needed_bytes(layer_memory(skeleton, train))

    difference = _largest_difference(trained, expected, list(expected))
    allowed = _TOLERANCE * _largest_difference(start, expected, list(filter(skeleton.is_trained, expected)))
    return difference < allowed, [
        f"Job: {len(outline.layers)} layers cut at {list(_CUTS)}, {_BATCHES} batches of {_BATCH_SIZE}, AdamW",
        f"Weights: at most {difference:.1e} from plain PyTorch's, where {allowed:.1e} is allowed",
        f"Memory: {format_bytes(predicted_bytes)} predicted, {format_bytes(used_bytes)} used",
    ]


def _train_plainly(start: State, device: torch.device) -> State:
    model = build().to(device)
    model.load_state_dict(start)
    optimizer = eager(torch.optim.AdamW)(model.parameters(), lr=_LEARNING_RATE, eps=_EPSILON)  # type: ignore[call-arg]
    for images, labels in zip(*(each.split(_BATCH_SIZE) for each in load().tensors), strict=True):
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(images.to(device)), labels.to(device)).backward()
        optimizer.step()
    return {name: tensor.cpu() for name, tensor in model.state_dict().items()}


def _train_split(context: TrainingContext, data: ClientData, start: State, batches: int) -> State:
    """One wave of a real client and helper, whose tensors are encoded as for the wire."""
    client = ClientMachine(ClientInstaller(context, data), context.algorithm)
    helper = HelperMachine(HelperInstaller(context), _raise, context.algorithm)
    placement = m.Placement(_CUTS, "helper", CodecChoice.uniform("packed"), client="client", batches=batches, samples=1)
    weights = [plain(tensor.clone(), name) for name, tensor in start.items()]
    client.handle(COORDINATOR, m.Train(1, 1, placement, False, None), weights)
    list(helper.handle(COORDINATOR, m.Serve(1, 1, [placement], Dispatch("release", {}), precise=False), weights, 0))
    del weights  # On a GPU, the parts have copies.
    updates: list[Blob] = []
    while client.can_run:
        for to, message, blobs in client.run():
            if to == COORDINATOR:
                updates += blobs
            else:
                list(helper.handle("client", message, blobs, 0))
        while isinstance(task := helper.next_task(0), Ready):
            for answer in helper.run(task):
                client.handle("helper", answer.message, answer.blobs)
    (collected,) = helper.handle(COORDINATOR, m.Collect(1, ["client"]), (), 0)
    return {blob.layout.name: decode(blob).tensor for blob in (*updates, *collected.blobs)}


def _raise(error: Exception, wave: int, client: str) -> NoReturn:
    raise error


def _largest_difference(one: State, other: State, names: Sequence[str]) -> float:
    """NaN if either holds one."""
    gaps = [(one[name].detach().cpu() - other[name]).abs().max().float() for name in names]
    return float(torch.stack(gaps).max())
