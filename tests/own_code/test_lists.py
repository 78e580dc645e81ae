"""A sample's Python lists are as the owner's DataLoader gives them, and one tensor only where that cannot train."""

import pytest
import torch
from torch.utils.data import default_collate

from splitrt._job.code import Code
from splitrt._job.load import load_job
from tests.live.harness import splitrt
from tests.own_code.harness import InProcess, OwnersLoop, assert_same_weights

JOB = """
model.build = "lists.py:build"
data = { load = "lists.py:load", test = "lists.py:test" }
train = { rounds = 2, batch_size = 8, shuffle = false, optimizer = { name = "SGD", lr = 0.1 } }
clients = [{ name = "a" }, { name = "b" }]
helpers = [{ name = "h" }]
"""
CODE = """
import torch
from torch import nn
from torch.nn import functional

def build():
    return nn.Sequential(nn.Linear(5, 9), nn.Tanh(), nn.Linear(9, 9), nn.Tanh(), nn.Linear(9, 8))

def load(client, path=None):
    inputs = torch.randn(16, 5, generator=torch.Generator().manual_seed(ord(client)))
    return [(x, [float(row >> bit & 1) for bit in range(8)]) for row, x in enumerate(inputs)]

def test():
    return load("t")

def by_task(scores, targets):
    return sum(functional.mse_loss(scores[:, task], targets[task].float()) for task in range(8))

def at_once(scores, targets):
    return functional.binary_cross_entropy_with_logits(scores, targets)
"""


def as_tensors(rows):
    return default_collate([(x, torch.tensor(labels)) for x, labels in rows])


@pytest.mark.parametrize(("loss", "collate"), [("by_task", None), ("at_once", as_tensors)])
def test_as_many_labels_as_samples_in_a_batch(tmp_path, loss, collate):
    (tmp_path / "job.toml").write_text(JOB)
    (tmp_path / "lists.py").write_text(CODE)
    ours = InProcess(load_job(tmp_path / "job.toml", [f"train.loss=lists.py:{loss}"]))
    build, load, loss = (Code(tmp_path).resolve(f"lists.py:{name}", "") for name in ("build", "load", loss))
    model = OwnersLoop(build, load, lambda model, batch: loss(model(batch[0]), batch[1]), collate).train()
    assert_same_weights(ours.train(), model)
    inputs, targets = (collate or default_collate)(load("t"))
    assert ours.figures().loss == pytest.approx(loss(model(inputs), targets).item(), rel=1e-4)


def test_profile_takes_the_lists_as_a_run_does(tmp_path):
    (tmp_path / "job.toml").write_text(JOB)
    (tmp_path / "lists.py").write_text(CODE)
    result = splitrt("profile", tmp_path / "job.toml", "--set", "train.loss=lists.py:by_task")
    assert result.returncode == 0 and "5 layers" in result.stdout, result.stdout
