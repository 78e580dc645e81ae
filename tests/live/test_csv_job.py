"""The sensors recipe with real processes: plain PyTorch's weights, and no training on columns that differ."""

import csv
import runpy
import shutil
from pathlib import Path

import pytest
import torch
from safetensors.torch import save_file
from torch.utils.data import TensorDataset

from tests.live import harness

RECIPE = Path(__file__).parents[2] / "models" / "sensors"
FEATURES = ["temperature_c", "vibration_mm_s", "pressure_kpa", "current_a"]
PUMPS = ["pump-0", "pump-1", "pump-2"]


@pytest.fixture
def job(tmp_path):
    return shutil.copytree(RECIPE, tmp_path / "job") / "job.toml"


def by_hand(name):
    rows = list(csv.DictReader((RECIPE / f"{name}.csv").read_text().splitlines()))
    inputs = torch.tensor([[float(row[column]) for column in FEATURES] for row in rows], dtype=torch.float64)
    inputs = (inputs - torch.tensor([55, 4, 300, 10])) / torch.tensor([10, 2, 50, 2])
    labels = [["blocked", "normal", "worn"].index(row["state"]) for row in rows]
    return TensorDataset(inputs.float(), torch.tensor(labels))


def swap_columns(file):
    rows = [line.split(",") for line in file.read_text().splitlines()]
    file.write_text("".join(",".join([row[0], row[2], row[1], *row[3:]]) + "\n" for row in rows))


def without_features(job):
    lines = job.read_text().splitlines()
    job.write_text("\n".join('ignore = ["time"]' if line.startswith("features") else line for line in lines))


def refusal(job, out, *words):
    result = harness.splitrt("run", job, "--out", out, *words)
    assert result.returncode == 2, result.stdout
    return " ".join(result.stdout.split())


def test_the_recipe_learns_what_plain_pytorch_does_whatever_the_order_of_a_files_columns(job, tmp_path):
    torch.manual_seed(0)
    model = runpy.run_path(str(RECIPE / "net.py"))["build"]()
    save_file(model.state_dict(), job.with_name("start.safetensors"))
    swap_columns(job.with_name("pump-2.csv"))
    own = ["model.weights=start.safetensors", "train.shuffle=false", "train.rounds=3", "plan.cuts=[1, 5]"]
    harness.run_job(job, tmp_path / "run", *own, f"train.batch_size={harness.BATCH_SIZE}")
    expected = harness.plain_fedavg(
        [PUMPS] * 3, model, by_hand, optimizer=lambda each, _: torch.optim.Adam(each, 0.003)
    )
    harness.assert_weights(tmp_path / "run", expected, tolerance=1e-3)
    inputs, labels = by_hand("test").tensors
    assert (model(inputs).argmax(1) == labels).float().mean() > 0.9


@pytest.mark.parametrize(
    ("setting", "message"),
    [("data.path=pump-1.csv", "the rows that pump-1 trains on"), ("train.loss=torch.nn:L1Loss", "regression = true")],
)
def test_a_job_whose_figures_would_mislead_is_refused(job, tmp_path, setting, message):
    assert message in refusal(job, tmp_path / "run", "--set", setting)


@pytest.mark.system
def test_other_columns_are_refused_on_a_client_on_a_resume_and_on_a_warm_start(job, tmp_path):
    without_features(job)
    swap_columns(job.with_name("pump-1.csv"))
    assert "columns of pump-1 differ from those of data.test" in refusal(job, tmp_path / "refused")
    swap_columns(job.with_name("pump-1.csv"))
    harness.run_job(job, tmp_path / "run", "train.rounds=1")
    for file in job.parent.glob("*.csv"):
        swap_columns(file)
    assert "differ from those of the rounds so far" in refusal(job, tmp_path / "run", "--resume")
    shutil.copy(tmp_path / "run" / "model.safetensors", job.parent)
    said = refusal(job, tmp_path / "warm", "--set", "model.weights=model.safetensors")
    assert "'vibration_mm_s' as feature 1, but model.weights was trained with it as feature 2" in said
