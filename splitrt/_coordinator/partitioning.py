"""Cutting the model for the clients' data, and judging whether a client's data fits the model as it was cut."""

from collections import Counter
from collections.abc import Mapping

from splitrt._coordinator.code_check import CodeCheck
from splitrt._coordinator.evaluation import Evaluation
from splitrt._coordinator.job_choices import codec_choices, pinned_cuts
from splitrt._coordinator.own_classes import OwnClasses
from splitrt._coordinator.warm_start import WarmStart
from splitrt._coordinator.wire_savings import mark_wire_savings
from splitrt._data.classes import agree
from splitrt._device.codec_profile import encoded_size
from splitrt._errors import InputError
from splitrt._job.code import Code
from splitrt._job.settings import Job
from splitrt._partition.cutting import TrialBatch
from splitrt._partition.example import describe, in_words, mismatch, synthesize
from splitrt._partition.independence import mark_per_sample
from splitrt._partition.whole import WholeModel, failure_on, made_up_batches
from splitrt._profiling.layers import describe_layers
from splitrt._training.doubts import doubts_about_lists, doubts_about_modes, doubts_about_step
from splitrt._training.objective import Objective
from splitrt._training.optimizers import check_groups
from splitrt._transport.messages import DataSummary, Described
from splitrt._types.batch import Example, tensor_specs
from splitrt._types.outline import Outline
from splitrt._types.profiles import LayerProfile, at_each_end

#: A model that has taken samples of this many shapes is trusted to take any.
_ENOUGH_SHAPES = 4
#: Of the batch of test samples that the rehearsal takes a step on.
_REHEARSED_SAMPLES = 3

Shapes = tuple[tuple[int, ...], ...]


def build_model(job: Job, code: Code) -> WholeModel:
    return WholeModel(job.model, code, job.folder, job.train.seed)


