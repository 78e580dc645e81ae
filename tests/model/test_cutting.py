import random
from types import SimpleNamespace

import pytest
import torch
from msgspec.structs import replace

from splitrt._errors import InputError
from splitrt._model.building.build import build_blank, set_training_mode
from splitrt._model.building.tensor_slots import Slots
from splitrt._model.checks.plain_model import PlainModel
from splitrt._model.cuts.cutter import Cutter
from splitrt._model.parts.skeleton import Skeleton
from splitrt._tree import tensors
from splitrt._types.outline import Outline
from tests.model.support import (
    CODE,
    SQUARES,
    cut,
    images,
    labelled,
    legal_cuts,
    masked,
    names,
    three_parts,
    tokens,
    train_pass,
    vectors,
    whole_model,
)


def pair(count):
    return list(masked(count).values())


def with_lengths(count):
    return {"tokens": tokens(count), "lengths": torch.arange(count) + 2}


def plainly(module, inputs):
    return module(inputs)


def assert_equal_at_every_cut(whole, skeleton, inputs, run):
    start = whole.state()
    torch.manual_seed(5), random.seed(5)
    expected = list(tensors(run(whole.module, inputs)))
    sum(output.square().sum() for output in expected).backward()
    for a, b in legal_cuts(skeleton):
        parts = three_parts(skeleton, start, a, b)
        torch.manual_seed(5), random.seed(5)
        output = train_pass(parts, inputs, None)
        torch.testing.assert_close(list(tensors(output)), expected)
        state = start | {name: held for part in parts for name, held in part.state.items()}
        for name, parameter in whole.module.named_parameters():
            torch.testing.assert_close(state[name].grad, parameter.grad)
        torch.testing.assert_close(whole.export(state), dict(whole.module.state_dict()))


MODELS = [
    ("flat", images, plainly),
    ("Functional", images, plainly),
    *((build, vectors, plainly) for build in ("Skips", "Structured", "Tied", "Borrowing", "Constants")),
    *((build, vectors, plainly) for build in ("stateful", "InputSkip", "Teacher", "nested", "BakedNoise")),
    *((build, vectors, plainly) for build in ("AsksItsDevice", "CountsFeatures")),
    ("Packed", with_lengths, lambda module, inputs: module(**inputs)),
    ("Recurrent", tokens, plainly),
    ("Encoder", masked, lambda module, inputs: module(**inputs)),
    ("Encoder", pair, lambda module, inputs: module(*inputs)),
    ("WholeDict", masked, plainly),
]


@pytest.mark.parametrize(("build", "inputs", "run"), MODELS)
def test_every_legal_cut_trains_like_the_unsplit_model_on_a_batch_of_another_size(build, inputs, run):
    whole, skeleton = cut(build, inputs)
    assert legal_cuts(skeleton)
    assert_equal_at_every_cut(whole, skeleton, inputs(2), run)


@pytest.mark.parametrize(("build", "inputs"), [each[:2] for each in MODELS])
def test_without_weights_the_same_layers_are_found(build, inputs):
    whole, checked = cut(build, inputs)
    blank = build_blank(checked.model, CODE)
    set_training_mode(blank, checked.model)
    plain = PlainModel(blank, Slots(blank), SQUARES, has_weights=False)
    found = Cutter(plain, checked.model, CODE, checked.outline.example, whole.samples, None).cut().outline
    assert found.ties == checked.outline.ties
    for layer, expected in zip(found.layers, checked.outline.layers, strict=True):
        assert (layer.output_bytes, layer.gradient_bytes) == (expected.output_bytes, expected.gradient_bytes)
        # The range of a mask's values may differ, and an LSTM whose weights were swapped may ask for their device.
        names_device = (layer if layer.name == "lstm" else expected).names_device
        assert replace(layer, output=[]) == replace(expected, output=[], names_device=names_device)


def test_the_layers_of_a_flat_sequential_are_its_children():
    whole, skeleton = cut("flat", images)
    assert names(skeleton) == [f"{index} {type(child).__name__}" for index, child in enumerate(whole.module)]


