"""Choosing kernels, keeping to the choice, and what a model sees of it."""

import copy
import math
import time

import filelock
import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

from splitrt._job.settings import PlanSettings, TrainSettings
from splitrt._kernels import convolution, layouts, matmul
from splitrt._kernels.choices import KernelChoices
from splitrt._kernels.contest import fastest
from splitrt._kernels.install import install_kernels
from splitrt._kernels.products import Unfolded
from splitrt._kernels.winograd import Winograd
from splitrt._patches.computing import has_onednn_linear
from splitrt._profiling.kernels import prepare_kernels
from splitrt._training.optimizers import Optimizers

CPU = torch.device("cpu")


@pytest.fixture(autouse=True)
def _cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))


def winner(monkeypatch, **ways):
    """Each way is what it costs in seconds, and what it gives."""
    clock = [0.0]
    for name in ("thread_time", "perf_counter"):
        monkeypatch.setattr(time, name, lambda: clock[0])

    def way(cost_s, value):
        clock[0] += cost_s
        return torch.tensor([value])

    return fastest({name: lambda each=each: way(*each) for name, each in ways.items()})


def test_a_winner_is_right_and_clearly_faster(monkeypatch):
    assert winner(monkeypatch, stock=(1, 1.0), close=(0.95, 1.0)) == "stock"
    assert winner(monkeypatch, stock=(1, 1.0), wrong=(0.1, 1.001), nan=(0.1, torch.nan), good=(0.8, 1.0)) == "good"


def choose(choices, result, budget_s=1.0):
    with choices.tuning(budget_s):
        return choices.choose("kind", lambda: result)


def test_the_first_choice_holds_on_a_machine_but_a_run_keeps_its_own():
    first = KernelChoices(32)
    assert choose(first, "a") == choose(KernelChoices(32), "b") == "a"
    recorded = dict.fromkeys(first.used, "c")
    assert choose(KernelChoices(32, recorded), "b") == "c"
    assert choose(KernelChoices(32), "b") == "a"
    assert KernelChoices(32).adopt(first.used)
    assert not KernelChoices(32).adopt(recorded)
    assert not KernelChoices(32, recorded).adopt(first.used)
    assert choose(KernelChoices(16), "b", budget_s=0) == "stock"


def test_a_cache_that_cannot_be_written_is_done_without(tmp_path):
    (tmp_path / "splitrt").write_text("a file")
    assert choose(KernelChoices(32), "a") == "a"


def test_a_lock_that_a_suspended_run_holds_is_waited_for_once(monkeypatch):
    waits_s = []

    def held(path, wait_s):
        waits_s.append(wait_s)
        raise filelock.Timeout(str(path))

    monkeypatch.setattr(filelock, "FileLock", held)
    choices = KernelChoices(32)
    with choices.tuning(1):
        assert [choices.choose(kind, lambda: "fast") for kind in "abc"] == ["fast"] * 3
    assert waits_s == [60, 0, 0]


@pytest.mark.parametrize("settings", [{"kernels": "stock"}, {"kernels": "auto"}])
def test_stock_jobs_and_small_models_are_not_touched(settings):
    model = nn.Conv2d(256 if settings["kernels"] == "stock" else 8, 256, 3)
    before, optimizers = set(vars(model)), Optimizers(TrainSettings())
    prepare_kernels(model, optimizers, PlanSettings(pipeline=False, **settings), CPU)
    assert set(vars(model)) == before and not optimizers.fused


def test_a_small_model_chooses_only_its_pooling_and_keeps_its_bits(monkeypatch):
    monkeypatch.setattr(layouts, "fastest", lambda ways: layouts.CHANNELS_LAST)
    model, inputs = nn.Sequential(nn.Conv2d(3, 16, 3), nn.ReLU(), nn.MaxPool2d(2)), torch.randn(8, 3, 34, 34)

    def gradients():
        return torch.autograd.grad(model(inputs).square().sum(), [*model.parameters()])

    stock = gradients()
    choices = prepare_kernels(model, Optimizers(TrainSettings()), PlanSettings(), CPU)
    with choices.tuning(math.inf):
        torch.testing.assert_close(gradients(), stock, rtol=0, atol=0)
    assert list(choices.used.values()) == [layouts.CHANNELS_LAST]


class Doubled(nn.Conv2d):
    def forward(self, x):
        return self._conv_forward(x, 2 * self.weight, self.bias)


@pytest.mark.parametrize("name", ["unfolded", "winograd4"])
def test_a_model_sees_only_rounding_whatever_it_is_given(name, monkeypatch):
    monkeypatch.setattr(convolution, "fastest", lambda ways: name)
    monkeypatch.setattr(convolution, "keeps_ties", lambda *_: True)  # That differs between processors.
    torch.manual_seed(0)
    layers = [nn.Conv2d(32, 32, 3, padding="same"), nn.ReLU(inplace=True), Doubled(32, 32, 3, padding=1)]
    stock = nn.Sequential(*layers, nn.Conv2d(32, 32, 3, padding=1, padding_mode="reflect")).double()
    stock[0].register_forward_hook(lambda _, __, output: output + 1)
    tuned, choices = copy.deepcopy(stock), KernelChoices(8)
    install_kernels(tuned, defer=False, choices=choices)
    full = torch.randn(8, 32, 6, 6, dtype=torch.float64)
    with choices.tuning(math.inf):
        tuned(full.clone().requires_grad_())
    assert list(choices.used.values()) == [name] * 3
    # Its bits cannot tell that it ran: on some processors they are stock's.
    ran, kind = [], {"unfolded": Unfolded, "winograd4": Winograd}[name]
    monkeypatch.setattr(kind, "forward", lambda *given, real=kind.forward: ran.append(kind) or real(*given))
    tuned(full)
    assert len(ran) == 2

    def results(model, inputs):
        inputs = inputs.detach().requires_grad_()
        outputs = model(inputs)
        (slope,) = torch.autograd.grad(outputs.square().sum(), inputs, create_graph=True)
        return outputs, *torch.autograd.grad(outputs.sum() + slope.square().sum(), [inputs, *model.parameters()])

    turned = full.contiguous(memory_format=torch.channels_last)
    for inputs in full, full[:3], full[0], full[..., :5].contiguous(), turned:
        torch.testing.assert_close(results(tuned, inputs), results(stock, inputs), check_stride=True)
    with pytest.raises(RuntimeError, match="to have 32 channels"):
        tuned(full[:, :5])


