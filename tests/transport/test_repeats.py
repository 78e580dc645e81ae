"""`packed` sends a value once where overlapping windows of a max-pooling repeat it, and one gradient for all."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.nn import functional
from torch.utils.checkpoint import checkpoint

from splitrt._algorithm.codec_choice import CodecChoice
from splitrt._device.crossing import CutCodec, ReceivingEnd, SendingEnd
from splitrt._kernels.layouts import MaxPoolChannelsLast
from splitrt._transport.limits import WireError
from splitrt.codecs import _sparsity, _wire
from tests.transport.test_codecs import PACKED, bits, noise, over_the_wire

STEM = 3, 2, 1, 1, False
POOLS = {"stock": lambda inputs, window: torch.max_pool2d(inputs, *window), "turned": MaxPoolChannelsLast.apply}

#: Whether a saved tensor is packed.
TORCH_TELLS = hasattr(torch._C._autograd.SavedTensor, "unpack_hook")

pytestmark = pytest.mark.skipif(not TORCH_TELLS, reason="this version of torch sends a pooling's repeats")


def there_and_back(activations, gradients, codec=PACKED):
    """The blobs of both ways, and what arrives of them."""
    sender, receiver = SendingEnd(codec), ReceivingEnd(codec)
    forward = over_the_wire(sender.encode(activations))
    received = receiver.decode(forward)
    backward = over_the_wire(receiver.encode(gradients))
    return forward, backward, received, sender.decode(backward)


@settings(max_examples=200, derandomize=True, deadline=None)
@given(
    shape=st.tuples(st.integers(1, 3), st.integers(1, 3), st.integers(5, 12), st.integers(5, 12)),
    size=st.tuples(st.integers(2, 4), st.integers(2, 4)) | st.just(3),
    stride=st.tuples(st.integers(1, 3), st.integers(1, 3)) | st.just(2),
    rest=st.tuples(st.integers(0, 1), st.just(1), st.booleans()) | st.just((1, 2, False)),
    pool=st.sampled_from(list(POOLS)),
    before=st.sampled_from([torch.relu, torch.clone, lambda x: x + (x.round() - x).detach()]),
    dtype=st.sampled_from([torch.float32, torch.float64]),
)
def test_any_pooling_keeps_every_bit_both_ways(shape, size, stride, rest, pool, before, dtype):
    source = noise(*shape).to(dtype).requires_grad_()
    activation = POOLS[pool](before(source), (size, stride, *rest))
    gradient = noise(*activation.shape, seed=1).to(dtype)

    _, _, (arrived,), (returned,) = there_and_back([activation], [gradient])

    assert bits(arrived) == bits(activation)
    expected, found = (torch.autograd.grad(activation, source, each, True)[0] for each in (gradient, returned))
    assert bits(found) == bits(expected)


@pytest.mark.parametrize("pool", POOLS)
def test_a_resnets_stem_sends_a_quarter_less_each_way(pool):
    activation = POOLS[pool](noise(4, 16, 32, 32).requires_grad_().relu(), STEM)
    gradient = noise(*activation.shape, seed=1)

    pooled, plain = (there_and_back([each], [gradient]) for each in (activation, activation.clone()))

    assert pooled[0][0].layout.kept == "pooled"
    assert pooled[0][0].size_bytes < 0.85 * plain[0][0].size_bytes
    assert pooled[1][0].size_bytes < 0.75 * plain[1][0].size_bytes


@pytest.mark.parametrize("gradient_codec", ["none", "int8", "int4"])
def test_the_gradient_may_have_another_codec(gradient_codec):
    source = noise(2, 4, 16, 16).requires_grad_()
    activation = torch.max_pool2d(source.relu(), *STEM)
    gradient = noise(*activation.shape, seed=1)

    *_, (returned,) = there_and_back(
        [activation], [gradient], CutCodec(CodecChoice(("packed", "none", "none", gradient_codec)))
    )

    expected, found = (torch.autograd.grad(activation, source, each, True)[0] for each in (gradient, returned))
    assert (found - expected).norm() <= {"none": 0, "int8": 0.02, "int4": 0.3}[gradient_codec] * expected.norm()


@pytest.mark.parametrize("layer", [torch.relu, lambda x: torch.max_pool2d(x.relu(), *STEM)])
@pytest.mark.parametrize("watch", [lambda x: x.register_hook(functional.normalize), torch.Tensor.retain_grad])
def test_a_tensor_whose_gradient_is_watched_gets_all_of_it(layer, watch):
    activation = layer(noise(2, 4, 8, 8).requires_grad_())
    watch(activation)
    gradient = noise(*activation.shape, seed=1)

    assert torch.equal(there_and_back([activation], [gradient])[3][0], gradient)


def test_gradients_are_not_added_up_early_where_another_may_join_them():
    activation = torch.max_pool2d(noise(2, 4, 8, 8).requires_grad_(), *STEM)
    gradient = noise(*activation.shape, seed=1)

    assert torch.equal(there_and_back([activation, activation * 2], [gradient, gradient])[3][0], gradient)


def test_values_that_were_changed_behind_the_graphs_back_arrive():
    activation = torch.max_pool2d(noise(2, 4, 8, 8).requires_grad_(), *STEM)
    activation.data.mul_(noise(*activation.shape, seed=1) > 0)

    assert bits(there_and_back([activation], [None])[2][0]) == bits(activation)


def test_checkpointed_layers_do_not_run_again_for_it():
    stem = nn.Sequential(nn.BatchNorm2d(4), nn.ReLU(), nn.MaxPool2d(3, 2, 1))
    activation = checkpoint(stem, noise(2, 4, 8, 8), use_reentrant=False)

    assert bits(there_and_back([activation], [None])[2][0]) == bits(activation)
    assert stem[0].num_batches_tracked == 1


def test_a_repeat_of_nothing_is_refused():
    blob = _wire.encode_activation(torch.max_pool2d(noise(1, 1, 8, 8).requires_grad_(), *STEM), "packed").blob
    marks = _sparsity.read_marks(blob.sections[0], 16)
    first_repeat = (marks > 1).argmax()
    marks[0], marks[first_repeat] = 4, 1
    blob.sections[0] = _sparsity.write_marks(marks)

    with pytest.raises(WireError):
        _wire.decode(blob)
