"""A job's model as this device would train it, outside any run."""

from contextlib import suppress
from dataclasses import dataclass

from msgspec.structs import replace
from torch.utils.data import default_collate

from splitrt._clock import Clock
from splitrt._data.batches import Batches
from splitrt._data.source import open_client_data, open_collate
from splitrt._errors import InputError
from splitrt._hardware.allocator import return_freed_memory
from splitrt._hardware.describe import hardware
from splitrt._hardware.device import available_bytes, pick_device
from splitrt._job.code import Code
from splitrt._job.settings import Cuts, Job
from splitrt._kernels.install import TUNING_BUDGET_S
from splitrt._model.batch.describe import describe
from splitrt._model.building.build import build_blank, set_training_mode
from splitrt._model.building.tensor_slots import Slots
from splitrt._model.building.weight_files import freeze
from splitrt._model.checks.mapped_weights import candidates, mark_mapped
from splitrt._model.checks.plain_model import PlainModel, TrialBatch
from splitrt._model.checks.trial_batches import failure_on
from splitrt._model.cuts.cutter import Cutter
from splitrt._model.finders.head import find_head
from splitrt._model.parts.skeleton import Skeleton
from splitrt._model.whole import WholeModel
from splitrt._profiling.device import DeviceTimes, Profiler
from splitrt._profiling.kernels import prepare_kernels
from splitrt._profiling.memory import LayerMemory, layer_memory
from splitrt._profiling.reach import Reach
from splitrt._training.lightning import adopt_lightning
from splitrt._training.objective import Objective
from splitrt._tree import size_bytes
from splitrt._types.outline import Outline
from splitrt._types.profiles import at_each_end

#: The rehearsal takes two models with their gradients, the first weights, and an optimizer's state.
_CHECK_COPIES = 6


@dataclass(frozen=True)
class Overview:
    hardware: str
    outline: Outline
    #: The cut model was compared with the original.
    checked: bool
    memory: list[LayerMemory]
    times: DeviceTimes
    reach: Reach
    #: The cuts that the job fixes, and which setting or client fixes them.
    pinned: dict[str, Cuts]
    #: At each end.
    min_client_layers: tuple[int, int]


def survey_job(job: Job, device_name: str, memory_bytes: int | None, data_path: str | None) -> Overview:
    """Time every layer that fits `memory_bytes`. Always afresh, as whoever asks wants to see the device as it is."""
    device, code = pick_device(device_name), Code(job.folder, trusted=True)
    if memory_bytes is None:
        memory_bytes = available_bytes(device)
    room_bytes = min(memory_bytes, available_bytes(pick_device("cpu")))
    skeleton, objective, checked = _skeleton(job, code, data_path, room_bytes)
    skeleton.maps = True
    memory = layer_memory(skeleton, objective.train, job.plan)
    reach = Reach(skeleton.outline, memory, memory_bytes)
    kernels = prepare_kernels(skeleton.module, objective.optimizers, job.plan, device)
    profiler = Profiler(skeleton, objective, device, Clock(), "client", defers=job.plan.pipeline)
    with kernels.tuning(TUNING_BUDGET_S):
        times = profiler.measure(reach.runs(0, reach.count, reach.memory_bytes))
    pinned = {} if job.plan.cuts == "auto" else {"plan.cuts": job.plan.cuts}
    pinned |= {client.name: client.cuts for client in job.clients if client.cuts is not None}
    name = f"{device} ({hardware(device)})"
    return Overview(
        name, skeleton.outline, checked, memory, times, reach, pinned, at_each_end(job.plan.min_client_layers)
    )


def _skeleton(job: Job, code: Code, data_path: str | None, room_bytes: int) -> tuple[Skeleton, Objective, bool]:
    """The layers, and whether there was room to check them. The whole model is let go before anything is timed."""
    blank = None
    with suppress(InputError):  # Building the whole model tells the cause better.
        blank = build_blank(job.model, code)
    if blank is not None and _CHECK_COPIES * sum(map(size_bytes, blank.parameters())) > room_bytes:
        return_freed_memory()
        freeze(blank, job.model.freeze)
        set_training_mode(blank, job.model)
        objective = Objective(adopt_lightning(job, blank)[0].train, code)
        plain = PlainModel(blank, Slots(blank), objective, has_weights=False)
        _, (full, *small) = _own_batches(job, code, data_path, plain)
        head = find_head(plain, [sample.batch for sample in small], offload=job.plan.offload_head)
        cutter = Cutter(plain, job.model, code, full.example, small, None, job.privacy.may_cross, full.batch, head)
        skeleton = cutter.cut().skeleton
        skeleton.outline.mapped = candidates(skeleton) if job.wire.cache_frozen else []
        return skeleton, objective, False
    whole = WholeModel(job.model, code, job.folder, job.train.seed)
    objective = Objective(adopt_lightning(job, whole.module)[0].train, code)
    cut_as_in_a_run(whole, objective, job, code, data_path)
    return whole.skeleton, objective, True


def cut_as_in_a_run(whole: WholeModel, objective: Objective, job: Job, code: Code, data_path: str | None) -> Job:
    """A client's own samples stand in for those of `data.test`. Returns the job with the collate that a run takes."""
    job, (full, *small) = _own_batches(job, code, data_path, whole.plain(objective))
    whole.cut(
        objective,
        full.example,
        [sample.example for sample in small],
        real=lambda size: full if size >= full.example.samples else small[0],
        may_cross=job.privacy.may_cross,
        offload_head=job.plan.offload_head,
    )
    if job.wire.cache_frozen:
        mark_mapped(whole.skeleton, whole.state(), whole.samples)
    return job


def _own_batches(job: Job, code: Code, data_path: str | None, plain: PlainModel) -> tuple[Job, list[TrialBatch]]:
    """The largest batch of the first client that has any, and then its small ones."""
    for index, client in enumerate(job.clients):
        path = data_path or job.data_path(client)
        dataset = open_client_data(job.data, code, client.name, path, index, len(job.clients), job.train.seed)
        train = job.train_on(client)
        batches = Batches(dataset, train, client.name, job.data.classes, open_collate(job.data, code))
        if not batches.sizes():
            continue
        found = _described(batches)
        if batches.stacked_numbers:  # Lists of numbers are as a DataLoader gives them, if the step can be run on that.
            unstacked = _described(Batches(dataset, train, client.name, job.data.classes, default_collate))
            if failure_on(plain, unstacked[-1]) is None:
                return replace(job, data=replace(job.data, collate="torch.utils.data:default_collate")), unstacked
        return job, found
    raise InputError("No client has a sample to profile the model with. Check data.load, or give --data PATH.")


def _described(batches: Batches) -> list[TrialBatch]:
    survey = batches.survey()
    return [TrialBatch(describe(batch.data, batch.size), batch.data) for batch in (survey.largest, *survey.small)]
