import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.nn import functional

from splitrt._device.crossing import CutCodec, ReceivingEnd, SendingEnd
from splitrt._transport.envelope import seal, unseal
from splitrt._transport.limits import WireError
from splitrt._transport.messages import Activations
from splitrt.codecs import _wire as codecs

PACKED = CutCodec("packed")
DTYPES = [torch.float32, torch.float64, torch.float16, torch.bfloat16, torch.int64, torch.uint8, torch.bool]


def over_the_wire(blobs):
    return unseal(memoryview(bytearray(b"".join(seal(Activations(1, 0), blobs, 0.0))))).blobs


def there(tensor, codec):
    return codecs.decode(over_the_wire([codecs.encode_activation(tensor, codec).blob])[0]).tensor


def bits(tensor):
    return bytes(tensor.contiguous().reshape(-1).clone().view(torch.uint8).tolist()) if tensor.numel() else b""


def noise(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


@settings(max_examples=150, derandomize=True, deadline=None)
@given(
    shape=st.lists(st.integers(0, 5), max_size=4),
    dtype=st.sampled_from(DTYPES),
    zeros=st.sampled_from([0.0, 0.5, 1.0]),
    codec=st.sampled_from(["none", "packed"]),
    transposed=st.booleans(),
)
def test_lossless_codecs_keep_every_bit(shape, dtype, zeros, codec, transposed):
    tensor = (noise(*shape).abs() * 50 * (noise(*shape, seed=1).sigmoid() >= zeros)).to(dtype)
    tensor = tensor.transpose(0, -1) if transposed else tensor
    result = there(tensor, codec)
    assert (result.dtype, result.shape, bits(result)) == (tensor.dtype, tensor.shape, bits(tensor))


@pytest.mark.parametrize("codec", ["packed", "fp16", "int8", "int4"])
def test_masks_and_integers_stay_exact_under_every_codec(codec):
    special = torch.tensor([0.0, -0.0, float("nan"), float("-inf"), torch.finfo().min, 1e-45, 0.3])
    for tensor in (special, torch.arange(1000), torch.tensor([0.0, torch.finfo().min])):
        assert bits(there(tensor, codec)) == bits(tensor)


@pytest.mark.parametrize(
    ("layer", "saves"),
    [
        (torch.relu, True),
        (lambda x: functional.max_pool2d((x - 1).relu(), 2).flatten(1), True),
        # Zeros that are not a ReLU's still carry a gradient.
        (lambda x: x - x.detach().clamp(max=0), False),
        (lambda x: x.relu() + (x - x.detach()), False),
    ],
)
def test_gradients_are_left_out_only_where_they_change_nothing(layer, saves):
    source = noise(4, 8, 6, 6).requires_grad_()
    activation = layer(source)
    gradient = noise(*activation.shape, seed=2)
    sender, receiver = SendingEnd(PACKED), ReceivingEnd(PACKED)
    receiver.decode(over_the_wire(sender.encode([activation])))
    sent_back = receiver.encode([gradient])
    (received,) = sender.decode(over_the_wire(sent_back))

    (expected,) = torch.autograd.grad(activation, source, gradient, retain_graph=True)
    assert torch.equal(torch.autograd.grad(activation, source, received)[0], expected)
    assert (sent_back[0].size_bytes < 0.6 * gradient.nbytes) == saves


@pytest.mark.parametrize(
    ("name", "gradient"), [("1", noise(2)), ("2", noise(2)), ("0", noise(3)), ("0", noise(2).half())]
)
def test_a_gradient_must_fit_an_activation_that_needs_one_and_comes_only_once(name, gradient):
    sender, blobs = SendingEnd(PACKED), [codecs.plain(gradient, name)]
    sender.encode([noise(2).requires_grad_(), noise(2)])
    for reason in ("does not fit any activation", "was not sent"):
        with pytest.raises(WireError, match=reason):
            sender.decode(blobs)


def test_int8_is_off_by_at_most_half_a_step_of_each_channel():
    tensor = noise(3, 4, 8, 8) * torch.tensor([1e-6, 1e-2, 1.0, 1e4]).view(1, 4, 1, 1)
    step = tensor.abs().amax((2, 3), keepdim=True) / 127
    assert ((there(tensor, "int8") - tensor).abs() <= 0.501 * step).all()
    assert codecs.encode_activation(tensor, "int8").blob.size_bytes < 0.3 * tensor.nbytes


def test_int8_gradients_are_unbiased_and_repeat_with_their_seed():
    gradient = torch.full((1, 20_000), 0.3 / 127)
    gradient[0, 0] = 1.0
    first, again, other = (codecs.decode(codecs.encode_gradient(gradient, "int8", None, s)).tensor for s in (1, 1, 2))
    assert first[0, 1:].mean() == pytest.approx(0.3 / 127, rel=0.05)
    assert torch.equal(first, again)
    assert not torch.equal(first, other)


def test_fp16_keeps_gradients_that_are_too_small_for_it():
    gradient = noise(100).sign() * 1e-9 * (1 + noise(100, seed=1).abs())
    result = codecs.decode(codecs.encode_gradient(gradient, "fp16", None, 0)).tensor
    torch.testing.assert_close(result, gradient, rtol=1e-3, atol=0)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")
def test_tensors_cross_between_gpus():
    gpu = torch.device("cuda", 0)
    activation = noise(4, 8, 6, 6).to(gpu).requires_grad_().relu()
    (received,) = ReceivingEnd(PACKED, gpu).decode(over_the_wire(SendingEnd(PACKED).encode([activation])))
    assert received.device == gpu
    assert torch.equal(received, activation)


def test_what_arrives_is_placed_on_the_device():
    meta, activation = torch.device("meta"), noise(2, 3).requires_grad_().relu()
    sender, receiver = SendingEnd(PACKED, meta), ReceivingEnd(PACKED, meta)
    (received,) = receiver.decode(sender.encode([activation]))
    (gradient,) = sender.decode(receiver.encode([noise(2, 3)]))
    assert (received.device, gradient.device) == (meta, meta)
    assert received.is_leaf
    assert received.requires_grad


@pytest.mark.parametrize(("rectified", "top"), [(False, 7), (True, 15)])
@pytest.mark.parametrize("shape", [(3, 4, 8, 8), (3, 4, 5, 5)])
def test_int4_is_off_by_at_most_half_a_step_of_each_sample_and_channel(shape, rectified, top):
    tensor = noise(*shape) * torch.tensor([1e-6, 1e-2, 1.0, 1e4]).view(1, 4, 1, 1) * noise(3, 1, 1, 1).exp()
    tensor = tensor.relu() if rectified else tensor
    step = tensor.abs().amax((2, 3), keepdim=True) / top
    assert ((there(tensor, "int4") - tensor).abs() <= 0.505 * step).all()
    blob = codecs.encode_activation(tensor, "int4").blob
    assert blob.layout.codec == "int4"
    assert blob.size_bytes < 0.19 * tensor.nbytes


def test_int4_gradients_are_unbiased_and_left_out_behind_a_relu():
    activation = noise(1, 40_001).requires_grad_().relu()
    gradient = torch.full(activation.shape, -2.3 / 7).index_fill_(1, torch.tensor([0]), 1.0)
    sender, receiver = SendingEnd(CutCodec("int4")), ReceivingEnd(CutCodec("int4"))
    receiver.decode(sender.encode([activation]))
    blobs = receiver.encode([gradient], seed=1)
    (received,) = sender.decode(over_the_wire(blobs))
    assert blobs[0].layout.codec == "int4"
    assert received[activation > 0].mean() == pytest.approx(-2.3 / 7, rel=0.01)
    assert not received[activation == 0].any()


def test_a_tensor_that_four_bits_would_wipe_out_goes_as_int8():
    tensor = noise(2, 5, 768).index_fill_(2, torch.tensor([17]), 60.0)
    assert codecs.encode_activation(tensor, "int4").blob.layout.codec == "int8"
    assert torch.equal(there(tensor, "int4"), there(tensor, "int8"))


@pytest.mark.parametrize("section", range(3))
def test_damaged_int4_is_refused(section):
    blob = codecs.encode_activation(noise(2, 3, 4, 4), "int4").blob
    blob.sections[section] = blob.sections[section][:-1]
    with pytest.raises(WireError):
        codecs.decode(blob)
