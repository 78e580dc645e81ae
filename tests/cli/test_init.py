import re

import pytest
import torch

from splitrt._cli.init import init
from splitrt._data.batches import Batches
from splitrt._data.source import open_client_data, open_test_data
from splitrt._errors import InputError
from splitrt._job.code import Code
from splitrt._job.load import load_job
from splitrt._launch.hosts import load_hosts


def test_the_written_job_learns_as_it_stands(tmp_path, capsys):
    init(tmp_path / "my job")
    assert f"splitrt run '{tmp_path}/my job/job.toml'" in capsys.readouterr().out
    job = load_job(tmp_path / "my job" / "job.toml")
    code = Code(job.folder)
    torch.manual_seed(0)
    model = code.resolve(job.model.build, "model.build")(**job.model.args)
    batches = Batches(open_client_data(job.data, code, "client-0", None, 0, 3, 0), job.train, "client-0")
    optimizer = torch.optim.SGD(model.parameters(), job.train.optimizer["lr"], job.train.optimizer["momentum"])
    for index in range(len(batches.sizes())):
        inputs, targets = batches.get(1, index).data
        optimizer.zero_grad()
        torch.nn.functional.cross_entropy(model(inputs), targets).backward()
        optimizer.step()
    inputs, targets = open_test_data(job.data, code, None).take(list(range(200)))
    assert (model(inputs).argmax(1) == targets).float().mean() > 0.5


def test_every_commented_setting_is_real(tmp_path):
    init(tmp_path)
    file = tmp_path / "job.toml"
    file.write_text(re.sub(r"^# (\w+ = )", r"\1", file.read_text(), flags=re.MULTILINE))
    job = load_job(file)
    assert (job.train.pace, job.clients[2].data) == ("lockstep", "images/client-2")


def test_the_hosts_file_places_the_job_and_an_existing_one_is_kept(tmp_path):
    init(tmp_path)
    hosts = load_hosts(tmp_path / "hosts.toml", load_job(tmp_path / "job.toml"))
    assert [device.name for device in hosts.devices] == ["server", "client-0", "client-1", "client-2"]
    (tmp_path / "other").mkdir()
    (tmp_path / "other" / "hosts.toml").write_text("mine")
    init(tmp_path / "other")
    assert (tmp_path / "other" / "hosts.toml").read_text() == "mine"


def test_nothing_is_written_beside_a_file_that_would_be_overwritten(tmp_path):
    (tmp_path / "data.py").write_text("mine")
    with pytest.raises(InputError, match=r"already has data\.py"):
        init(tmp_path)
    assert {file.name: file.read_text() for file in tmp_path.iterdir()} == {"data.py": "mine"}


def test_a_file_in_place_of_the_folder_is_refused(tmp_path):
    (tmp_path / "taken").touch()
    with pytest.raises(InputError, match="cannot be used as a folder"):
        init(tmp_path / "taken")
