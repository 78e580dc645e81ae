"""A run folder far from its job, and its model far from splitrt."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from safetensors.torch import load_file

from splitrt import InputError, read_run
from splitrt._job.load import load_job
from splitrt._runs.folder import RunFolder
from splitrt._runs.model_code import ModelCode, find_model_code
from splitrt.data import image_folder
from tests.live.harness import run_job, settings, splitrt

OPTIONS = {"size": 32, "mean": 0.5, "std": 0.25}
JOB = """
model = { build = "net.py:build", args = { outputs = 3 } }
train = { rounds = 2, batch_size = 4, optimizer = { name = "SGD", lr = 0.01 } }
plan = { time_limit_s = 1, kernels = "stock" }
clients = [{ name = "a" }]
helpers = [{ name = "h" }]

[data]
load = "reading.py:load"
path = "images"
args = { size = 32, mean = 0.5, std = 0.25 }
"""
FILES = {
    "job.toml": JOB,
    "reading.py": """
from splitrt.data import image_folder

PASSWORD = "only-for-the-data"

def load(client, path, **options):
    return image_folder(path, **options)
""",
    "net.py": """
import json
import os
from pathlib import Path
from torch import nn
from layers.stem import stem

DATABASE_PASSWORD = "only-for-the-data"

if "MARK" in os.environ:
    open(os.environ["MARK"], "w").close()

def build(outputs):
    width = json.loads(Path(__file__).with_name("net.json").read_text())["width"]
    return nn.Sequential(*stem(), nn.Flatten(), nn.Linear(64, width), nn.ReLU(), nn.Dropout(), nn.Linear(8, outputs))
""",
    "net.json": '{"width": 8}',
    "layers/stem.py": """
from torch import nn

def stem():
    return nn.Conv2d(3, 4, 8, 8), nn.BatchNorm2d(4), nn.ReLU()
