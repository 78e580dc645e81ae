"""The audit finds what leaks, and nothing where nothing does."""

import json
from pathlib import Path

import pytest
import torch
from safetensors.torch import save_file
from torch import nn
from torch.utils.data import DataLoader
from typer.testing import CliRunner

from splitrt import InputError
from splitrt._audit.auditor import AuditOptions, audit_job
from splitrt._audit.round_times import round_times_ms
from splitrt._cli.main import app
from splitrt._demo import net
from splitrt._job.load import DEMO_JOB, load_job
from splitrt._model.whole import WholeModel
from splitrt._planning.read import read_input
from splitrt.data import fashion_mnist_sample

JOB = """
model.build = "own.py:build"
data.load = "own.py:load"
clients = [{ name = "a" }, { name = "b" }]
helpers = [{ name = "h" }]
"""
#: Both clients have the same samples, whose labels have nothing to do with their inputs.
CODE = """
import torch
from torch import nn

def build():
    layers = {"<b>wide": nn.Linear(16, 32), "narrow": nn.Linear(32, 4), "act": nn.Tanh(), "head": nn.Linear(4, 4)}
    return nn.Sequential(__import__("collections").OrderedDict(layers))

def load(client, path):
    print("loading")
    generator = torch.Generator().manual_seed(0)
    inputs, labels = torch.randn(1280, 16, generator=generator), torch.randint(4, (1280,), generator=generator)
    return torch.utils.data.TensorDataset(inputs, labels)
"""


def write_job(folder, code=""):
    (folder / "own.py").write_text(CODE + code)
    (folder / "job.toml").write_text(JOB)
    return folder / "job.toml"


def figures(job, *settings, **options):
    return {pair.cuts: pair for pair in audit_job(load_job(job, settings), AuditOptions(**options)).audit.cuts}


def test_the_command_finds_what_linear_algebra_says_is_there(tmp_path):
    page = tmp_path / "audit.html"
    result = CliRunner().invoke(app, ["audit", str(write_job(tmp_path)), "--json", "--html", str(page)])
    found = json.loads(result.stdout)
    pairs = {tuple(pair["cuts"]): pair for pair in found["cuts"]}

    assert page.stat().st_mode & 0o077 == 0, "It shows real samples."
    assert found["known_samples"] + found["held_out_samples"] == 1280
    assert pairs.keys() == {(1, 2), (1, 3), (2, 3)}
    # The wide layer keeps all 16 dimensions, and the narrow one 4 of them.
    assert pairs[1, 2]["input_recovery"] > 0.99 and pairs[2, 3]["input_recovery"] == pytest.approx(4 / 16, abs=0.04)
    assert all(pair["label_recovery"] > 0.98 and 0.25 <= pair["label_chance"] < 0.32 for pair in pairs.values())
    assert all(place["label_recovery_from_activations"] < 0.33 for place in found["places"])
    text = page.read_text()
    assert "&lt;b&gt;wide" in text and "<b>wide" not in text and "<polyline" in text and "stronger attack" in text


def test_randomised_labels_leak_only_as_often_as_they_are_kept(tmp_path):
    (pair,) = figures(write_job(tmp_path), "privacy.label_epsilon=1.0986", cuts=(1, 3)).values()
    assert pair.label_recovery == pytest.approx(3 / (3 + 3), abs=0.09)


def test_noise_in_place_of_activations_and_gradients_gives_chance(monkeypatch):
    real = WholeModel.crossings

    def noisy(self, batch):
        for layer, activations, gradients in real(self, batch):
            yield layer, tuple(map(torch.randn_like, activations)), tuple(map(torch.randn_like, gradients))

    torch.manual_seed(0)
    monkeypatch.setattr(WholeModel, "crossings", noisy)
    (pair,) = figures(DEMO_JOB, cuts=(12, 15), samples=1200).values()
    assert pair.label_recovery < pair.label_chance + 0.04 < 0.17 and pair.input_recovery < 0.01


@pytest.mark.system
def test_the_demos_trained_model_leaks_at_least_what_was_first_measured(tmp_path):
    torch.manual_seed(0)
    model = net.build()
    optimizer = torch.optim.SGD(model.parameters(), lr=0.02, momentum=0.9)
    for inputs, labels in DataLoader(fashion_mnist_sample(mean=0.29, std=0.35), 32):
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(inputs), labels).backward()
        optimizer.step()
    save_file(model.state_dict(), tmp_path / "model.safetensors")
    pairs = figures(DEMO_JOB, weights=tmp_path / "model.safetensors", samples=2000)

    assert min(pairs[4, second].label_recovery for second in range(8, 16)) >= 0.97
    for first, least in ((1, 0.99), (4, 0.9), (8, 0.79)):
        assert pairs[first, 15].input_recovery >= least


def test_a_fleets_round_is_predicted_for_each_first_cut_that_it_can_hold():
    fleet = read_input(Path(__file__).parents[1] / "formats/1/run/fleet.json")
    for client in fleet.clients:
        client.forward_ms[4], client.forward_ms[7] = 1000.0, None
    times_ms = round_times_ms(fleet, [1, 4, 5, 8])
    assert times_ms.keys() == {1, 4, 5} and times_ms[1] <= times_ms[4] < times_ms[5] - 2000
    with pytest.raises(InputError, match="not from a run of this model"):
        figures(DEMO_JOB, fleet=fleet)


TOKENS = """
def load(client, path):
    return torch.utils.data.TensorDataset(torch.randint(9, (64, 5)), torch.randint(4, (64, 5)))

def build():
    return nn.Sequential(nn.Embedding(9, 8), nn.Linear(8, 8), nn.Linear(8, 4))
"""
RAGGED = """
def load(client, path):
    return [(torch.randn(2 + row // 32, 16), torch.randint(4, (2 + row // 32,))) for row in range(64)]
"""
FEW = "def load(client, path):\n    return [(torch.ones(16) * (row % 9), 0) for row in range(64)]\n"


def test_tokens_are_named_from_their_embeddings(tmp_path):
    (pair,) = figures(write_job(tmp_path, TOKENS)).values()
    assert pair.token_recovery == 1 and pair.token_chance < 0.25
    assert (pair.label_recovery, pair.input_recovery) == (None, None)


@pytest.mark.parametrize(
    ("code", "options", "words"),
    [
        ("", {"cuts": (2, 4)}, r"cannot be cut at \[2, 4\]"),
        (FEW, {}, "9 distinct samples"),
        (RAGGED, {}, "have none of them"),
    ],
    ids=["cuts", "few", "ragged"],
)
def test_what_cannot_be_audited_is_refused(tmp_path, code, options, words):
    with pytest.raises(InputError, match=words):
        figures(write_job(tmp_path, code), "train.batch_size=1" if code is RAGGED else "train.batch_size=32", **options)
