"""Devices that are started once with --stay, and coordinators that keep their --keys."""

import json
import os
import shutil
import signal
import sys

import psutil
import pytest
import torch

from tests.launch.support import free_port, running_with, stand_in_ssh, write_hosts
from tests.live.harness import JOB, assert_weights, plain_fedavg, settings, splitrt, wait_for, write_job

CLIENTS = ["a", "b"]
SMALL_JOB = (
    JOB.partition("[[clients]]")[0].replace(
        "[plan]", "[wire]\ncodec = 'none'\n[fleet]\ndead_after_s = 3\n[plan]\ncuts = [3, 5]"
    )
    + "".join(f"[[clients]]\nname = '{name}'\n" for name in CLIENTS)
    + "[[helpers]]\nname = 'h'\n"
)
#: Fails if any earlier run has touched this process, and leaves a process of its own behind for the device to end.
FIRST_CODE = """
import os, subprocess, pathlib, time
import splitrt._profiling.links

splitrt._profiling.links._MOST_BYTES = 16 << 10  # Good rates are not what these tests are about, and take long.
plain_load = load

def load(client, path=None):
    if client == "a":
        assert not hasattr(torch, "earlier_run")
        torch.earlier_run = True
        subprocess.Popen(["sleep", "120"])
    return plain_load(client)

def hold_up(module, inputs):
    site = pathlib.Path(os.environ.get("HOME"))
    while (site / "hold").exists() and list(site.glob("../../killed/rounds/0001.json")):
        time.sleep(0.02)

nn.modules.module.register_module_forward_pre_hook(hold_up)
"""
SECOND_CODE = """
def build():
    return nn.Sequential(nn.Flatten(), nn.Linear(64, 20), nn.Tanh(), nn.Linear(20, 12), nn.Tanh(), nn.Linear(12, 3))
"""


def second_model():
    names = {"nn": torch.nn}
    exec(SECOND_CODE, names)
    torch.manual_seed(3)
    return names["build"]()


class Fleet:
    """A folder of keys, and a standing device on each of some hosts, with its own home and copy of the code."""

    def __init__(self, folder, processes):
        self.folder, self.keys, self._processes = folder, folder / "keys", processes
        self.ssh = stand_in_ssh(folder / "hosts")
        self.job = write_job(folder / "job", SMALL_JOB, FIRST_CODE)
        self.devices, self.environment = {}, dict(os.environ)

    def code(self, name):
        return self.folder / "hosts" / name / "code"

    def start(self, name, ticket=None):
        role = "client" if name in CLIENTS else "helper"
        shutil.copytree(self.job.parent, self.code(name), dirs_exist_ok=True)
        ticket = shutil.copy(ticket or self.keys / f"{role}.ticket", self.code(name).parent)
        options = ("--join", ticket, "--name", name, "--code", self.code(name), "--stay", "--retry", 0)
        environment = self.environment | {"HOME": str(self.code(name).parent)}
        self.devices[name] = self._processes.start(role, *options, env=environment)

    def coordinator(self, out, *flags, job=None):
        options = ("--keys", self.keys, "--out", self.folder / out, *flags)
        process = self._processes.start("coordinator", job or self.job, *options)
        process.expect("listening on")
        return process

    def launch(self, job, out):
        hosts = write_hosts(self.folder / "hosts.toml", {"h": "h"}, {name: name for name in CLIENTS})
        return splitrt("launch", job, "--hosts", hosts, "--keys", self.keys, "--out", self.folder / out, env=self.ssh)

    def wait_until_idle(self):
        def is_idle(device):
            return device.output.rfind("Waiting for a run") > device.output.rfind("Joined as")

        wait_for(lambda: all(map(is_idle, self.devices.values())), lambda: [d.output for d in self.devices.values()])


@pytest.fixture
def fleet(tmp_path, processes):
    return Fleet(tmp_path, processes)


