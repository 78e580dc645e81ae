"""Weight gradients that are put off end up as autograd's own."""

import copy
import threading

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations
from torch.utils.checkpoint import checkpoint

from splitrt._errors import InputError
from splitrt._kernels.deferred import deferring
from splitrt._kernels.install import install_kernels


def network():
    torch.manual_seed(0)
    convolutions = [nn.Conv2d(32, 32, 3, padding=1), nn.ReLU(inplace=True), nn.Conv2d(32, 32, 3, padding=1)]
    return nn.Sequential(*convolutions, nn.Flatten(2), nn.Linear(256, 128), nn.ReLU(inplace=True))


def pair(model):
    prepared = copy.deepcopy(model)
    install_kernels(prepared, defer=True)
    return model, prepared


def batch(dtype=torch.float32):
    return torch.randn(8, 32, 16, 16, dtype=dtype, generator=torch.Generator().manual_seed(1)).requires_grad_()


def waiting(model):
    return {name for name, parameter in model.named_parameters() if parameter.grad is None}


def assert_same_gradients(stock, prepared, **tolerance):
    for ours, theirs in zip(prepared.parameters(), stock.parameters(), strict=True):
        torch.testing.assert_close(ours.grad, theirs.grad, **tolerance)


def test_the_input_gradient_comes_first_and_all_have_the_bits_of_autograd():
    stock, prepared = pair(network())
    theirs, ours = batch(), batch()
    stock(theirs).square().sum().backward()
    with deferring() as later:
        prepared(ours).square().sum().backward()
    assert torch.equal(ours.grad, theirs.grad)
    assert len(waiting(prepared)) == 6
    later.run()
    later.run()
    assert_same_gradients(stock, prepared, rtol=0, atol=0)


def test_nothing_waits_outside_or_on_another_thread():
    stock, prepared = pair(network())
    stock(batch()).sum().backward()
    with deferring() as later:
        thread = threading.Thread(target=lambda: prepared(batch()).sum().backward())
        thread.start()
        thread.join()
    assert len(later) == 0
    assert_same_gradients(stock, prepared, rtol=0, atol=0)


def test_micro_batches_tied_weights_and_earlier_gradients_add_up():
    model = network().double()
    model[2].weight = model[0].weight
    stock, prepared = pair(model)
    for _ in range(2):
        (stock(batch(torch.float64)).square().sum() + stock[4].weight.sum()).backward()
        later = None
        for piece in batch(torch.float64).split([5, 3]):
            with deferring(later) as later:
                (prepared(piece).square().sum() + prepared[4].weight.sum() / 2).backward()
        assert len(later) == 3
        later.run()
    assert_same_gradients(stock, prepared)


def test_hooked_and_parametrized_weights_do_not_wait():
    model = network()
    parametrizations.weight_norm(model[4])
    stock, prepared = pair(model)
    for each in stock, prepared:
        each[0].weight.register_hook(lambda gradient: gradient.clamp(-1, 1))
    stock(batch()).sum().backward()
    with deferring() as later:
        prepared(batch()).sum().backward()
    assert waiting(prepared) == {"2.weight", "2.bias"}
    later.run()
    assert_same_gradients(stock, prepared, rtol=0, atol=0)


@pytest.mark.parametrize("reentrant", [False, True])
def test_checkpointed_layers_keep_no_inputs_that_were_computed_again(reentrant):
    stock, prepared = pair(network())
    stock(batch()).sum().backward()
    with deferring() as later:
        checkpoint(prepared, batch(), use_reentrant=reentrant).sum().backward()
    assert waiting(prepared) <= {"0.weight", "0.bias"}
    later.run()
    assert_same_gradients(stock, prepared, rtol=0, atol=0)


def test_autocast_and_gradients_of_gradients_are_left_to_autograd():
    def penalised(model):
        inputs = batch()
        slope, of_weight = torch.autograd.grad(
            model(inputs).square().sum(), [inputs, model[0].weight], create_graph=True
        )
        (plain,) = torch.autograd.grad(model(inputs).sum(), [model[2].weight])
        with torch.autocast("cpu", torch.bfloat16):
            narrow = model(inputs[:2])
        assert narrow.dtype == torch.bfloat16
        (slope.square().sum() + of_weight.sum() + narrow.sum()).backward()
        return plain

    stock, prepared = pair(network())
    with deferring() as later:
        ours = penalised(prepared)
    later.run()
    assert torch.equal(ours, penalised(stock))
    assert_same_gradients(stock, prepared, rtol=1e-3, atol=1e-2)


def test_an_input_that_changes_before_the_run_is_refused():
    _, prepared = pair(network())
    inputs = batch().detach()
    with deferring() as later:
        prepared(inputs).sum().backward()
    inputs.zero_()
    with pytest.raises(InputError, match=r"plan\.pipeline = false"):
        later.run()
