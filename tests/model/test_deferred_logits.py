"""Deferred logits give what real ones do, and are computed only where a use needs them all."""

import pytest
import torch
from torch.nn import functional

from splitrt._errors import InputError
from splitrt._model.finders.deferred_logits import linear
from splitrt._model.parts import sliced_head
from splitrt._model.parts.mapped_weight import MappedWeight, RepeatedRows

CLASSES, WIDTH = 53, 8
cross_entropy = functional.cross_entropy


@pytest.fixture(autouse=True)
def small_slices(monkeypatch):
    monkeypatch.setattr(sliced_head, "_SLICE_VALUES", 10 * WIDTH)


def drawn(dtype=torch.float32, scale=1.0):
    generator = torch.Generator().manual_seed(0)
    hidden, weight, bias = (
        (scale * torch.randn(shape, generator=generator)).to(dtype)
        for shape in ((3, 4, WIDTH), (CLASSES, WIDTH), (CLASSES,))
    )
    labels = torch.randint(CLASSES, (3, 4), generator=generator)
    labels[0, 1] = labels[2, 3] = -100
    return hidden, weight, bias, labels


def both_ways(use, hidden, weight, bias, labels, *, offloaded=False):
    """The result and the gradient from real logits, the same from deferred ones, and the latter's call."""
    plain, ours = hidden.clone().requires_grad_(), hidden.clone().requires_grad_()
    wide, logsumexp = sliced_head.log_partition(ours, weight, bias) if offloaded else (ours, None)
    deferred = linear(wide, weight, bias, logsumexp)
    found = []
    for entering, logits in ((plain, functional.linear(plain, weight, bias)), (ours, deferred)):
        result = use(logits, labels)
        if result.requires_grad:
            result.backward(torch.linspace(1, 2, result.numel()).view(result.shape).to(result.dtype))
        found.append((result.detach(), entering.grad))
    return *found, deferred.call


def flat(logits, labels, **options):
    return cross_entropy(logits.view(-1, logits.size(-1)), labels.view(-1), **options)


def without_gradient(logits, labels):
    with torch.no_grad():
        logits = logits[:].float()
    return flat(logits, labels)


def cast_to_itself(logits, labels):
    with torch.no_grad():
        logits = logits.float()
    return flat(logits, labels)


SHARES = torch.linspace(0.5, 2, CLASSES)
SERVED = {
    "mean": flat,
    "sum": lambda z, y: flat(z, y, reduction="sum"),
    "none": lambda z, y: cross_entropy(z.transpose(1, 2), y, reduction="none"),
    "shifted": lambda z, y: flat(z[..., :-1, :].contiguous().float(), y[:, 1:].contiguous()),
    "masked": lambda z, y: cross_entropy(z[y >= 0], y[y >= 0]),
    "last token": lambda z, y: cross_entropy(z[torch.arange(3), torch.tensor([0, 2, 2])], y[:, 0]),
    "twice the same": lambda z, y: cross_entropy(z[0][torch.tensor([1, 1, 2])], y[:, 0]),
    "time first": lambda z, y: cross_entropy(z.permute(1, 2, 0), y.T),
    "time first, flat": lambda z, y: cross_entropy(z.transpose(0, 1).reshape(-1, CLASSES), y.T.flatten()),
    "another ignored": lambda z, y: cross_entropy(z.flatten(0, 1), y.clamp(min=0).flatten(), ignore_index=0),
    "class weights": lambda z, y: flat(z, y, weight=SHARES),
    "smoothing": lambda z, y: flat(z, y, label_smoothing=0.2),
    "weights and smoothing": lambda z, y: flat(z, y, weight=SHARES, label_smoothing=0.2),
    "all ignored": lambda z, y: flat(z, torch.full_like(y, -100)),
    "no tokens": lambda z, y: cross_entropy(z[y < -100], y[y < -100], reduction="sum"),
    "as a module": lambda z, y: torch.nn.CrossEntropyLoss()(z.mT, y),
    "two losses": lambda z, y: flat(z, y) + 0.5 * cross_entropy(z[:, 0], y[:, 2]),
    "detached": lambda z, y: flat(z.detach(), y),
    "without gradient": without_gradient,
    "cast to itself without gradient": cast_to_itself,
    "argmax": lambda z, y: z[:, 1:].argmax(-1),
    "argmax, classes second": lambda z, y: z.transpose(1, 2).argmax(dim=1, keepdim=True),
}


@pytest.mark.parametrize("offloaded", [False, True])
@pytest.mark.parametrize("name", SERVED)
def test_these_uses_give_the_plain_result_without_the_logits(name, offloaded):
    expected, actual, call = both_ways(SERVED[name], *drawn(), offloaded=offloaded)
    torch.testing.assert_close(actual, expected, equal_nan=True)
    assert not call.is_computed


def through_a_view(logits, labels):
    shifted = logits[:, 1:]
    logits[..., 0] = -5.0
    return cross_entropy(shifted.transpose(1, 2), labels[:, 1:])


def after_a_copy(logits, labels):
    copied = logits[:, 1:].contiguous()
    logits.mul_(2)
    return cross_entropy(copied.transpose(1, 2), labels[:, 1:]) + logits.mean()


def after_inference_mode(logits, labels):
    with torch.inference_mode():
        logits.topk(2)
    return flat(logits, labels)


