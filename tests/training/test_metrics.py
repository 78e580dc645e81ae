import dataclasses
import math

import pytest
import torch
from torch.nn import functional

from splitrt._errors import InputError
from splitrt._hardware import device
from splitrt._hardware.cgroups import MemoryLimit
from splitrt._job.code import Code
from splitrt._job.settings import TrainSettings
from splitrt._model.layer import Outcome
from splitrt._training.concatenate import UnjoinableError, concatenate, detached
from splitrt._training.metrics import Metrics

F1 = """
def f1(scores, labels):
    said = scores.argmax(-1)
    return 2 * (said * labels).sum() / (said.sum() + labels.sum()).clamp(min=1)
"""
# Sorted by class, so that the first batch has no positive and an F1 of 0. In all: 3 hits, 1 false alarm, 2 misses.
LABELS = torch.tensor([0, 0, 0, 0, 0, 1, 1, 1, 1, 1])
SCORES = functional.one_hot(torch.tensor([0, 0, 0, 0, 1, 1, 1, 0, 0, 1])).float()
TRUE_F1 = 6 / 9


@pytest.fixture
def make(tmp_path):
    def make(text="", **settings):
        (tmp_path / "net.py").write_text(f"import torch\n{F1}{text}")
        return Metrics(TrainSettings(**settings), Code(tmp_path))

    return make


def scored(scores, labels):
    return Outcome(torch.zeros(()), scores=scores, targets=labels)


def evaluate(metrics, wrap=lambda scores: scores):
    tally = metrics.tally()
    for scores, labels in zip(SCORES.split(4), LABELS.split(4), strict=True):
        right = int((scores.argmax(1) == labels).sum())
        loss = functional.cross_entropy(scores, labels)
        tally.add_outcome(Outcome(loss, wrap(scores), scores, labels, (right, len(labels))), len(labels))
    return tally.figures(), tally.warnings


def test_figures_are_those_of_the_whole_set(make):
    figures, warnings = evaluate(
        make("def nan(*both): return float('nan')", metrics={"f1": "net.py:f1", "n": "net.py:nan"})
    )
    assert (figures.samples, figures.accuracy, warnings) == (10, 0.7, [])
    assert figures.loss == pytest.approx(functional.cross_entropy(SCORES, LABELS).item())
    assert figures.metrics == {"f1": pytest.approx(TRUE_F1), "n": None}


def test_a_loss_per_label_gives_the_true_perplexity(make):
    tally = make().tally()
    tally.add_outcome(Outcome(torch.tensor(1.0), counted=(0, 30), per_label=True), 2)
    tally.add_outcome(Outcome(torch.tensor(3.0), counted=(5, 10), per_label=True), 2)
    tally.add_outcome(Outcome(torch.tensor(math.nan), counted=(0, 0), per_label=True), 2)
    assert (tally.figures().loss, tally.figures().accuracy) == (1.5, 0.125)


def test_figures_that_cannot_be_had_are_none(make):
    tally = make().tally()
    assert tally.figures().samples == 0
    tally.add_outcome(Outcome(torch.tensor(math.nan)), 2)
    assert (tally.figures().loss, tally.figures().accuracy) == (None, None)


def test_torchmetrics_start_afresh_in_each_evaluation(make):
    pytest.importorskip("torchmetrics")
    metrics = make(
        "from torchmetrics import Accuracy\nmade = Accuracy(task='multiclass', num_classes=2)\n"
        "def factory(): return Accuracy(task='multiclass', num_classes=2)\n",
        metrics={"object": "net.py:made", "factory": "net.py:factory"},
    )
    unfinished = metrics.tally()
    unfinished.add_outcome(scored(SCORES[:4], 1 - LABELS[:4]), 4)
    assert evaluate(metrics)[0].metrics == pytest.approx({"object": 0.7, "factory": 0.7})
    assert unfinished.figures().metrics == {"object": 0, "factory": 0}


