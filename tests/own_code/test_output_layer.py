"""A frozen output layer in slices, on the client or on a helper, trains as its owner's loop does."""

import functools
from itertools import pairwise

import pytest
import torch
from msgspec.structs import replace
from torch import nn
from torch.nn import functional
from torch.utils.data import default_collate

from splitrt._audit.auditor import AuditOptions, audit_job
from splitrt._audit.words import verdict
from splitrt._errors import InputError
from splitrt._job.combinations import settle
from splitrt._job.settings import WireSettings
from splitrt._model.checks.rehearsal import run_parts
from splitrt._model.parts.skeleton import Skeleton
from splitrt._patches.dispatch import OperationLog
from splitrt._profiling.memory import layer_memory
from splitrt._training.concatenate import detached
from splitrt._training.objective import Objective
from tests.own_code import language_models as models
from tests.own_code.harness import InProcess, assert_same_weights
from tests.own_code.language_models import LENGTH, TOKENS, WIDTH, Own
from tests.own_code.test_kinds import job_of, owners_model

pytestmark = pytest.mark.filterwarnings("ignore")
trained_plainly = functools.cache(owners_model)


def cut(kind, offload):
    return InProcess(job_of(kind, plan={"offload_head": offload}))


def widest(run):
    return max(run.outline.legal_cuts(), key=lambda cuts: cuts[1] - cuts[0])


def slow(kind):
    return pytest.param(kind, marks=pytest.mark.system)


@pytest.mark.parametrize("offload", [False, True])
@pytest.mark.parametrize("kind", [Own, models.Llama, slow(models.Qwen2), slow(models.GPT2), slow(models.T5)])
def test_a_language_model_equals_plain_fedavg(kind, offload):
    run = cut(kind, offload)
    start, outline = dict(run.state), run.outline
    assert outline.route.head.is_offloaded == offload
    assert outline.route.head.path.endswith("head")
    assert_same_weights(run.train(cuts=widest(run)), trained_plainly(kind))
    assert any((run.state[name] - start[name]).abs().max() > 1e-3 for name in start)
    assert not any(tensor.dtype == torch.int64 and tensor.max() >= LENGTH for tensor in run.received)
    if offload:
        assert widest(run)[1] == outline.head_layer + 1
        run.state = start
        assert_same_weights(run.train(seed=1), trained_plainly(kind))  # With the head on either side, by turns.


@pytest.mark.parametrize("offload", [False, True])
def test_a_client_never_holds_all_logits_and_the_plan_counts_none(offload, monkeypatch):
    monkeypatch.setattr("splitrt._model.parts.sliced_head._SLICE_VALUES", 100 * WIDTH)
    run = cut(Own, offload)
    skeleton, batch = run.whole.skeleton, run.whole.skeleton.full_batch()
    (a, b), count = widest(run), len(run.layers)
    first, middle, last = skeleton.parts([(0, a), (a, b), (b, count)], run.state, "cpu")
    values = middle(first(batch, 0), 0)
    with OperationLog() as log:
        last.backward_from(last(values, 0).loss)
    made = [shape for each in log.operations if not each.is_view for shape in each.outputs]
    assert max(shape.numel() for shape in made) <= TOKENS
    assert any(each.name == "addmm" for each in log.operations) != offload

    memory, weight_bytes = layer_memory(skeleton, run.job.train), 4 * TOKENS * (WIDTH + 1)
    logits_bytes = 4 * TOKENS * batch["labels"].numel()
    assert memory[-1].frozen_bytes == weight_bytes
    assert memory[-1].memory_bytes + memory[-1].scratch_bytes - weight_bytes < logits_bytes / 10
    assert memory[-2].frozen_bytes == (weight_bytes if offload else 0)


class Halve(torch.autograd.Function):
    @staticmethod
    def forward(context, values):
        return values / 2

    @staticmethod
    def backward(context, gradient):
        return gradient / 2


def loss_of(logits, batch):
    return functional.cross_entropy(logits.flatten(0, 1), batch["labels"].flatten())


