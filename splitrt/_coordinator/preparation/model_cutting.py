"""Cutting the model for the clients' data, and judging whether a client's data fits the model as it was cut."""

import json
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property, partial
from typing import NamedTuple

from msgspec.structs import replace

from splitrt._coordinator.evaluation.evaluator import Evaluation
from splitrt._coordinator.fleet.code_check import CodeCheck
from splitrt._coordinator.plans.job_choices import codec_choices, pinned_cuts
from splitrt._coordinator.preparation.class_checks import OwnClasses
from splitrt._coordinator.preparation.cut_cache import CheckedCut, CutCache
from splitrt._coordinator.preparation.warm_start import WarmStart
from splitrt._coordinator.preparation.wire_savings import mark_wire_savings
from splitrt._coordinator.reporting.watcher import Warn
from splitrt._data.classes import agree, further_classes
from splitrt._device.codec_profile import encoded_size
from splitrt._errors import InputError
from splitrt._job.code import Code, describe_failure
from splitrt._job.combinations import Fact, is_asked, settle
from splitrt._job.references import functions
from splitrt._job.settings import ClientSettings, Job
from splitrt._model.batch.describe import describe, in_words, mismatch, of_samples
from splitrt._model.checks.mapped_weights import mark_mapped
from splitrt._model.checks.micro_batches import mark_per_sample
from splitrt._model.checks.outputs import lacks_output
from splitrt._model.checks.plain_model import TrialBatch
from splitrt._model.checks.plain_trial import find_own_changes
from splitrt._model.checks.replay import needed_for_replay
from splitrt._model.checks.same_code import observe
from splitrt._model.checks.trial_batches import REHEARSED_SAMPLES, TeachesNothingError, failure_on, made_up_batches
from splitrt._model.finders.head import SHOWS_LABELS
from splitrt._model.whole import WholeModel
from splitrt._patches.weightless import ZOOS
from splitrt._profiling.layers import describe_layers
from splitrt._profiling.memory import layer_memory
from splitrt._training.doubts import check_modes, check_step
from splitrt._training.objective import Objective
from splitrt._training.optimizers import check_groups
from splitrt._training.scores import LossWatch
from splitrt._transport.messages import DataSummary, Described
from splitrt._types.batch import Example, Spec, children, tensor_specs
from splitrt._types.outline import Outline
from splitrt._types.profiles import Cuts, LayerProfile, at_each_end
from splitrt._words import some

#: A model that has taken samples of this many shapes is trusted to take any.
_ENOUGH_SHAPES = 4

Shapes = tuple[tuple[int, ...], ...]


class _Batches(NamedTuple):
    """What the model is cut for."""

    example: Example
    small: list[Example]
    held_out: list[Example] | None
    shapes_vary: bool


class Sized(NamedTuple):
    """The model for batches of one size. The last two are those of a `ClientProfile`."""

    outline: Outline
    batch_share: float = 1.0
    layer_memory: tuple[tuple[float, float], ...] | None = None


def build_model(job: Job, code: Code) -> WholeModel:
    return WholeModel(job.model, code, job.folder, job.train.seed)


