"""Finds the layers that treat samples independently, by giving each a batch in micro-batches and as a whole.

A layer passes if its outputs and all gradients agree, and if it leaves no trace: it draws no random number, and
changes no tensor and no attribute of the model. An inspection must show that this holds for any data. Any doubt makes
it a barrier, which costs time and nothing else.
"""

from collections.abc import Collection, Iterator, Sequence
from contextlib import nullcontext
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from splitrt._data.seeds import seeded
from splitrt._model.building.tensor_slots import State
from splitrt._model.checks.inspection import Inspection
from splitrt._model.checks.plain_model import TrialBatch, copy_of
from splitrt._model.parts.micro_batches import Tensors, divide, join, sample_axis
from splitrt._model.parts.part import Part, as_received
from splitrt._model.parts.random_draws import generator_states
from splitrt._model.parts.skeleton import TORCHS_OWN_ATTRIBUTES, Skeleton
from splitrt._patches.computing import has_gradient_hooks
from splitrt._patches.tensors import version_of
from splitrt._types.outline import LayerOutline, Outline

#: Of a tensor's norm. Kernels round differently at different batch sizes.
_TOLERANCE = {torch.float16: 5e-3, torch.bfloat16: 3e-2}
_DEFAULT_TOLERANCE = 1e-4
#: A gradient that is zero in theory is all rounding, so it is measured against this share of the largest one.
_GRADIENT_FLOOR = 1e-2
#: Tensors that all samples share travel with every micro-batch, so they may be only this share of a cut's bytes.
_MOST_SHARED = 0.125
#: So large that a hook which clips a gradient by its norm does act.
_GRADIENT_SCALE = 1e3
#: How many micro-batches a layer is tried on. Even the smallest batch that can be divided gives so many.
_MICRO_BATCHES = 2

#: The start and the stop of the layers between two neighbouring places at which a batch can be divided.
_Span = tuple[int, int]


def mark_per_sample(skeleton: Skeleton, state: State, samples: Sequence[TrialBatch]) -> None:
    """Fill in `sample_axes` and `per_sample` of the skeleton's outline.

    `state` is a copy of the weights that may be spoilt, and `samples` are small batches.
    """
    outline = skeleton.outline
    usable = [sample for sample in samples if sample.example.samples >= _MICRO_BATCHES]
    if not usable:
        return
    (model,) = skeleton.parts([(0, len(outline.layers))], state, "cpu", adopt=True)
    with seeded(0), torch.enable_grad(), model.holding():
        edges = [edge for edge in range(1, len(outline.layers)) if outline.layers[edge - 1].can_cut_after]
        for edge, leaving in _crossings(model, usable[-1].batch, edges):
            layer = outline.layers[edge - 1]
            layer.sample_axes = _sample_axes(layer, leaving, (outline.example.samples, usable[-1].example.samples))

        divisible = [edge for edge in edges if outline.layers[edge - 1].divisible]
        spans = {span for span in pairwise(divisible) if _may_be_tried(model, outline, *span)}
        spans -= _failing(skeleton, model, usable[-1].batch, edges, spans)
        # Code that is not torch's own may mix samples only in groups, or beyond some capacity.
        foreign = {span for span in spans if any(layer.python_random for layer in outline.layers[slice(*span)])}
        if usable[-1].example.samples < outline.example.samples:
            spans -= _failing(skeleton, model, skeleton.full_batch(), edges, foreign)
    for span in spans:
        for layer in outline.layers[slice(*span)]:
            layer.per_sample = True


def _crossings(model: Part, batch: Any, edges: Sequence[int]) -> Iterator[tuple[int, Tensors]]:
    """What crosses each of `edges`. It ends early if the model fails on this batch."""
    values = copy_of(batch)
    for start, stop in pairwise([0, *edges]):
        try:
            values = as_received(model.section(start, stop)(values, None))
        except Exception:  # The layers from here on stay untested, and so are barriers.
            return
        yield stop, values


def _sample_axes(layer: LayerOutline, leaving: Tensors, samples: tuple[int, int]) -> list[int | None] | None:
    """`samples` are those of a full batch, which `layer` describes, and of the small one that is `leaving` it."""
    tensors = leaving if layer.layout is None else leaving[:-1]
    if any(tensor.layout != torch.strided for tensor in tensors):
        return None
    try:
        axes = [sample_axis(spec.shape, each.shape, samples) for spec, each in zip(layer.output, tensors, strict=True)]
    except ValueError:
        return None
    shared_bytes = sum(spec.size_bytes for spec, axis in zip(layer.output, axes, strict=True) if axis is None)
    if shared_bytes >= _MOST_SHARED * sum(spec.size_bytes for spec in layer.output):
        return None
    return axes if layer.layout is None else [*axes, None]


def _may_be_tried(model: Part, outline: Outline, start: int, stop: int) -> bool:
    """A side channel holds one value for the whole batch, and a parameter's hook expects its whole gradient."""
    if any(start <= end < stop for channel in outline.side_channels for end in channel):
        return False
    return not any(map(has_gradient_hooks, model.section(start, stop).trained().values()))


