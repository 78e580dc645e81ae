"""What each patch relies on in torch, and that it still has its effect. A failure here means that torch has changed."""

import pkgutil
import subprocess
import sys
from unittest.mock import Mock

import pytest
import safetensors
import torch
from torch import fx, nn
from torch.overrides import TorchFunctionMode
from torch.utils.checkpoint import checkpoint

from splitrt import _patches as patches
from splitrt._patches import (
    casting,
    computing,
    dispatch,
    interception,
    modes,
    new_optimizers,
    optimizer_steps,
    placement,
    quantized,
    replacing,
    tensors,
    tracing,
    weightless,
    wrappers,
)
from tests.model.support import FOLDER


class Reverse(torch.autograd.Function):
    @staticmethod
    def forward(context, x):
        return x.clone()

    @staticmethod
    def backward(context, gradient):
        return -gradient


def test_every_patch_has_a_test_here():
    for module in pkgutil.iter_modules(patches.__path__):
        assert any(name.startswith(f"test_{module.name}_") for name in globals())


def test_dispatch_lists_operations_with_their_shapes_settings_and_marks():
    x = torch.ones(2, 3)
    with dispatch.OperationLog() as log:
        torch.rand_like(x.t().cumsum(1)).max().item()
    turned, summed, drawn, _, read = log.operations
    assert (turned.is_view, turned.inputs, turned.outputs) == (True, [(2, 3)], [(3, 2)])
    assert (summed.name, summed.settings["dim"], summed.may_draw, summed.reads_values) == ("cumsum", 1, False, False)
    assert drawn.may_draw and read.reads_values


def test_replacing_notices_a_name_that_is_gone_and_restores_one_that_is_there():
    with pytest.raises(KeyError), replacing.replaced(torch, "renamed_since", None):
        pass
    zeros = torch.zeros
    with pytest.raises(TypeError), replacing.replaced(torch, "zeros", None):
        torch.zeros(1)
    assert torch.zeros is zeros


def test_quantized_layers_keep_no_tensor_that_is_not_found():
    bitsandbytes = pytest.importorskip("bitsandbytes", "0.48")
    one, other = (bitsandbytes.nn.Linear4bit(64, 64, compress_statistics=True).to("cpu") for _ in range(2))
    states = one.weight.quant_state, one.weight.quant_state.state2
    held = {id(value) for state in states for value in vars(state).values() if isinstance(value, torch.Tensor)}
    assert {id(holder[key]) for _, holder, key in quantized.quantization_places(one)} == held
    other.load_state_dict(quantized.load_scales(other, one.state_dict()))
    assert torch.equal(other(torch.eye(64)), one(torch.eye(64)))


def test_weightless_builds_keep_ties_and_buffers_and_load_nothing(tmp_path):
    with weightless.without_weights([]):
        model = nn.Sequential(nn.Linear(200, 200), nn.BatchNorm1d(200), nn.Linear(200, 200)).cpu()
        model[2].weight = model[0].weight
        assert model.load_state_dict(torch.load(tmp_path / "absent.pt")).missing_keys == []
        assert model[0].weight.std().item() == 0
    assert all(parameter.is_meta for parameter in model.parameters())
    assert model[2].weight is model[0].weight
    assert torch.equal(model[1].running_var, torch.ones(200))
    assert torch.equal(weightless.blank(model[0].weight), torch.zeros(200, 200))
    assert not nn.Linear(1, 1).weight.is_meta


def test_tracing_records_lengths_random_numbers_and_an_own_backward():
    class Idioms(nn.Module):
        def forward(self, x):
            return Reverse.apply(x) + torch.zeros(len(x), 2), torch.rand(2)

    module, tracer = Idioms(), fx.Tracer()
    with tracing.traceable([module], tracer, ()):
        graph = tracer.trace(module)
    run, x = fx.Interpreter(module, graph=graph).run, torch.ones(3, 2, requires_grad=True)
    total, noise = run(x)
    total.sum().backward()
    assert torch.equal(x.grad, -torch.ones(3, 2))
    assert not torch.equal(run(x)[1], noise)
    assert "device" not in vars(nn.Parameter)


@pytest.mark.parametrize(
    ("intercepting", "hook_calls"), [(interception.intercepting_forward, 1), (interception.intercepting_calls, 0)]
)
def test_interception_of_a_module_is_inside_or_outside_its_hooks(intercepting, hook_calls):
    module, hooked = nn.Identity(), []
    module.register_forward_hook(lambda *_: hooked.append(None))
    with intercepting([module], lambda *_: "caught"):
        assert module(1) == "caught"
    assert len(hooked) == hook_calls
    assert module(1) == 1


