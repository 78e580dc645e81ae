"""What real runs leave in their folder, through resumes and a warm start."""

import pytest
import torch

import splitrt
from tests.live import harness, tiny
from tests.live.harness import run_job, settings, write_job
from tests.live.harness import splitrt as command

SMALL = ('helpers=[{name="h"}]', "plan.kernels=stock", "plan.cuts=[3, 7]", "train.local_epochs=2")
CODE = """

import pathlib
import splitrt


def test(token):
    return load((pathlib.Path(__file__).parent / "test-set.txt").read_text())


def noisy(client, path, token):
    print("Using", token, flush=True)
    return load(client)


class Keeper(splitrt.Strategy):
    def __init__(self, login):
        self.headers = {"Authorization": "Bearer " + login}

    def select(self, round, clients):
        assert self.headers == {"Authorization": "Bearer TOPSECRET-2"}
        return clients


class Poster(splitrt.Callback):
    def __init__(self, api_key):
        self.api_key = api_key

    def on_start(self, run):
        raise ConnectionError(f"401 for {self.api_key}")
"""
SECRETS = (
    "data.load=tiny.py:noisy",
    "data.args.token=TOPSECRET-1",
    'train.strategy={ name = "tiny.py:Keeper", login = "TOPSECRET-2" }',
    'train.callbacks=[{ name = "tiny.py:Poster", api_key = "TOPSECRET-3" }]',
)


@pytest.mark.system
def test_a_resumed_run_tells_the_truth_about_each_round_and_stores_no_secret(tmp_path):
    job, out = write_job(tmp_path / "job", code=CODE), tmp_path / "out"
    common = (*SMALL, *SECRETS, 'clients=[{name="a"}]')
    job.with_name("test-set.txt").write_text("first")
    run_job(job, out, *common, "train.rounds=1", "wire.codec=int4", "clients.link=1Gbit")
    for rounds, test_set in ((2, "first"), (3, "second")):
        job.with_name("test-set.txt").write_text(test_set)
        result = command("run", job, "--out", out, "--resume", *settings(*common, f"train.rounds={rounds}"))
        assert result.returncode == 0, result.stdout

    run = splitrt.read_run(out)
    assert (run.emulated, run.approximations) == (True, ['wire.codec = "int4"'])
    assert [(each.emulated, each.ranked_from) for each in run.rounds] == [(True, 1), (False, 1), (False, 3)]
    assert [each.trained_samples for each in run.rounds] == [2 * tiny.SAMPLES["a"]] * 3
    assert run.best_model_path.read_bytes() == run.model_path.read_bytes() and run.best_model()
    assert "401 for <train.callbacks.0.api_key>" in (out / "report.html").read_text().replace("\\u003c", "<")
    assert not [file for file in out.rglob("*") if file.is_file() and b"TOPSECRET" in file.read_bytes()]


ANIMALS = """

def head():
    return nn.Sequential(nn.Linear(3, 16), nn.ReLU(), nn.Linear(16, 16), nn.ReLU(), nn.Linear(16, 3))


def animals(client="test", path=None, names=("cat", "dog")):
    labels = torch.arange(64) % len(names)
    kinds = [("cat", "dog", "bird", "fish").index(names[label]) % 3 for label in labels]
    dataset = TensorDataset(3 * torch.eye(3)[kinds], labels)
    dataset.classes = list(names)
    return dataset
"""


@pytest.mark.system
def test_a_warm_start_with_a_new_class_still_knows_the_old_ones(tmp_path):
    job = write_job(tmp_path / "job", code=ANIMALS)
    common = ('helpers=[{name="h"}]', 'clients=[{name="a"}]', "model.build=tiny.py:head", "plan.kernels=stock")
    common += ("data.load=tiny.py:animals", "data.test=tiny.py:animals")
    run_job(job, tmp_path / "first", *common, "model.weights=", "train.rounds=3")
    (tmp_path / "first" / "model.safetensors").rename(job.with_name("start.safetensors"))
    run_job(job, tmp_path / "second", *common, 'data.args.names=["bird", "cat", "dog"]', "train.optimizer.lr=0")

    run = splitrt.read_run(tmp_path / "second")
    assert run.best_model()(3 * torch.eye(3)[:2]).argmax(1).tolist() == [0, 1]
    assert run.rounds[0].test_accuracy >= 42 / 64  # All the cats and dogs.

    (tmp_path / "second" / "model.safetensors").rename(job.with_name("start.safetensors"))
    fish = harness.settings(*common, 'data.args.names=["bird", "fish"]')
    refused = harness.splitrt("run", job, "--out", tmp_path / "third", *fish)
    assert refused.returncode == 2
    assert 'data.classes = ["cat", "dog", "bird", "fish"]' in " ".join(refused.stdout.split())