OTHERS = {
    "read in inference mode first": after_inference_mode,
    "scaled": lambda z, y: flat(z / 2, y),
    "some classes": lambda z, y: flat(z[..., :20].contiguous(), y % 20),
    "one class": lambda z, y: z[:, :, 3],
    "a mask of logits": lambda z, y: z[torch.ones(z.shape, dtype=torch.bool)],
    "over the tokens": lambda z, y: cross_entropy(z, y.new_zeros(3, CLASSES)),
    "classes regrouped": lambda z, y: cross_entropy(z.view(-1, 2 * CLASSES), y.flatten()[:6]),
    "reshaped after a transpose": lambda z, y: flat(z.transpose(1, 2).reshape(-1, CLASSES), y),
    "soft labels": lambda z, y: cross_entropy(z[0], torch.full((4, CLASSES), 1 / CLASSES)),
    "narrowed": lambda z, y: flat(z.bfloat16().float(), y),
    "doubled": lambda z, y: flat(z.double(), y),
    "a penalty beside the loss": lambda z, y: flat(z, y) + z.logsumexp(-1).square().mean(),
    "in a list": lambda z, y: torch.cat([z, z]).sum(-1),
    "overwritten under a view": through_a_view,
    "overwritten after a copy": after_a_copy,
    "argmax of all": lambda z, y: z.argmax(),
}


@pytest.mark.parametrize("name", OTHERS)
def test_any_other_use_gets_the_real_logits(name):
    expected, actual, call = both_ways(OTHERS[name], *drawn())
    torch.testing.assert_close(actual, expected)
    assert call.is_computed


def tanh(values):
    return values.tanh()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "read",
    [
        torch.tensor,
        lambda z: torch.jit.script(tanh)(z.detach()),
        lambda z: torch.as_tensor(z.detach(), dtype=torch.float64),
    ],
)
def test_code_that_no_tensor_subclass_can_take_over_reads_the_real_values(read):
    expected, actual, call = both_ways(lambda z, y: read(z[:, 1:]).mean() + flat(z, y), *drawn())
    torch.testing.assert_close(actual, expected)
    assert call.other_use
    assert call.head.gave_all_logits


def test_a_gradient_through_such_code_is_never_dropped():
    hidden, weight, bias, labels = drawn()
    logits = linear(hidden.requires_grad_(), weight, bias, None)
    with pytest.raises(InputError, match=r"logits\.clone"):
        (flat(logits, labels) + torch.as_tensor(logits, dtype=torch.float64).sum()).backward()


def test_a_penalty_on_the_gradient_has_its_own_gradient():
    hidden, weight, bias, labels = drawn()
    found = []
    for logits in (functional.linear(hidden.requires_grad_(), weight, bias), linear(hidden, weight, bias, None)):
        (gradient,) = torch.autograd.grad(loss := flat(logits, labels), hidden, create_graph=True)
        found.append(torch.autograd.grad(loss + gradient.square().sum(), hidden))
    torch.testing.assert_close(*found)


def test_large_logits_and_forbidden_classes_stay_finite():
    hidden, weight, bias, labels = drawn(torch.float64, scale=30)
    bias[:25] = -torch.inf
    expected, actual, _ = both_ways(flat, hidden, weight, bias, labels.clamp(min=25))
    torch.testing.assert_close(actual, expected)
    assert expected[0].isfinite()


@pytest.mark.parametrize("offloaded", [False, True])
@pytest.mark.parametrize("autocast", [False, True])
def test_in_bfloat16_the_gradient_of_a_sure_model_is_as_good_as_torchs(autocast, offloaded):
    """The two terms nearly cancel here, and their rounding must not be all that is left."""
    _, weight, bias, labels = drawn(torch.bfloat16)
    labels = labels.clamp(min=0)
    hidden = 8 * functional.normalize(weight)[labels]
    weight, bias = 1.5 * functional.normalize(weight) * 4, bias * 0
    exact, _, _ = both_ways(flat, hidden.double(), weight.double(), bias.double(), labels)
    given = [each.float() if autocast else each for each in (hidden, weight, bias)]
    with torch.autocast("cpu", torch.bfloat16, enabled=autocast):
        plain, ours, _ = both_ways(lambda z, y: flat(z.float(), y), *given, labels, offloaded=offloaded)
    torch.testing.assert_close(ours[0], plain[0], atol=1e-4, rtol=0)
    assert (ours[1] - exact[1]).norm() <= 1.5 * (plain[1] - exact[1]).norm()


@pytest.mark.parametrize("name", ["smoothing", "argmax"])
def test_a_mapped_weight_is_never_loaded(name):
    hidden, weight, bias, labels = drawn()
    mapped = MappedWeight.of(RepeatedRows(weight, CLASSES))
    expected = SERVED[name](functional.linear(hidden, weight, bias), labels)
    torch.testing.assert_close(SERVED[name](linear(hidden, mapped, bias, None), labels), expected)
    assert mapped.loaded is None


def test_a_label_out_of_range_fails_as_in_torch():
    hidden, weight, bias, labels = drawn()
    with pytest.raises(IndexError, match="out of bounds"):
        flat(linear(hidden, weight, bias, None), torch.full_like(labels, -1))


def test_the_step_may_overwrite_what_the_layer_was_given():
    hidden, weight, bias, labels = drawn()
    expected, logits = flat(functional.linear(hidden, weight, bias), labels), linear(hidden, weight, bias, None)
    hidden.zero_()
    torch.testing.assert_close(flat(logits, labels), expected)


def test_a_hook_that_the_loss_has_passed_by_is_refused():
    hidden, weight, bias, labels = drawn()
    logits = linear(hidden.requires_grad_(), weight, bias, None)
    flat(logits, labels)
    with pytest.raises(InputError, match="hook on the logits"):
        logits.register_hook(torch.neg)
