"""Cutting the model for the clients' data, and judging whether a client's data fits the model as it was cut."""

import math
from collections.abc import Mapping
from typing import Any

from splitrt._coordinator.evaluation import Evaluation
from splitrt._coordinator.job_choices import codec_choices, pinned_cuts
from splitrt._data.classes import agree
from splitrt._device.codec_profile import encoded_size
from splitrt._errors import InputError
from splitrt._job.code import Code
from splitrt._job.settings import Job, TrainSettings
from splitrt._partition.example import Example, describe, dtype_named, mismatch, named_specs, synthesize
from splitrt._partition.whole import WholeModel
from splitrt._profiling.layers import describe_layers
from splitrt._training.objective import Objective
from splitrt._transport import limits
from splitrt._transport.messages import DataSummary
from splitrt._types.outline import Outline
from splitrt._types.profiles import LayerProfile

_LONGEST_AXIS = 1 << 40


def build_model(job: Job, code: Code) -> WholeModel:
    return WholeModel(job.model, code, job.folder, job.train.seed)


class Partitioning:
    """The model's layers and the run's classes. Both follow from the first clients' data, so `cut` settles them."""

    outline: Outline
    layers: list[LayerProfile]
    #: The least first cut of a client that has not pinned its own.
    min_first_cut: int

    def __init__(
        self, job: Job, code: Code, whole: WholeModel, evaluation: Evaluation, earlier_classes: list[str] | None
    ) -> None:
        self._job, self._whole, self._evaluation = job, whole, evaluation
        self._objective = Objective(job.train, code)
        self.classes = job.data.classes or earlier_classes
        self.is_cut = False
        #: Doubts about what is being trained, as sentences. The training loop passes each on once.
        self.warnings: list[str] = []

    def parameter_names(self) -> set[str]:
        """Every name of every parameter. The rest of the model's state is buffers."""
        return {name for name, _ in self._whole.module.named_parameters(remove_duplicate=False)}

    def cut(self, datasets: Mapping[str, DataSummary]) -> None:
        """Number the classes, and cut the model for the shape of sample that most of these clients have."""
        lists = [dataset.classes for dataset in datasets.values() if dataset.classes]
        if lists and self.classes is None:
            self.classes = agree([*lists, *filter(None, [self._evaluation.classes])])
        typical = _typical_client(datasets)
        try:
            self._find_layers(datasets[typical].example)
        except InputError as error:
            raise InputError(f"With a batch like those of {typical}: {error}") from error
        self.min_first_cut = self._first_private_cut()
        self.is_cut = True
        self._check_pinned_cuts()

    def objection(self, dataset: DataSummary) -> str | None:
        """Why a client with this data cannot train in this run."""
        if difference := mismatch(dataset.example, self.outline.example):
            return f"its samples differ from the other clients': {difference}. Give every client the same kind of data."
        unknown = sorted(set(dataset.classes or ()) - set(self.classes or dataset.classes or ()))
        if unknown:
            return f"it has classes that the run began without: {', '.join(unknown[:5])}. List all in data.classes."
        return None

    def _find_layers(self, example: Example) -> None:
        """Also what each codec makes of the layers' outputs: on test data if there is any, else on noise."""
        self.outline = self._whole.cut(example)
        self.layers = describe_layers(self._whole, self.outline, self._job.train)
        inputs, targets = self._sample(example)
        codecs = codec_choices(self._job)
        for index, activations, gradients in self._whole.crossings(inputs, targets, self._objective.loss):
            if activations:
                self.layers[index].encoded = {name: encoded_size(activations, gradients, name) for name in codecs}

    def _sample(self, example: Example) -> tuple[Any, Any]:
        batch = self._evaluation.full_batch(example.batch_size, self.classes)
        if batch is not None and mismatch(describe(batch.inputs, batch.targets), example) is None:
            return batch.inputs, batch.targets
        return synthesize(example)

    def _first_private_cut(self) -> int:
        """A first part without weights, such as a lone Flatten, would send the inputs as they are."""
        outline, count, least = self.outline, len(self.layers), self._job.plan.min_client_layers
        first = next((cut for cut, layer in enumerate(outline.layers, 1) if layer.state), 1)
        pairs = ((a, b) for a in range(max(first, least), count) for b in range(a, count - least + 1))
        return first if any(outline.allows(a, b) for a, b in pairs) else 1

    def _check_pinned_cuts(self) -> None:
        job, count = self._job, len(self.layers)
        for client in job.clients:
            cuts = pinned_cuts(job, client)
            if cuts and not self.outline.allows(*cuts):
                setting = f"clients.{client.name}.cuts" if client.cuts else "plan.cuts"
                why = "it cannot be cut there"
                if cuts[1] >= count:
                    why = f"it has {count} layers, and no part may be empty"
                raise InputError(
                    f"{job.file}: {setting} = {list(cuts)} does not fit the model: {why}. See `splitrt profile`."
                )


def dataset_flaw(dataset: DataSummary, train: TrainSettings) -> str | None:
    """What is impossible about a client's account of its data, if anything."""
    if not _adds_up(dataset, train):
        return "its batches do not add up to its samples"
    if sum(count for count, _ in dataset.batches) > limits.BATCHES:
        return f"it has more than {limits.BATCHES:,} batches in a round. Set train.batches_per_round"
    return None if _is_batch(dataset.example, train.batch_size) else "its samples have an impossible shape"


def _typical_client(datasets: Mapping[str, DataSummary]) -> str:
    """The first by name of the largest group of clients whose samples are alike."""
    group_sizes: dict[str, int] = {}
    for name in sorted(datasets):
        alike = (first for first in group_sizes if not mismatch(datasets[name].example, datasets[first].example))
        first = next(alike, name)
        group_sizes[first] = group_sizes.get(first, 0) + 1
    return max(group_sizes, key=group_sizes.__getitem__)


def _adds_up(dataset: DataSummary, train: TrainSettings) -> bool:
    if not dataset.samples or not all(count and 0 < size <= train.batch_size for count, size in dataset.batches):
        return False
    per_epoch = math.ceil(dataset.samples / train.batch_size)
    return sum(count for count, _ in dataset.batches) == (train.batches_per_round or per_epoch * train.local_epochs)


def _is_batch(example: Example, batch_size: int) -> bool:
    try:
        inputs = [spec for _, spec in named_specs(example.inputs, "")]
        specs = [*inputs, *(spec for _, spec in named_specs(example.targets, ""))]
        size_bytes = sum(math.prod(spec.shape) * dtype_named(spec.dtype).itemsize for spec in specs)
    except (InputError, RecursionError):
        return False
    shaped = all(
        spec.shape[:1] == (batch_size,)
        and all(0 <= length < _LONGEST_AXIS for length in spec.shape)
        and spec.low <= spec.high
        for spec in specs
    )
    return bool(inputs) and shaped and size_bytes <= limits.MESSAGE_BYTES
