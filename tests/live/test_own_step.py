"""A user's own step, batches and held-out data in live runs, and what happens when their code is edited."""

import html
import shutil

import pytest
import torch
from safetensors.torch import load_file
from torch.utils.data import DataLoader

import splitrt
from tests.faults.site import Site
from tests.live import harness, own_step
from tests.live.harness import BATCH_SIZE, assert_weights, run_job, settings, summary
from tests.own_code.harness import OwnersLoop

JOB = f"""
[model]
build = "own_step.py:Net"

[data]
load = "own_step.py:load"
validate = "own_step.py:validate"
collate = "own_step.py:collate"

[train]
step = "own_step.py:step"
rounds = 2
batch_size = {BATCH_SIZE}
shuffle = false
drop_last = true
optimizer = {{ name = "SGD", lr = 0.1 }}
metrics = {{ margin = "own_step.py:median_margin" }}

[plan]
time_limit_s = 2

[[clients]]
name = "a"
cuts = [1, 3]

[[clients]]
name = "b"
cuts = [2, 5]

[[clients]]
name = "c"
cuts = [3, 4]

[[helpers]]
name = "h"
"""


@pytest.fixture
def own_job(tmp_path):
    (folder := tmp_path / "job").mkdir()
    shutil.copy(own_step.__file__, folder)
    (folder / "job.toml").write_text(JOB)
    return folder / "job.toml"


def plain_figures(weights_file, clients):
    model = own_step.Net().eval()
    model.load_state_dict(load_file(weights_file))
    loaders = [DataLoader(own_step.validate(name), BATCH_SIZE, collate_fn=own_step.collate) for name in clients]
    with torch.no_grad():
        results = [own_step.step(model, batch)[1:] for loader in loaders for batch in loader]
    scores, labels = map(torch.cat, zip(*results, strict=True))
    figures = {
        "samples": len(labels),
        "loss": float(torch.nn.functional.cross_entropy(scores, labels, label_smoothing=0.1)),
        "accuracy": float((scores.argmax(1) == labels).float().mean()),
    }
    return figures, scores, labels


def assert_figures(reported, expected):
    assert {name: reported[name] for name in expected} == pytest.approx(expected, abs=1e-5)


def assert_validation(out, metrics):
    """The last round's figures are those of the saved model, and the best model is that of the best round."""
    validations = [each["validation"] for each in summary(out)["rounds"]]
    assert_figures(validations[-1], plain_figures(out / "model.safetensors", "abc")[0])
    assert list(validations[-1]["clients"]) == ["a", "b", "c"]
    for name, reported in validations[-1]["clients"].items():
        expected, scores, labels = plain_figures(out / "model.safetensors", [name])
        assert_figures(reported, expected)
        assert_figures(reported["metrics"], {key: float(metric(scores, labels)) for key, metric in metrics.items()})
    best = plain_figures(out / "best.safetensors", "abc")[0]
    assert best["accuracy"] == pytest.approx(max(each["accuracy"] for each in validations))


def test_an_own_step_trains_and_validates_as_in_plain_pytorch(own_job, out):
    run_job(own_job, out, "wire.codec=none")

    loop = OwnersLoop(own_step.Net, own_step.load, own_step.step, own_step.collate, drop_last=True)
    assert_weights(out, loop.train(clients="abc").state_dict())
    assert_validation(out, {"margin": own_step.median_margin})
    assert summary(out)["warnings"] == []
    assert summary(out)["rounds"][-1]["cuts"] == {"a": [1, 3], "b": [2, 5], "c": [3, 4]}


def test_validation_is_exact_after_lossy_lockstep_training_and_a_warning_is_shown_everywhere(own_job, out):
    with (own_job.parent / "own_step.py").open("a") as file:
        file.write("\n\ndef failing(scores, labels):\n    assert len(labels) != 17\n    return 0.0\n")
    result = run_job(own_job, out, "train.metrics.odd='own_step.py:failing'", "wire.codec=int8", "train.pace=lockstep")

    assert_validation(out, {"margin": own_step.median_margin})
    (warning,) = summary(out)["warnings"]
    assert "odd" in warning
    assert "".join(warning.split()) in "".join(result.stdout.split())
    assert harness.splitrt("report", out).returncode == 0
    assert warning in html.unescape((out / "report.html").read_text())


BLOCK = """

class Block(nn.Module):
    def forward(self, x):
        return torch.relu(x) if x.numel() else x


def with_block():
    model = build()
    model[5] = Block()
    return model
"""
DATA = "import tiny\n\n\ndef load(client, path=None):\n    return tiny.load(client)\n"


def edit(file, old, new):
    assert old in file.read_text()
    file.write_text(file.read_text().replace(old, new))


def test_other_code_that_is_allowed_must_still_compute_the_same_on_a_device_and_after_a_resume(tmp_path):
    with Site(tmp_path) as site:
        own = ("model.build='tiny.py:with_block'", "data.load='data.py:load'", "fleet.allow_other_code=true")
        site.write(*own, "train.rounds=1", code=BLOCK, clients=["a", "b"], helpers=["h"])
        code = site.job.parent
        (code / "data.py").write_text(DATA)
        older, other = (shutil.copytree(code, tmp_path / name) for name in ("older", "other"))
        edit(older / "data.py", "tiny.load(client)", "tiny.load(str(client))")
        edit(other / "tiny.py", "torch.relu", "torch.tanh")

        def start(code_of_b):
            site.coordinator()
            site.device("h")
            site.device("a", code=older)
            site.device("b", code=code_of_b)

        start(other)
        assert all("computes something else" in site[name].ends_with(2) for name in ("b", "coordinator"))
        shutil.rmtree(site.out)
        start(code)
        site.finishes("ab")
        assert any(text.startswith("a has another version of data.py") for text in summary(site.out)["warnings"])

        def resume():
            arguments = settings(*own, "train.rounds=2", "plan.cuts=[3, 7]", "wire.codec=none")
            return site.command("run", site.job, "--out", site.out, "--resume", *arguments, who="coordinator")

        edit(code / "tiny.py", "torch.relu", "torch.tanh")
        assert "tiny.py was edited, and computes something else" in resume().ends_with(2)
        assert len(site.rounds()) == 1
        edit(code / "tiny.py", "torch.tanh", "nn.functional.relu")
        resume()
        site.finishes("ab", "ab")
        assert any(text.startswith("tiny.py was edited after round 1") for text in summary(site.out)["warnings"])


@pytest.mark.sweep
def test_validation_takes_a_torchmetrics_metric(own_job, out):
    pytest.importorskip("torchmetrics")
    run_job(own_job, out, "train.metrics.f1='own_step.py:f1'")

    assert_validation(out, {"margin": own_step.median_margin, "f1": own_step.f1()})


@pytest.mark.system
def test_a_second_run_in_one_process_uses_the_edited_code(own_job, tmp_path):
    splitrt.run(own_job, out=tmp_path / "first", settings=["train.rounds=1"])
    edit(own_job.parent / "own_step.py", "nn.Tanh()", "nn.ReLU()")
    splitrt.run(own_job, out=tmp_path / "second", settings=["train.rounds=1", "wire.codec=none"])

    def edited():
        net = own_step.Net()
        for block in net.blocks:
            block[1] = torch.nn.ReLU()
        return net

    loop = OwnersLoop(edited, own_step.load, own_step.step, own_step.collate, drop_last=True)
    assert_weights(tmp_path / "second", loop.train(rounds=1, clients="abc").state_dict())
    assert summary(tmp_path / "second")["warnings"] == []
