"""Whether a step can be replayed: entered again without part-1's layers, while another batch is under way.

It cannot if its end reads something that those layers left on a module, or that its own beginning left there.
"""

from collections.abc import Collection, Sequence

import torch
from torch import Tensor

from splitrt._data.seeds import seeded
from splitrt._model.building.tensor_slots import State
from splitrt._model.checks.plain_model import TrialBatch, copy_of
from splitrt._model.parts.part import Part, as_received
from splitrt._model.parts.replay import Reentry
from splitrt._model.parts.skeleton import Skeleton
from splitrt._tree import map_leaves


def needed_for_replay(
    skeleton: Skeleton, state: State, samples: Sequence[TrialBatch], first_cuts: Collection[int]
) -> str:
    """The last layer of a part-1 that cannot be skipped; "" if all can. Only cuts across a side channel are tried."""
    outline = skeleton.outline
    channels = [(0, len(outline.layers)), *outline.side_channels]
    crossed = {min((cut for cut in first_cuts if source < cut <= end), default=0) for source, end in channels}
    batches = [sample.batch for sample in samples[:2]]
    if batches[0] is batches[1]:  # The step takes only real values, of which there is one batch.
        batches[1] = map_leaves(lambda tensor: tensor.roll(1, 0) if tensor.ndim else tensor, batches[0])
    with seeded(0):
        failed = (cut for cut in sorted(crossed - {0}) if not _replays(skeleton, state, cut, batches))
        return next((f'the layer "{outline.layers[cut - 1].name}"' for cut in failed), "")


def _replays(skeleton: Skeleton, state: State, cut: int, batches: Sequence[object]) -> bool:
    """Two batches must have the same losses when each passes in its turn, and when the first is replayed."""

    def fresh_parts() -> list[Part]:
        return skeleton.parts([(0, cut), (cut, len(skeleton.outline.layers))], state, "cpu")

    def loss(rest: Part, seed: int) -> Tensor:
        found: Tensor = rest(as_received(activations[seed]), seed).loss
        return found.detach()

    (first, rest), activations, expected = fresh_parts(), [], []
    try:
        for seed, batch in enumerate(batches):
            activations.append(as_received(first(copy_of(batch), seed)))
            expected.append(loss(rest, seed))
        first, rest = fresh_parts()
        first(copy_of(batches[1]), 1)
        reentry = Reentry(first, rest)
        reentry.enter(copy_of(batches[0]), 0)
        return all(map(torch.equal, expected, [loss(reentry.last, 0), loss(rest, 1)]))
    except Exception:
        return False
