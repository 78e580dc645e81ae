"""One place to cut: what crosses it for each sample, and what the probes make of that."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from splitrt._audit.probes import InputProbes, LabelProbes, PatchProbe, Ridge, Score, Sketch, TokenProbe, best
from splitrt._audit.samples import ProbedBatch, Samples, tokens_of

#: Wider tensors are folded into so many features.
_FEATURES = 1024


class Leak(NamedTuple):
    """The best probe of each kind at one place. None where there is nothing to probe."""

    tokens: Score | None = None
    inputs: Score | None = None
    labels_from_activations: Score | None = None
    labels_from_gradients: Score | None = None
    labels_from_both: Score | None = None
    #: From gradients, with only a few samples known.
    labels_from_few: Score | None = None
    #: The share of a frozen output layer's targets that its gradient names. Nothing is fitted for it.
    targets: float | None = None

    @property
    def labels(self) -> Score | None:
        return best(
            [self.labels_from_both, self.labels_from_gradients, self.labels_from_activations, self.labels_from_few]
        )


class Probing:
    """What all places share: the probes for the job's samples, and the way to fold wide tensors."""

    def __init__(self, samples: Samples) -> None:
        self.roles = roles = samples.roles
        self.inputs = None if samples.inputs is None else InputProbes(samples.inputs, roles)
        self.labels: LabelProbes | None = None
        labels, trained_labels = samples.labels, samples.trained_labels
        if labels is not None and trained_labels is not None and all((labels[rows] >= 0).any() for rows in roles):
            self.labels = LabelProbes(labels, trained_labels, roles)
        self.fold = Sketch(_FEATURES)


class Tap:
    """Keeps what crosses one place, batch by batch in the order of the samples."""

    def __init__(self, probing: Probing, sample_axes: Sequence[int | None] | None) -> None:
        self._probing, self._sample_axes = probing, sample_axes
        self._activations: list[Tensor | None] = []
        self._gradients: list[Tensor | None] = []
        self._patches: PatchProbe | None = None
        self._tokens = TokenProbe(probing.roles)

    @torch.no_grad()
    def take(self, probed: ProbedBatch, activations: Sequence[Tensor], gradients: Sequence[Tensor | None]) -> None:
        probing = self._probing
        forward, backward = self._by_sample(probed, activations), self._by_sample(probed, gradients)
        if forward and probing.inputs:
            largest = forward[0]
            if not self._activations and PatchProbe.suits(probing.inputs.inputs, largest):
                self._patches = PatchProbe(probing.inputs, largest.shape)
            if self._patches:
                self._patches.take(largest)
        if (tokens := tokens_of(probed.batch)) is not None:
            self._tokens.take(tokens[probed.rows], forward)
        # Half precision, as every place keeps every sample.
        self._activations.append(probing.fold(_flat(forward)).bfloat16() if forward else None)
        # A gradient's length says how wrong the model was, and its direction says the label.
        directions = functional.normalize(_flat(backward).double(), eps=1e-300).float() if backward else None
        self._gradients.append(None if directions is None else probing.fold(directions).bfloat16())

    def leak(self) -> Leak:
        roles, inputs, labels = self._probing.roles, self._probing.inputs, self._probing.labels
        activations, gradients = _joined(self._activations), _joined(self._gradients)
        ridge = Ridge(activations, roles) if activations is not None and (inputs or labels) else None
        leak = Leak(tokens=self._tokens.score())
        if inputs and ridge:
            leak = leak._replace(inputs=best([inputs.linear(ridge), self._patches.score() if self._patches else None]))
        if not labels:
            return leak
        forward = labels.guesses(ridge) if ridge else []
        backward = [] if gradients is None else labels.guesses(Ridge(gradients, roles))
        return leak._replace(
            labels_from_activations=labels.linear(forward),
            labels_from_gradients=labels.linear(backward),
            labels_from_both=labels.combined(forward, backward),
            labels_from_few=None if gradients is None else labels.nearest_mean(gradients),
        )

    def _by_sample(self, probed: ProbedBatch, crossing: Sequence[Tensor | None]) -> list[Tensor]:
        """Those of the tensors that have a part for each sample: the largest first, each with the samples first."""
        size, found = probed.batch.size, []
        # A batch may send other tensors than the rehearsal's did, such as no mask where nothing is padded.
        known = self._sample_axes if self._sample_axes and len(self._sample_axes) == len(crossing) else None
        for position, tensor in enumerate(crossing):
            if tensor is None or tensor.layout != torch.strided or not tensor.numel():
                continue
            fitting = [axis for axis, length in enumerate(tensor.shape) if length == size]
            axis = known[position] if known else next(iter(fitting), None)
            if axis is not None and axis in fitting:
                values = (torch.view_as_real(tensor) if tensor.is_complex() else tensor).detach().movedim(axis, 0)
                found.append(values[probed.rows].float().nan_to_num(0.0, 0.0, 0.0))
        return sorted(found, key=Tensor.numel, reverse=True)


def _flat(tensors: list[Tensor]) -> Tensor:
    return torch.cat([tensor.reshape(len(tensor), -1) for tensor in tensors], 1)


def _joined(batches: list[Tensor | None]) -> Tensor | None:
    present = [batch for batch in batches if batch is not None]
    return torch.cat(present) if len(present) == len(batches) else None
