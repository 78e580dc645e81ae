"""Split training with real processes computes what plain PyTorch does on the unsplit model."""

import functools
import runpy

import pytest
import torch
import torchvision
from safetensors.torch import load_file

from splitrt._runs.folder import RunFolder
from tests.live import tiny
from tests.live.harness import JOB, assert_weights, initial_model, plain_fedavg, run_job, summary, write_job

EVERYONE = [["a", "b", "c"]] * 2
MIXED_CUTS = ("clients.a.cuts=[2, 11]", "clients.b.cuts=[3, 7]", "clients.c.cuts=[7, 10]")


@pytest.mark.parametrize(
    ("pace", "planner", "codec"),
    [("free", "auto", "auto"), ("lockstep", "equid", "none"), ("lockstep", "exact", "auto")],
)
def test_different_cuts_give_plain_fedavg(job, out, pace, planner, codec):
    choices = (f"train.pace={pace}", f"plan.planner={planner}", f"wire.codec={codec}")
    run_job(job, out, *choices, *MIXED_CUTS, "train.local_epochs=2", "helpers.max_clients=2")

    assert_weights(out, plain_fedavg(EVERYONE, epochs=2))
    tiny.build().load_state_dict(load_file(out / "model.safetensors"), strict=True)
    for entry in summary(out)["rounds"]:
        assert entry["cuts"] == {"a": [2, 11], "b": [3, 7], "c": [7, 10]}
        assert set(entry["assignment"].values()) == {"h1", "h2"}
        assert (entry["batch_measured_ms"] is not None) == (pace == "lockstep")


def test_the_lossless_codec_is_chosen_for_slow_links_and_changes_nothing(job, out):
    run_job(job, out, "plan.cuts=[3, 7]", "clients.link=2Mbit")

    assert summary(out)["rounds"][0]["codecs"]["c"] == "packed"  # It has the most batches, so it decides the round.
    assert_weights(out, plain_fedavg(EVERYONE))


def test_weights_repeat_bit_for_bit_whatever_the_order_of_arrival_and_the_plan(job, tmp_path):
    random = ("model.args={dropout = 0.3}", "train.shuffle=true")
    together = ('clients.helpers=["h1"]', *MIXED_CUTS)
    variants = {
        "a-last": (*together, "clients.a.link=1Mbit"),
        "c-last": (*together, "clients.c.link=1Mbit"),
        "other-plan": ("plan.cuts=[9, 10]", "helpers.max_clients=2", "train.pace=lockstep"),
    }
    for name, variant in variants.items():
        # A new interpreter orders its sets differently.
        run_job(job, tmp_path / name, *random, *variant, fresh=name == "other-plan")

    assert len({(tmp_path / name / "model.safetensors").read_bytes() for name in variants}) == 1


def test_a_frozen_first_part_gets_no_gradient_and_its_weights_travel_once(job, out):
    adam = 'train.optimizer={name = "AdamW", lr = 0.01, eps = 0.001}'
    halving = 'train.schedule={name = "StepLR", step_size = 1, gamma = 0.5}'
    run_job(job, out, 'model.freeze=["0", "1", "9"]', "plan.cuts=[3, 11]", adam, halving)

    model = initial_model()
    for index in (0, 1, 9):
        model[index].requires_grad_(False)

    def optimizer(parameters, number):
        return torch.optim.AdamW(parameters, lr=0.01 * 0.5 ** (number - 1), eps=0.001)

    assert_weights(out, plain_fedavg(EVERYONE, model, optimizer=optimizer))
    first, second = (RunFolder(out).record(number).spans for number in (1, 2))
    assert not [span for span in first if span.kind == "t5"]
    assert max(span.size_bytes for span in first if span.kind == "send4") < 100
    weights = [sum(span.size_bytes for span in spans if span.kind == "weights") for spans in (first, second)]
    assert weights[0] - weights[1] >= model[9].weight.nbytes


@pytest.mark.parametrize(("codec", "tolerance"), [("fp16", 0.02), ("int8", 0.1)])
def test_lossy_codecs_stay_close(job, out, codec, tolerance):
    run_job(job, out, f"wire.codec={codec}", *MIXED_CUTS, "train.rounds=1")

    expected = plain_fedavg(EVERYONE[:1])
    assert_weights(out, expected, tolerance)
    assert not torch.equal(load_file(out / "model.safetensors")["0.weight"], expected["0.weight"])


RESNET_CUTS = ("clients.a.cuts=[2, 12]", "clients.b.cuts=[4, 14]", "clients.c.cuts=[6, 13]")


def test_an_unmodified_resnet18_gives_plain_fedavg(tmp_path, out):
    torch.manual_seed(0)
    model = torchvision.models.resnet18(num_classes=3)
    text = JOB.replace('"tiny.py:build"', '"torchvision:resnet18"\nargs = { num_classes = 3 }')
    text = text.replace('test = "tiny.py:test"', "args = { channels = 3, size = 32 }")
    job = write_job(tmp_path / "job", text, model=model)
    # In single precision, these few steps blow any other rounding up to a hundredth.
    run_job(job, out, "train.rounds=1", "plan.kernels=stock", *RESNET_CUTS)
    assert_weights(out, plain_fedavg(EVERYONE[:1], model, functools.partial(tiny.load, channels=3, size=32)))


@pytest.mark.system
def test_with_chosen_kernels_a_resnet18_gives_plain_fedavg_in_double_precision(tmp_path, out):
    code = """
from splitrt._kernels import convolution

# A contest's winner would go by the processor.
convolution.fastest = lambda ways: next(name for name in ("winograd4", "unfolded", "stock") if name in ways)


def resnet():
    import torchvision

    return torchvision.models.resnet18(num_classes=3).double()


def in_double(client, path=None):
    images, labels = load(client, channels=3, size=32).tensors
    return TensorDataset(images.double(), labels)
"""
    torch.manual_seed(0)
    model = torchvision.models.resnet18(num_classes=3).double()
    job = write_job(tmp_path / "job", code=code, model=model)
    own = ("model.build=tiny.py:resnet", "data.load=tiny.py:in_double", "data.test=")
    run_job(job, out, "train.rounds=1", *own, *RESNET_CUTS)
    assert all(name in (out / "kernels.json").read_text() for name in ("winograd4", "unfolded"))
    load = runpy.run_path(str(job.with_name("tiny.py")))["in_double"]
    # Plain PyTorch itself ends 4e-7 away if the first weights differ in their last bit.
    assert_weights(out, plain_fedavg(EVERYONE[:1], model, load), tolerance=1e-5)