@pytest.mark.skipif(not has_onednn_linear(), reason="needs a torch with oneDNN")
@pytest.mark.parametrize("trained", [("weight", "bias"), ("bias",), ()])
def test_a_linear_layer_by_onednn_sees_only_rounding_and_keeps_no_more(trained, monkeypatch):
    monkeypatch.setattr(matmul, "fastest", lambda ways: matmul.ONEDNN)
    shapes, real = set(), matmul.onednn_linear
    monkeypatch.setattr(matmul, "onednn_linear", lambda a, b: shapes.add((a.shape, b.shape)) or real(a, b))
    torch.manual_seed(0)
    stock = nn.Sequential(nn.Linear(320, 288), nn.ReLU(inplace=True))
    for name, parameter in stock[0].named_parameters():
        parameter.requires_grad_(name in trained)
    tuned, choices = copy.deepcopy(stock), KernelChoices(8)
    install_kernels(tuned, defer=False, choices=choices)
    with choices.tuning(math.inf):
        tuned(torch.randn(64, 320))

    def results(model, inputs):
        inputs, kept = inputs.detach().requires_grad_(), []
        with torch.autograd.graph.saved_tensors_hooks(lambda each: kept.append(each.numel()) or each, lambda x: x):
            outputs = model(inputs)
        leaves = [inputs, *(each for each in model.parameters() if each.requires_grad)]
        first = torch.autograd.grad(outputs.square().mean(), leaves, retain_graph=True)
        (slope,) = torch.autograd.grad(outputs.square().sum(), inputs, create_graph=True)
        return outputs, first, torch.autograd.grad(slope.square().mean(), leaves), sum(kept)

    for length in range(1, 300, 13):
        inputs = torch.randn(length, 2, 320).transpose(0, 1)
        (*ours, we_keep), (*theirs, they_keep) = results(tuned, inputs), results(stock, inputs)
        torch.testing.assert_close(ours, theirs)
        assert ours[0].is_contiguous() and we_keep <= they_keep
    assert len(shapes) == {2: 13, 1: 0, 0: 10}[len(trained)], "Five sizes of block, and three for the weight gradient."
    with pytest.raises(RuntimeError, match="cannot be multiplied"):
        tuned(torch.randn(64, 321))


def test_batch_norm_and_pooling_in_another_layout_change_nothing(monkeypatch):
    def after_a_real_contest(ways):
        torch.testing.assert_close(ways["channels_last"](), ways["stock"]())
        return "channels_last"

    monkeypatch.setattr(layouts, "fastest", after_a_real_contest)
    torch.manual_seed(0)
    pool = nn.MaxPool2d(3, 2, 1, ceil_mode=True)
    stock = nn.Sequential(nn.ReLU(), pool, nn.BatchNorm2d(256), nn.ReLU(inplace=True), nn.MaxPool2d((2, 1))).double()
    tuned, choices = copy.deepcopy(stock), KernelChoices(8)
    install_kernels(tuned, defer=False, choices=choices)

    def results(model, inputs):
        inputs = inputs.clone().requires_grad_()
        outputs = checkpoint(model, inputs, use_reentrant=False)
        (slope,) = torch.autograd.grad(outputs.square().sum(), inputs, create_graph=True)
        gradients = torch.autograd.grad(outputs.sum() + slope.square().sum(), [inputs, *model.parameters()])
        return outputs, slope, gradients, model.state_dict()

    with choices.tuning(math.inf):
        for samples in 8, 3:
            inputs = torch.randn(samples, 256, 5, 6, dtype=torch.float64)
            torch.testing.assert_close(results(tuned, inputs), results(stock, inputs), check_stride=True)
    assert list(choices.used.values()) == ["channels_last"] * 3


@pytest.mark.parametrize("optimizer", [{"name": "SGD", "momentum": 0.9, "weight_decay": 0.1}, {"name": "AdamW"}])
def test_fused_steps_are_stock_steps_whatever_the_gradients(optimizer):
    def train(fused):
        torch.manual_seed(0)
        weights = [nn.Parameter(torch.randn(5, 7)) for _ in range(2)]
        optimizers = Optimizers(TrainSettings(optimizer=optimizer | {"lr": 0.1}))
        optimizers.fused = fused
        stepper = optimizers.make(weights)
        for step in range(5):
            weights[0].grad = torch.randn(7, 5).t() if step == 3 else torch.randn(5, 7)
            weights[1].grad = torch.randn(5, 7) if step else None
            stepper.step()
        return weights, stepper.param_groups[0]["fused"]

    if torch.__version__ < "2.4":
        pytest.skip("needs fused steps on the CPU")
    (ours, was_fused), (theirs, _) = train(True), train(False)
    assert was_fused
    torch.testing.assert_close(ours, theirs)