class Capped(Own):
    @staticmethod
    def step(model, batch):
        return loss_of(model(batch["input_ids"]).tanh(), batch)


class OwnFunction(Own):
    @staticmethod
    def step(model, batch):
        logits = model(batch["input_ids"])
        return loss_of(logits, batch) + loss_of(Halve.apply(logits), batch)


class TrainedBias(Own):
    @staticmethod
    def build():
        model = Own.build()
        model.head.bias.requires_grad_()
        return model


class _Reading(models._Own):
    def forward(self, tokens):
        hidden = self.norm(self.blocks(self.embed(tokens)))
        return self.head(hidden if hidden.isfinite().all() else hidden.nan_to_num())


class ReadsFirst(Own):
    build = staticmethod(_Reading)


class _Checkpointing(models._Own):
    def forward(self, tokens, labels):
        def loss(hidden):
            return functional.cross_entropy(self.head(hidden).flatten(0, 1), labels.flatten())

        hidden = self.norm(self.blocks(self.embed(tokens)))
        return torch.utils.checkpoint.checkpoint(loss, hidden.isfinite().all() * hidden, use_reentrant=False)


class Checkpointed(Own):
    build = staticmethod(_Checkpointing)

    @staticmethod
    def step(model, batch):
        return model(batch["input_ids"], batch["labels"])


@pytest.mark.parametrize(
    ("kind", "cause"),
    [
        (Capped, "gives the logits of head to `tanh`"),
        (OwnFunction, "gives the logits of head to `autograd.Function.apply`"),
        (TrainedBias, "no frozen nn.Linear"),
        (ReadsFirst, "needs the values of a result before it calls head"),
        (Checkpointed, "needs the values of a result before it calls head"),
    ],
)
def test_another_use_trains_plainly_and_cannot_be_offloaded(kind, cause):
    assert_same_weights(cut(kind, offload=False).train(), trained_plainly(kind))
    with pytest.raises(InputError, match=f"plan.offload_head cannot be used, as .*{cause}"):
        cut(kind, offload=True)


class TwoPasses(Own):
    @staticmethod
    def step(model, batch):
        return loss_of(model(batch["input_ids"]), batch) + loss_of(model(batch["input_ids"].flip(1)), batch)


def test_every_refusal_under_offloading_names_the_setting():
    with pytest.raises(InputError, match=r"plan\.offload_head"):
        cut(TwoPasses, offload=True)


class SometimesOther(Own):
    """Only one real batch takes the branch, so no trial can see it."""

    @staticmethod
    def step(model, batch):
        logits = model(batch["input_ids"])
        is_that_batch = torch.equal(batch["input_ids"][0], Own.load("b")[0]["input_ids"])
        return loss_of(logits, batch) + (Halve.apply(logits).square().mean() if is_that_batch else 0)


@pytest.mark.parametrize("offload", [False, True])
def test_a_use_that_only_some_batch_makes_gets_the_real_logits(offload):
    run = cut(SometimesOther, offload)
    assert run.outline.route.head
    assert_same_weights(run.train(cuts=widest(run)), trained_plainly(SometimesOther))


class Converted(Own):
    @staticmethod
    def step(model, batch):
        logits = model(batch["input_ids"])
        return loss_of(logits, batch) + torch.as_tensor(logits, dtype=torch.float64).square().mean().float()


class Penalized(Own):
    """It calls the model's parts itself, and one real batch has a penalty on a gradient."""

    @staticmethod
    def step(model, batch):
        hidden = model.blocks(model.embed(batch["input_ids"]))
        hidden = model.norm(hidden * hidden.isfinite().all().item())
        loss = loss_of(model.head(hidden), batch)
        if torch.equal(batch["input_ids"][0], Own.load("b")[0]["input_ids"]):
            return loss + 100 * torch.autograd.grad(loss, hidden, create_graph=True)[0].square().sum()
        return loss


