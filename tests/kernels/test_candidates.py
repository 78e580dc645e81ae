"""Every candidate gives the values and the gradients of torch's own convolution."""

import random
from collections import Counter

import pytest
import torch
from torch.nn import functional

from splitrt._kernels import geometry as geometry_module
from splitrt._kernels import matmul, products, winograd
from splitrt._kernels.candidates import candidates
from splitrt._kernels.exactness import Guarded
from splitrt._kernels.geometry import Axis, Geometry
from splitrt._kernels.layouts import MaxPoolChannelsLast
from splitrt._patches.computing import has_onednn_linear
from splitrt.codecs._wire import encode_activation

NAMES = {"stock", "unfolded", "pointwise", "pixel_rows", "winograd2", "winograd4", "channels_last"}


def random_geometry(draw):
    style = draw.choice(["any", "dense", "dense", "pointwise"])

    def axis():
        size = draw.choice([1, 2, 2, 3, 4, 5, 8, 11])
        if style == "pointwise":
            return Axis(size, 1, 1, 0, 1)
        stride, dilation = (1, 1) if style == "dense" else (draw.randint(1, 3), draw.randint(1, 2))
        found = Axis(size, draw.choice([1, 2, 3, 3, 3, 5]), stride, draw.choice([0, 1, 1, 2, 3]), dilation)
        return found if found.outputs > 0 else axis()

    groups = draw.choice([1, 1, 2]) if style == "any" else 1
    return Geometry(groups * draw.choice([3, 16, 17]), groups * draw.choice([16, 19]), groups, axis(), axis())


def check_all(geometry, samples, dtype, tolerance, library="stock"):
    size, taps, stride, padding, dilation = zip(geometry.rows, geometry.columns, strict=True)
    shapes = (
        (samples, geometry.in_channels, *size),
        (geometry.out_channels, geometry.in_channels // geometry.groups, *taps),
    )
    exact = [torch.randn(shape, dtype=torch.float64).requires_grad_() for shape in (*shapes, geometry.out_channels)]
    outputs = functional.conv2d(*exact, stride, padding, dilation, geometry.groups)
    gradient = torch.randn_like(outputs)
    expected = outputs.detach(), *torch.autograd.grad(outputs, exact, gradient)
    operands = inputs, weight, bias, gradient = [each.detach().to(dtype, copy=True) for each in (*exact, gradient)]
    before = [each.clone() for each in operands]
    kernels = candidates(geometry, dtype, matmul=matmul.MATMULS[library])
    unguarded = [(name, kernel.fast) for name, kernel in kernels.items() if isinstance(kernel, Guarded)]
    for name, kernel in [*kernels.items(), *unguarded]:
        results = kernel.forward(inputs, weight, bias), kernel.input_gradient(gradient, inputs, weight)
        results += kernel.weight_gradients(gradient, inputs, weight, True)
        for ours, theirs in zip(results, expected, strict=True):
            assert ours.shape == theirs.shape and ours.is_contiguous(), (name, geometry)
            assert (ours - theirs).norm() <= tolerance * theirs.norm(), (name, geometry)
        assert not results[2][expected[2] == 0].any(), "Adam would blow noise in an unused tap up"
        assert all(map(torch.equal, operands, before))
    return list(kernels)


@pytest.mark.parametrize("piece_bytes", [geometry_module.PIECE_BYTES, 8_000])
def test_random_shapes_in_double_precision(piece_bytes, monkeypatch):
    for module in products, winograd:
        monkeypatch.setattr(module, "PIECE_BYTES", piece_bytes)
    monkeypatch.setattr(geometry_module.pieces, "__defaults__", (piece_bytes,))
    draw, seen = random.Random(piece_bytes), Counter()
    torch.manual_seed(0)
    for _ in range(150):
        seen.update(check_all(random_geometry(draw), draw.choice([1, 2, 5]), torch.float64, 1e-12))
    assert set(seen) == NAMES and min(seen.values()) >= 5


@pytest.mark.parametrize("size", [1, 2, 4, 14])
def test_rounding_in_single_precision(size):
    torch.manual_seed(0)
    axis = Axis(size, 3, 1, 1, 1)
    check_all(Geometry(128, 96, 1, axis, axis), 4, torch.float32, 5e-6)


@pytest.mark.skipif(not has_onednn_linear(), reason="needs a torch with oneDNN")
def test_random_shapes_with_onednns_products(monkeypatch):
    monkeypatch.setattr(matmul, "_LEAST_PRODUCTS", 0)
    for module in products, winograd:
        monkeypatch.setattr(module, "PIECE_BYTES", 400_000)
    calls, real = [], matmul.onednn_linear
    monkeypatch.setattr(matmul, "onednn_linear", lambda *given: calls.append(1) or real(*given))
    draw = random.Random(0)
    torch.manual_seed(0)
    for _ in range(25):
        check_all(random_geometry(draw), draw.choice([16, 35]), torch.float32, 1e-5, "onednn")
    assert len(calls) > 100


@pytest.mark.skipif(not has_onednn_linear(), reason="needs a torch with oneDNN")
@pytest.mark.parametrize("rows", [56, 200])
def test_a_wide_linear_layer_makes_its_weights_gradient_only_once(rows, monkeypatch):
    inputs, gradient, weight = torch.randn(rows, 1024), torch.randn(rows, 2500), torch.empty(2500, 1024)
    made, real = [], matmul._OneDnn.__call__
    monkeypatch.setattr(matmul._OneDnn, "__call__", lambda *given: made.append(real(*given)) or made[-1])

    found, _ = matmul.BlockedLinear(matmul.MATMULS["onednn"]).weight_gradients(gradient, inputs, weight, False)

    torch.testing.assert_close(found, gradient.t() @ inputs, rtol=1e-4, atol=1e-4)
    assert all(each is found or each.nbytes < weight.nbytes / 2 for each in made)


def test_pooling_in_channels_last_still_spares_the_gradients_of_a_relus_zeros():
    inputs = (torch.randn(2, 4, 8, 8, generator=torch.Generator().manual_seed(0)) - 1).requires_grad_()
    window = 2, 2, 0, 1, False
    stock = encode_activation(torch.max_pool2d(inputs.relu(), *window), "packed")
    turned = encode_activation(MaxPoolChannelsLast.apply(inputs.relu(), window), "packed")
    assert 0 < len(stock.alive.kept) < 2 * 4 * 4 * 4
    assert list(turned.alive.kept) == list(stock.alive.kept)
