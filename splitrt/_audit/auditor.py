"""An audit from the job to its figures: cut the model, pass real batches through it, and probe every place."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from torch import Tensor

from splitrt._audit.crossing import Leak, Probing, Tap
from splitrt._audit.probes import FEW_KNOWN, Score, best
from splitrt._audit.result import Audit, PairFigures, PlaceFigures
from splitrt._audit.round_times import check_fleet, round_times_ms
from splitrt._audit.samples import Roles, read_samples
from splitrt._audit.targets import TargetProbe
from splitrt._errors import InputError, SplitrtError
from splitrt._job.code import Code, describe_failure
from splitrt._job.settings import Job
from splitrt._model.batch.describe import describe, in_words
from splitrt._model.building.weight_files import load_weights
from splitrt._model.checks.micro_batches import mark_per_sample
from splitrt._model.whole import WholeModel
from splitrt._profiling.overview import cut_as_in_a_run
from splitrt._training.fedavg import first_not_finite
from splitrt._training.objective import Objective
from splitrt._training.scores import LossWatch
from splitrt._types.outline import Outline
from splitrt._types.profiles import Cuts, FleetProfile

#: Each place keeps some features of every sample, and takes about a second to probe.
_MOST_PLACES = 48
_DIGITS = 4
#: With fewer held-out samples, the figures come with a caution.
_ENOUGH_HELD_OUT = 200


class AuditOptions(NamedTuple):
    weights: Path | None = None
    data_path: str | None = None
    cuts: Cuts | None = None
    fleet: FleetProfile | None = None
    samples: int = 3000


class Audited(NamedTuple):
    """The figures, and for the page some held-out inputs with their reconstructions at each place."""

    audit: Audit
    inputs: Tensor | None
    reconstructions: dict[int, Tensor]


def audit_job(job: Job, options: AuditOptions, show: Callable[[str], None] = lambda _: None) -> Audited:
    """`show` is told what is being done."""
    code = Code(job.folder, trusted=True)
    show("Cutting the model")
    job, whole = _cut_model(job, code, options)
    outline = whole.skeleton.outline
    if options.fleet:
        check_fleet(options.fleet, outline)
    pairs, places = _pairs_and_places(outline, options.cuts)
    show("Reading samples")
    samples = read_samples(job, code, options.data_path, options.samples)
    probing, targets = Probing(samples), TargetProbe()
    taps = {cut: Tap(probing, outline.layers[cut - 1].sample_axes) for cut in places}
    for number, probed in enumerate(samples.batches, 1):
        show(f"Passing batch {number} of {len(samples.batches)} through the model")
        with LossWatch() as losses:
            crossings = [each for each in _crossings(whole, probed.batch.data, probed.batch.size) if each[0] in taps]
        for cut, activations, gradients in crossings:
            taps[cut].take(probed, activations, gradients)
        targets.take(losses.seen, {cut: gradients for cut, _, gradients in crossings})
    leaks = {}
    for cut in places:
        show(f"Probing cut {cut}")
        leaks[cut] = taps.pop(cut).leak()._replace(targets=targets.share(cut))
    show("Planning deeper cuts")
    times_ms = round_times_ms(options.fleet, sorted({a for a, _ in pairs})) if options.fleet else {}

    chances = list(map(_chance, (probing.labels.given if probing.labels else None, samples.tokens, targets.targets)))
    audit = Audit(
        cuts=[_pair_figures(cuts, leaks, *chances) for cuts in pairs],
        places=[_place_figures(cut, outline, leak, times_ms.get(cut)) for cut, leak in leaks.items()],
        known_samples=samples.roles.choose.stop,
        held_out_samples=samples.roles.held_out.stop - samples.roles.held_out.start,
        notes=list(_notes(job, options, samples.roles, list(leaks.values()))),
    )
    made = {cut: leak.inputs.reconstructions for cut, leak in leaks.items() if leak.inputs}
    inputs = None if probing.inputs is None else probing.inputs.inputs[probing.inputs.shown]
    return Audited(audit, inputs, {cut: shown for cut, shown in made.items() if shown is not None})


def _cut_model(job: Job, code: Code, options: AuditOptions) -> tuple[Job, WholeModel]:
    """Into the layers that a run would find."""
    whole = WholeModel(job.model, code, job.folder, job.train.seed)
    if options.weights:
        try:
            load_weights(whole.module, options.weights)
        except InputError as error:
            words = str(error).replace("model.weights", "--weights", 1).removesuffix(" It is relative to the job.")
            raise InputError(words) from error
        if name := first_not_finite(dict(whole.module.named_parameters())):
            raise InputError(f"--weights: {name} holds NaN or infinity. Audit a model that has not diverged.")
    job = cut_as_in_a_run(whole, Objective(job.train, code), job, code, options.data_path)
    mark_per_sample(whole.skeleton, whole.state(), whole.samples)
    return job, whole


def _pairs_and_places(outline: Outline, only: Cuts | None) -> tuple[list[Cuts], list[int]]:
    if only and not outline.allows(*only):
        raise InputError(
            f"--cuts: the model, which has {len(outline.layers)} layers, cannot be cut at {list(only)}. "
            "See `splitrt profile`."
        )
    pairs = [only] if only else outline.legal_cuts()
    first, last = min(a for a, _ in pairs), max(b for _, b in pairs)
    places = [cut for cut in range(first, last + 1) if outline.layers[cut - 1].can_cut_after]
    if len(places) > _MOST_PLACES:
        places = [places[round(step * (len(places) - 1) / (_MOST_PLACES - 1))] for step in range(_MOST_PLACES)]
    return [(a, b) for a, b in pairs if a in places and b in places], places


def _crossings(
    whole: WholeModel, batch: object, size: int
) -> list[tuple[int, tuple[Tensor, ...], tuple[Tensor | None, ...]]]:
    try:
        return [(layer + 1, activations, gradients) for layer, activations, gradients in whole.crossings(batch)]
    except SplitrtError:
        raise
    except Exception as error:
        shapes = in_words(describe(batch, size))
        raise InputError(f"The model fails on a batch ({shapes}): {describe_failure(error)}") from error


def _chance(values: Tensor | None) -> float | None:
    """What always naming the commonest value gets right."""
    return None if values is None else round(float(values.unique(return_counts=True)[1].max() / len(values)), _DIGITS)


def _share(score: Score | None) -> float | None:
    """A reconstruction that is worse than the mean input has recovered nothing."""
    return round(max(0.0, score.held_out), _DIGITS) if score else None


def _pair_figures(
    cuts: Cuts,
    leaks: dict[int, Leak],
    label_chance: float | None,
    token_chance: float | None,
    target_chance: float | None,
) -> PairFigures:
    seen = [leak for cut, leak in leaks.items() if cuts[0] <= cut <= cuts[1]]
    return PairFigures(
        cuts=cuts,
        label_recovery=_share(best([leak.labels for leak in seen])),
        label_chance=label_chance,
        input_recovery=_share(best([leak.inputs for leak in seen])),
        token_recovery=_share(best([leak.tokens for leak in seen])),
        token_chance=token_chance,
        target_recovery=max((leak.targets for leak in seen if leak.targets is not None), default=None),
        target_chance=target_chance,
    )


def _place_figures(cut: int, outline: Outline, leak: Leak, round_ms: float | None) -> PlaceFigures:
    return PlaceFigures(
        cut=cut,
        after_layer=outline.layers[cut - 1].name,
        input_recovery=_share(leak.inputs),
        token_recovery=_share(leak.tokens),
        label_recovery_from_activations=_share(leak.labels_from_activations),
        label_recovery_from_gradients=_share(leak.labels_from_gradients),
        label_recovery_from_both=_share(leak.labels_from_both),
        label_recovery_from_few=_share(leak.labels_from_few),
        target_recovery=leak.targets,
        round_ms=round_ms,
    )


def _notes(job: Job, options: AuditOptions, roles: Roles, leaks: list[Leak]) -> Iterator[str]:
    held_out = roles.held_out.stop - roles.held_out.start
    has_labels = any(leak.labels for leak in leaks)
    few = f' The probe "from few" knows only {FEW_KNOWN} of each class.' if has_labels else ""
    yield (
        f"The probes are assumed to know {roles.choose.stop:,} samples like the clients', with their labels and with "
        f"what crosses the cut for them.{few} All figures are measured on {held_out:,} other samples."
    )
    yield "The probes are simple and only listen. A stronger attack can learn more, so a low figure is no guarantee."
    if held_out < _ENOUGH_HELD_OUT:
        yield "With so few samples the figures are rough, and a helper that knows more samples would recover more."
    if options.weights is None:
        yield "This is the model that the job starts from. Give --weights to audit a trained one."
    if not any(leak.inputs or leak.tokens for leak in leaks):
        yield "No probe suits these inputs. Assume that a helper can read them."
    if has_targets := any(leak.targets is not None for leak in leaks):
        yield "Targets are read from the gradient with the frozen output layer's weight, and with no known sample."
    if not (has_labels or has_targets):
        yield "Labels are probed only where a sample has one class label. Assume that a helper can read these."
    elif has_labels and job.privacy.label_epsilon:
        yield "The labels were randomised as privacy.label_epsilon does it, and the probes are judged on the true ones."
    if options.fleet and options.fleet.emulated:
        yield "The round times are those of an emulated fleet."
    if len(leaks) == _MOST_PLACES:
        yield f"Only {_MOST_PLACES} evenly spread places were probed. Give --cuts for another pair."