def test_a_device_takes_torchmetrics_by_name_but_only_as_metrics(make):
    pytest.importorskip("torchmetrics")
    tally = make(metrics={"f1": "torchmetrics.classification:BinaryF1Score"}).tally()
    for scores, labels in zip(SCORES.split(4), LABELS.split(4), strict=True):
        tally.add_outcome(scored(scores[:, 1], labels), len(labels))
    assert tally.figures().metrics["f1"] == pytest.approx(TRUE_F1)
    with pytest.raises(InputError, match="cannot be made without arguments"):
        make(metrics={"accuracy": "torchmetrics:Accuracy"})
    with pytest.raises(InputError, match="not defined in this device"):
        make(metrics={"words": "torchmetrics.text:WordErrorRate"})
    with pytest.raises(InputError, match="may not import"):
        Code(None).resolve("torchmetrics:Accuracy", "model.build")


@pytest.mark.parametrize("class_axis", [1, 2])
def test_scores_of_unequal_length_become_a_row_for_each_token(make, class_axis):
    tally = make(metrics={"f1": "net.py:f1"}).tally()
    for scores, labels in zip(SCORES.split([4, 6]), LABELS.split([4, 6]), strict=True):
        tally.add_outcome(scored(scores.view(2, -1, 2).movedim(2, class_axis), labels.view(2, -1)), 2)
    assert tally.figures().metrics["f1"] == pytest.approx(TRUE_F1)


def outcomes(scores=SCORES, labels=LABELS):
    for some, targets in zip(scores.split(2), labels.split(2), strict=True):
        yield Outcome(torch.zeros(()), some, some, targets), len(targets)


@pytest.mark.parametrize("setting", ["metric", "metrics"])
@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("def m(scores): return 0", "two arguments"),
        ("def m(scores, labels): return (scores == labels).float().mean()", "RuntimeError"),
        ("def m(scores, labels): return scores.logits", r"AttributeError.*net\.py, line 6"),
        ("def m(scores, labels): raise ValueError('give me one column')", "give me one column"),
        ("def m(scores, labels): return {}", "returned a dict"),
    ],
)
def test_a_metric_that_can_never_work_is_refused(make, setting, text, cause):
    with pytest.raises(InputError, match=cause):
        make(text, **{setting: "net.py:m" if setting == "metric" else {"m": "net.py:m"}}).check(outcomes())


def test_what_a_function_cannot_be_given_is_refused(make):
    metrics = make("def each(scores, labels): return labels", metrics={"each": "net.py:each"})
    with pytest.raises(InputError, match=r"train\.metrics\.each .* returned 10 values"):
        metrics.check(outcomes())
    with pytest.raises(InputError, match=r"return \(loss, scores, targets\)"):
        metrics.check([(Outcome(torch.zeros(())), 1)])
    uneven = [Outcome(torch.zeros(()), None, torch.zeros(2, length, 5), torch.zeros(2)) for length in (3, 4)]
    with pytest.raises(InputError, match="shapes differ between batches"):
        metrics.check((outcome, 2) for outcome in uneven)


@pytest.mark.parametrize(
    "body",
    [
        "assert len(labels.unique()) == 2",
        "1 / int(scores.argmax(1).sum())",
        "scores[labels == 1].max()",
        "scores.view(5, 2, 2)",  # It needs the very number of samples that the set has.
    ],
)
def test_a_figure_that_is_only_undefined_for_these_samples_is_not_refused(make, body):
    metrics = make(f"def m(scores, labels):\n    {body}\n    return 1", metric="net.py:m")
    metrics.check(outcomes(torch.zeros(10, 2), torch.zeros(10).long()))


def test_a_metric_that_works_is_checked_on_two_batches(make):
    batches = outcomes()
    make(metric="net.py:f1").check(batches)
    assert len(list(batches)) == 3


def test_a_metric_that_raises_has_no_figure_and_the_others_keep_theirs(make):
    text = (
        "def small(scores, labels):\n    assert len(labels) <= 4\n    return 1\n"
        "class Updated:\n    reset = compute = lambda self: 1\n"
        "    def update(self, scores, labels): 1 / int(labels.sum())\n"
    )
    figures, warnings = evaluate(make(text, metric="net.py:small", metrics={"u": "net.py:Updated", "f1": "net.py:f1"}))
    assert (figures.accuracy, figures.metrics) == (None, {"u": None, "f1": pytest.approx(TRUE_F1)})
    assert "train.metric, as it raised AssertionError" in warnings[0]
    assert "train.metrics.u, as it raised ZeroDivisionError" in warnings[1]


