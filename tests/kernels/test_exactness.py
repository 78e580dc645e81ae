"""Whichever kernel wins, a ReLU, a max-pooling and an optimizer decide as they do after torch's own convolution."""

import copy
import dataclasses
import math

import pytest
import torch
from torch import nn
from torch.nn import functional

from splitrt._job.settings import PlanSettings, TrainSettings
from splitrt._kernels import convolution
from splitrt._kernels.candidates import candidates, stock_kernel
from splitrt._kernels.choices import KernelChoices
from splitrt._kernels.exactness import keeps_ties
from splitrt._kernels.geometry import Axis, Geometry
from splitrt._kernels.install import install_kernels
from splitrt._kernels.stock import StockConvolution
from splitrt._profiling.kernels import prepare_kernels
from splitrt._training.optimizers import Optimizers

AXIS = Axis(8, 3, 1, 1, 1)
KERNELS = candidates(Geometry(16, 16, 1, AXIS, AXIS), torch.float32)
winograds = pytest.mark.parametrize("name", ["winograd2", "winograd4"])


def operands(samples=32):
    torch.manual_seed(0)
    return torch.randn(samples, 16, 8, 8), torch.randn(16, 16, 3, 3) / 12, torch.randn(samples, 16, 8, 8)


def an_empty_corner(inputs, weight):
    inputs[5, :, :3, :3] *= 0


def a_flat_region(inputs, weight):
    inputs[5, :, 1:6, 1:6] = inputs[5, :, :1, :1]


def one_filter_that_copies(inputs, weight):
    inputs.relu_()
    weight[3] = 0
    weight[3, 7, 1, 1] = 1


def signs_as_weights_and_small_whole_numbers(inputs, weight):
    inputs.mul_(3).round_()
    weight.sign_()


def a_masks_large_value(inputs, weight):
    inputs[:, 0, 3, 3] = -1e9


def an_infinity(inputs, weight):
    inputs[5, 0, 3, 3] = torch.inf


@winograds
@pytest.mark.parametrize(
    "change",
    [
        an_empty_corner,
        a_flat_region,
        one_filter_that_copies,
        signs_as_weights_and_small_whole_numbers,
        a_masks_large_value,
        an_infinity,
    ],
)
def test_zeros_ties_and_infinities_are_where_torch_has_them(name, change):
    inputs, weight, _ = operands()
    change(inputs, weight)
    ours, theirs = KERNELS[name].forward(inputs, weight, None), functional.conv2d(inputs, weight, padding=1)

    assert torch.equal(ours > 0, theirs > 0) and torch.equal(ours.isfinite(), theirs.isfinite())
    assert torch.equal(*(functional.max_pool2d(each, 2, return_indices=True)[1] for each in (ours, theirs)))


@winograds
@pytest.mark.parametrize("case", ["a sparse gradient", "a channel that is empty but for an edge", "NaN"])
def test_gradients_are_zero_and_finite_where_they_should_be(name, case):
    inputs, weight, gradient = operands(2)
    if case == "a sparse gradient":
        inputs, gradient = (inputs - 1.5).relu(), (gradient - 2.5).relu()
    elif case == "NaN":
        gradient[0, 0, 0, 0] = torch.nan
    else:
        inputs[:, 2, 1:] = 0
    of_inputs = KERNELS[name].input_gradient(gradient, inputs, weight)
    of_weight, _ = KERNELS[name].weight_gradients(gradient, inputs, weight, False)

    exact = [inputs.requires_grad_(), weight.requires_grad_()]
    expected = torch.autograd.grad(functional.conv2d(*exact, padding=1), exact, gradient)
    for ours, theirs in zip((of_inputs, of_weight), expected, strict=True):
        assert torch.equal(ours == 0, theirs == 0) and torch.equal(ours.isnan(), theirs.isnan())


@winograds
def test_ordinary_operands_keep_the_fast_kernel(name):
    inputs, weight, gradient = operands()
    inputs, kernel = inputs.relu(), dataclasses.replace(KERNELS[name], stock=None)

    assert torch.equal(kernel.forward(inputs, weight, None), kernel.fast.forward(inputs, weight, None))
    assert kernel.input_gradient(gradient, inputs, weight).all()
    assert kernel.weight_gradients(gradient, inputs, weight, False)[0].all()


@pytest.mark.parametrize("name", KERNELS)
def test_a_network_without_bias_gets_torchs_gradient_for_a_sparse_image(name, monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(convolution, "fastest", lambda ways: name)
    inputs, _, _ = operands()
    inputs[..., 3:] = 0
    stock = nn.Sequential(nn.Conv2d(16, 16, 3, padding=1, bias=False), nn.ReLU(), nn.MaxPool2d(2))
    tuned, choices = copy.deepcopy(stock), KernelChoices(32)
    install_kernels(tuned, defer=False, choices=choices)

    with choices.tuning(math.inf):
        ours, theirs = (torch.autograd.grad(each(inputs.requires_grad_()).sum(), inputs) for each in (tuned, stock))
    assert name in choices.used.values()
    torch.testing.assert_close(ours, theirs, atol=1e-4, rtol=0)


def test_a_kernel_that_rounds_the_last_pixel_otherwise_does_not_keep_ties():
    class Uneven(StockConvolution):
        def forward(self, *operands):
            outputs = super().forward(*operands)
            outputs[..., -1, -1] *= 1 + 1e-6
            return outputs

    geometry = Geometry(16, 16, 1, Axis(8, 1, 1, 0, 1), Axis(8, 1, 1, 0, 1))
    stock = stock_kernel(geometry)
    assert keeps_ties(stock, stock, geometry, 4, torch.float32)
    assert not keeps_ties(Uneven(*dataclasses.astuple(stock)), stock, geometry, 4, torch.float32)


@pytest.mark.parametrize(("optimizer", "keeps"), [("SGD", False), ("Adam", True), ("RMSprop", True)])
def test_only_plain_sgd_may_get_noise_for_a_zero_gradient(optimizer, keeps):
    optimizers = Optimizers(TrainSettings(optimizer={"name": optimizer, "lr": 0.1}))
    model = nn.Conv2d(256, 256, 3).requires_grad_(False)
    assert prepare_kernels(model, optimizers, PlanSettings(), torch.device("cpu")).keeps_zero_gradients == keeps
