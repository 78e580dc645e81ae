"""A run with chosen kernels: its weights, its record, and what it takes to get the same bits again."""

import json
import os
import shutil

import pytest
import torch

from tests.live.harness import assert_weights, plain_fedavg, run_job, splitrt, write_job

JOB = """
model = { build = "tiny.py:wide", weights = "start.safetensors" }
data = { load = "tiny.py:load" }
train = { rounds = 2, batch_size = 8, shuffle = false }
plan = { cuts = [3, 7], time_limit_s = 2 }
clients = [{ name = "a" }]
helpers = [{ name = "h1" }]
"""
#: Every process loads this with the model. It settles the contests, which would go by the processor.
UNFOLDED_WINS = """
from splitrt._kernels import convolution

convolution.fastest = lambda ways: "unfolded" if "unfolded" in ways else "stock"
"""
MODEL = """
def wide():
    front = [nn.Conv2d(1, 256, 8), nn.BatchNorm2d(256), nn.Tanh()]
    middle = [nn.Conv2d(256, 256, 3, padding=1), nn.Tanh(), nn.Conv2d(256, 256, 3, padding=1), nn.Tanh()]
    return nn.Sequential(*front, *middle, nn.Flatten(), nn.Linear(256, 3))
"""


@pytest.mark.system
def test_a_run_gives_plain_weights_and_resumes_with_its_own_kernels(tmp_path):
    namespace = {"nn": torch.nn}
    exec(MODEL, namespace)
    torch.manual_seed(0)
    model = namespace["wide"]()
    job = write_job(tmp_path / "job", JOB, MODEL + UNFOLDED_WINS, model)
    whole, resumed, cache = tmp_path / "whole", tmp_path / "resumed", tmp_path / "cache"
    environment = os.environ | {"XDG_CACHE_HOME": str(cache)}

    run_job(job, whole, env=environment)
    assert_weights(whole, plain_fedavg([["a"], ["a"]], model))
    recorded = json.loads((whole / "kernels.json").read_text())["devices"]
    assert "unfolded" in recorded["h1"].values()
    (helper,) = json.loads((whole / "fleet.json").read_text())["helpers"]
    assert 0 < helper["deferred_ms"][3] <= helper["backward_ms"][3]

    # The second run recalls its profiles. Before it resumes, the machine comes to prefer other kernels.
    run_job(job, resumed, "train.rounds=1", env=environment)
    shutil.rmtree(cache / "splitrt" / "profiles")
    for file in (cache / "splitrt" / "kernels").glob("*.json"):
        file.write_text(file.read_text().replace('"unfolded"', '"stock"'))
    result = splitrt("run", job, "--out", resumed, "--resume", env=environment)
    assert result.returncode == 0, result.stdout
    assert (resumed / "model.safetensors").read_bytes() == (whole / "model.safetensors").read_bytes()
