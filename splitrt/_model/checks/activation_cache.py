"""Finds the first cuts at which a sample's activations are the same whenever it comes, and in whatever batch.

The layers before such a cut train nothing, share no changing tensor with later ones, draw no random number and leave
no trace. They give a sample the same result among other neighbours, and the rest of the step can do without their
having run. Any doubt rules a cut out, which costs time and nothing else.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import pairwise, takewhile
from typing import Any, NamedTuple

import torch

from splitrt._data.seeds import seeded
from splitrt._model.building.tensor_slots import State
from splitrt._model.checks.inspection import Inspection
from splitrt._model.checks.micro_batches import Traces, agree
from splitrt._model.checks.plain_model import TrialBatch, copy_of
from splitrt._model.parts.activation_cache import Entry, PartWithShortcut
from splitrt._model.parts.micro_batches import Tensors, sample_axis
from splitrt._model.parts.part import Part, as_received
from splitrt._model.parts.skeleton import Skeleton
from splitrt._types.outline import Outline


class _Crossing(NamedTuple):
    tensors: Tensors
    #: Of the layers since the cut before.
    inspection: Inspection


def cuts_after_frozen_layers(outline: Outline, parameters: set[str]) -> list[int]:
    """The first cuts that nothing in the outline rules out."""
    layers, trained = outline.layers, parameters - set(outline.frozen)

    def may_repeat(cut: int) -> bool:
        before, after = (
            {name for layer in some for name in (*layer.state, *layer.constants)}
            for some in (layers[:cut], layers[cut:])
        )
        shared = (before & after) - set(outline.frozen)
        return not (outline.needs_gradient(cut) or before & trained or shared)

    cuts = [a for a, _ in outline.widest_cuts()]
    return list(takewhile(may_repeat, cuts))


def mark_repeating(skeleton: Skeleton, state: State, samples: Sequence[TrialBatch], cuts: Sequence[int]) -> None:
    """Fill in `entry_axes` and `repeats` of the skeleton's outline, whose `sample_axes` must be there already.

    `state` is a copy of the weights that may be spoilt, and `samples` are small batches.
    """
    outline = skeleton.outline
    usable = [sample for sample in samples if sample.example.samples > 1]
    cuts = [cut for cut in cuts if outline.layers[cut - 1].divisible]
    if not (usable and cuts):
        return
    with seeded(0), suppress(Exception):  # Whatever the model cannot take leaves every cut unmarked.
        (model,) = skeleton.parts([(0, len(outline.layers))], state, "cpu", adopt=True)
        trial = _Trial(skeleton, model, usable[-1])
        passed = trial.repeating(cuts)
        while passed and not trial.can_skip(passed[-1]):
            passed.pop()
        outline.entry_axes = trial.entry_axes
        for cut in passed:
            outline.layers[cut - 1].repeats = True


class _Trial:
    """Experiments on one small batch."""

    def __init__(self, skeleton: Skeleton, model: Part, sample: TrialBatch) -> None:
        self._skeleton, self._outline, self._model = skeleton, skeleton.outline, model
        self._batch, self._samples = sample.batch, sample.example.samples
        self._full_batch = skeleton.full_batch()
        self.entry_axes = self._find_entry_axes()

    def repeating(self, cuts: Sequence[int]) -> list[int]:
        """The cuts, from the first on, up to which each sample's result depends on that sample alone."""
        originals = list(self._crossings(cuts))
        self._finish(self._full_batch)  # The end of a step may change what the next one's beginning reads.
        # The first sample goes last, and the second takes every other place.
        same_size, other_size = ([1] * others + [0] for others in (self._samples - 1, self._samples))
        passed = self._count_agreeing(cuts, originals, same_size)
        with suppress(Exception):  # Where the batch's size is among the arguments, it is also part of a sample's key.
            passed = min(passed, self._count_agreeing(cuts, originals, other_size))
        return list(cuts[:passed])

    def can_skip(self, cut: int) -> bool:
        """Whether the loss is the same when the layers before the cut last ran on another batch."""
        first = self._model.section(0, cut)
        activations = as_received(first(copy_of(self._batch), 0))
        rest = self._model.section(cut, len(self._outline.layers))
        expected = rest(as_received(activations), 0).loss.detach()
        self._finish(self._full_batch)
        try:
            answer = PartWithShortcut(first, lambda _: activations)(copy_of(self._batch), 0)
            return torch.equal(rest(answer, 0).loss.detach(), expected)
        except Exception:
            return False

    def _finish(self, batch: Any) -> None:
        with torch.no_grad():
            self._model(copy_of(batch), 0)

    def _find_entry_axes(self) -> list[int | None]:
        shapes: list[list[torch.Size]] = []

        def note(entry: Entry | None) -> Tensors:
            if entry is None:
                raise ValueError("the model's arguments cannot be described")
            shapes.append([tensor.shape for tensor in entry.tensors])
            return ()

        for batch in (self._full_batch, self._batch):
            PartWithShortcut(self._model.section(0, 1), note)(copy_of(batch), 0)
        samples = self._outline.example.samples, self._samples
        axes = [sample_axis(full, small, samples) for full, small in zip(*shapes, strict=True)]
        if all(axis is None for axis in axes):
            raise ValueError("no argument has an axis of samples")
        return axes

    def _crossings(self, cuts: Sequence[int], rows: list[int] | None = None) -> Iterator[_Crossing]:
        """What crosses each cut, for as long as the layers leave no trace. With `rows`, those samples enter."""
        values = copy_of(self._batch)
        for start, stop in pairwise([0, *cuts]):
            part, inspection = self._model.section(start, stop), Inspection()
            if start == 0:
                part = PartWithShortcut(part, partial(self._enter, rows, inspection))
            before = Traces(self._skeleton, part)
            with inspection.forward():
                outputs = part(values, None)
            if inspection.may_draw or before.have_changed():
                return
            yield _Crossing(as_received(outputs), inspection)
            values = as_received(outputs)

    def _enter(self, rows: list[int] | None, inspection: Inspection, entry: Entry | None) -> None:
        assert entry
        for tensor, axis in zip(entry.tensors, self.entry_axes, strict=True):
            if rows and axis is not None:
                tensor.data = tensor.detach().index_select(axis, torch.tensor(rows))
        inspection.restart()  # The step's own code up to here runs for every batch anyway.

    def _count_agreeing(self, cuts: Sequence[int], originals: Sequence[_Crossing], rows: list[int]) -> int:
        count = 0
        for cut, original, rearranged in zip(cuts, originals, self._crossings(cuts, rows), strict=False):
            axes = self._outline.layers[cut - 1].sample_axes
            assert axes
            if not original.inspection.keeps_samples_apart(rearranged.inspection, self._samples, len(rows)):
                return count
            for axis, before, now in zip(axes, original.tensors, rearranged.tensors, strict=True):
                if axis is None:  # What all samples share may depend on their number, and not on their values.
                    agrees = len(rows) != self._samples or torch.equal(before, now)
                else:
                    agrees = agree(before.index_select(axis, torch.tensor(rows)), now, 0.0)
                if not agrees:
                    return count
            count += 1
        return count
