"""A local fleet where a process may not fork without exec. Here, Python only has its `fork` taken away."""

import os
import subprocess
import sys

import pytest

from splitrt._platform import can_fork
from tests.launch.support import running_with
from tests.live.harness import JOB, SPLITRT, assert_weights, plain_fedavg, write_job
from tests.package.environments import ROOT

FLEET = 'clients = [{ name = "a" }, { name = "b" }]\nhelpers = [{ name = "h1" }]\n'


def test_macos_does_not_fork(monkeypatch):
    assert can_fork() == (sys.platform == "linux")
    monkeypatch.setattr(sys, "platform", "darwin")
    assert not can_fork()


@pytest.mark.system
def test_devices_in_fresh_processes_train_to_plain_fedavgs_weights_and_none_is_left(tmp_path):
    job = write_job(tmp_path / "job", FLEET + JOB.partition("[[clients]]")[0])
    (tmp_path / "sitecustomize.py").write_text("import os\ndel os.fork\n")
    path = os.pathsep.join([str(tmp_path), str(ROOT)])
    command = [*SPLITRT, "run", job, "--out", tmp_path / "out"]
    done = subprocess.run(command, env=os.environ | {"PYTHONPATH": path}, capture_output=True, text=True, timeout=280)
    assert done.returncode == 0, done.stdout + done.stderr
    assert_weights(tmp_path / "out", plain_fedavg([["a", "b"]] * 2))
    assert "Joined as client a" in (tmp_path / "out/logs/a.log").read_text()
    assert not running_with("PYTHONPATH", path)