@pytest.mark.system
def test_devices_started_once_train_two_models_and_a_sweep_and_outlive_a_killed_coordinator(fleet, tmp_path):
    first = fleet.coordinator("first", "--listen", "127.0.0.1:0")
    tickets = {path: path.read_bytes() for path in fleet.keys.glob("*.ticket")}
    for name in ("h", *CLIENTS):
        fleet.start(name)
    first.ends_with(0)
    assert "--stay" in first.output
    assert_weights(tmp_path / "first", plain_fedavg([CLIENTS] * 2))

    (fleet.code("a").parent / "hold").touch()
    killed = fleet.coordinator("killed")
    killed.expect("Round 1/")
    killed.kill()
    killed.wait()
    (fleet.code("a").parent / "hold").unlink()

    # Another model in a file of the same name, which only the launch brings to the devices.
    other = write_job(tmp_path / "other", SMALL_JOB, FIRST_CODE + SECOND_CODE, second_model())
    launched = fleet.launch(other, "second")
    assert launched.returncode == 0 and "Standing by already: a, b, h." in launched.stdout, launched.stdout
    assert_weights(tmp_path / "second", plain_fedavg([CLIENTS] * 2, second_model()))
    (kept,) = fleet.code("a").glob(".replaced/*/tiny.py")
    assert kept.read_bytes() == (fleet.job.parent / "tiny.py").read_bytes()

    grid = ("--vary", "train.optimizer.lr=0.01,0.1", "--vary", "train.local_epochs=1,2")
    sgd = "train.optimizer={name='SGD', lr=1}"
    options = ("--keys", fleet.keys, "--out", tmp_path / "sweep", *settings("train.rounds=1", sgd))
    swept = splitrt("sweep", other, *grid, *options)
    assert swept.returncode == 0, swept.stdout
    trained = {}
    for file in (tmp_path / "sweep").rglob("run.json"):
        train = json.loads(file.read_text())["job"]["train"]
        trained[train["optimizer"]["lr"], train["local_epochs"]] = file.parent
    assert set(trained) == {(0.01, 1), (0.01, 2), (0.1, 1), (0.1, 2)}
    for (lr, epochs), folder in trained.items():
        expected = plain_fedavg(
            [CLIENTS], second_model(), epochs=epochs, optimizer=lambda weights, _, lr=lr: torch.optim.SGD(weights, lr)
        )
        assert_weights(folder, expected)

    fleet.wait_until_idle()
    assert tickets == {path: path.read_bytes() for path in tickets}
    assert list(tmp_path.rglob("keys.json")) == [fleet.keys / "keys.json"]
    for device in fleet.devices.values():
        (waiting,) = psutil.Process(device.pid).children(recursive=True)
        device.terminate()
        device.ends_with(130)
        assert not waiting.is_running()
    assert not running_with("HOME", fleet.code("a").parent)
    assert not list(tmp_path.glob("hosts/*/.splitrt/standing/*"))


@pytest.mark.system
def test_a_fleet_stands_before_any_job_and_still_does_after_an_estimate_and_comparisons(fleet, tmp_path):
    def command(*words):
        result = splitrt(*words)
        assert result.returncode == 0, result.stdout
        return result.stdout

    def standing_by():
        return [device["name"] for device in json.loads(command("status", fleet.keys, "--json"))["standing_by"]]

    command("keys", fleet.keys, "--advertise", f"127.0.0.1:{free_port()}")
    for name in ("h", *CLIENTS):
        fleet.start(name)
    fleet.wait_until_idle()
    assert standing_by() == ["h", "a", "b"]

    options = (fleet.job, "--keys", fleet.keys, *settings("train.rounds=1", "clients=[{name='a'}]"))
    assert "Round 1" in command("estimate", *options)
    hosts = write_hosts(tmp_path / "hosts.toml", {"h": "h"}, {"a": "a"})
    (fleet.code("a") / "tiny.py").unlink()  # Only an estimate that copies the code can profile this device.
    copied = splitrt("estimate", *options, "--hosts", hosts, env=fleet.ssh)
    assert "Standing by already: a, h." in copied.stdout and "Round 1" in copied.stdout, copied.stdout
    command("compare", *options, "--out", tmp_path / "times")
    command("compare", *options, "--out", tmp_path / "accuracy", "--to-accuracy", 0.99)
    for run in (tmp_path / "times/job", *tmp_path.glob("times/equid-*"), *tmp_path.glob("accuracy/paper-*")):
        assert_weights(run, plain_fedavg([["a"]]))
    assert fleet.devices["a"].output.count("Joined as") == 2 + 4 + 3

    fleet.wait_until_idle()
    fleet.devices["b"].terminate()
    fleet.devices["b"].ends_with(130)
    assert standing_by() == ["h", "a"]