class Partitioning:
    """The model's layers and the run's classes. Both follow from the first clients' data, so `cut` settles them."""

    outline: Outline
    layers: list[LayerProfile]
    #: The least first cut of a client that has not pinned its own.
    min_first_cut: int
    #: Whether the layers' encoded sizes are those of test samples.
    sized_on_real_data: bool
    _own_classes: OwnClasses

    def __init__(
        self,
        job: Job,
        code: Code,
        whole: WholeModel,
        evaluation: Evaluation,
        code_check: CodeCheck,
        earlier_classes: list[str] | None,
    ) -> None:
        self._job, self._whole, self._evaluation, self._code_check = job, whole, evaluation, code_check
        self._objective = Objective(job.train, code)
        check_groups(job.train, self.parameter_names())
        #: For each shape of batch that was tried, why the model cannot take it.
        self._failures: dict[Shapes, InputError | None] = {}
        self.classes = job.data.classes or earlier_classes
        self._warm_start = WarmStart(job, whole.module)
        if job.data.classes and earlier_classes is None:  # A resumed run keeps what it began with.
            self._warm_start.check(job.data.classes)
        self.is_cut = False
        #: What the user should know of the cuts on offer.
        self.notes: list[str] = []
        #: Doubts about what is being trained, as sentences. The training loop passes each on once.
        self.warnings = list(doubts_about_modes(whole.module, whole.left_in_eval))

    def parameter_names(self) -> set[str]:
        """Every name of every parameter. The rest of the model's state is buffers."""
        return {name for name, _ in self._whole.module.named_parameters(remove_duplicate=False)}

    def cut(self, datasets: Mapping[str, DataSummary]) -> None:
        """Number the classes, and cut the model for the largest batches of the kind that most of these clients have."""
        self._own_classes = OwnClasses(self._job, datasets, self._evaluation.classes)
        self._own_classes.check_test_set()
        datasets = self._without_strays(datasets)
        lists = [dataset.classes for dataset in datasets.values() if dataset.classes]
        if lists and self.classes is None:
            self.classes = self._warm_start.numbered(agree([*lists, *filter(None, [self._evaluation.classes])]))
        typical = _typical_client(datasets)
        alike = [
            each for each in datasets.values() if not mismatch(each.example.batch, datasets[typical].example.batch)
        ]
        alike.sort(key=lambda each: -each.example.size_bytes)
        fitting = list({_shapes(each.example): each for each in alike if not self._failure(each)}.values())
        try:
            self._find_layers(fitting or [datasets[typical]])
        except InputError as error:
            raise InputError(f"With a batch like those of {typical}: {error}") from error
        self.warnings += self._code_check.settle(self._whole.skeleton, self._whole.samples[0].example)
        self.min_first_cut = self._first_private_cut()
        self.is_cut = True
        self._check_pinned_cuts()

    def objection(self, name: str, described: Described) -> str | None:
        """Why this device cannot take part in the run. What is merely doubtful about it joins the warnings."""
        if other_code := self._code_check.objection(described.code):
            return other_code
        self.warnings += self._code_check.doubts_about(name, described.code) + described.warnings
        if (dataset := described.dataset) is None:
            return None
        if stray := self._own_classes.objection(dataset):
            return stray
        if difference := mismatch(dataset.example.batch, self.outline.example.batch):
            return f"its samples differ from the other clients': {difference}. Give every client the same kind of data."
        if failure := self._failure(dataset):
            return f"its samples differ from the other clients' ({in_words(self.outline.example)}). {failure}"
        unknown = sorted(set(dataset.classes or ()) - set(self.classes or dataset.classes or ()))
        if unknown:
            return f"it has classes that the run began without: {', '.join(unknown[:5])}. List all in data.classes."
        self.warnings += doubts_about_lists(self._whole.module, self._job.train, dataset.stacked_lists)
        return None

    def batch_shares(self, dataset: DataSummary) -> list[tuple[int, float]]:
        """A client's batches as (how many, size), with the size as a share of the outline's example."""
        own, sized = dataset.example, self.outline.example
        ratio = (
            own.size_bytes / sized.size_bytes if own.size_bytes and sized.size_bytes else own.samples / sized.samples
        )
        return [(count, dataset.fill * ratio * size / own.samples) for count, size in dataset.batches]

    def _without_strays(self, datasets: Mapping[str, DataSummary]) -> dict[str, DataSummary]:
        """A client that fell back on the built-in sample is to be dismissed, and has no say in classes or cuts."""
        objections = {name: self._own_classes.objection(dataset) for name, dataset in sorted(datasets.items())}
        if all(objections.values()):
            raise InputError("{}: {}".format(*next(iter(objections.items()))))
        return {name: dataset for name, dataset in datasets.items() if not objections[name]}

    def _failure(self, dataset: DataSummary) -> InputError | None:
        shapes = _shapes(dataset.example)
        if shapes not in self._failures and list(self._failures.values()).count(None) < _ENOUGH_SHAPES:
            plain = self._whole.plain(self._objective)
            for sample in made_up_batches([*dataset.small[:1], dataset.example], 1):  # Some take only full batches.
                self._failures[shapes] = failure_on(plain, sample)
                if self._failures[shapes] is None:
                    break
        return self._failures.get(shapes)

    def _find_layers(self, datasets: list[DataSummary]) -> None:
        """`datasets` differ in the shapes of their batches, and the first has the largest."""
        job, whole, example = self._job, self._whole, datasets[0].example
        small = [*datasets[0].small, *(each for dataset in datasets[1:][-2:] for each in dataset.small[:1])]
        real = self._test_sample(example, _REHEARSED_SAMPLES)
        samples = [*made_up_batches(small, 2 if real else 3), *filter(None, [real])] if small else []
        is_pinned = any(pinned_cuts(job, client) for client in job.clients)
        self.outline = whole.cut(
            self._objective, example, samples, validates=bool(job.data.validate), needs_private_cut=not is_pinned
        )
        self.warnings += whole.findings.warnings
        self.warnings += doubts_about_step(
            whole.plain(self._objective),
            self._objective,
            whole.samples[0].batch,
            whole.findings.without_gradient,
            shapes_vary=len({tuple(shape[1:] for shape in _shapes(each.example)) for each in datasets}) > 1
            or datasets[0].fill < 1,
        )
        if job.plan.pipeline:
            mark_per_sample(whole.skeleton, whole.state(), whole.samples)
        self.layers = describe_layers(whole, self.outline, job.train, job.plan)
        self._measure_codecs(example)
        mark_wire_savings(job, whole, self.layers)

    def _measure_codecs(self, example: Example) -> None:
        """What each codec makes of the layers' outputs: on test data if there is any in that shape, else on noise."""
        real = self._test_sample(example, example.samples)
        self.sized_on_real_data = real is not None and _shapes(real.example) == _shapes(example)
        batch = real.batch if real and self.sized_on_real_data else synthesize(example)
        for index, activations, gradients in self._whole.crossings(batch):
            if activations:
                self.layers[index].encoded = {
                    name: encoded_size(activations, gradients, name, self._job) for name in codec_choices(self._job)
                }

    def _test_sample(self, like: Example, size: int) -> TrialBatch | None:
        try:
            batch = self._evaluation.first_batch(size, self.classes)
        except InputError:  # A collate may take only full batches. If it fails on those too, evaluation says so.
            return None
        if batch is None:
            return None
        example = describe(batch.data, batch.size)
        return None if mismatch(example.batch, like.batch) else TrialBatch(example, batch.data)

    def _first_private_cut(self) -> int:
        """A first part without weights, such as a lone Flatten, would send the inputs as they are."""
        job, first = self._job, self.outline.first_private_cut()
        (least, last), count = at_each_end(job.plan.min_client_layers), len(self.layers)
        if first and any(a >= max(first, least) and b <= count - last for a, b in self.outline.legal_cuts()):
            return first
        if not all(pinned_cuts(job, client) for client in job.clients):
            self.warnings.append(
                "At every cut that is allowed, a helper gets the batch's inputs or targets before they have been "
                "through any weights. Begin the model with a layer that has weights, and read the targets last."
            )
        return 1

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


def _shapes(example: Example) -> Shapes:
    return tuple(spec.shape for _, spec in tensor_specs(example.batch))


def _typical_client(datasets: Mapping[str, DataSummary]) -> str:
    """The first by name of the largest group of clients whose batches are of one kind. A path settles a tie."""
    group_sizes: Counter[str] = Counter()
    for name in sorted(datasets, key=lambda name: (not datasets[name].has_path, name)):
        batch = datasets[name].example.batch
        alike = (first for first in group_sizes if not mismatch(batch, datasets[first].example.batch))
        group_sizes[next(alike, name)] += 1
    return max(group_sizes, key=group_sizes.__getitem__)
