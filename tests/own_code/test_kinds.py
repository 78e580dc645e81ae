"""Each kind of code trains as its owner's loop does, or is refused."""

from pathlib import Path

import pytest
import torch
from torch.nn import functional

from splitrt._errors import InputError
from splitrt._job.settings import (
    ClientSettings,
    DataSettings,
    FleetSettings,
    HelperSettings,
    Job,
    ModelSettings,
    PlanSettings,
    PrivacySettings,
    TrainSettings,
    WireSettings,
)
from tests.own_code import kinds
from tests.own_code.harness import InProcess, OwnersLoop, assert_same_weights, classify

pytestmark = pytest.mark.filterwarnings("ignore")


def job_of(kind, model=(), plan=(), clients=("a", "b"), may_cross=()):
    def named(name):
        return f"{kind.__module__}:{kind.__name__}.{name}" if hasattr(kind, name) else None

    return Job(
        file=Path(kinds.__file__).with_name("job.toml"),
        model=ModelSettings(build=named("build"), **dict(model)),
        data=DataSettings(load=named("load"), test=named("test"), collate=named("collate"), validate=named("validate")),
        train=TrainSettings(
            rounds=2,
            batch_size=8,
            shuffle=False,
            drop_last=hasattr(kind, "drop_last"),
            optimizer={"name": "SGD", "lr": 0.1},
            step=named("step"),
            loss=named("loss"),
        ),
        plan=PlanSettings(**dict(plan)),
        wire=WireSettings(),
        fleet=FleetSettings(),
        privacy=PrivacySettings(may_cross=list(may_cross)),
        clients=[ClientSettings(name=name) for name in clients],
        helpers=[HelperSettings(name="h")],
    )


def owners_model(kind, **options):
    collate = getattr(kind, "collate", None)
    options = {
        "step": getattr(kind, "step", getattr(kind, "implied_step", classify)),
        "collate": collate() if isinstance(collate, type) else collate,
        "drop_last": hasattr(kind, "drop_last"),
    } | options
    return OwnersLoop(kind.build, kind.load, **options).train()


def assert_helper_saw_no_sample(run, kind):
    rows = [tensor for row in kind.load("a") for tensor in torch.utils._pytree.tree_leaves(row)]
    secrets = [row.flatten() for row in rows if isinstance(row, torch.Tensor) and row.numel() > 3]
    for tensor in run.received:
        for secret in secrets[:1]:
            assert tensor.dtype != secret.dtype or not torch.equal(tensor.flatten()[:4], secret[:4])


EXACT = [
    *(kinds.LoopOverTime, kinds.CustomBackward, kinds.CustomBackwardAfterBranch, kinds.Compiled, kinds.Parallel),
    *(kinds.OutputClasses, kinds.GradientHooks, kinds.ParameterAttributes, kinds.MovingAverage),
    *(kinds.RunningValueAtTheTop, kinds.QuantizationAware, kinds.Checkpointing, kinds.CheckpointingInsideABlock),
    *(kinds.FeaturesFromAHook, kinds.EncoderDecoder, kinds.OwnLoss, kinds.TwoViews, kinds.StepCallsTheParts),
    *(kinds.StepReadsTheHead, kinds.Lightning, kinds.DictRows, kinds.Triples, kinds.Ragged, kinds.Streamed),
    *(kinds.LastBatchOfOne, kinds.CarriedState, kinds.CountsInAGlobal, kinds.StepUsesAutocast),
]


@pytest.mark.parametrize("kind", EXACT, ids=lambda kind: kind.__name__)
def test_a_kind_of_code_gives_its_owners_weights_with_no_warning(kind):
    run = InProcess(job_of(kind))
    assert run.warnings == []
    assert_same_weights(run.train(), owners_model(kind))
    assert_helper_saw_no_sample(run, kind)
    assert run.figures().loss > 0


def test_modules_stay_in_evaluation_mode_where_the_job_says_so():
    kind = kinds.KeptInEvaluation
    run = InProcess(job_of(kind, model={"keep_eval": ["2.*"]}))
    assert run.warnings == []
    assert_same_weights(run.train(), owners_model(kind, begin=kind.begin))
    with pytest.raises(InputError, match=r"model\.keep_eval: '9\.\*' matches no module"):
        InProcess(job_of(kind, model={"keep_eval": ["9.*"]}))