def test_interception_catches_functions_and_checkpoints_under_any_name():
    names, x = {"reverse": Reverse.apply, "checkpoint": checkpoint}, torch.ones(1)
    with interception.FunctionPatch([names]).handled_by(lambda apply, args, kwargs: apply(*args) + 1):
        assert Reverse.apply(x) == names["reverse"](x) == 2
    with interception.CheckpointPatch([names]).handled_by(lambda region, reentrant: (region(), reentrant)):
        assert names["checkpoint"](torch.add, x, 2, use_reentrant=False, preserve_rng_state=False) == (3, False)
        assert torch.utils.checkpoint.checkpoint(torch.neg, x, use_reentrant=True) == (-1, True)
    assert Reverse.apply(x) == 1
    assert names["checkpoint"] is checkpoint


def test_modes_can_be_set_aside_and_put_back():
    class Seven(TorchFunctionMode):
        def __torch_function__(self, func, types, args=(), kwargs=None):
            return 7 if func is torch.ones else func(*args, **(kwargs or {}))

    outside = modes.ThreadModes.current()
    with torch.no_grad(), Seven():
        inside = modes.ThreadModes.current()
        outside.apply()
        aside = torch.is_grad_enabled(), int(torch.ones(1))
        inside.apply()
        back = torch.is_grad_enabled(), int(torch.ones(1))
    assert (aside, back) == ((True, 1), (False, 7))
    with torch.autocast("cpu"):
        assert modes.is_cpu_autocast_on()
    assert not modes.is_cpu_autocast_on()


@pytest.mark.filterwarnings("ignore")
def test_modes_tell_an_autocast_for_a_gpu_where_there_is_none():
    modes.remember_gpu_autocasts()
    wanted, off = torch.autocast("cuda"), torch.autocast("cuda", enabled=False)
    with modes.watching_gpu_autocasts() as entered, off, torch.autocast("cpu"), wanted:
        assert entered == [wanted]


def test_new_optimizers_are_seen_with_their_first_rate():
    rates = []
    with new_optimizers.on_new_optimizers(lambda optimizer: rates.append(optimizer.param_groups[0]["lr"])):
        torch.optim.lr_scheduler.ConstantLR(torch.optim.SGD([nn.Parameter(torch.ones(1))], lr=0.3), factor=0.5)
    assert rates == [0.3]


def test_placement_sees_every_way_to_name_a_gpu():
    x, shell = torch.ones(2, 1, 1), torch.ones(1, device="meta")
    with placement.OnDevice("cpu", hides_meta=True):
        made = [x.cuda(), x.to("cuda:7"), x.to(7), x.to(device="cuda:7"), torch.zeros(1, device="cuda:7")]
        assert shell.device.type == "cpu"
    assert {tensor.device.type for tensor in made} == {"cpu"}
    with placement.OnDevice("cpu") as mode:
        nn.utils.rnn.pack_padded_sequence(x, torch.tensor([2]))
    assert mode.was_needed


def test_tensors_pass_their_hooks_and_attributes_on():
    original, accumulated = nn.Parameter(torch.ones(2)), []
    original.tag = "mine"
    original.register_hook(lambda gradient: 3 * gradient)
    original.register_post_accumulate_grad_hook(accumulated.append)
    twin = tensors.parameter_like(original, torch.zeros(2), requires_grad=True)
    twin.sum().backward()
    assert (twin.tag, twin.grad.tolist(), original.grad) == ("mine", [3, 3], None)
    assert accumulated[0] is twin


def test_tensors_show_their_views_versions_and_what_autograd_saves():
    whole, saved = torch.ones(4), []
    view, version = whole[:2], tensors.version_of(whole)
    view.add_(1)
    assert tensors.base_of(view) is whole and tensors.version_of(whole) > version
    identities = [tensors.storage_identity(each) for each in (whole, view, whole.clone())]
    assert identities[0][0] == identities[1][0] != identities[2][0]
    with tensors.watching_saved_tensors(saved.append):
        result = torch.ones(2, requires_grad=True).exp()
    assert [each.data_ptr() for each in saved] == [result.data_ptr()]


def test_wrappers_are_undone_and_the_names_of_the_weights_stay():
    def never(graph, inputs):
        pytest.fail("it was compiled")

    model = nn.Sequential(torch.compile(nn.Linear(2, 2), backend=never), nn.DataParallel(nn.Linear(2, 2)), nn.Tanh())
    model[2].compile(backend=never)
    names = list(model.state_dict())
    unwrapped = wrappers.unwrap_modules(model.cpu())
    assert list(unwrapped.state_dict()) == names
    assert [type(wrappers.innermost(each)) for each in unwrapped] == [nn.Linear, nn.Linear, nn.Tanh]
    assert model[2]._compiled_call_impl is None
    assert unwrapped(torch.ones(2)).shape == (2,)
    assert wrappers.uncompiled(torch.compile(never, backend=never)) is never


