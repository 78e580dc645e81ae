"""Code that acts otherwise later in a run, in evaluation or on real data trains rightly, or is refused beforehand."""

import copy
import itertools
import random
from collections import OrderedDict
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pytest
import safetensors.torch
import torch
from msgspec.structs import replace
from torch import nn
from torch.distributed.algorithms._checkpoint.checkpoint_wrapper import checkpoint_wrapper
from torch.nn import functional as F
from torch.utils.data import TensorDataset, default_collate

from splitrt._errors import InputError
from tests.own_code import kinds
from tests.own_code.harness import InProcess, assert_same_weights
from tests.own_code.kinds import Four, Kind, mlp, vectors
from tests.own_code.test_found_in_the_wild import most_on_helper
from tests.own_code.test_kinds import job_of, owners_model

pytestmark = pytest.mark.filterwarnings("ignore")


class AutocastInForward(Kind):
    class build(Four):
        def forward(self, x):
            with torch.autocast("cpu", torch.bfloat16):
                h = self.features(x)
            return self.head(h.float())


@dataclass(frozen=True)
class Windows:
    readings: torch.Tensor
    labels: torch.Tensor

    def centred(self):
        return self.readings - self.readings.mean(1, keepdim=True)


class BatchWithMethods(Kind):
    def collate(rows):
        return Windows(*default_collate(rows))

    def step(model, batch):
        assert isinstance(batch, Windows)
        return F.cross_entropy(model(batch.centred()), batch.labels)


class Reading(NamedTuple):
    values: np.ndarray
    label: int

    @property
    def scaled(self):
        assert self.values.dtype == torch.uint16
        return self.values.float() / 65535


class UnsignedSamples(Kind):
    def load(client, path=None):
        return [Reading((x.sigmoid() * 65535).numpy().astype(np.uint16), int(y)) for x, y in vectors(client)]

    def step(model, batch):
        return F.cross_entropy(model(batch.scaled), batch.label)


class JoinedTargets:
    """It has no data.test, so the made-up lengths have to add up."""

    def load(client, path=None):
        return [(x, 1 + torch.arange(1 + index % 3) % 2) for index, (x, _) in enumerate(kinds.sequences(client))]

    def collate(rows):
        frames, words = zip(*rows, strict=True)
        return torch.stack(frames, 1), torch.cat(words), torch.tensor([len(word) for word in words])

    build = Four

    def step(model, batch):
        frames, letters, counts = batch
        return F.ctc_loss(model(frames).log_softmax(2), letters, torch.full_like(counts, len(frames)), counts)


class OnlyRealValues(Kind):
    def load(client, path=None):
        return [(x / x.norm(), ["low", "mid", "high"][y]) for x, y in vectors(client)]

    def step(model, batch):
        assert torch.allclose(batch[0].norm(dim=1), torch.ones(1))
        return F.cross_entropy(model(batch[0]), torch.tensor([["low", "mid", "high"].index(y) for y in batch[1]]))


class BranchAfterWarmUp(Kind):
    class build(Four):
        def __init__(self):
            super().__init__()
            self.register_buffer("steps", torch.zeros((), dtype=torch.long))

        def forward(self, x):
            self.steps += self.training
            h = self.b(self.a(x))
            return self.head(self.c(self.b(h.sin())) if self.steps > 4 else h)


class Positions(nn.Linear):
    def __init__(self):
        super().__init__(8, 8)
        self.made_for, self.ramp = None, torch.empty(0)

    def forward(self, x):
        if self.made_for != x.shape[1]:
            self.made_for, self.ramp = x.shape[1], torch.arange(x.shape[1]) / 10
        return super().forward(x) + self.ramp


class CachesATensor(Kind):
    def build():
        return mlp(Positions())


class Folding(nn.Linear):
    def __init__(self):
        super().__init__(8, 8)
        self.weight.requires_grad_(False)
        self.change, self.folded = nn.Parameter(torch.randn(8, 8) / 4), False

    def train(self, mode=True):
        if self.folded == mode:
            self.weight.data += (-1 if mode else 1) * self.change.detach()
            self.folded = not mode
        return super().train(mode)

    def forward(self, x):
        return super().forward(x) + (0 if self.folded else x @ self.change.T)


class FoldsForEvaluation(Kind):
    def build():
        return mlp(Folding())


