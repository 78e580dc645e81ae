import gc
import weakref

import pytest
import torch
from torch.nn.functional import cross_entropy

from splitrt._errors import InputError
from splitrt._hardware.device import to_device
from tests.model.support import (
    CROSS_ENTROPY,
    cut,
    images,
    labelled,
    legal_cuts,
    masked,
    three_parts,
    train_pass,
    vectors,
)


@pytest.mark.parametrize(("build", "inputs"), [("flat", images), ("stateful", vectors)])
def test_random_layers_depend_on_the_seed_but_not_on_the_cuts(build, inputs):
    whole, skeleton = cut(build, inputs)
    batch = inputs(3).abs()
    with torch.no_grad():
        whole.module[0].bias.fill_(9)  # Into the branch of Moody that draws a number.
    outputs = [train_pass(three_parts(skeleton, whole.state(), *cuts), batch, 7) for cuts in legal_cuts(skeleton)]
    assert all(torch.equal(output, outputs[0]) for output in outputs)
    assert not torch.equal(train_pass(three_parts(skeleton, whole.state(), 1, 2), batch, 8), outputs[0])


def test_copies_whose_passes_interleave_do_not_touch_each_other_or_their_source():
    whole, skeleton = cut("normed", vectors)
    state, batches = whole.state(), [vectors(3), vectors(5)]
    copies = [skeleton.parts([(0, 3)], state, "cpu")[0] for _ in batches]
    outputs = [part(labelled(batch), 0).output for part, batch in zip(copies, batches, strict=True)]
    for part, output in zip(copies, outputs, strict=True):
        output.square().sum().backward()
        torch.optim.SGD(part.trained().values(), lr=0.1).step()
    for part, batch in zip(copies, batches, strict=True):
        whole.load(state)
        whole.module.zero_grad()
        whole.module(batch).square().sum().backward()
        torch.optim.SGD(whole.module.parameters(), lr=0.1).step()
        torch.testing.assert_close(part.state, whole.state())


def test_frozen_layers_are_shared_untrained_and_need_no_gradient():
    whole, skeleton = cut("Three", vectors, freeze=["a", "b.w*", "b.bias"])
    state = whole.state()
    (part,) = skeleton.parts([(0, 5)], state, "cpu")
    assert list(part.trained()) == ["c.weight", "c.bias"]
    assert part.state["a.weight"].data_ptr() == state["a.weight"].data_ptr()
    assert [skeleton.outline.needs_gradient(index) for index in range(1, 6)] == [False] * 4 + [True]


def test_one_sample_under_batchnorm_names_the_layer_and_the_fix():
    whole, skeleton = cut("normed", vectors)
    with pytest.raises(InputError, match=r"one sample.*1 BatchNorm1d.*train\.batch_size"):
        train_pass(three_parts(skeleton, whole.state(), 1, 2), vectors(1), 0)


def test_one_image_passes_batchnorm_as_it_does_in_pytorch():
    whole, skeleton = cut("flat", images)
    assert train_pass(three_parts(skeleton, whole.state(), 1, 4), images(1), 0).shape == (1, 3)


def test_crossings_are_the_activations_and_gradients_of_the_unsplit_model():
    whole, _ = cut("normed", vectors, CROSS_ENTROPY)
    before, inputs, labels = whole.state(), vectors(4), torch.tensor([0, 1, 2, 0])
    crossings = list(whole.crossings([inputs, labels]))
    torch.testing.assert_close(whole.state(), before)
    first = whole.module[0](inputs)
    second = whole.module[1](first)
    gradients = torch.autograd.grad(cross_entropy(whole.module[2](second), labels), [first, second])
    torch.testing.assert_close(crossings, [(0, (first,), gradients[:1]), (1, (second,), gradients[1:])])


def test_a_crossing_is_what_left_the_layer_even_if_the_next_overwrites_it():
    whole, _ = cut("flat", images)
    crossings = list(whole.crossings(labelled(images(4))))
    assert crossings[1][1][0].min() < 0 <= crossings[2][1][0].min()


@pytest.mark.parametrize(("build", "inputs"), [("Functional", images), ("Encoder", masked)])
def test_dropped_parts_are_freed_without_waiting_for_the_garbage_collector(build, inputs):
    whole, skeleton = cut(build, inputs)
    gc.disable()
    try:
        parts = three_parts(skeleton, whole.state(), 1, 3)
        train_pass(parts, inputs(2), 0)
        held = [weakref.ref(tensor) for part in parts for tensor in part.state.values()]
        del parts
        assert not [reference for reference in held if reference() is not None]
    finally:
        gc.enable()


_CUDA = pytest.param("cuda:0", marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU"))


@pytest.mark.parametrize("device", ["meta", _CUDA])
@pytest.mark.parametrize(("build", "inputs"), [("Constants", vectors), ("Functional", images), ("Encoder", masked)])
def test_a_part_keeps_all_its_tensors_on_its_device(build, inputs, device):
    whole, skeleton = cut(build, inputs)
    parts = three_parts(skeleton, whole.state(), 1, 3, device)
    values = to_device(labelled(inputs(2)), device)
    for part in parts:
        values = part(values, 0)
    values.loss.backward()
    placed = [values.output, *parts[0].tensors.values(), *parts[1].tensors.values()]
    placed += [parameter.grad for part in parts for parameter in part.trained().values()]
    assert {tensor.device for tensor in placed} == {torch.device(device)}
