"""Every job in models/, through `splitrt run`, with settings that make it short."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from splitrt import data
from splitrt._job.load import load_job

MODELS = Path(__file__).parents[2] / "models"
SAMPLE = Path(data.__file__).parent / "_demo" / "sample"
TINY = ["train.rounds=1", "train.batches_per_round=1", "train.batch_size=2"]


def write_as_cifar(folder):
    """Fashion-MNIST in the binary format of CIFAR-10: a label byte, then three planes of 32 x 32."""
    (folder := folder / "cifar-10-batches-bin").mkdir()
    sample = data.fashion_mnist_sample(size=32, channels=3, limit=24)
    rows = [np.append(int(label), (image * 255).round().numpy()) for image, label in map(sample.__getitem__, range(24))]
    for index, name in enumerate([*(f"data_batch_{number}" for number in range(1, 6)), "test_batch"]):
        (folder / f"{name}.bin").write_bytes(np.array(rows[index::6], dtype=np.uint8).tobytes())


@pytest.mark.parametrize("job", sorted(str(path.relative_to(MODELS)) for path in MODELS.glob("*/*.toml")))
def test_every_recipe_is_a_valid_job(job):
    loaded = load_job(MODELS / job)
    assert (loaded.folder / loaded.model.build.partition(":")[0]).is_file()


@pytest.mark.system
@pytest.mark.parametrize(
    ("job", "own_settings"),
    [
        ("resnet101/cifar10.toml", ["model.freeze=['block3*', 'block4*']"]),
        ("vgg19/mnist.toml", ["model.args.hidden=16", "model.freeze=['conv4*', 'conv5*']"]),
        ("resnet18_pretrained/job.toml", ["data.args.limit=8", "plan.cuts=[4, 13]"]),
        pytest.param(  # The LoRA recipe's test trains the same model.
            "distilgpt2/job.toml",
            ["model.freeze=['transformer.wte', 'transformer.h.[0-4]']", "plan.cuts=[1, 7]"],
            marks=pytest.mark.sweep,
        ),
    ],
)
def test_a_recipe_trains(job, own_settings, tmp_path, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    write_as_cifar(tmp_path)
    paths = {"cifar10": tmp_path, "mnist": SAMPLE}
    settings = TINY + own_settings
    if path := paths.get(Path(job).stem):
        settings += [f"data.path='{path}'", "data.args.download=false", "data.args.limit=8"]
    command = [Path(sys.executable).with_name("splitrt"), "run", MODELS / job, "--out", tmp_path / "run"]
    result = subprocess.run(
        [*command, *(f"--set={each}" for each in settings)], capture_output=True, text=True, timeout=280
    )
    assert result.returncode == 0, result.stdout + result.stderr
    (record,) = json.loads((tmp_path / "run" / "summary.json").read_text())["rounds"]
    assert len(record["clients"]) == 2
    assert 0 < record["train_loss"] < 10
