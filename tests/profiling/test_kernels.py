"""Profiling with chosen kernels and deferred weight gradients."""

from pathlib import Path

import torch

from splitrt._clock import Clock
from splitrt._job.code import Code
from splitrt._job.settings import ModelSettings, PlanSettings, TrainSettings
from splitrt._model.batch.describe import describe
from splitrt._model.whole import WholeModel
from splitrt._profiling import device as profiling
from splitrt._profiling.kernels import prepare_kernels
from splitrt._training.objective import Objective

MODEL = """
from torch import nn

def build():
    convolutions = [nn.Conv2d(256, 256, 3, padding=1) for _ in range(2)]
    return nn.Sequential(nn.Conv2d(1, 256, 2), nn.Tanh(), *convolutions, nn.Flatten(), nn.Linear(256, 3))
"""


def test_an_unsplit_client_times_every_layer_and_recalls_its_kernels(tmp_path: Path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setattr(profiling, "keep_freed_memory", lambda: None)  # It would last through every later test.
    (tmp_path / "two_convolutions.py").write_text(MODEL)
    code, cpu, plan = Code(tmp_path, trusted=True), torch.device("cpu"), PlanSettings(unsplit=True)
    train = TrainSettings(batch_size=8, proximal_mu=0.1, clip_grad_norm=1.0)
    example = describe([torch.randn(8, 1, 2, 2), torch.arange(8) % 3], 8)

    def profile():
        whole = WholeModel(ModelSettings(build="two_convolutions.py:build"), code, tmp_path, 0)
        objective = Objective(train, code)
        whole.cut(objective, example)
        kernels = prepare_kernels(whole.skeleton.module, objective.optimizers, plan, cpu)
        options = {"role": "client", "device": cpu, "memory_bytes": 10**10, "plan": plan, "kernels": kernels}
        return profiling.profile_device(whole.skeleton, objective, clock=Clock(), **options), kernels.used

    times, used = profile()
    assert None not in times.forward_ms
    assert [index for index, ms in enumerate(times.deferred_ms) if ms] == [2, 3]
    assert any(kind.endswith("weight gradient") for kind in used)
    assert profile() == (times, used)
