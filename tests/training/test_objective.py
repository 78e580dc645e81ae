import pytest
import torch
from torch.nn.functional import cross_entropy

from splitrt._errors import InputError
from splitrt._hardware import precision
from splitrt._job.code import Code
from splitrt._job.settings import TrainSettings
from splitrt._training.metrics import Metrics
from splitrt._training.objective import Objective

SCORES, LABELS = torch.tensor([[2.0, 0, 0], [0, 3, 0], [0, 1, 0], [0, 0, 1]]), torch.tensor([0, 1, 2, 2])


def objective(folder=None, **settings):
    return Objective(TrainSettings(**settings), Code(folder, trusted=True))


class Returns(torch.nn.Module):
    def __init__(self, output):
        super().__init__()
        self.output = output

    def forward(self, inputs):
        return self.output


def evaluate(output, targets, folder=None, **settings):
    return objective(folder, **settings).evaluate(Returns(output), [torch.zeros(1), targets])


@pytest.mark.parametrize(
    ("output", "targets"),
    [
        (SCORES, LABELS),
        (SCORES, LABELS.to(torch.uint8)),
        (SCORES, LABELS[:, None]),
        ((SCORES, -SCORES), LABELS),
        ({"hidden": -SCORES, "logits": SCORES}, LABELS),
        (SCORES.view(2, 2, 3), LABELS.view(2, 2)),
        (SCORES.T.reshape(1, 3, 2, 2), LABELS.view(1, 2, 2)),
        (torch.cat([SCORES, SCORES]), torch.cat([LABELS, torch.full([4], -100)])),
    ],
)
def test_the_defaults_are_cross_entropy_and_accuracy(output, targets):
    outcome = evaluate(output, targets)
    torch.testing.assert_close(outcome.loss, cross_entropy(SCORES, LABELS))
    assert outcome.counted == (3, 4)


@pytest.mark.parametrize("label", [3, -1])
def test_a_label_out_of_range_is_named(label):
    with pytest.raises(InputError, match=f"Label {label} is out of range.*0 to 2"):
        evaluate(SCORES, torch.tensor([0, 1, label, 2]))


@pytest.mark.parametrize(
    ("shape", "targets"),
    [((4, 1), torch.ones(4, 1)), ((4,), torch.ones(4)), ((4, 1), LABELS * 0), ((4, 5, 1), torch.ones(4, 5, 1))],
)
def test_the_default_loss_refuses_a_single_score(shape, targets):
    with pytest.raises(InputError, match=r"torch\.nn:MSELoss.*torch\.nn:BCEWithLogitsLoss"):
        evaluate(torch.rand(shape), targets)


def test_mixed_precision_leaves_a_cpu_in_float32():
    with objective(mixed_precision=True).autocast(torch.device("cpu")):
        assert (SCORES @ SCORES.T).dtype == torch.float32


def test_a_regression_has_its_own_loss_and_no_accuracy():
    outcome = evaluate(SCORES, SCORES + 2, loss="torch.nn:MSELoss")
    assert (outcome.loss, outcome.counted) == (4, None)


def test_the_users_functions_are_called_and_their_faults_located(tmp_path):
    (tmp_path / "goals.py").write_text("def gap(output, targets):\n    return (output - targets).abs()\n")
    tally = Metrics(TrainSettings(metric="goals.py:gap"), Code(tmp_path, trusted=True)).tally()
    tally.add_outcome(evaluate(SCORES, SCORES + 2, loss="torch.nn:MSELoss"), 4)
    assert tally.figures().accuracy == 2
    with pytest.raises(InputError, match="one value"):
        evaluate(SCORES, SCORES, tmp_path, loss="goals.py:gap")
    with pytest.raises(InputError, match=r"goals\.py, line 2"):
        evaluate(SCORES, LABELS, tmp_path, loss="goals.py:gap")


@pytest.mark.parametrize(
    ("cpu_info", "has_it"),
    [
        ("flags : avx2 avx512_bf16\n", True),
        ("Features : fp asimd bf16\n", True),
        ("flags : avx2 avx512f\n", False),
        ("Features : fp bf16\nFeatures : fp\n", False),
    ],
)
def test_only_cpu_bfloat16_and_only_with_the_instructions_changes_a_cpus_precision(
    tmp_path, monkeypatch, cpu_info, has_it
):
    (tmp_path / "cpuinfo").write_text(cpu_info)
    monkeypatch.setattr("splitrt._hardware.describe._CPU_INFO", tmp_path / "cpuinfo")
    monkeypatch.setattr(precision, "cpu_has_bfloat16", precision.cpu_has_bfloat16.__wrapped__)
    for setting, expected in (("cpu_bfloat16", has_it), ("mixed_precision", False)):
        with objective(**{setting: True}).autocast(torch.device("cpu")):
            assert ((torch.ones(2, 2) @ torch.ones(2, 2)).dtype == torch.bfloat16) == expected


LOSSES = """
import torch
from torch.nn import functional as F

def focal(scores, labels):
    right = scores.softmax(1).gather(1, labels[:, None])
    return (-((1 - right) ** 2) * right.log()).mean()

def squares(scores, labels):
    return F.mse_loss(scores, F.one_hot(labels, 3).float())

def of_known_rows(scores, labels):
    return F.cross_entropy(scores[1:], labels[1:])

def pull_and_push(embeddings, people):
    gaps = (embeddings[:, None] - embeddings).square().sum(2)
    return torch.where(people[:, None] == people, gaps, (1 - gaps).relu()).mean()

def contrastive(embeddings, people):
    return F.cross_entropy(embeddings @ embeddings.T, torch.arange(len(people)))

def to_centres(embeddings, people):
    return (embeddings - torch.eye(3).flip(0)[people]).square().mean()
"""


@pytest.mark.parametrize(
    ("loss", "counted"),
    [
        *[(f"losses.py:{name}", (3, 4)) for name in ("focal", "squares", "of_known_rows")],
        *[(f"torch.nn:{name}", (3, 4)) for name in ("CrossEntropyLoss", "MultiMarginLoss")],
        *[(f"losses.py:{name}", None) for name in ("pull_and_push", "contrastive", "to_centres")],
    ],
)
def test_only_a_loss_that_takes_the_output_for_class_scores_has_an_accuracy(tmp_path, loss, counted):
    (tmp_path / "losses.py").write_text(LOSSES)
    with torch.no_grad():
        assert evaluate(SCORES, LABELS, tmp_path, loss=loss).counted == counted


def test_scores_that_a_step_returns_have_an_accuracy_unless_their_class_axis_is_in_doubt(tmp_path):
    (tmp_path / "own.py").write_text("def step(model, b):\n    return model(b[0]).sum(), model(b[0]), b[1]\n")
    assert evaluate(SCORES, LABELS, tmp_path, step="own.py:step").counted == (3, 4)
    assert evaluate(SCORES[None, :3], LABELS[None, :3], tmp_path, step="own.py:step").counted is None