def test_both_stacks_of_an_encoder_decoder_can_go_to_a_helper():
    run = InProcess(job_of(kinds.EncoderDecoder))
    assert run.outline.allows(run.layers.index("encoder.block.0"), run.layers.index("decoder.block.1") + 1)


def test_the_cells_of_a_loop_over_time_are_layers_and_its_head_stays_with_the_client():
    assert InProcess(job_of(kinds.LoopOverTime)).layers[1:-1] == ["low", "high"]


def test_the_layers_are_sized_for_the_largest_batches_and_each_client_is_planned_for_its_own():
    run = InProcess(job_of(kinds.LoopOverTime))
    assert run.outline.example.batch.items[0].shape == (8, 7, 6)
    inputs, labels = 4 * 6, 8
    ((count, share),) = run.cutting.batch_shares("a", run.datasets["a"])
    assert (count, share) == (3, pytest.approx((5 * inputs + labels) / (7 * inputs + labels)))


@pytest.mark.parametrize(
    ("kind", "words"),
    [
        (kinds.FloatTargets, r"no probabilities.*train\.loss"),
        (kinds.RowsWithoutAStep, r"a dict of x, label, file.*train\.step"),
        (kinds.LossWithParameters, r"parameter of shape \[3, 3\] that is not the model's"),
        (kinds.LossReadsAGlobalModel, "weights that it did not get from the model"),
        (kinds.StepCallsBackward, "calls backward itself"),
        (kinds.EqualAxes, r"either of the last two dimensions.*train\.loss.*train\.step"),
        (kinds.FeaturesFirst, r"a further output, made with head\.bias, head\.weight.*train\.step"),
        (kinds.LossTermBesideScores, r"looks like a loss term.*train\.step"),
        (kinds.LossTermOfEachSample, r"looks like a loss term.*train\.step"),
        (kinds.InheritedMode, "leaves 2 in evaluation mode"),
        (kinds.PretrainedWithAPartInEvaluation, r"leaves 2\.1 in evaluation mode"),
        (kinds.PairOrTwoArguments, r"as one argument and spread over several.*train\.step"),
        (kinds.KeptInEvaluation, r"leaves 2\.0, 2\.1 in evaluation mode.*model\.keep_eval.*call train\(\)"),
        (kinds.MaskInAClosure, r"the gradient of 2\.weight differs.*closure"),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_a_job_that_would_be_wrong_is_refused_with_its_cause(kind, words):
    with pytest.raises(InputError, match=words):
        InProcess(job_of(kind))


def test_a_figure_made_of_the_scores_is_no_loss_term():
    def step(model, batch):
        return torch.nn.functional.cross_entropy(model(batch[0])[0], batch[1])

    kind = kinds.ConfidenceBesideScores
    assert_same_weights(InProcess(job_of(kind)).train(), owners_model(kind, step=step))


def test_accuracy_is_that_of_what_the_models_own_loss_compares():
    run = InProcess(job_of(kinds.OwnLoss))
    run.train()
    tokens = kinds.token_rows("test", 6)
    logits = owners_model(kinds.OwnLoss)(tokens, tokens)["logits"]
    assert run.figures().accuracy == pytest.approx((logits.argmax(2)[:, :-1] == tokens[:, 1:]).double().mean().item())


def test_ignored_labels_count_neither_in_accuracy_nor_in_the_mean_loss():
    kind = kinds.IgnoredLabel
    run = InProcess(job_of(kind))
    run.train()
    inputs, labels = kind.test().tensors
    scores = owners_model(kind, step=lambda model, batch: kind.loss(model(batch[0]), batch[1]))(inputs)
    figures = run.figures()
    assert run.warnings == []
    assert figures.accuracy == pytest.approx((scores.argmax(1) == labels)[labels != 1].double().mean().item())
    assert figures.loss == pytest.approx(functional.cross_entropy(scores, labels, ignore_index=1).item(), abs=1e-5)
