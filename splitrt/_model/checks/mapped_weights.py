"""Which frozen weights a client can leave in their files."""

from collections.abc import Sequence

import torch
from torch import nn

from splitrt._data.seeds import seeded
from splitrt._model.building.tensor_slots import State
from splitrt._model.checks.plain_model import TrialBatch, copy_of
from splitrt._model.parts.mapped_weight import SLICE_BYTES, MappedWeight, RepeatedRows
from splitrt._model.parts.skeleton import Skeleton


def mark_mapped(skeleton: Skeleton, state: State, samples: Sequence[TrialBatch]) -> None:
    """Sets the outline's `mapped` to the candidates that training on the samples never needed whole."""
    outline = skeleton.outline
    tried = {name: MappedWeight.of(RepeatedRows(state[name], len(state[name]))) for name in candidates(skeleton)}
    if not tried:
        return
    (model,) = skeleton.parts([(0, len(outline.layers))], state | tried, "cpu")
    try:
        with seeded(0), torch.enable_grad():
            for sample in samples:
                model.backward_from(model(copy_of(sample.batch), 0).loss)
    except Exception:  # The step has run with ordinary weights, so it does what a mapped one cannot, such as vmap.
        return
    outline.mapped = [name for name, weight in tried.items() if weight.loaded is None]


def candidates(skeleton: Skeleton) -> list[str]:
    """In the layers that every client keeps: the embedding tables, and the output layer as the last of the largest.

    Any other matrix would have to be read anew in every pass, to save little.
    """
    outline, slots = skeleton.outline, skeleton.slots
    first, last = outline.helper_range()
    tables = {id(module.weight) for module in skeleton.module.modules() if isinstance(module, nn.Embedding)}
    matrices = {
        name: shell
        for name, shell in slots.pick(outline.frozen).items()
        if type(shell) is nn.Parameter and shell.ndim == 2 and shell.is_floating_point() and shell.nbytes > SLICE_BYTES
    }
    front, back = (
        [name for name in outline.names(*span) if name in matrices]
        for span in [(0, first), (last, len(outline.layers))]
    )
    output = max(reversed(back), key=lambda name: matrices[name].nbytes, default=None)
    return [name for name in dict.fromkeys(front + back) if name == output or id(matrices[name]) in tables]
