"""Two tensors in one memory move together in the owner's loop, and would not on devices."""

from types import SimpleNamespace

import pytest
import torch
from torch import nn

from splitrt._errors import InputError
from splitrt._job.settings import ModelSettings
from splitrt._model.whole import WholeModel


def built(first, second, folder):
    values, module = torch.randn(4, 4), nn.Linear(1, 1)
    module.first = first(values)
    if isinstance(other := second(values), nn.Parameter):
        module.second = other
    else:
        module.register_buffer("second", other)
    code = SimpleNamespace(resolve=lambda *_: lambda: module)
    return WholeModel(ModelSettings(build="net.py:build"), code, folder, 0)


def frozen(values):
    return nn.Parameter(values, requires_grad=False)


@pytest.mark.parametrize("second", [nn.Parameter, frozen, torch.detach, lambda x: nn.Parameter(x.T), lambda x: x[2]])
def test_a_view_of_a_trained_parameter_is_refused(tmp_path, second):
    with pytest.raises(InputError, match="first and second are two tensors in the same memory"):
        built(nn.Parameter, second, tmp_path)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (frozen, frozen),
        (lambda x: nn.Parameter(x[:2]), lambda x: nn.Parameter(x[2:])),
        (lambda x: nn.Parameter(x[:, :2]), lambda x: nn.Parameter(x[:, 2:])),
    ],
)
def test_frozen_twins_and_separate_pieces_of_one_tensor_are_taken(tmp_path, first, second):
    assert built(first, second, tmp_path).state().keys() > {"first", "second"}