def _failing(skeleton: Skeleton, model: Part, batch: Any, edges: Sequence[int], spans: Collection[_Span]) -> set[_Span]:
    """Those of `spans` that this batch does not show to be independent."""
    by_start, failing = {span[0]: span for span in spans}, set(spans)
    needed = [edge for edge in edges if edge <= max(by_start, default=0)]
    for edge, entering in _crossings(model, batch, needed):
        if span := by_start.get(edge):
            try:
                if _is_independent(skeleton, model.section(*span), entering):
                    failing.remove(span)
            except Exception:  # It cannot take a micro-batch at all.
                continue
    return failing


def _is_independent(skeleton: Skeleton, part: Part, entering: Tensors) -> bool:
    outline, before, once, twice = skeleton.outline, Traces(skeleton, part), Inspection(), Inspection()
    outputs, gradients = _train(outline, part, entering, 1, once)
    if once.may_draw or before.have_changed():
        return False
    doubled = as_received(join([entering, entering], outline.layers[part.start - 1]))
    with twice.forward():
        part(doubled, None)
    if not once.keeps_samples_apart(twice, 1, 2):
        return False
    micro_batch_outputs, micro_batch_gradients = _train(outline, part, entering, _MICRO_BATCHES)
    floor = _GRADIENT_FLOOR * max((_norm(each) for each in gradients if each is not None), default=0.0)
    return (
        not before.have_changed()
        and all(agree(*pair, 0.0) for pair in zip(outputs, micro_batch_outputs, strict=True))
        and all(agree(*pair, floor) for pair in zip(gradients, micro_batch_gradients, strict=True))
    )


def _train(
    outline: Outline, part: Part, entering: Tensors, count: int, inspection: Inspection | None = None
) -> tuple[Tensors, list[Tensor | None]]:
    """The outputs of a pass in `count` micro-batches, and the gradients of its inputs and its parameters."""
    inputs, parameters = as_received(entering), list(part.trained().values())
    try:
        micro_batches = divide(inputs, outline.layers[part.start - 1], count)
        if len(micro_batches) != count:
            raise ValueError("this batch cannot be divided")
        with inspection.forward() if inspection else nullcontext():
            results = [part(micro_batch, None) for micro_batch in micro_batches]
        outputs = join(results, outline.layers[part.stop - 1])
        generator = torch.Generator().manual_seed(0)
        drawn = [torch.randn(each.shape, generator=generator) if each.requires_grad else None for each in outputs]
        with inspection.code() if inspection else nullcontext():
            part.backward(outputs, [None if each is None else each * _GRADIENT_SCALE for each in drawn])
        return [output.detach() for output in outputs], [each.grad for each in (*inputs, *parameters)]
    finally:
        for parameter in parameters:
            parameter.grad = None


class Traces:
    """All that a pass through a part could change beside its gradients."""

    def __init__(self, skeleton: Skeleton, part: Part) -> None:
        self._part, self._modules = part, skeleton.changeable_modules(part.start, part.stop)
        layers = skeleton.outline.layers[part.start : part.stop]
        names = [name for layer in layers for name in (*layer.state, *layer.constants)]
        # Values too, since a change through `.data` does not count as a version.
        self._tensors = {name: (version_of(part.tensors[name]), part.tensors[name].detach().clone()) for name in names}
        self._attributes, self._generators = self._read_attributes(), generator_states()

    def have_changed(self) -> bool:
        attributes, now = self._read_attributes(), self._part.tensors
        return (
            self._generators != generator_states()
            or len(attributes) != len(self._attributes)
            or not all(map(_is_same, attributes, self._attributes))
            or any(
                version_of(now[name]) != version or not torch.equal(now[name].to_dense(), values.to_dense())
                for name, (version, values) in self._tensors.items()
            )
        )

    def _read_attributes(self) -> list[Any]:
        """The modules' attributes, with the items of those that are collections."""
        found = []
        for module in self._modules:
            for name, value in vars(module).items():
                if name not in TORCHS_OWN_ATTRIBUTES:
                    items = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
                    found += [value, *items]
        return found


def _is_same(now: Any, before: Any) -> bool:
    return now is before or (type(now) is type(before) and isinstance(now, int | float | str) and now == before)


def agree(whole: Tensor | None, joined: Tensor | None, least_norm: float) -> bool:
    if whole is None or joined is None:
        return whole is joined
    whole, joined = whole.to_dense(), joined.to_dense()
    if whole.shape != joined.shape or not (whole.is_floating_point() or whole.is_complex()):
        return torch.equal(whole, joined)
    # A mask's infinities must be equal, and then take no part in the norms.
    difference = torch.where(whole == joined, 0, whole - joined)
    tolerance = _TOLERANCE.get(whole.dtype, _DEFAULT_TOLERANCE)
    return float(difference.abs().double().norm()) <= tolerance * max(_norm(whole), least_norm)


def _norm(tensor: Tensor) -> float:
    return float(tensor.to_dense().abs().nan_to_num(0, 0, 0).double().norm())