def test_a_resnet_is_cut_into_its_stem_blocks_and_head():
    _, skeleton = cut("torchvision:resnet18", lambda count: torch.randn(count, 3, 32, 32))
    blocks = [f"layer{stage}.{index}" for stage in (1, 2, 3, 4) for index in (0, 1)]
    assert names(skeleton) == ["conv1", "bn1", "relu", "maxpool", *blocks, "avgpool", "flatten", "fc"]


def test_a_transformer_is_cut_at_each_block_and_its_mask_crosses_without_a_gradient():
    _, skeleton = cut("Encoder", masked)
    assert [name for name in names(skeleton) if "layers" in name] == [f"encoder.layers.{index}" for index in range(3)]
    crossing = skeleton.outline.layers[names(skeleton).index("encoder.layers.0")].output
    assert sorted((spec.dtype, spec.requires_grad) for spec in crossing) == [
        ("bool", False),
        ("float32", True),
        ("int64", False),
    ]


def test_layers_are_the_same_whatever_the_batch_size():
    assert names(cut("Functional", images)[1]) == names(cut("Functional", lambda _: images(1))[1])


@pytest.mark.parametrize("build", ["Tied", "Borrowing"])
def test_layers_that_share_a_weight_stay_on_one_side(build):
    _, skeleton = cut(build, vectors)
    assert max(b for _, b in legal_cuts(skeleton)) == names(skeleton).index("c")


def test_an_input_that_a_late_layer_reads_never_passes_the_helper():
    whole, skeleton = cut("InputSkip", vectors)
    inputs = vectors(2)
    for a, b in legal_cuts(skeleton):
        first, middle, _ = three_parts(skeleton, whole.state(), a, b)
        sent = first(labelled(inputs), 0)
        assert not any(torch.equal(tensor, inputs) for tensor in (*sent, *middle(sent, 0)))


def test_cutting_leaves_the_weights_buffers_and_generators_alone():
    whole, skeleton = cut("stateful", vectors)
    before, generators = whole.state(), (torch.get_rng_state().tolist(), random.getstate())
    whole.cut(SQUARES, skeleton.outline.example)
    torch.testing.assert_close(whole.state(), before, rtol=0, atol=0)
    assert (torch.get_rng_state().tolist(), random.getstate()) == generators
    assert all(parameter.grad is None for parameter in whole.module.parameters())


def test_state_that_no_layer_uses_is_in_no_layer():
    _, skeleton = cut("Constants", vectors)
    assert not [name for name in skeleton.outline.names(0, 99) if name.startswith("unused")]


@pytest.mark.parametrize("build", ["Branching", "LoopsOverSamples", "CountsSteps", "SkipsAtRandom", "short"])
def test_a_model_that_cannot_be_traced_into_three_layers_is_cut_at_its_submodules(build):
    whole, skeleton = cut(build, vectors)
    assert legal_cuts(skeleton)
    assert_equal_at_every_cut(whole, skeleton, vectors(2), plainly)


def test_blocks_cut_a_model_that_branches_on_its_values():
    whole, skeleton = cut("Branching", vectors, blocks="nets.py:branching_blocks")
    assert names(skeleton) == ["a", "middle", "c", "d"]
    assert_equal_at_every_cut(whole, skeleton, vectors(2), plainly)


def test_a_block_has_the_weights_of_a_branch_that_no_trial_batch_took():
    whole, skeleton = cut("RarelyBranching", vectors, blocks="nets.py:branching_blocks")
    assert skeleton.outline.layers[1].state == ["b.weight", "b.bias"]
    assert_equal_at_every_cut(whole, skeleton, 1e4 * vectors(2), plainly)