@pytest.mark.parametrize(("kind", "is_sliced"), [(Converted, False), (Penalized, True)])
def test_a_use_that_is_no_call_on_the_logits_trains_plainly(kind, is_sliced):
    run = cut(kind, offload=False)
    assert bool(run.outline.route.head) == is_sliced
    assert_same_weights(run.train(cuts=widest(run)), trained_plainly(kind))


class Pairs:
    """No step, so the job has the default loss."""

    build = staticmethod(lambda: nn.Sequential(*Own.build().children()))

    @staticmethod
    def load(client="test", path=None):
        return [(row["input_ids"], row["labels"]) for row in Own.load(client)]

    @staticmethod
    def implied_step(model, batch):
        return functional.cross_entropy(model(batch[0]).transpose(1, 2), batch[1])


@pytest.mark.parametrize("offload", [False, True])
def test_the_default_loss_is_taken_over_too(offload):
    run = cut(Pairs, offload)
    assert run.outline.route.head
    assert_same_weights(run.train(cuts=widest(run)), trained_plainly(Pairs))


def test_the_audit_gets_the_gradient_that_a_helper_with_the_head_gets():
    run, batch = cut(Pairs, offload=True), default_collate(Pairs.load())
    _, _, (gradient, *_) = list(run.whole.crossings(batch))[run.outline.head_layer]
    counts = batch[1] >= 0
    torch.testing.assert_close(gradient[counts] * counts.sum(), -run.state["3.weight"][batch[1][counts]])


def test_a_run_says_what_offloading_shows_and_refuses_a_lossy_codec():
    run = cut(Own, offload=True)
    assert any("every target token" in warning for warning in run.warnings)
    assert not cut(Own, offload=False).warnings
    with pytest.raises(InputError, match=r"cannot have both plan\.offload_head = true and wire\.codec"):
        settle(replace(run.job, wire=WireSettings(codec="int8")), {})


@pytest.mark.parametrize("offload", [False, True])
def test_the_audit_reads_every_target_behind_an_offloaded_head(offload, monkeypatch):
    monkeypatch.setattr("splitrt._audit.samples._LEAST_SAMPLES", 8)
    audit = audit_job(job_of(Own, plan={"offload_head": offload}), AuditOptions()).audit
    named = {place.after_layer: place.target_recovery for place in audit.places}
    assert named.get("head") == (1.0 if offload else None)
    assert named["blocks.0"] < 0.5  # Two random layers lie between this place and the output layer.
    assert "% of the targets (chance is " in verdict(audit)


class Validated(models.Qwen2):
    validate = test = staticmethod(models.Causal.load)


def test_validation_counts_right_tokens_without_the_logits_and_metrics_get_real_ones():
    """The helper's part holds no state but what it holds for training."""
    run = cut(Validated, offload=True)
    cuts, objective = run.outline.evaluation_cuts(*widest(run)), Objective(run.job.train, run._code)
    skeleton = Skeleton(run.job.model, run._code, objective, run.outline.evaluation)
    parts = skeleton.parts(list(pairwise([0, *cuts, len(skeleton.outline.layers)])), run.state, "cpu")
    batch = default_collate(Validated.load())
    batch["labels"][:, 3] = run.whole.evaluate(objective, batch).scores[:, 2].argmax(1)
    expected = run.whole.evaluate(objective, batch)
    with torch.no_grad():
        actual = run_parts(parts, batch, 0, backward=False)
    assert cuts[1] == skeleton.outline.head_layer + 1
    assert actual.counted == expected.counted
    assert actual.counted[0] >= 3
    assert not actual.scores.call.is_computed
    torch.testing.assert_close(actual.loss, expected.loss)
    assert type(detached(actual.scores)) is torch.Tensor
    torch.testing.assert_close(detached(actual.scores), expected.scores)

    scratch_bytes = [
        layer_memory(run.whole.skeleton, replace(run.job.train, metrics=metrics))[-1].scratch_bytes
        for metrics in ({}, {"perplexity": "net.py:perplexity"})
    ]
    assert scratch_bytes[1] >= 2 * 4 * 5 * LENGTH * TOKENS
    assert scratch_bytes[0] < scratch_bytes[1]
