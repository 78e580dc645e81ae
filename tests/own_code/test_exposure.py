"""At no cut on offer does a helper get inputs, tokens or labels as they are, or the gradient of the scores."""

import numpy as np
import pytest
import torch
from msgspec.structs import replace
from torch import nn
from torch.nn import functional as F
from torch.utils.data import TensorDataset

from splitrt._errors import InputError
from tests.own_code import kinds
from tests.own_code.harness import InProcess, assert_same_weights, leaks
from tests.own_code.test_found_in_the_wild import MasksMadeInTheStep, most_on_helper
from tests.own_code.test_kinds import job_of, owners_model

pytestmark = pytest.mark.filterwarnings("ignore")


def at_every_cut(run):
    for cuts in run.outline.legal_cuts():
        run.train(cuts=cuts, rounds=1)
    return run


class Standardise(nn.Module):
    def __init__(self):
        super().__init__()
        self.centre = nn.Parameter(torch.full((6,), 0.5), requires_grad=False)
        self.spread = nn.Parameter(torch.full((6,), 0.25))

    def forward(self, x):
        return (x - self.centre) / self.spread


def diagonal():
    layer = nn.Linear(6, 6).requires_grad_(False)
    layer.weight.data = 3 * torch.eye(6)
    return layer


class FaintResidual(nn.Linear):
    def forward(self, x):
        return x + 1e-6 * super().forward(x)