class Tempered(nn.Linear):
    def __init__(self):
        super().__init__(8, 8)
        self.register_buffer("ring", torch.eye(8).roll(1, 0).mul(torch.rand(8)).to_sparse())

    def get_extra_state(self):
        return {"temperature": 2.0}

    def set_extra_state(self, state):
        pass

    def forward(self, x):
        return torch.sparse.mm(self.ring, super().forward(x).T).T


class ExtraStateAndASparseBuffer(Kind):
    def build():
        return mlp(Tempered())


class MomentumTeacher(Kind):
    def build():
        student = mlp(nn.LayerNorm(8))
        return nn.ModuleDict({"student": student, "teacher": copy.deepcopy(student).requires_grad_(False)})

    def step(model, batch):
        with torch.no_grad():
            for slow, fast in zip(model["teacher"].parameters(), model["student"].parameters(), strict=True):
                slow.mul_(0.5).add_(fast, alpha=0.5) if model.training else None
            hint = model["teacher"](batch[0].flip(0))
        scores = model["student"](batch[0])
        return F.cross_entropy(scores, batch[1]) + F.mse_loss(scores, hint)


class PenalisesItsWeights(Kind):
    def step(model, batch):
        loss = F.cross_entropy(model(batch[0]), batch[1])
        return loss + 0.05 * sum(weight.abs().sum() for weight in model.parameters())


class PseudoLabels(Kind):
    def step(model, batch):
        supervised = F.cross_entropy(model(batch[0]), batch[1])
        with torch.no_grad():
            certainty, guessed = model(batch[0].flip(1)).softmax(1).max(1)
        return supervised + (F.cross_entropy(model(-batch[0]), guessed, reduction="none") * certainty.ge(0.35)).mean()