def test_computing_replaces_a_convolution_below_its_forward():
    module, x = nn.Conv2d(1, 1, 1), torch.ones(1, 1, 2, 2)
    assert computing.can_replace_convolution(module)
    expected, stock = module(x), computing.stock_convolution(module)
    computing.replace_convolution(module, lambda *operands: stock(*operands) + 1)
    assert torch.equal(module(x), expected + 1)
    assert not computing.can_replace_convolution(module)


def test_computing_tells_a_plain_call_from_a_transformed_one():
    x, plain = torch.ones(2, 2), []

    def note(tensor):
        plain.append(computing.is_plain_call(x))
        return tensor

    note(x)
    torch.vmap(note)(x)
    for context in (torch.autocast("cpu"), torch.autograd.forward_ad.dual_level()):
        with context:
            note(x)
    assert plain == [True, False, False, False]


def test_computing_knows_which_kind_of_backward_pass_is_under_way():
    leaf, seen = torch.ones((), requires_grad=True), []
    assert not computing.has_gradient_hooks(leaf) and not computing.is_in_backward()

    def doubled():
        result = 2 * leaf
        result.register_hook(lambda _: seen.append((computing.is_in_backward(), computing.backward_fills_all_leaves())))
        return result

    doubled().backward()
    torch.autograd.grad(doubled(), leaf)
    leaf.register_hook(print)
    assert computing.has_gradient_hooks(leaf)
    assert seen == [(True, True), (True, False)]


def test_no_compiler_is_imported_by_an_eager_optimizer():
    script = """
import sys, torch
from splitrt._patches.no_compiler import eager

for kind in (torch.optim.SGD, torch.optim.AdamW):
    weight = torch.nn.Parameter(torch.ones(()))
    optimizer = eager(kind)([weight], lr=0.5, weight_decay=0)
    weight.backward()
    optimizer.step()
    optimizer.zero_grad()
    print(round(weight.item(), 3), "torch._dynamo" in sys.modules)
"""
    result = subprocess.run([sys.executable, "-c", script], cwd=FOLDER.parents[1], capture_output=True, text=True)
    assert result.stdout.split() == ["0.5", "False"] * 2, result.stderr


def test_optimizer_steps_finds_the_check_that_opens_a_gpu_and_the_switch_for_stepping_in_turn():
    assert any(hasattr(torch.optim.Optimizer, name) for name in optimizer_steps._CAPTURE_CHECKS)
    optimizer = torch.optim.AdamW([nn.Parameter(torch.ones(2))])
    optimizer_steps._choose_loop(optimizer)
    assert optimizer.param_groups[0]["foreach"] is False


def test_torchvision_loads_without_the_compiler_and_finds_it_when_it_asks():
    pytest.importorskip("torchvision", minversion="0.19")
    script = """
import sys
from splitrt._patches.no_compiler import sparing_torchvision
with sparing_torchvision():
    import torchvision
assert not [name for name in sys.modules if name.startswith("torch._dynamo")]
answer = sys.modules["torchvision.ops.roi_align"].is_compile_supported("cpu")
from torch._dynamo.utils import is_compile_supported
assert answer == is_compile_supported("cpu")
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize(("dtype", "is_read"), [(torch.float32, True), (torch.bfloat16, False)])
def test_casting_reads_a_checkpoint_that_is_cast_and_maps_any_other(tmp_path, monkeypatch, dtype, is_read):
    transformers = pytest.importorskip("transformers")
    config = transformers.GPT2Config(vocab_size=50, n_embd=8, n_layer=1, n_head=1, bos_token_id=0, eos_token_id=0)
    saved = transformers.GPT2Model(config).bfloat16()
    saved.save_pretrained(tmp_path)
    opening = Mock(wraps=safetensors.safe_open)
    monkeypatch.setattr("transformers.modeling_utils.safe_open", opening)
    with casting.reading_what_is_cast():
        loaded = transformers.AutoModel.from_pretrained(tmp_path, torch_dtype=dtype)
    torch.testing.assert_close(loaded.state_dict(), saved.to(dtype).state_dict(), rtol=0, atol=0)
    backends = {call.kwargs.get("backend") for call in opening.call_args_list}
    assert ("pread" in backends) == (is_read and "mmap" in backends)  # Older versions name no backend.
