import re

import pytest

from splitrt._cli.profile import profile
from splitrt._errors import InputError

NET = """
from collections import OrderedDict
import torch
from torch import nn

def build():
    layers = {"[red]in": nn.Linear(4, 256), "big": nn.Linear(256, 1024), "out": nn.Linear(1024, 2)}
    return nn.Sequential(OrderedDict(layers))

def load(client, path):
    return torch.utils.data.TensorDataset(torch.rand(10, 4), torch.arange(10) % 2)
"""


@pytest.fixture
def job(tmp_path):
    (tmp_path / "own.py").write_text(NET)
    (tmp_path / "job.toml").write_text(
        'model.build = "own.py:build"\ndata.load = "own.py:load"\nclients = [{name = "pi"}]\nhelpers = [{name = "pc"}]'
    )
    return tmp_path / "job.toml"


def test_it_lists_the_layers_and_what_a_client_would_keep(job, capsys):
    profile(job, ["train.batch_size=8"], "cpu", "1MB")
    text = capsys.readouterr().out
    assert re.search(r"0 +\[red\]in( +[\d.]+ ms){3} +8 KiB +5 KiB", text)  # 8 x 256 and 5 x 256 floats.
    assert re.search(r"1 +big +- +- +- +32 KiB", text)
    assert re.search(r"fewest layers +\[1, 2\].* yes", text)


def test_it_says_when_the_smallest_parts_do_not_fit(job, capsys):
    profile(job, None, "cpu", "1KB")
    assert re.search(r"fewest layers +\[1, 2\].* no", capsys.readouterr().out)


def test_a_wrong_size_is_refused(job):
    with pytest.raises(InputError, match="plenty"):
        profile(job, None, "cpu", "plenty")


def test_it_checks_the_layers_only_where_the_whole_model_fits(job, capsys, monkeypatch):
    profile(job, None, "cpu", "100MB")
    assert "not checked" not in capsys.readouterr().out
    monkeypatch.setattr("splitrt._profiling.overview.available_bytes", lambda device: 2**20)
    monkeypatch.setattr("splitrt._profiling.overview.WholeModel", None)
    profile(job, None, "cpu", "100MB")
    text = capsys.readouterr().out
    assert "not checked" in text and "3 layers" in text