class TwoViewsAskASize(kinds.TwoViews):
    class build(Four):
        def __init__(self):
            super().__init__()
            self.b, self.c = nn.Linear(8, 32), nn.Linear(32, 8)

        def forward(self, x):
            h = self.b(self.a(x))
            rows, width = h.shape
            return self.head(self.c(h.view(rows, 2, width // 2).transpose(1, 2).reshape(h.size(0), -1)))


class SparesASingleSample(Kind):
    class build(Four):
        def forward(self, x):
            h = self.features(x)
            return self.head(h - h.mean(0) if x.size(0) > 1 else h)


class Counting(nn.Linear):
    def __init__(self):
        super().__init__(8, 8)
        self.register_buffer("calls", torch.zeros((), dtype=torch.long))

    def forward(self, x):
        self.calls += self.training
        return super().forward(x)


class ReadsALayersCounter(Kind):
    class build(Four):
        def __init__(self):
            super().__init__()
            self.b = Counting()

        def forward(self, x):
            h = self.b(self.a(x))
            return self.head(self.c(h * (0.5 if self.b.calls > 1 else 1)))


class LabelsInEvaluationMode(Kind):
    drop_last = True

    def build():
        return mlp(nn.BatchNorm1d(8))

    def step(model, batch):
        was_training = model.training
        with torch.no_grad():
            hint = model.eval()(batch[0]).softmax(1)
        scores = model.train(was_training)(batch[0])
        return F.cross_entropy(scores, batch[1]) + F.cross_entropy(scores, hint)


class SavesUnderOtherNames(Kind):
    class build(Four):
        def __init__(self):
            super().__init__()
            self.c = checkpoint_wrapper(self.c)


class Items(OrderedDict):
    def __init__(self, rows):
        super().__init__(zip("xy", default_collate(rows), strict=True))

    def inputs(self):
        return self["x"]


class BatchIsAnOrderedDict(Kind):
    def collate(rows):
        return Items(rows)

    def step(model, batch):
        return F.cross_entropy(model(batch.inputs()), batch["y"])


class SparseBatch(Kind):
    def collate(rows):
        x, y = default_collate(rows)
        return x, torch.eye(len(x)).roll(1, 0).to_sparse(), y

    def step(model, batch):
        return F.cross_entropy(model(torch.sparse.mm(batch[1], batch[0])), batch[2])


class SometimesCallsTwice(Kind):
    def step(model, batch):
        scores = model(batch[0])
        return F.cross_entropy(scores + model(-batch[0]) if random.random() < 0.1 else scores, batch[1])


def test_a_second_pass_that_is_seldom_drawn_is_found_before_training(monkeypatch):
    run = InProcess(job_of(SometimesCallsTwice))
    monkeypatch.setattr(random, "random", lambda: 0.0)
    assert_same_weights(run.train(), owners_model(SometimesCallsTwice))


class WhollyInEvaluationMode(Kind):
    drop_last = True

    def build():
        return mlp(nn.BatchNorm1d(8)).eval()


class UnusedLayer(Kind):
    class build(Four):
        def forward(self, x):
            h = self.b(self.a(x))
            return self.head(h), h

    def implied_step(model, batch):
        return F.cross_entropy(model(batch[0])[0], batch[1])


@pytest.mark.parametrize(
    ("kind", "on_helper"),
    [
        *((kind, "c") for kind in (AutocastInForward, BatchWithMethods, UnsignedSamples, JoinedTargets)),
        *((kind, "c") for kind in (OnlyRealValues, BranchAfterWarmUp, PenalisesItsWeights, PseudoLabels)),
        *((kind, "2") for kind in (CachesATensor, FoldsForEvaluation, ExtraStateAndASparseBuffer)),
        *((kind, "c") for kind in (SparesASingleSample, ReadsALayersCounter, BatchIsAnOrderedDict, SparseBatch)),
        *((LabelsInEvaluationMode, "2"), (SavesUnderOtherNames, "b")),
        *((TwoViewsAskASize, "c"), (MomentumTeacher, "teacher.3"), (WhollyInEvaluationMode, "2"), (UnusedLayer, "b")),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_it_trains_saves_and_evaluates_as_its_owners_loop(kind, on_helper):
    run = InProcess(job_of(kind))
    weights, model = run.train(evaluates=True), owners_model(kind)
    assert run.warnings == []
    assert f"{on_helper}.weight" in most_on_helper(run)
    assert_same_weights(safetensors.torch.load(safetensors.torch.save(weights)), model)
    if hasattr(kind, "test"):
        batches = torch.utils.data.DataLoader(kind.test(), 8, collate_fn=getattr(kind, "collate", None))
        step, model = getattr(kind, "step", None), model.eval()
        losses = [step(model, each) if step else F.cross_entropy(first(model(each[0])), each[1]) for each in batches]
        expected = np.average([first(loss).item() for loss in losses], weights=[8, 8, 4])
        assert run.figures().loss == pytest.approx(expected, rel=1e-3)


def first(value):
    return value[0] if isinstance(value, tuple) else value


class SkipsBlocksAtRandom(Kind):
    class build(Four):
        def __init__(self):
            super().__init__()
            self.blocks = nn.ModuleList(nn.Linear(8, 8) for _ in range(8))

        def forward(self, x):
            h = self.a(x)
            for block in self.blocks:
                h = h + block(h).tanh() if not self.training or random.random() > 0.5 else h
            return self.head(h)


def test_blocks_that_are_skipped_at_random_are_all_layers_in_their_order():
    run = InProcess(job_of(SkipsBlocksAtRandom))
    start = run.whole.state()
    assert run.layers[1:-1] == [f"blocks.{index}" for index in range(8)]
    weights = run.train()
    assert not any(torch.equal(weights[f"blocks.{index}.bias"], start[f"blocks.{index}.bias"]) for index in range(8))


class ValidatesByWindows(Kind):
    def validate(client, path=None):
        x, y = vectors(client)[:]
        return TensorDataset(x.repeat(1, 3), y)

    def step(model, batch):
        return F.cross_entropy(sum(model(window) for window in batch[0].split(6, 1)), batch[1])


def test_validation_is_cut_for_the_held_out_shapes_and_every_cut_on_offer_can_validate():
    outline = InProcess(job_of(ValidatesByWindows)).outline
    assert [layer.name for layer in outline.evaluation.layers[1:-1]] == ["b", "c"]
    assert outline.legal_cuts() and all(outline.evaluation_cuts(*cuts) for cuts in outline.legal_cuts())


class NoLossInEvaluation(Kind):
    def step(model, batch):
        losses = {"class": F.cross_entropy(model(batch[0]), batch[1])} if model.training else []
        return sum(losses.values())


class SqueezesTheLastTestBatch(Kind):
    drop_last = True

    def test():
        return vectors("b")

    def step(model, batch):
        return F.cross_entropy(model(batch[0]).squeeze().softmax(1), batch[1])


class EndsWithOneSample(Kind):
    def build():
        return mlp(nn.BatchNorm1d(8))


class FoldsAndValidates(FoldsForEvaluation):
    validate = vectors


class PrivateTable(Kind):
    class build(Four):
        def state_dict(self, *args, **kwargs):
            return {key: value for key, value in super().state_dict(*args, **kwargs).items() if key != "b.weight"}


class ChangingExtraState(Kind):
    class build(Four):
        seen = ()

        def get_extra_state(self):
            return list(self.seen)

        def forward(self, x):
            self.seen += (len(x),)
            return super().forward(x)


progress = {"steps": 0}


class WarmsUpInAGlobal(Kind):
    def step(model, batch):
        progress["steps"] += 1
        return F.cross_entropy(model(batch[0]), batch[1]) * (1 if progress["steps"] < 500 else 0.1)


class WarmsUpInAConstant(Kind):
    class build(Four):
        def __init__(self):
            super().__init__()
            self.register_buffer("steps", torch.zeros(()), persistent=False)

        def forward(self, x):
            self.steps += 1
            return super().forward(x) * (1 + (self.steps > 50))


history, ticks = [], itertools.count()


class WarmsUpByAListsLength(Kind):
    def step(model, batch):
        history.append(len(batch[0]))
        return F.cross_entropy(model(batch[0]), batch[1]) * (1 if len(history) < 500 else 0.1)


class WarmsUpByAnIterator(Kind):
    def step(model, batch):
        return F.cross_entropy(model(batch[0]), batch[1]) * (1 if next(ticks) < 500 else 0.1)


class UnfreezesLater(BranchAfterWarmUp):
    def step(model, batch):
        model.b.requires_grad_(bool(model.steps < 50))
        return F.cross_entropy(model(batch[0]), batch[1])


class NeverFinite:
    load, build = vectors, Four

    def step(model, batch):
        return F.cross_entropy(model(batch[0]), batch[1]) * (batch[0].min() * -1).log()


class OnlyRealValuesAndNoTest:
    load, build, step = OnlyRealValues.load, Four, OnlyRealValues.step


class AutocastForAGpu(Kind):
    def step(model, batch):
        with torch.autocast("cuda"):
            return F.cross_entropy(model(batch[0]), batch[1])


class ReadsAResultBetweenTwoPasses(Kind):
    def step(model, batch):
        scale = model(batch[0]).abs().max().item()
        return F.cross_entropy(model(batch[0] / scale), batch[1])


class OwnTrainingStep(Kind):
    class build(Four):
        def training_step(self, batch):
            return F.mse_loss(self(batch[0]), batch[0][:, :3])


@pytest.mark.parametrize(
    ("kind", "words"),
    [
        (NoLossInEvaluation, r"fails on data\.test, with the model in evaluation mode.*train\.step"),
        (SqueezesTheLastTestBatch, r"fails on data\.test"),
        (EndsWithOneSample, r"b: its last batch has one sample.*train\.drop_last.*BatchNorm"),
        (FoldsAndValidates, r"eval\(\) changes 2\.weight.*data\.test"),
        (PrivateTable, r"state_dict leaves out b\.weight"),
        (ChangingExtraState, r"changes _extra_state"),
        (WarmsUpInAGlobal, r"depends on progress\.steps.*register_buffer"),
        (WarmsUpInAConstant, r"depends on steps.*register_buffer"),
        (WarmsUpByAListsLength, r"depends on the length of history"),
        (WarmsUpByAnIterator, r"depends on ticks"),
        (UnfreezesLater, r"freezes or unfreezes b\.weight.*model\.freeze"),
        (NeverFinite, r"not finite.*data\.test"),
        (OnlyRealValuesAndNoTest, r"made up.*data\.test"),
        (AutocastForAGpu, r"autocast for a GPU.*train\.mixed_precision"),
        (ReadsAResultBetweenTwoPasses, r"called again after the step has read one of its results"),
        (OwnTrainingStep, r"training_step.*train\.step"),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_it_is_refused_before_training_with_its_true_cause(kind, words):
    with pytest.raises(InputError, match=words):
        InProcess(job_of(kind))


def test_a_teacher_that_the_step_moves_is_not_shared_between_clients():
    job = job_of(MomentumTeacher)
    with pytest.raises(InputError, match=r'changes teacher.*train\.variant = "v1"'):
        InProcess(replace(job, train=replace(job.train, variant="v2")))
