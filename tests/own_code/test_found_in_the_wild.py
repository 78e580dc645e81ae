"""Small models of the kinds on which public code first showed a fault."""

import pytest
import torch
from torch import nn
from torch.nn import functional as F

from splitrt._errors import InputError
from splitrt._job.code import Code
from splitrt._job.settings import TrainSettings
from splitrt._model.building.tensor_slots import Slots
from splitrt._model.checks.plain_model import PlainModel
from splitrt._training.objective import Objective
from tests.own_code import kinds
from tests.own_code.harness import InProcess, assert_same_weights
from tests.own_code.test_kinds import job_of, owners_model

pytestmark = pytest.mark.filterwarnings("ignore")


class Routed:
    """Picks its inputs by learned indices, as a mixture of experts does."""

    load = kinds.vectors

    class build(kinds.Four):
        def __init__(self):
            super().__init__()
            self.gate = nn.Linear(6, 1)

        def forward(self, x):
            weights, order = self.gate(x)[:, 0].sort()
            picked = x[order]
            return self.head(self.features(picked) * weights[:, None])[order.argsort()]


class Scattered:
    """Writes its inputs into a new tensor, by their indices."""

    load = kinds.vectors

    class build(kinds.Four):
        def forward(self, x):
            order, rows = torch.arange(len(x)).flip(0), torch.zeros(x.shape)
            rows[order] = x
            return self.head(self.features(rows))[order]


class InputSkip:
    """Joins its inputs to their features."""

    load = kinds.vectors

    class build(kinds.Four):
        def __init__(self):
            super().__init__()
            self.extra, self.a = nn.Linear(6, 2), nn.Linear(8, 8)

        def forward(self, x):
            return self.head(self.features(torch.cat([x, self.extra(x)], 1)))


class MasksMadeInTheStep:
    class build(nn.Module):
        def __init__(self):
            super().__init__()
            self.embed, self.head = nn.Embedding(10, 8), nn.Linear(8, 10)
            self.blocks = nn.ModuleList(nn.TransformerEncoderLayer(8, 2, 8, 0.0, batch_first=True) for _ in range(2))

        def forward(self, tokens, causal, padding):
            x = self.embed(tokens)
            for block in self.blocks:
                x = block(x, causal, padding)
            return self.head(x)

    def load(client, path=None):
        return list(F.pad(kinds.token_rows(client, 4).clamp(min=1), (0, 2)))

    def step(model, batch):
        tokens = batch[:, :-1]
        scores = model(tokens, torch.ones(5, 5).triu(1).bool(), tokens == 0)
        return F.cross_entropy(scores.transpose(1, 2), batch[:, 1:], ignore_index=0)


class Siamese:
    class build(nn.Module):
        def __init__(self):
            super().__init__()
            self.tower = kinds.mlp(nn.Linear(8, 8))
            self.head = nn.Sequential(nn.Linear(3, 3), nn.Tanh(), nn.Linear(3, 3))

        def forward(self, left, right):
            return self.head(self.tower(left) - self.tower(right))

    def load(client, path=None):
        return [(x, x.flip(0), y) for x, y in kinds.vectors(client)]

    def step(model, batch):
        return F.cross_entropy(model(batch[0], batch[1]), batch[2])


class Boxes:
    build = kinds.Four

    def load(client, path=None):
        return [(x, torch.tensor([[1.0, 0.0, 2.0, 3.0]]), y) for x, y in kinds.vectors(client)]

    def step(model, batch):
        x, boxes, labels = batch
        sides = boxes[:, 0, 2:] - boxes[:, 0, :2]
        assert (sides > 0).all()
        return (F.cross_entropy(model(x), labels, reduction="none") * sides.mean(1)).mean()


class ChannelsLast:
    """Dropout fills its mask in the order of memory, which a cut changes."""

    def build():
        return nn.Sequential(nn.Conv2d(2, 4, 1), nn.Dropout(), nn.Conv2d(4, 4, 1), nn.Flatten(), nn.Linear(12, 3))

    def load(client, path=None):
        return [(x.view(2, 3, 1), y) for x, y in kinds.vectors(client)]

    def step(model, batch):
        return F.cross_entropy(model(batch[0].to(memory_format=torch.channels_last)), batch[1])


class CollectsByHook:
    load = kinds.vectors

    class build(nn.Sequential):
        def __init__(self):
            super().__init__(nn.Linear(6, 8), nn.Linear(8, 8), nn.Linear(8, 3))
            self.is_hooked = None

        def forward(self, x):
            if not self.is_hooked:  # On the first call, as transformers does it.
                self.is_hooked = self[1].register_forward_hook(lambda *call: self.seen.append(call[2].detach().numpy()))
            self.seen = []
            scores = super().forward(x)
            return scores * len(self.seen)


def exact_run(kind):
    run = InProcess(job_of(kind))
    assert_same_weights(run.train(), owners_model(kind))
    assert run.warnings == []
    return run


def most_on_helper(run):
    cuts = run.outline.legal_cuts()
    return set(max((run.outline.names(*each) for each in cuts), key=len))


@pytest.mark.parametrize("kind", [Routed, Scattered, InputSkip])
def test_inputs_that_are_only_picked_or_joined_stay_on_the_client(kind):
    run = exact_run(kind)
    assert "a.weight" not in most_on_helper(run)
    inputs = kinds.vectors("a").tensors[0]
    assert run.received
    assert not any(torch.isin(tensor.float(), inputs).any() for tensor in run.received)


def test_masks_that_the_step_makes_do_not_hold_the_blocks_on_the_client():
    run = exact_run(MasksMadeInTheStep)
    assert run.layers == ["embed", "blocks.0", "blocks.1", "head"]
    assert run.outline.allows(1, 3)


def test_a_tower_that_runs_twice_can_go_to_the_helper():
    assert {"tower.2.weight", "tower.3.weight"} <= most_on_helper(exact_run(Siamese))


def test_made_up_boxes_have_their_corners_in_order():
    exact_run(Boxes)


def test_channels_last_is_not_taken_for_a_fault():
    assert InProcess(job_of(ChannelsLast)).layers[:3] == ["0 Conv2d", "1 Dropout", "2 Conv2d"]


def test_a_hook_that_a_trial_added_is_not_added_twice():
    model = CollectsByHook.build()
    plain = PlainModel(model, Slots(model), Objective(TrainSettings(), Code(None, trusted=True)))
    for _ in range(2):
        with plain.undisturbed():
            plain.step(kinds.vectors("a")[:4])
            assert len(model.seen) == 1


def test_a_refusal_names_the_hook_whose_values_do_not_come_back():
    with pytest.raises(InputError, match="the forward hook of 1: what a hook collects"):
        InProcess(job_of(CollectsByHook))