@pytest.mark.parametrize(
    ("build", "blocks", "message"),
    [
        ("counting", None, "register_buffer"),
        ("single", None, "cannot be cut in three"),
        ("flat", None, r"fails on a batch \(batch\[0\] float32 \[4, 6\], batch\[1\] int64 \[4\]\)"),
        ("Branching", "nets.py:wrong_blocks", "does not compute what the model does: output 0 differs"),
        ("Branching", "nets.py:detaching_blocks", "the gradient of a.weight is missing"),
        ("Branching", "nets.py:foreign_blocks", "parameters that the model lacks"),
    ],
)
def test_a_model_that_cannot_be_cut_faithfully_is_refused_with_the_cause(build, blocks, message):
    with pytest.raises(InputError, match=message):
        cut(build, vectors, blocks=blocks)


def test_a_parameters_device_is_that_of_the_part():
    whole, skeleton = cut("AsksItsDevice", vectors)
    (part,) = skeleton.parts([(0, len(names(skeleton)))], whole.state(), "meta")
    assert part(labelled(vectors(2).to("meta")), 0).output.is_meta


def test_a_cpu_computes_in_float32_on_what_a_gpu_sends_under_mixed_precision():
    whole, skeleton = cut("flat", images)
    first, middle, _ = three_parts(skeleton, whole.state(), 6, 7)
    received = first(labelled(images(2)), 0)[0].detach().bfloat16().requires_grad_()
    (sent,) = middle((received,), 0)
    sent.sum().backward()
    assert (sent.dtype, received.grad.dtype) == (torch.float32, torch.bfloat16)


def test_a_batch_that_takes_another_branch_than_the_example_is_refused():
    whole, skeleton = cut("BranchesOnLength", tokens)
    (part,) = skeleton.parts([(0, len(names(skeleton)))], whole.state(), "cpu")
    with pytest.raises(InputError, match="another branch"):
        part(labelled(tokens(2)), 0)


def test_a_backbone_that_a_trace_would_leave_whole_is_cut_at_its_blocks():
    _, skeleton = cut("Backboned", vectors)
    assert names(skeleton)[1:-1] == ["blocks.0", "blocks.1", "blocks.2"]


def padded(count):
    return dict(zip(["input_ids", "attention_mask"], pair(count), strict=True))


@pytest.mark.parametrize(
    ("build", "stack"),
    [("gpt2", "transformer.h"), ("bert", "bert.encoder.layer"), ("llama", "model.layers"), ("Wrapper", "gpt.h")],
)
def test_a_transformers_model_is_cut_at_its_blocks(build, stack):
    pytest.importorskip("transformers")
    whole, skeleton = cut(build, padded)
    assert [name for name in names(skeleton) if name.startswith(f"{stack}.")] == [f"{stack}.0", f"{stack}.1"]
    assert_equal_at_every_cut(whole, skeleton, padded(2), lambda module, inputs: module(**inputs))


def test_a_device_builds_a_pretrained_transformer_without_its_weights_file(tmp_path):
    pytest.importorskip("transformers")
    whole_model("bert").module.save_pretrained(tmp_path)
    whole, _ = cut("bert", padded, args={"folder": str(tmp_path)})
    (tmp_path / "model.safetensors").unlink()
    skeleton = Skeleton(whole.skeleton.model, CODE, SQUARES, whole.skeleton.outline)
    assert_equal_at_every_cut(whole, skeleton, padded(2), lambda module, inputs: module(**inputs))


@pytest.mark.parametrize("seed", range(6))
def test_the_widest_cuts_are_each_legal_first_cut_with_its_latest_second(seed):
    draw, ends = random.Random(seed), (1 + seed % 2, 1 + seed % 3)
    layers = [SimpleNamespace(offers_cut=draw.random() < 0.8) for _ in range(14)]
    ties = [tuple(sorted(draw.sample(range(14), 2))) for _ in range(seed % 3)]
    outline = Outline(fingerprint="", example=None, route=None, layers=layers, ties=ties)
    latest = {a: b for a, b in outline.legal_cuts() if a >= ends[0] and b <= 14 - ends[1]}
    assert latest
    assert outline.widest_cuts(ends) == list(latest.items())
