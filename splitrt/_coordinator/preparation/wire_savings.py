"""What need not travel in full, found once when the model is cut: frozen weights, and activations that repeat."""

from splitrt._coordinator.plans.job_choices import may_round_frozen
from splitrt._job.extensions import is_own
from splitrt._job.settings import Job
from splitrt._model.building.tensor_slots import Slots
from splitrt._model.checks.activation_cache import cuts_after_frozen_layers, mark_repeating
from splitrt._model.checks.micro_batches import mark_per_sample
from splitrt._model.whole import WholeModel
from splitrt._types.profiles import LayerProfile
from splitrt.codecs._frozen import rounded_bytes


def mark_wire_savings(job: Job, whole: WholeModel, layers: list[LayerProfile]) -> None:
    if may_round_frozen(job):
        _size_rounded_frozen(whole, layers)
    # A user's codec may keep state for each place in a batch, so it always gets whole ones.
    if job.wire.keep_activations and not is_own(job.wire.codec):
        _find_repeating(job, whole, layers)


def _size_rounded_frozen(whole: WholeModel, layers: list[LayerProfile]) -> None:
    outline, parameters = whole.skeleton.outline, Slots(whole.module)
    uncounted = set(outline.frozen)
    for layer, profile in zip(outline.layers, layers, strict=True):
        if names := sorted(uncounted.intersection(layer.state)):
            profile.rounded_frozen_bytes = sum(rounded_bytes(parameters[name]) for name in names)
            uncounted.difference_update(names)


def _find_repeating(job: Job, whole: WholeModel, layers: list[LayerProfile]) -> None:
    outline = whole.skeleton.outline
    parameters = {name for name, _ in whole.module.named_parameters(remove_duplicate=False)}
    if not (cuts := cuts_after_frozen_layers(outline, parameters)):
        return
    if not job.plan.pipeline:  # Else the axes of the samples have been found already.
        mark_per_sample(whole.skeleton, whole.state(), whole.samples)
    mark_repeating(whole.skeleton, whole.state(), whole.samples, cuts)
    for layer, profile in zip(outline.layers, layers, strict=True):
        profile.repeats = layer.repeats
