"""Bases in bfloat16, and those that bitsandbytes has quantized."""

import random
import shutil

import pytest
import torch
from safetensors.torch import load_file
from torch.utils.data import DataLoader

from splitrt import InputError, read_run
from splitrt._job.load import load_job
from splitrt._model.building.stamp import Stamp, stamped
from splitrt._model.building.weight_files import load_weights
from tests.combinations.fleet import PlannedFleet
from tests.frozen import quantized
from tests.live.harness import run_job, settings, splitrt, summary

pytestmark = pytest.mark.filterwarnings("ignore")

JOB = """
model = {{ build = "quantized.py:build", args = {{ folder = "{folder}", precision = "{precision}" }} }}
data = {{ load = "quantized.py:load", test = "quantized.py:load" }}
train = {{ rounds = 2, batch_size = 4, shuffle = false, optimizer = {{ name = "SGD", lr = 0.5 }} }}
plan = {{ time_limit_s = 1 }}
clients = [{{ name = "a" }}, {{ name = "b" }}]
helpers = [{{ name = "h" }}]
"""


def write_job(folder, precision, seed=0):
    if precision != "bfloat16":
        pytest.importorskip("bitsandbytes", "0.48")
    folder.mkdir(exist_ok=True)
    shutil.copy(quantized.__file__, folder)
    base = quantized.save_base(folder / "base", seed)
    (folder / "job.toml").write_text(JOB.format(folder=base, precision=precision))
    return folder / "job.toml"


def plain_fedavg(job, precision, rounds=2):
    """The trained parameters. They are copied in place, as a 4-bit model cannot load its own state_dict."""
    torch.manual_seed(0)
    model = quantized.build(job.with_name("base"), precision).train()
    trained = {name: each for name, each in model.named_parameters() if each.requires_grad}
    state = {name: each.detach().clone() for name, each in trained.items()}
    for _ in range(rounds):
        results = []
        for client in "ab":
            for name, each in trained.items():
                each.data = state[name].clone()
            optimizer = torch.optim.SGD(trained.values(), lr=0.5)
            for batch in DataLoader(quantized.load(client), 4):
                optimizer.zero_grad()
                model(**batch).loss.backward()
                optimizer.step()
            results.append({name: each.data for name, each in trained.items()})
        state = {name: (results[0][name] + results[1][name]) / 2 for name in state}
    assert all(tensor.abs().max() > 1e-2 for tensor in state.values())
    return state


def assert_trained(state, expected):
    torch.testing.assert_close({name: state[name] for name in expected}, expected, atol=1e-5, rtol=0)


def trained_fleet(job, *pairs):
    fleet = PlannedFleet(load_job(job, list(pairs)), random.Random(0))
    cuts = fleet.outline.legal_cuts()
    widest = max(cuts, key=lambda each: each[1] - each[0])
    assert any("layers.1.self_attn.k_proj.weight" in name for name in fleet.outline.names(*widest))
    fleet.train_round({"a": ("h", widest), "b": ("h", cuts[-1])}, None, False, 0, 0)
    fleet.train_round({"a": None, "b": ("h", widest)}, None, False, 0, 0)
    return fleet


@pytest.mark.parametrize("precision", quantized.PRECISIONS)
def test_it_equals_plain_fedavg(tmp_path, precision):
    job = write_job(tmp_path, precision)
    fleet = trained_fleet(job, "model.save=trained", "plan.pipeline=false")
    expected, (saved, _) = plain_fedavg(job, precision), fleet.model.saved()
    assert_trained(saved, expected)
    assert all(tensor.numel() == 1 for name, tensor in saved.items() if name not in expected)


@pytest.mark.system
def test_a_checkpoint_may_be_stored_in_four_bits(tmp_path):
    job = write_job(tmp_path, "double")
    expected = plain_fedavg(job, "double")
    quantized.base(tmp_path / "base", "double").save_pretrained(tmp_path / "small")
    fleet = trained_fleet(job, f"model.args.folder={tmp_path / 'small'}", "plan.pipeline=false")
    assert_trained(fleet.model.export(), expected)


def test_eight_bits_are_refused(tmp_path):
    with pytest.raises(InputError, match="load_in_4bit=True"):
        trained_fleet(write_job(tmp_path, "8 bits"))


def test_a_whole_checkpoint_brings_its_scales_and_one_without_them_refuses_others(tmp_path):
    precision = "double"
    job, other = write_job(tmp_path / "one", precision), write_job(tmp_path / "other", precision, seed=1)
    fleet = trained_fleet(job, "model.save=trained", "plan.pipeline=false")
    batch = next(iter(DataLoader(quantized.load(), 8)))
    state, base = fleet.model.saved()
    (tmp_path / "all").write_bytes(b"".join(stamped(fleet.model.export(), Stamp(round=2))))
    (tmp_path / "trained").write_bytes(b"".join(stamped(state, Stamp(round=2, base=base))))

    same, changed = (quantized.build(each.with_name("base"), precision).train() for each in (job, other))
    load_weights(same, tmp_path / "trained")
    with pytest.raises(InputError, match="another base"):
        load_weights(changed, tmp_path / "trained")
    load_weights(changed, tmp_path / "all")
    assert torch.equal(changed(**batch).logits, same(**batch).logits)

    resumed = PlannedFleet(load_job(other), random.Random(0)).model
    resumed.restore(load_file(tmp_path / "all"))
    torch.testing.assert_close(resumed.state, fleet.model.state, atol=0, rtol=0)


@pytest.mark.timeout(400)
@pytest.mark.parametrize(
    "precision",
    [
        pytest.param(each, marks=getattr(pytest.mark, "system" if each == "double" else "sweep"))
        for each in quantized.PRECISIONS
    ],
)
def test_real_devices_keep_it_on_disk_through_a_resume(tmp_path, monkeypatch, precision):
    from peft import PeftModel

    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    job, out = write_job(tmp_path / "job", precision), tmp_path / "out"
    pairs = "wire.cache_frozen=true", "model.save=trained", "plan.cuts=[1,3]", "data.validate=quantized.py:load"
    run_job(job, out, *pairs, "train.rounds=1", fresh=True)
    resumed = splitrt("run", job, "--out", out, "--resume", *settings(*pairs), fresh=True)
    assert resumed.returncode == 0, resumed.stdout

    expected = plain_fedavg(job, precision)
    assert_trained(load_file(out / "model.safetensors"), expected)
    adapted = PeftModel.from_pretrained(quantized.base(job.with_name("base"), precision), out / "adapter")
    assert_trained(adapted.state_dict(), expected)
    first, second = summary(out)["rounds"]
    assert second["bytes"] < first["bytes"] - 20_000
    assert read_run(out).best_model().state_dict().keys() == adapted.state_dict().keys()