@pytest.mark.system
def test_a_standing_device_names_its_stale_file_survives_a_crash_and_stays_revoked(fleet, tmp_path):
    first = fleet.coordinator("first", "--listen", "127.0.0.1:0", *settings("train.rounds=1"))
    assert splitrt("ticket", fleet.keys, "--client", "b").returncode == 0
    right = (fleet.job.parent / "tiny.py").read_text()
    fleet.start("h")
    fleet.start("a")
    (fleet.job.parent / "tiny.py").write_text(right + "\nSAMPLES = {}\n")  # The model is the same, but not the data.
    fleet.start("b", fleet.keys / "tickets/b.ticket")
    (fleet.job.parent / "tiny.py").write_text(right)
    for process in (first, fleet.devices["b"]):
        process.expect("tiny.py differs from the job's")
    (fleet.code("b") / "tiny.py").write_text(right)
    first.ends_with(0)
    assert_weights(tmp_path / "first", plain_fedavg([CLIENTS]))

    fleet.wait_until_idle()
    assert splitrt("ticket", fleet.keys, "--revoke", "b").returncode == 0
    refused = fleet.launch(fleet.job, "launched")
    assert refused.returncode == 2 and "The ticket of b was revoked" in refused.stdout, refused.stdout
    waiting = fleet.coordinator("second")
    fleet.devices["b"].ends_with(2)
    assert "revoked" in fleet.devices.pop("b").output
    waiting.expect("Client a joined")
    (serving,) = psutil.Process(fleet.devices["a"].pid).children()
    serving.kill()
    fleet.devices["a"].expect("killed by signal 9")
    assert "waiting for" in splitrt("status", fleet.keys).stdout
    assert splitrt("stop", tmp_path / "second").returncode == 0
    waiting.ends_with(0)

    # The stopped run has left its folder free.
    fleet.coordinator("second", *settings("train.rounds=1", "clients=[{name='a'}]")).ends_with(0)
    assert_weights(tmp_path / "second", plain_fedavg([["a"]]))

    fleet.wait_until_idle()
    (orphan,) = psutil.Process(fleet.devices["h"].pid).children()
    fleet.devices["h"].send_signal(signal.SIGKILL)
    wait_for(lambda: not orphan.is_running() or orphan.status() == psutil.STATUS_ZOMBIE, "the end of the fork", 20)


@pytest.mark.sweep
def test_a_run_gives_up_on_a_device_whose_code_stays_stale_and_launch_starts_the_devices_that_do_not_stand(fleet):
    first = fleet.coordinator("first", "--listen", "127.0.0.1:0")
    for name in ("h", *CLIENTS):
        fleet.start(name)
    (fleet.code("h") / "tiny.py").unlink()
    first.ends_with(2)
    assert "The run cannot begin without h" in first.output and "tiny.py is missing" in first.output

    fleet.devices["b"].terminate()
    fleet.devices["b"].ends_with(130)
    launched = fleet.launch(fleet.job, "first")
    assert launched.returncode == 0 and "Standing by already: a, h." in launched.stdout, launched.stdout
    assert_weights(fleet.folder / "first", plain_fedavg([CLIENTS] * 2))


@pytest.mark.sweep
@pytest.mark.parametrize("can_fork", [True, False])
def test_a_killed_run_resumes_on_its_standing_fleet_without_being_told_the_keys(fleet, processes, can_fork):
    if not can_fork:  # As on macOS.
        (fleet.folder / "sitecustomize.py").write_text("import splitrt._platform as p; p.can_fork = lambda: False")
        fleet.environment["PYTHONPATH"] = os.pathsep.join([str(fleet.folder), *sys.path])
    killed = fleet.coordinator("killed", "--listen", "127.0.0.1:0")
    for name in ("h", *CLIENTS):
        fleet.start(name)
    (fleet.code("a").parent / "hold").touch()
    killed.expect("Round 1/")
    killed.kill()
    killed.wait()
    (fleet.code("a").parent / "hold").unlink()
    resumed = splitrt("coordinator", fleet.job, "--out", fleet.folder / "killed", "--resume")
    assert resumed.returncode == 0 and "Resuming from round 1" in resumed.stdout, resumed.stdout
    assert_weights(fleet.folder / "killed", plain_fedavg([CLIENTS] * 2))
