import pytest
import torch

from splitrt._errors import InputError
from splitrt._job.code import Code
from splitrt._job.settings import TrainSettings
from splitrt._training.objective import Objective

SCORES, LABELS = torch.tensor([[2.0, 0, 0], [0, 3, 0], [0, 1, 0], [0, 0, 1]]), torch.tensor([0, 1, 2, 2])


def objective(folder=None, **settings):
    return Objective(TrainSettings(**settings), Code(folder, trusted=True))


@pytest.mark.parametrize("name", ["SGD", "AdamW", "RMSprop", "Adagrad", "NAdam"])
def test_an_optimizer_steps_as_torchs_own(name):
    ours, theirs = torch.nn.Parameter(SCORES.clone()), torch.nn.Parameter(SCORES.clone())
    pairs = (ours, objective(optimizer={"name": name, "lr": 0.1}).optimizers.make([ours, ours]))
    for parameter, optimizer in (pairs, (theirs, getattr(torch.optim, name)([theirs], lr=0.1))):
        for _ in range(3):
            parameter.sin().sum().backward()
            optimizer.step()
            optimizer.zero_grad()
    assert torch.equal(ours, theirs)


def test_a_part_without_parameters_has_no_optimizer():
    assert objective().optimizers.make([]) is None


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"optimizer": {"name": "Adamm"}}, "Did you mean Adam"),
        ({"optimizer": {"name": "SGD", "momentun": 0.9}}, "Did you mean momentum"),
        ({"optimizer": {"name": "SGD", "lr": -1}}, "refuses its settings"),
        ({"optimizer": {"name": "SGD", "lr": "fast"}}, "refuses its settings"),
        ({"optimizer": {"name": "LBFGS"}}, "whole model"),
        ({"optimizer": {"name": "Muon"}}, "SGD"),
    ],
)
def test_wrong_settings_are_refused_before_training(settings, message):
    with pytest.raises(InputError, match=message):
        objective(**settings)