class ModelCutting:
    """The model's layers and the run's classes. Both follow from the first clients' data, so `cut` settles them.

    From then on, `job` is without what its preset gave and the model excludes.
    """

    outline: Outline
    layers: list[LayerProfile]
    #: Whether the layers' encoded sizes are those of test samples.
    sized_on_real_data: bool
    _own_classes: OwnClasses
    #: The batch that labels are tried in.
    _trial: Example

    def __init__(
        self,
        job: Job,
        code: Code,
        whole: WholeModel,
        evaluation: Evaluation,
        code_check: CodeCheck,
        earlier_classes: list[str] | None,
        warn: Warn,
    ) -> None:
        self.job, self._whole, self._evaluation, self._code_check = job, whole, evaluation, code_check
        self._code, self._objective = code, Objective(job.train, code)
        check_groups(job.train, self.parameter_names())
        #: For each shape of batch that was tried, why the model cannot take it.
        self._failures: dict[Shapes, InputError | None] = {}
        #: For batches of other sizes than the outline's, by their shapes; and by the clients that have such batches.
        self._sized: dict[Shapes, Sized] = {}
        self._own_sizes: dict[str, Sized | None] = {}
        self._batch_sizes = {each.name: each.batch_size for each in job.clients if each.batch_size}
        self.classes = earlier_classes or job.data.classes
        #: The model is known to have an output for this label.
        self._highest_label = 0
        self._warm_start = WarmStart(job, whole.module)
        if job.data.classes and earlier_classes is None:  # A resumed run keeps what it began with.
            self._warm_start.check(job.data.classes)
            if job.data.reload:
                self.classes = self._warm_start.extended(job.data.classes)
        self.is_cut = self._unstacks = False
        #: What the model does that some setting of the job excludes.
        self.facts: dict[Fact, str] = {}
        self._warn = warn
        check_modes(whole.module, whole.left_in_eval)

    @cached_property
    def smallest_cuts(self) -> Cuts:
        """Those that leave a client the fewest layers, as far as `plan.min_client_layers` allows."""
        (first, last), count = at_each_end(self.job.plan.min_client_layers), len(self.layers)
        return max(self._open_cuts(), key=lambda cuts: cuts[1] - cuts[0], default=(first, count - last))

    def parameter_names(self) -> set[str]:
        """Every name of every parameter. The rest of the model's state is buffers."""
        return {name for name, _ in self._whole.module.named_parameters(remove_duplicate=False)}

    def cut(self, datasets: Mapping[str, DataSummary]) -> None:
        """Number the classes, and cut the model for the largest batches of the kind that most of these clients have."""
        self._own_classes = OwnClasses(self.job, datasets, self._evaluation.classes)
        self._own_classes.check()
        for name in sorted(datasets):
            self._evaluation.columns.require(datasets[name].columns, name)
        self._warm_start.check_columns(self._evaluation.columns.names or [])
        datasets = self._without_strays(datasets)
        lists = [dataset.classes for dataset in datasets.values() if dataset.classes]
        if lists and self.classes is None:
            self.classes = self._warm_start.numbered(agree([*lists, *filter(None, [self._evaluation.classes])]))
        typical = _typical_client(datasets)
        # Lists of numbers are as a DataLoader gives them, unless the step cannot be run on that.
        if datasets[typical].unstacked and not self._failure(_unstacked(datasets[typical])):
            self._unstacks = True
            self._evaluation.leave_lists()
            datasets = {name: _unstacked(dataset) for name, dataset in datasets.items()}
        # By name, so that the order in which the clients joined makes no difference.
        usual = datasets[typical].example.batch
        alike = [datasets[name] for name in sorted(datasets) if not mismatch(datasets[name].example.batch, usual)]
        alike.sort(key=lambda each: -each.example.size_bytes)
        if _has_own_class(alike[0].example.batch):
            with suppress(InputError):  # The class may be defined beside the loader, which only clients call.
                self._code.resolve(self.job.data.load, "data.load")
        fitting = list({_shapes(each.example): each for each in alike if not self._failure(each)}.values())
        singles = [single for each in alike if (single := _batch_of_one(each)) and not self._failure_alone(each)]
        batches = _batches(fitting or [datasets[typical]], singles[:1], validates=bool(self.job.data.validate))
        self._trial = (batches.small or [batches.example])[0]
        if self.job.data.reload:  # The test set is about to be read.
            self.add_classes({"data.test": self._evaluation.classes or []})
        cache = self._cache(batches)
        if checked := cache.read():
            self._recall(checked)
        else:
            cache.write(checked := self._check(batches, typical))
        #: The weights of which each client has its own values.
        self.local = self._whole.local(self.outline.frozen)
        self._warn(*self._code_check.settle(self._whole.skeleton, checked.behaviour))
        if self.job.plan.offload_head:
            self._warn(SHOWS_LABELS)
        self._evaluation.rehearse(self.classes)
        self.is_cut = True

    def objection(self, name: str, described: Described) -> str | None:
        """Why this device cannot take part in the run. It warns of what its data and settings cost."""
        if other_code := self._code_check.objection(described.code):
            return other_code
        self._warn(*self._code_check.doubts_about(name, described.code), *described.warnings)
        if (dataset := described.dataset) is None:
            return None
        if stray := self._own_classes.objection(dataset):
            return stray
        if other_columns := self._evaluation.columns.objection(dataset.columns, name):
            return other_columns
        dataset = _unstacked(dataset) if self._unstacks else dataset
        if difference := mismatch(dataset.example.batch, self.outline.example.batch):
            return f"its samples differ from the other clients': {difference}. Give every client the same kind of data."
        if not self.outline.needs_real_batches and (failure := self._failure(dataset)):
            return f"its samples differ from the other clients' ({in_words(self.outline.example)}). {failure}"
        is_fixed = not self.job.data.reload  # Or else its length and its classes are judged before each round.
        if is_fixed and (short_batch := self.short_batch_objection(dataset)):
            return short_batch
        try:
            self._own_sizes[name] = self._own_size(name, dataset)
        except InputError as error:
            return f"{error} Give it another batch_size."
        unknown = sorted(set(dataset.classes or ()) - set(self.classes or dataset.classes or ()))
        if unknown and is_fixed:
            fix = "Set data.reload = true, or list all in data.classes of a new run."
            return f"it has classes that the run began without: {', '.join(unknown[:5])}. {fix}"
        return None

    def sized_for(self, device: str) -> Sized:
        """A client with a batch size of its own measures itself on such batches, as it may have room for no others."""
        return self._own_sizes.get(device) or Sized(self.outline)

    def sized_down(self, dataset: DataSummary, size: int) -> Sized | None:
        """As it would be with that batch size. None if that cannot be told, or the client could not train so."""
        dataset, train = _unstacked(dataset) if self._unstacks else dataset, self.job.train
        ends_with_one = dataset.samples % size == 1 and not (train.drop_last or train.batches_per_round)
        if ends_with_one and self._failure_alone(replace(dataset, batches=[(1, 1)])):
            return None
        return self._resized(dataset, size)

    def short_batch_objection(self, dataset: DataSummary) -> str | None:
        dataset = _unstacked(dataset) if self._unstacks else dataset
        if not self.outline.needs_real_batches and (failure := self._failure_alone(dataset)):
            return f"its last batch has one sample. Set train.drop_last = true, or another batch_size. {failure}"
        return None

    def add_classes(self, listed: Mapping[str, list[str]]) -> list[str]:
        """Give the next numbers to the new ones among these names, which are by their owners. Returns that in words."""
        if not self.classes:
            return []
        classes, sentences = [*self.classes, *further_classes(self.classes, listed.values())], []
        for number in range(len(self.classes), len(classes)):
            owner = next(owner for owner, names in listed.items() if classes[number] in names)
            self.require_output(number, owner, classes)
            sentences.append(f"{owner} has the new class {classes[number]!r}, which gets output {number}.")
        self.classes = classes
        return sentences

    def require_output(self, label: int, owner: str, classes: list[str] | None = None) -> None:
        """`classes` are the run's, if it is to have further ones."""
        if label <= self._highest_label:
            return
        if lacks_output(self._whole.plain(self._objective), made_up_batches([self._trial], 1)[0].batch, label):
            classes = classes or self.classes or []
            name = repr(classes[label]) if label < len(classes) else label
            order = f", and set data.classes = {json.dumps(classes, ensure_ascii=False)}" if classes else ""
            raise InputError(
                f"{owner} has the class {name}, and the model has no free output for it. The finished rounds are "
                "saved. Take that class out of the data, and continue with --resume. Or start a new run with more "
                f"outputs in model.args, load this one's weights in model.build{order}."
            )
        self._highest_label = label

    def batch_shares(self, client: str, dataset: DataSummary) -> list[tuple[int, float]]:
        """A client's batches as (how many, size), with the size as a share of the example that it measured."""
        own = dataset.example
        ratio = _share(own, self.sized_for(client).outline.example)
        return [(count, dataset.fill * ratio * size / own.samples) for count, size in dataset.batches]

    def _own_size(self, client: str, dataset: DataSummary) -> Sized | None:
        """None if the outline's sizes will do. Data that is reloaded may grow to fill the client's batches."""
        size, samples = self._batch_sizes.get(client, self.job.train.batch_size), dataset.example.samples
        if self.job.data.reload and samples < size:
            return None if size == self.outline.example.samples else self._resized(dataset, size)
        differs = samples != self.outline.example.samples and (self._batch_sizes or self.job.data.reload)
        return self._sized_like(dataset.example) if differs else None

    def _resized(self, dataset: DataSummary, size: int) -> Sized | None:
        examples = (of_samples(size, dataset.example, small, like_one=True) for small in dataset.small)
        with suppress(InputError):
            return next(map(self._sized_like, filter(None, examples)), None)
        return None

    def _sized_like(self, example: Example) -> Sized:
        if (shapes := _shapes(example)) not in self._sized:
            real = self._test_sample(example, example.samples) if self.outline.needs_real_batches else None
            try:
                outline = self._whole.outline_for(self._objective, real or made_up_batches([example], 1)[0])
            except Exception as error:
                raise InputError(
                    f"the model fails on a batch of {example.samples}: {describe_failure(error)}"
                ) from error
            memory = layer_memory(self._whole.skeleton, self.job.train, self.job.plan, outline)
            pairs = tuple((each.memory_bytes, each.scratch_bytes) for each in memory)
            self._sized[shapes] = Sized(outline, _share(outline.example, self.outline.example), pairs)
        return self._sized[shapes]

    def _without_strays(self, datasets: Mapping[str, DataSummary]) -> dict[str, DataSummary]:
        """A client that fell back on the built-in sample is to be dismissed, and has no say in classes or cuts."""
        objections = {name: self._own_classes.objection(dataset) for name, dataset in sorted(datasets.items())}
        if all(objections.values()):
            raise InputError("{}: {}".format(*next(iter(objections.items()))))
        return {name: dataset for name, dataset in datasets.items() if not objections[name]}

    def _failure(self, dataset: DataSummary, *, always: bool = False) -> InputError | None:
        shapes = _shapes(dataset.example)
        if shapes not in self._failures and (always or list(self._failures.values()).count(None) < _ENOUGH_SHAPES):
            plain = self._whole.plain(self._objective)
            for sample in made_up_batches([*dataset.small[:1], dataset.example], 1):  # Some take only full batches.
                failure = failure_on(plain, sample)
                self._failures[shapes] = None if isinstance(failure, TeachesNothingError) else failure
                if self._failures[shapes] is None:
                    break
        return self._failures.get(shapes)

    def _failure_alone(self, dataset: DataSummary) -> InputError | None:
        """On a last batch of one sample, if the client has such a one."""
        if (single := _batch_of_one(dataset)) is None:
            return None
        return self._failure(replace(dataset, example=single, small=[]), always=True)

    def _cache(self, batches: _Batches) -> CutCache:
        """It is given all that `_check` goes by, beside the job and the model."""
        job, example = self.job, batches.example
        sizes = {REHEARSED_SAMPLES, example.samples, *(each.samples for each in batches.held_out or ())}
        real = [self._test_sample(example, size) for size in sorted(sizes)]
        named = {setting: each for setting, each in functions(job.model).items() if each.partition(":")[0] not in ZOOS}
        builders = [self._code.resolve(reference, setting) for setting, reference in named.items()]
        trial = real[0] or made_up_batches(batches.small or [example], 1)[0]
        inputs = [batches, real, self.classes, builders, self._code_check.digests]
        return CutCache(job, self._whole.plain(self._objective), trial.batch, inputs)

    def _check(self, batches: _Batches, client: str) -> CheckedCut:
        """Cut and check the model. Whatever this finds out must be in the result, which a later run may recall."""
        whole = self._whole
        try:
            self._find_layers(batches)
        except InputError as error:
            raise InputError(f"With a batch like those of {client}: {error}") from error
        self._check_pinned_cuts()
        changing = self._find_facts()
        self.job = settle(self.job, self.facts)
        self._describe_layers(changing)
        behaviour = None
        with suppress(Exception):  # Made-up weights do not suit every model. Files are then all that is compared.
            behaviour = observe(whole.skeleton, whole.samples[0].example)
        facts = {fact.name: subject for fact, subject in self.facts.items()}
        return CheckedCut(self.outline, whole.findings, self.layers, self.sized_on_real_data, facts, behaviour)

    def _recall(self, checked: CheckedCut) -> None:
        self._whole.adopt(self._objective, checked.outline, checked.findings)
        self.outline, self.layers, self.sized_on_real_data = checked.outline, checked.layers, checked.sized_on_real_data
        self.facts = {Fact[name]: subject for name, subject in checked.facts.items()}
        self.job = settle(self.job, self.facts)

    def _find_layers(self, batches: _Batches) -> None:
        job, whole = self.job, self._whole
        self.outline = whole.cut(
            self._objective,
            batches.example,
            batches.small,
            real=partial(self._test_sample, batches.example),
            held_out=batches.held_out,
            may_cross=job.privacy.may_cross,
            pinned={pinned_cuts(job, client) for client in job.clients},
            offload_head=job.plan.offload_head,
        )
        plain = whole.plain(self._objective)
        check_step(plain, self._objective, whole.samples[0].batch, shapes_vary=batches.shapes_vary)
        self._check_classes()

    def _find_facts(self) -> set[str]:
        """A change counts only where the job's cuts may put its layer. Returns the weights that were seen to change."""
        job, whole, outline = self.job, self._whole, self.outline
        pinned = {pinned_cuts(job, client) for client in job.clients}
        if job.fleet.admit_unlisted:
            pinned.add(pinned_cuts(job, ClientSettings(name="")))
        is_open = None in pinned
        cuts = [*filter(None, pinned), *(self._open_cuts() if is_open else ())]
        if is_asked(job, Fact.NEEDS_PART1):
            first_cuts = {a for a, _ in cuts}
            self.facts[Fact.NEEDS_PART1] = needed_for_replay(whole.skeleton, whole.state(), whole.samples, first_cuts)
        if not (is_asked(job, Fact.CHANGES_OWN_WEIGHTS) or is_asked(job, Fact.CHANGES_IN_BACKWARD)):
            return set()
        changes = find_own_changes(whole.plain(self._objective), whole.samples[0].batch)
        on_helper = {name for a, b in dict(sorted(cuts)).items() for name in outline.names(a, b)}
        first_layers = outline.layers[: max((a for a, _ in cuts), default=0)]
        in_part1 = {name for layer in first_layers for name in (*layer.state, *layer.constants)}
        self.facts |= {
            Fact.CHANGES_OWN_WEIGHTS: some(sorted(on_helper & changes.parameters.union(outline.moving))),
            Fact.CHANGES_IN_BACKWARD: some(sorted(in_part1 & changes.in_backward)),
        }
        return changes.parameters

    def _open_cuts(self) -> list[Cuts]:
        return self.outline.widest_cuts(at_each_end(self.job.plan.min_client_layers))

    def _describe_layers(self, changing: set[str]) -> None:
        job, whole = self.job, self._whole
        if job.plan.pipeline:
            mark_per_sample(whole.skeleton, whole.state(), whole.samples)
        for layer in self.outline.layers:  # In micro-batches, it would run after a stale part-1 has kept its changes.
            layer.per_sample &= changing.isdisjoint(layer.state)
        if job.wire.cache_frozen:
            mark_mapped(whole.skeleton, whole.state(), whole.samples)
        self.layers = describe_layers(whole, self.outline, job.train, job.plan)
        self._measure_codecs(self.outline.example)
        mark_wire_savings(job, whole, self.layers)

    def _check_classes(self) -> None:
        """A warm start numbers new classes after those that its weights know."""
        job, whole = self.job, self._whole
        if job.model.weights and self.classes:
            plain = whole.plain(self._objective)
            with plain.undisturbed(), LossWatch() as comparisons:
                plain.step(whole.samples[0].batch)
            outputs = max((each.scores.shape[1] for each in comparisons.seen if each.scores.ndim > 1), default=None)
            if outputs is not None and outputs < len(self.classes):
                raise InputError(
                    f"The data has {len(self.classes)} classes, and the model has {outputs} outputs, so none is left "
                    f"for {self.classes[outputs]}. Give it more in model.args, load the weights in model.build, and "
                    f"set data.classes = {json.dumps(self.classes, ensure_ascii=False)}."
                )

    def _measure_codecs(self, example: Example) -> None:
        """What each codec makes of the layers' outputs: on test data if there is any in that shape, else on noise."""
        real = self._test_sample(example, example.samples)
        self.sized_on_real_data = real is not None and _shapes(real.example) == _shapes(example)
        batch = real.batch if real and self.sized_on_real_data else self._whole.skeleton.full_batch()
        for index, activations, gradients in self._whole.crossings(batch):
            if activations:
                self.layers[index].encoded = {
                    name: encoded_size(activations, gradients, name, self.job) for name in codec_choices(self.job)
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

    def _check_pinned_cuts(self) -> None:
        job, count = self.job, len(self.outline.layers)
        for client in job.clients:
            cuts = pinned_cuts(job, client)
            if cuts and not self.outline.allows(*cuts):
                setting = f"clients.{client.name}.cuts" if client.cuts else "plan.cuts"
                if job.plan.file:
                    setting = f"in plan.file, cuts.{client.name}"
                why = "it cannot be cut there"
                if cuts[1] >= count:
                    why = f"it has {count} layers, and no part may be empty"
                elif reasons := [reason for cut in cuts if (reason := self.outline.layers[cut - 1].why_no_cut)]:
                    why = reasons[0]
                fix = 'Set it to "auto", or see' if setting == "plan.cuts" else "See"
                raise InputError(
                    f"{job.file}: {setting} = {list(cuts)} does not fit the model: {why}. {fix} `splitrt profile`."
                )


def _batches(datasets: list[DataSummary], singles: list[Example], *, validates: bool) -> _Batches:
    """`datasets` differ in the shapes of their batches, and the first has the largest."""
    small = [*datasets[0].small, *(each for dataset in datasets[1:][-2:] for each in dataset.small[:1]), *singles]
    held_out = list({_shapes(each): each for dataset in datasets for each in dataset.held_out}.values())
    shapes = {tuple(shape[1:] for shape in _shapes(each.example)) for each in datasets}
    shapes_vary = len(shapes) > 1 or datasets[0].fill < 1
    return _Batches(datasets[0].example, small, held_out[:_ENOUGH_SHAPES] if validates else None, shapes_vary)


def _unstacked(dataset: DataSummary) -> DataSummary:
    """With its lists of numbers as a DataLoader gives them. Its held-out batches are not described in that form."""
    if not dataset.unstacked:
        return dataset
    return replace(dataset, example=dataset.unstacked[0], small=dataset.unstacked[1:], held_out=[])


def _batch_of_one(dataset: DataSummary) -> Example | None:
    is_short = dataset.example.samples > 1 and any(size == 1 for _, size in dataset.batches)
    return of_samples(1, *dataset.small[:2]) if is_short and len(dataset.small) > 1 else None


def _share(own: Example, sized: Example) -> float:
    return own.size_bytes / sized.size_bytes if own.size_bytes and sized.size_bytes else own.samples / sized.samples


def _has_own_class(spec: Spec) -> bool:
    return bool(getattr(spec, "origin", "")) or any(_has_own_class(item) for _, item in children(spec))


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