class FeatureTokens(nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = nn.Parameter(torch.randn(6, 4))

    def forward(self, x):
        return torch.einsum("bf,fd->bfd", x, self.weight).sum(2)


FRONTS = {
    "Standardise": Standardise,
    "BatchNorm": lambda: nn.BatchNorm1d(6),
    "Diagonal": diagonal,
    "Pointwise": lambda: nn.Sequential(nn.Unflatten(1, (1, 6)), nn.Conv1d(1, 1, 1), nn.Flatten()),
    "FaintResidual": lambda: FaintResidual(6, 6),
    "FeatureTokens": FeatureTokens,
}


class Fronted:
    load, drop_last = kinds.vectors, True

    def build(front):
        return nn.Sequential(FRONTS[front](), *kinds.mlp())


@pytest.mark.parametrize("front", FRONTS)
def test_a_scale_and_a_shift_hide_nothing(front):
    model = {"args": {"front": front}}
    assert leaks(at_every_cut(InProcess(job_of(Fronted, model)))) == set()
    assert leaks(at_every_cut(InProcess(job_of(Fronted, model, may_cross=[0])))) == {"inputs"}


class ThroughNumPy:
    load, build = kinds.vectors, kinds.mlp

    def step(model, batch):
        views = (torch.from_numpy(np.roll(batch[0].numpy(), shift, 1)) for shift in (0, 2))
        return F.cross_entropy(model(next(views)) + model(next(views)), batch[1])


class ThroughLists(ThroughNumPy):
    def step(model, batch):
        copied = torch.zeros(len(batch[0]), 6)
        for row, values in enumerate(batch[0].tolist()):
            for column, value in enumerate(values):
                copied[row, column] = value
        return F.cross_entropy(model(copied) + model(torch.Tensor(batch[0].tolist())), batch[1])


class Conditioned:
    load = kinds.vectors

    class build(kinds.Four):
        def __init__(self):
            super().__init__()
            self.rows, self.shape = nn.Embedding(3, 8), nn.Linear(8, 8)

        def condition(self, labels):
            return self.shape(self.rows(labels))

        def forward(self, x, labels):
            h, condition = self.a(x), self.condition(labels)
            return self.head(self.c(self.b(h + condition).tanh() + condition))

    def step(model, batch):
        return F.mse_loss(model(*batch), batch[0][:, :3])


class ConditionedByOneHot(Conditioned):
    class build(Conditioned.build):
        def condition(self, labels):
            return self.shape(F.one_hot(labels, 8).float())


class EndsInLogSoftmax:
    load, loss = kinds.vectors, F.nll_loss

    def build():
        return nn.Sequential(*kinds.mlp(), nn.BatchNorm1d(3), nn.LogSoftmax(1))

    def implied_step(model, batch):
        return F.nll_loss(model(batch[0]), batch[1])

    drop_last = True


class EndsInACalibration(EndsInLogSoftmax):
    def build():
        calibration = nn.Linear(3, 3).requires_grad_(False)
        calibration.weight.data = torch.eye(3) / 2
        return nn.Sequential(*kinds.mlp(), calibration, nn.LogSoftmax(1))


class AuxiliaryHead:
    load = kinds.vectors

    class build(kinds.Four):
        def __init__(self):
            super().__init__()
            self.middle, self.auxiliary = nn.Linear(8, 8), nn.Linear(8, 3)

        def forward(self, x):
            h = self.middle(self.a(x).tanh())
            return self.auxiliary(h), self.head(self.c(self.b(h)))

    def step(model, batch):
        return sum(F.cross_entropy(scores, batch[1]) for scores in model(batch[0]))


@pytest.mark.parametrize(
    ("kind", "field"),
    [
        *((kind, 0) for kind in (ThroughNumPy, ThroughLists)),
        *((kind, 1) for kind in (Conditioned, ConditionedByOneHot, EndsInLogSoftmax, AuxiliaryHead)),
        (EndsInACalibration, 1),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_a_field_reaches_a_helper_only_if_the_job_releases_it(kind, field):
    run = InProcess(job_of(kind))
    assert_same_weights(run.train(), owners_model(kind))
    assert leaks(at_every_cut(run)) == set()
    assert leaks(at_every_cut(InProcess(job_of(kind, may_cross=[field]))))


def tokenize(texts):
    return torch.tensor([list(text.ljust(8).encode()) for text in texts])


class Tokenizer(nn.Module):
    def forward(self, texts):
        return tokenize(texts)


class TokenizesInTheStep:
    def load(client, path=None):
        return [(f"{index * 37}{client}", index % 3) for index in range(16)]

    def build():
        return nn.Sequential(nn.Embedding(128, 4), nn.Flatten(), nn.Linear(32, 8), nn.Tanh(), nn.Linear(8, 3))

    def step(model, batch):
        tokens = tokenize(batch[0])
        return F.cross_entropy(model(tokens) + model(tokens.flip(1)), batch[1])


class TokenizesInTheModel(TokenizesInTheStep):
    def build():
        return nn.Sequential(nn.Identity(), Tokenizer(), *TokenizesInTheStep.build())

    def step(model, batch):
        return F.cross_entropy(model(batch[0]), batch[1])


@pytest.mark.parametrize("kind", [TokenizesInTheStep, TokenizesInTheModel])
def test_neither_text_nor_the_tokens_that_are_made_of_it_cross(kind):
    run = InProcess(job_of(kind))
    assert_same_weights(run.train(), owners_model(kind))
    assert {each.dtype for each in at_every_cut(run).received} <= {torch.float32, torch.uint8}
    assert not any(b"37a" in bytes(each.tolist()) for each in run.received if each.dtype == torch.uint8)


class BagOfWords:
    build = kinds.mlp

    def load(client, path=None):
        return TensorDataset(torch.randint(4, (16, 6), generator=kinds.draw(client)), torch.arange(16) % 3)

    def step(model, batch):
        return F.cross_entropy(model((batch[0] > 0).float()) + model((batch[0] == 1).float()), batch[1])


def test_a_mask_that_weights_are_given_is_the_input():
    assert most_on_helper(InProcess(job_of(BagOfWords))) == {"2.weight", "2.bias"}


class MaskOfPositiveTokens(MasksMadeInTheStep):
    def step(model, batch):
        scores = model(batch[:, :-1], None, ~(batch[:, :-1] > 0))
        return F.cross_entropy(scores.transpose(1, 2), batch[:, 1:], ignore_index=0)


def test_a_mask_that_only_hides_padding_crosses():
    assert InProcess(job_of(MaskOfPositiveTokens)).outline.allows(1, 3)


class Recommender:
    def load(client, path=None):
        return TensorDataset(*torch.randint(5, (2, 16), generator=kinds.draw(client)), torch.rand(16))

    class build(nn.Module):
        def __init__(self):
            super().__init__()
            self.users, self.items, self.mix = nn.Embedding(5, 3), nn.Embedding(5, 3), kinds.mlp()

        def forward(self, users, items):
            return self.mix(torch.cat([self.users(users), self.items(items)], 1))

    def step(model, batch):
        return F.mse_loss(model(*batch[:2])[:, 0], batch[2])


def test_two_rows_that_are_looked_up_may_cross_once_they_are_mixed():
    assert most_on_helper(InProcess(job_of(Recommender))) == {"mix.2.weight", "mix.2.bias"}


class Hop(nn.Linear):
    def forward(self, nodes, edges):
        return super().forward(nodes.index_add(0, edges[1], nodes[edges[0]])).tanh()


class Graph:
    def load(client, path=None):
        x, y = kinds.vectors(client)[:]
        return [{"x": x, "edges": torch.randint(len(x), (2, 30), generator=kinds.draw(client)), "y": y}] * 9

    def collate(rows):
        return rows[0]

    class build(kinds.Four):
        def __init__(self):
            super().__init__()
            self.hops = nn.ModuleList(Hop(8, 8) for _ in range(6))

        def forward(self, x, edges):
            h = self.b(self.a(x))
            for hop in self.hops:
                h = hop(h, edges)
            return self.head(h)

    def step(model, batch):
        return F.cross_entropy(model(batch["x"], batch["edges"]), batch["y"])


def test_the_plan_names_the_field_that_keeps_layers_home_and_may_cross_releases_it():
    note = InProcess(job_of(Graph)).outline.held_home
    assert "batch['edges']" in note and 'privacy.may_cross = ["edges"]' in note
    for name in ("edges", 1):
        run = InProcess(job_of(Graph, may_cross=[name]))
        assert {f"hops.{index}.weight" for index in range(6)} <= most_on_helper(run)
        assert not run.outline.held_home
        assert_same_weights(run.train(), owners_model(Graph))
    with pytest.raises(InputError, match=r"privacy\.may_cross: a batch has no field 'edge'.*edges"):
        InProcess(job_of(Graph, may_cross=["edge"]))


class OneLayer:
    load = kinds.vectors

    def build():
        return nn.Sequential(nn.Flatten(), nn.Identity(), nn.Linear(6, 3))

    def blocks(model):
        return list(model)


@pytest.mark.parametrize("model", [{}, {"blocks": f"{__name__}:OneLayer.blocks"}])
def test_a_model_with_no_other_cut_is_refused(model):
    with pytest.raises(InputError, match=r"would get batch\[0\] before any weights.*privacy\.may_cross = \[0\]"):
        InProcess(job_of(OneLayer, model))


def test_no_planner_is_offered_such_cuts_and_pinning_them_is_refused():
    job = job_of(EndsInLogSoftmax)
    assert [layer.can_cut_after for layer in InProcess(job).cutting.layers[:-1]] == [True] * 4 + [False] * 2
    with pytest.raises(InputError, match=r"plan\.cuts = \[1, 6\].*gradient of the scores.*may_cross = \[1\]"):
        InProcess(replace(job, plan=replace(job.plan, cuts=(1, 6))))