def test_scores_that_do_not_fit_in_the_control_group_give_no_figure(make, monkeypatch):
    monkeypatch.setattr(device, "memory_limits", lambda: [MemoryLimit(free_bytes=300, processes=1)])
    figures, warnings = evaluate(make(metric="net.py:f1", metrics={"f1": "net.py:f1"}))
    assert (figures.accuracy, figures.metrics) == (None, {"f1": None})
    assert ["do not fit in memory" in warning for warning in warnings] == [True, True]


def test_a_batch_that_the_step_passed_over_does_not_count(make):
    tally = make(metric="net.py:f1").tally()
    tally.add_outcome(Outcome(torch.tensor(2.0), SCORES, SCORES, LABELS), 10)
    tally.add_outcome(Outcome(torch.zeros(()), skipped=True), 10)
    figures = tally.figures()
    assert (figures.samples, figures.loss, figures.accuracy) == (10, 2, pytest.approx(TRUE_F1))


@dataclasses.dataclass(frozen=True)
class Output:
    logits: torch.Tensor
    extra: object = None


def test_the_main_metric_gets_the_whole_output_in_its_class(make):
    metrics = make("def main(output, labels): return f1(output.logits, labels)", metric="net.py:main")
    figures, warnings = evaluate(metrics, lambda scores: Output(scores, {"aux": (scores, scores.mean())}))
    assert (figures.accuracy, warnings) == (pytest.approx(TRUE_F1), [])


@pytest.mark.parametrize(("read", "figure"), [("logits", pytest.approx(TRUE_F1)), ("extra", None)])
def test_a_part_of_the_output_that_cannot_be_joined_matters_only_if_it_is_read(make, read, figure):
    metrics = make(f"def main(output, labels): return f1(output.{read}, labels)", metric="net.py:main")
    assert evaluate(metrics, lambda scores: Output(scores, scores @ scores.T))[0].accuracy == figure


@pytest.mark.parametrize(("name", "figure"), [("f1", pytest.approx(TRUE_F1)), ("whole_rows", None)])
def test_the_main_metric_gets_a_row_for_each_token_only_if_that_changes_nothing(make, name, figure):
    text = "def whole_rows(scores, labels): return (scores.argmax(-1) == labels).all(-1)"
    tally = make(text, metric=f"net.py:{name}").tally()
    for scores, labels in zip(SCORES.split([6, 4]), LABELS.split([6, 4]), strict=True):
        tally.add_outcome(scored(scores.view(2, -1, 2), labels.view(2, -1)), 2)
    assert tally.figures().accuracy == figure


@pytest.mark.parametrize("sizes", [[4, 4, 1], [3, 3, 3]])
def test_joined_outputs_equal_the_output_for_all_samples(sizes):
    def model(x):
        return {
            "heads": [x * 2, x * 3, x * 4],
            "time_first": x.expand(5, -1, -1),
            "tokens": x.reshape(-1, 1),
            "squeezed": x[:, 0].squeeze(),
            "loss": x.mean(),
            "table": torch.ones(7, 7),
            "boxes": [row.view(2, 1) for row in x],
        }

    x = torch.arange(18.0).view(9, 2)
    torch.testing.assert_close(concatenate([detached(model(part)) for part in x.split(sizes)], sizes), model(x))
    with pytest.raises(UnjoinableError):
        bool(concatenate([{"count": 1}, {"count": 2}], [1, 1])["count"])


def test_a_transformers_output_keeps_its_class():
    transformers = pytest.importorskip("transformers")
    config = transformers.GPT2Config(n_layer=2, n_head=2, n_embd=8, vocab_size=11, bos_token_id=0, eos_token_id=0)
    model, ids = transformers.GPT2LMHeadModel(config).eval(), torch.arange(20).view(5, 4) % 11
    joined = concatenate([detached(model(part, labels=part)) for part in ids.split(2)], [2, 2, 1])
    whole = model(ids, labels=ids)
    assert type(joined) is type(whole)
    torch.testing.assert_close((joined.logits, joined["loss"]), (whole.logits, whole.loss))
