"""A job's model as this device would train it, outside any run."""

from contextlib import suppress
from dataclasses import dataclass

from splitrt._clock import Clock
from splitrt._data.batches import Batches
from splitrt._data.source import open_client_data
from splitrt._errors import InputError
from splitrt._job.code import Code
from splitrt._job.settings import Cuts, Job
from splitrt._model.build import weight_bytes
from splitrt._model.device import available_bytes, pick_device
from splitrt._model.example import Example, describe
from splitrt._model.outline import Outline
from splitrt._model.skeleton import Skeleton
from splitrt._model.whole import WholeModel
from splitrt._profiling.device import DeviceProfile, Profiler
from splitrt._profiling.hardware import hardware
from splitrt._profiling.memory import LayerMemory, layer_memory
from splitrt._profiling.reach import Reach
from splitrt._training.objective import Objective
from splitrt._units import format_bytes


@dataclass(frozen=True)
class Overview:
    hardware: str
    outline: Outline
    memory: list[LayerMemory]
    times: DeviceProfile
    reach: Reach
    #: The cuts that the job fixes, and which setting or client fixes them.
    pinned: dict[str, Cuts]
    min_client_layers: int


def survey_job(job: Job, device_name: str, memory_bytes: int | None, data_path: str | None) -> Overview:
    """Time every layer that fits `memory_bytes`. Always afresh, as whoever asks wants to see the device as it is."""
    device, code = pick_device(device_name), Code(job.folder, trusted=True)
    objective = Objective(job.train, code)
    example = first_example(job, code, data_path)
    skeleton = _skeleton(job, code, example)
    memory = layer_memory(skeleton, job.train)
    reach = Reach(skeleton.outline, memory, available_bytes(device) if memory_bytes is None else memory_bytes)
    times = Profiler(skeleton, objective, device, Clock(), "client").measure(
        reach.runs(0, reach.count, reach.memory_bytes)
    )
    pinned = {} if job.plan.cuts == "auto" else {"plan.cuts": job.plan.cuts}
    pinned |= {client.name: client.cuts for client in job.clients if client.cuts is not None}
    name = f"{device} ({hardware(device)})"
    return Overview(name, skeleton.outline, memory, times, reach, pinned, job.plan.min_client_layers)


def _skeleton(job: Job, code: Code, example: Example) -> Skeleton:
    """The whole model is let go before anything is timed."""
    _require_room(job, code)
    whole = WholeModel(job.model, code, job.folder, job.train.seed)
    whole.cut(example)
    return whole.skeleton


def _require_room(job: Job, code: Code) -> None:
    needed_bytes = 0
    with suppress(InputError):  # Building the whole model tells the cause better.
        needed_bytes = 3 * weight_bytes(job.model, code)  # The check holds the weights and two sets of gradients.
    free_bytes = available_bytes(pick_device("cpu"))
    if needed_bytes > free_bytes:
        raise InputError(
            f"splitrt profile checks the whole model, whatever --memory says. That takes {format_bytes(needed_bytes)}, "
            f"and this machine has {format_bytes(free_bytes)} available. Run it on a larger one. "
            "This machine can still join a run, where it holds only its own parts."
        )


def first_example(job: Job, code: Code, data_path: str | None) -> Example:
    for index, client in enumerate(job.clients):
        path = data_path or job.data_path(client)
        dataset = open_client_data(job.data, code, client.name, path, index, len(job.clients), job.train.seed)
        batches = Batches(dataset, job.train, client.name, job.data.classes)
        if batches.samples:
            batch = batches.example()
            return describe(batch.inputs, batch.targets)
    raise InputError("No client has a sample to profile the model with. Check data.load, or give --data PATH.")
