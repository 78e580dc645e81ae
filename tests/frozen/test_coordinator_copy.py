"""The coordinator holds large frozen weights once, in a file, and still notices a model that changes one."""

import tempfile

import pytest
import safetensors.torch
import torch
from torch import nn
from torch.nn import functional

from splitrt._errors import InputError
from splitrt._hardware.allocator import allocated_bytes
from splitrt._model.building.frozen_file import FrozenFile
from tests.own_code.harness import InProcess, assert_same_weights
from tests.own_code.test_kinds import job_of, owners_model

WIDTH = 160


class Adapted(nn.Module):
    def __init__(self, width=WIDTH):
        super().__init__()
        self.weight = nn.Parameter(torch.randn(width, width) / width**0.5, requires_grad=False)
        self.gain = nn.Parameter(torch.zeros(width))

    def forward(self, values):
        return (functional.linear(values, self.weight) + self.gain * values).tanh()


class Drifting(Adapted):
    """Through `data`, and in its last value only, so that neither a version nor a first page shows it."""

    def forward(self, values):
        if self.training:
            self.weight.data[-1, -1] += 0.25
        return (functional.linear(values, self.weight.clone()) + self.gain * values).tanh()


class Folding(Adapted):
    """As loralib's layers do, it merges what it has learned into the frozen weight for evaluation."""

    merged = False

    def train(self, mode=True):
        if self.merged == mode:
            self.weight.data.diagonal().add_(self.gain.data, alpha=-1 if mode else 1)
            self.merged = not mode
        return super().train(mode)

    def forward(self, values):
        return functional.linear(values, self.weight).tanh() if self.merged else super().forward(values)


def around(*blocks, width=WIDTH):
    return nn.Sequential(nn.Linear(6, width), nn.Tanh(), *blocks, nn.Linear(width, 3))


class Still:
    @staticmethod
    def build():
        return around(Adapted(), Adapted())

    @staticmethod
    def load(client="test", path=None):
        generator = torch.Generator().manual_seed(sum(client.encode()))
        return [(torch.randn(6, generator=generator), row % 3) for row in range(16)]

    @staticmethod
    def test():
        return Still.load()


class Drifts(Still):
    @staticmethod
    def build():
        return around(Drifting(), Adapted())


class Folds(Still):
    @staticmethod
    def build():
        return around(Folding(), Adapted())


class Large(Still):
    @staticmethod
    def build():
        return around(*(Adapted(1024) for _ in range(4)), width=1024)


@pytest.mark.parametrize(("kind", "moving"), [(Still, []), (Drifts, ["2.weight"]), (Folds, [])])
def test_trains_and_evaluates_as_the_owners_loop(kind, moving):
    run, model = InProcess(job_of(kind)), owners_model(kind)
    assert set(run.whole.frozen_file.mapped(run.state)) == {"2.weight", "3.weight"}
    assert run.outline.moving == moving
    assert_same_weights(run.train(evaluates=True), model)
    inputs, labels = torch.utils.data.default_collate(kind.test())
    assert run.figures().loss == pytest.approx(functional.cross_entropy(model.eval()(inputs), labels).item(), abs=1e-5)


@pytest.mark.skipif(not allocated_bytes(), reason="only glibc tells what is allocated")
def test_no_state_or_trial_allocates_the_frozen_weights():
    run = InProcess(job_of(Large))
    before = allocated_bytes()
    held = [run.whole.state(), run.whole.plain(None), run.whole.export(run.state)]
    assert allocated_bytes() - before < held[0]["2.weight"].nbytes


def test_a_write_reaches_no_other_copy_and_is_not_dropped_as_unchanged():
    values = {"a": torch.randn(300, 301).bfloat16(), "b": torch.randn(70_001).double(), "c": torch.randn(200, 200)}
    values["b"][0] = torch.nan
    weights = {name: nn.Parameter(each.clone(), requires_grad=False) for name, each in values.items()}
    file = FrozenFile(weights)
    copy = file.mapped(weights)
    weights["a"].data[-1, -1] = 99
    weights["c"].data = weights["c"].data.T
    assert file.unchanged(weights) == ["b"]
    assert weights["a"][-1, -1] == 99
    for other in (copy, file.mapped(weights)):
        torch.testing.assert_close(other, values, rtol=0, atol=0, equal_nan=True)


def test_a_loaded_state_with_another_base_is_taken():
    whole = InProcess(job_of(Still)).whole
    state = whole.state()
    state["3.weight"][5] = 1.0
    whole.load(state)
    with whole.plain(None).undisturbed():
        whole.module[3].weight.data.zero_()
    assert torch.equal(whole.module[3].weight[5], torch.ones(WIDTH))


@pytest.mark.parametrize("save", [torch.save, safetensors.torch.save_file])
def test_model_weights_may_be_overwritten_once_they_are_loaded(tmp_path, save):
    path, given = tmp_path / "weights", Still.build().state_dict()
    save(given, path)
    run = InProcess(job_of(Still, {"weights": str(path)}))
    path.write_bytes(bytes(path.stat().st_size))
    torch.testing.assert_close(run.whole.state(), dict(given), rtol=0, atol=0)


def test_a_temporary_folder_that_cannot_take_them_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "gone"))
    with pytest.raises(InputError, match=r"cannot be kept in .*gone: .* set TMPDIR"):
        InProcess(job_of(Still))
