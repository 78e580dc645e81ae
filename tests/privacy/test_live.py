"""All three defences in one live run, which is resumed after a round was lost."""

import json
import math
import shutil

import pytest
import torch
from safetensors.torch import load_file

from splitrt._coordinator.aggregation.privacy_accounting import gaussian_epsilon
from tests.live.harness import initial_model, run_job, settings, splitrt, summary, write_job


def test_a_private_run_counts_a_repeated_round_and_keeps_its_labels(tmp_path):
    job, out = write_job(tmp_path / "job"), tmp_path / "out"
    pairs = (
        'train.strategy={name = "DPFedAvg", clip = 0.01, noise = 20}',
        "privacy.label_epsilon=1",
        'data.classes=["x", "y", "z"]',
        "train.shuffle=true",
        "plan.min_client_layers=[4, 2]",
    )
    first = run_job(job, out, *pairs, "train.rounds=1")
    assert "ε = 1 protects each training label from everyone" in " ".join(first.stdout.split())
    shutil.copy(out / "model.safetensors", tmp_path / "first.safetensors")
    # As if the coordinator had been killed after making the model, and before committing it.
    for name in ("model.safetensors", "best.safetensors", "summary.json"):
        (out / name).unlink()
    resumed = splitrt("run", job, "--out", out, "--resume", *settings(*pairs, "train.rounds=1"))
    assert resumed.returncode == 0, resumed.stdout

    guarantees = json.loads((out / "privacy.json").read_text())["guarantees"]
    assert guarantees["epsilon"] == pytest.approx(gaussian_epsilon(2 / 20**2, 1e-5))
    assert guarantees["label_epsilon"] == 1 and "After 2 noisy models" in resumed.stdout
    (warning,) = summary(out)["warnings"]
    assert "Use GroupNorm" in warning and summary(out)["privacy"] == guarantees
    (only,) = summary(out)["rounds"]
    assert all(a >= 4 and b <= 10 for a, b in only["cuts"].values())
    start, lost, kept = (
        initial_model().state_dict(),
        *map(load_file, (tmp_path / "first.safetensors", out / "model.safetensors")),
    )
    deviation = 20 * 0.01 / 3
    assert (kept["9.weight"] - start["9.weight"]).std() == pytest.approx(deviation, rel=0.12)
    assert (kept["9.weight"] - lost["9.weight"]).std() == pytest.approx(math.sqrt(2) * deviation, rel=0.12)
    assert kept["1.num_batches_tracked"] == 0 and not torch.equal(kept["1.running_mean"], start["1.running_mean"])

    changed = splitrt("run", job, "--out", out, "--resume", *settings(*pairs, "privacy.label_epsilon=3"))
    assert changed.returncode == 2 and "privacy.label_epsilon was 1" in changed.stdout