""",
}


def write_files(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


@pytest.fixture(scope="module")
def elsewhere(tmp_path_factory):
    """A folder with copies of the run and of the job. Both originals are gone."""
    home, away = tmp_path_factory.mktemp("home"), tmp_path_factory.mktemp("away")
    write_files(home / "job", FILES)
    chance = np.random.default_rng(0)
    for number, name in enumerate(["cat", "dog"] * 4):
        (home / "job/images" / name).mkdir(parents=True, exist_ok=True)
        image = Image.fromarray(chance.integers(256, size=(6, 9, 3), dtype=np.uint8)).resize((300, 200))
        image.save(home / "job/images" / name / f"{number}.jpg")
    run_job(home / "job/job.toml", home / "out")
    shutil.copytree(home / "out", away / "runs/pets")
    shutil.copytree(home / "job", away / "moved-job")
    shutil.rmtree(home)
    return away


def test_a_copy_gives_its_models_and_runs_its_code_only_for_those(elsewhere, tmp_path, monkeypatch):
    monkeypatch.setenv("MARK", str(tmp_path / "ran"))
    run = read_run(elsewhere / "runs/pets")
    (run.path / "report.html").unlink()
    assert splitrt("report", run.path, env=dict(os.environ)).returncode == 0
    assert (run.classes, (run.path / "report.html").exists()) == (["cat", "dog"], True)
    assert not (tmp_path / "ran").exists()

    torch.testing.assert_close(dict(run.best_model().state_dict()), load_file(run.best_model_path))
    torch.testing.assert_close(dict(run.model().state_dict()), load_file(run.model_path))
    assert (tmp_path / "ran").exists()
    assert not [file for file in run.path.rglob("*.*") if b"only-for-the-data" in file.read_bytes()]
    assert {file.stat().st_mode & 0o077 for file in run.path.rglob("*.py")} == {0}


def test_a_copy_resumes_with_a_job_that_has_moved_too(elsewhere, tmp_path):
    out = shutil.copytree(elsewhere / "runs/pets", tmp_path / "out")
    result = splitrt("run", elsewhere / "moved-job/job.toml", "--out", out, "--resume", *settings("train.rounds=3"))
    assert result.returncode == 0, result.stdout
    assert len(read_run(out).rounds) == 3
    assert RunFolder(out).info().job_file == str(elsewhere / "moved-job/job.toml")


def test_a_copy_that_lacks_a_file_says_where_it_belongs(elsewhere, tmp_path):
    out = shutil.copytree(elsewhere / "runs/pets", tmp_path / "out")
    shutil.rmtree(out / "model-code/layers")
    with pytest.raises(InputError, match=r"layers.*built in .*model-code.*best_model\(Net"):
        read_run(out).best_model()


@pytest.mark.parametrize("build", ["../shared/net.py", "{root}/shared/net.py", "link.py"])
def test_code_outside_the_jobs_folder_is_copied_and_serves_once_it_is_edited(tmp_path, build):
    write_files(tmp_path / "shared", FILES)
    write_files(tmp_path / "job", FILES)
    (tmp_path / "job/link.py").symlink_to("../shared/net.py")
    run = RunFolder(tmp_path / "out")
    ModelCode(load_job(tmp_path / "job/job.toml", [f"model.build={build.format(root=tmp_path)}:build"])).save(run)
    assert find_model_code(run)[0] == tmp_path / "job"

    (tmp_path / "shared/layers/stem.py").write_text("")
    folder, reference, _ = find_model_code(run)
    file = (folder / reference.removesuffix(":build")).resolve()
    assert file.is_relative_to(run.path)
    assert (file.parent / "layers/stem.py").read_text() == FILES["layers/stem.py"]


def copied(tmp_path, files, read=()):
    """What the run folder has of these files."""
    write_files(tmp_path / "job", FILES | files)
    ModelCode(load_job(tmp_path / "job/job.toml"), [tmp_path / "job" / name for name in read]).save(RunFolder(tmp_path))
    return {file.name: file.read_text() for file in (tmp_path / "model-code").rglob("*.*")}


SECRET = "hf_abcdefghijKLMNOPQRSTuvwxyz"


@pytest.mark.parametrize(
    "line",
    [
        'HF_TOKEN = "{}"',
        'os.environ["HF_TOKEN"] = "{}"',
        'password: str = "{}"',
        'login(token="{}")',
        'os.getenv("API_KEY", "{}")',
        'headers = dict({{"Authorization": "Bearer {}"}})',
        'def connect(host, password="{}", *, port): pass',
        'fetch(f"postgres://me:{}@{{host}}/db")',
        'fetch("https://example.org/data?key={}")',
    ],
)
def test_an_evident_secret_in_the_code_is_not_copied(tmp_path, line):
    assert "<hidden>" in (copy := copied(tmp_path, {"net.py": line.format(SECRET)})["net.py"])
    assert SECRET not in copy
    assert find_model_code(RunFolder(tmp_path))[0] == tmp_path / "job"


@pytest.mark.parametrize(
    ("argument", "text", "is_copied"),
    [("login", "tiger-99", False), ("token", "opensesame", False), ("layout", "channels_last", True)],
)
def test_code_that_quotes_a_secret_of_the_job_is_not_copied(tmp_path, argument, text, is_copied):
    assert "net.py" in copied(tmp_path, {"net.py": f"print('{text}')"})
    job, run = load_job(tmp_path / "job/job.toml", [f"model.args.{argument}={text}"]), RunFolder(tmp_path / "again")
    ModelCode(job).save(run)
    assert run.code_folder.exists() == is_copied


def test_texts_that_a_model_needs_are_copied_as_they_are(tmp_path):
    files = {
        "net.py": 'f(key="last_hidden_state", pad_token="<|endoftext|>", url="https://example.org/w?download=1")  # x',
        "net.json": '{"architectures": ["Wav2Vec2ForSequenceClassification"], "pad_token": "<pad>"}',
    }
    assert copied(tmp_path, files, ["net.json"]).items() >= files.items()


def test_no_file_of_secrets_is_copied_though_the_model_read_it(tmp_path):
    files = {
        "db.yaml": "width: 8\npassword: swordfish",
        "token.txt": "x",
        ".env": "x",
        ".a/b.json": "x",
        "../c.json": "x",
    }
    assert copied(tmp_path, files, [*files, "job.toml"]).keys() == {"net.py", "stem.py", "index.json"}


def test_a_configuration_in_the_working_directory_serves_as_it_was_in_training(elsewhere, tmp_path, monkeypatch):
    out = shutil.copytree(elsewhere / "runs/pets", tmp_path / "out")
    code = FILES["net.py"].replace('Path(__file__).with_name("net.json")', 'Path("net.json")')
    write_files(tmp_path / "job", FILES | {"net.py": code})
    monkeypatch.chdir(tmp_path / "job")
    ModelCode(load_job(tmp_path / "job/job.toml"), [Path("net.json")]).save(RunFolder(out))
    Path("net.json").write_text('{"width": 9}')
    assert read_run(out).model()[4].out_features == 8
    assert Path.cwd() == tmp_path / "job"


@pytest.mark.system
def test_the_how_to_gets_the_best_model_onto_a_board_without_splitrt(elsewhere, tmp_path):
    page = (Path(__file__).parents[2] / "docs/running.md").read_text()
    exporting, on_the_board = re.findall(r"^```python\n(.*?)^```", page, re.MULTILINE | re.DOTALL)
    subprocess.run([sys.executable, "-c", exporting], cwd=elsewhere, check=True)
    images = image_folder(elsewhere / "moved-job/images", **OPTIONS)
    shutil.copy(elsewhere / "pets.pt2", tmp_path)
    shutil.copy(images.files[0], tmp_path / "photo.jpg")

    script = f"import sys; sys.modules['splitrt'] = None\n{on_the_board}\nprint(*scores.tolist())"
    done = subprocess.run([sys.executable, "-I", "-c", script], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    name, *scores = done.stdout.split()
    expected = read_run(elsewhere / "runs/pets").best_model()(images[0][0][None])[0, :2]
    assert list(map(float, scores)) == pytest.approx(expected.tolist(), abs=1e-5)
    assert name == images.classes[expected.argmax()]
