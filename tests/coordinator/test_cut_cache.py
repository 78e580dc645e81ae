"""A model's cut is recalled only while nothing that its checks rest on has changed."""

import os

import pytest
import torch

from splitrt._errors import InputError
from splitrt._job.load import load_job
from splitrt._job.modules import forget_job_code
from splitrt._model.whole import WholeModel
from tests.own_code.harness import InProcess

JOB = """
model = { build = "net.py:Net" }
data = { load = "data.py:load", test = "data.py:load" }
train = { rounds = 1, batch_size = 4 }
clients = [{ name = "a" }]
helpers = [{ name = "h" }]
"""
DATA = """
from pathlib import Path
import torch

def load(**_):
    seed = int(Path(__file__).with_name("seed").read_text())
    inputs = torch.randn(8, 6, generator=torch.Generator().manual_seed(seed))
    return torch.utils.data.TensorDataset(inputs, torch.arange(8) % 3)
"""
NET = """
import json, os
from pathlib import Path
import torch
from torch import nn

HERE = Path(__file__).parent
OPTIONS = json.loads((HERE / "options").read_text())
AT_BUILD = lambda: json.loads((HERE / "at_build").read_text())

class Net(nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = nn.Sequential(*(nn.Linear(6, 6) for _ in range(4)))
        self.head = nn.Linear(6, 3)
        self.kinds = {"one", "two", "three"}
        self.late = AT_BUILD().get("late")
        nn.init.constant_(self.head.bias, AT_BUILD().get("bias", 0.0))

    def forward(self, x):
        hidden = self.layers(x)
        if OPTIONS.get("reads"):
            (HERE / "seed").read_text()
        if OPTIONS.get("counts"):
            OPTIONS["counts"] += 1
            hidden = hidden * OPTIONS["counts"]
        if not self.training and (self.late or OPTIONS.get("late") or os.environ.get("LATE")):
            hidden = -hidden
        return self.head(hidden)
"""


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Starts the job as a new process would. Returns it, and whether its model was cut and checked."""
    files = {"job.toml": JOB, "data.py": DATA, "net.py": NET, "seed": "0", "options": "{}", "at_build": "{}"}
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    cuts, cut = [], WholeModel.cut
    monkeypatch.setattr(WholeModel, "cut", lambda *args, **kwargs: cuts.append(1) or cut(*args, **kwargs))

    def start(*settings):
        forget_job_code()
        cuts.clear()
        return InProcess(load_job(tmp_path / "job.toml", settings)), bool(cuts)

    start()  # The first checks of a process import more, and the key has every imported file.
    return start


def test_a_recalled_cut_is_the_checked_one_and_trains_alike(start, tmp_path, monkeypatch):
    checked, was_cut = start("train.seed=1")
    monkeypatch.setenv("SSH_CONNECTION", "another login")
    recalled, is_cut_again = start("train.seed=1", "train.rounds=2")
    assert was_cut and not is_cut_again
    assert (recalled.outline, recalled.cutting.layers) == (checked.outline, checked.cutting.layers)
    assert recalled.whole.findings == checked.whole.findings
    torch.testing.assert_close(recalled.train(rounds=1), checked.train(), rtol=0, atol=0)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        pytest.param("net.py", NET.replace("-hidden", "+hidden"), id="code that the trial step does not reach"),
        pytest.param("options", '{"late": true}', id="a global"),
        pytest.param("at_build", '{"late": true}', id="an attribute"),
        pytest.param("at_build", '{"bias": 1.0}', id="a weight"),
        pytest.param("seed", "1", id="the test data"),
    ],
)
def test_a_changed_file_has_the_model_checked_again(start, tmp_path, name, text):
    start()
    assert not start()[1]
    (tmp_path / name).write_text(text)
    assert start()[1]


def test_so_has_a_change_of_settings_variables_or_torch(start, monkeypatch):
    start()
    assert not start()[1]
    assert start("privacy.may_cross=[1]")[1] and start("train.batch_size=2")[1]
    monkeypatch.setenv("LATE", "1")
    assert start()[1] and not start()[1]
    monkeypatch.setattr(torch.nn.Linear, "forward", lambda self, x: 2 * x @ self.weight.T + self.bias)
    assert start()[1]


def test_a_step_that_reads_a_file_is_always_checked(start, tmp_path):
    (tmp_path / "options").write_text('{"reads": true}')
    assert start()[1] and start()[1]


def test_a_model_that_has_gone_wrong_is_refused_every_time(start, tmp_path):
    start()
    (tmp_path / "options").write_text('{"counts": 1}')
    for _ in range(2):
        with pytest.raises(InputError, match="With a batch like those of a"):
            start()


def test_the_oldest_entries_make_room(start, tmp_path):
    folder = tmp_path / "cache/splitrt/cuts"
    for age in range(120):
        (folder / f"{age}.json").touch()
        os.utime(folder / f"{age}.json", (1000 - age, 1000 - age))
    assert start("train.seed=1")[1] and not start("train.seed=1")[1]
    assert len(list(folder.iterdir())) == 100
    assert (folder / "0.json").exists() and not (folder / "119.json").exists()


def test_a_damaged_entry_is_replaced(start, tmp_path):
    start()
    for file in (tmp_path / "cache/splitrt/cuts").iterdir():
        file.write_bytes(file.read_bytes()[:100])
    assert start()[1] and not start()[1]
