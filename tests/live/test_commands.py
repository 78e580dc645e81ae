"""The commands, as a user runs them."""

import contextlib
import json
import os
import pty
import shlex
import signal
import socket
import subprocess

import psutil
import pytest
import torch

import splitrt as api
from tests.live.harness import (
    SPLITRT,
    assert_weights,
    plain_fedavg,
    run_job,
    settings,
    splitrt,
    summary,
    write_job,
)

ALONE = ('clients=[{name = "a"}]', 'helpers=[{name = "h1"}]')


def test_devices_started_with_the_printed_commands_finish_a_run_and_all_exit(job, out, processes):
    coordinator = processes.start("coordinator", job, "--listen", "127.0.0.1:0", "--out", out)
    coordinator.expect("--name c ")
    commands = [shlex.split(line) for line in coordinator.output.splitlines() if line.startswith("  splitrt ")]
    devices = [processes.start(*command[1:]) for command in commands]

    assert [command[1] for command in commands] == ["helper"] * 2 + ["client"] * 3
    for process in (coordinator, *devices):
        process.ends_with(0, timeout=240)
    assert_weights(out, plain_fedavg([["a", "b", "c"]] * 2))
    assert "\x1b" not in coordinator.output
    assert "Round 2/2: loss" in coordinator.output

    planned = json.loads(splitrt("plan", out / "fleet.json", "--json", "--time-limit", "2").stdout)
    assert planned["assignment"].keys() == {"a", "b", "c"}
    assert (out / "report.html").exists()
    assert (out / "trace.json").exists()


def test_ctrl_c_leaves_no_process_behind_and_keeps_the_last_finished_round(job, out, processes):
    endless = settings("train.rounds=100000", "train.optimizer.lr=0.001")
    run = processes.start("run", job, "--out", out, *endless, fresh=True)
    run.expect("Round 2/")
    children = psutil.Process(run.pid).children(recursive=True)
    os.killpg(run.pid, signal.SIGINT)

    run.ends_with(130)
    assert len(children) == 6
    assert not any(child.is_running() for child in children)
    assert "Traceback" not in run.output
    assert summary(out)["status"] == "stopped"

    def optimizer(parameters, _):
        return torch.optim.SGD(parameters, lr=0.001, momentum=0.9)

    assert_weights(out, plain_fedavg([each["clients"] for each in summary(out)["rounds"]], optimizer=optimizer))


@pytest.mark.parametrize(
    ("pairs", "words"),
    [
        (["train.batchsize=4"], ["train.batchsize", "Did you mean train.batch_size?"]),
        (["data.load=splitrt.data:mnist", "data.test=", "data.path=nowhere"], ["data.path", "nowhere"]),
        (["data.load=splitrt.data:mnist", "data.test=", "data.path=."], ["a: ", "train-images"]),
        (["clients.memory=1kB"], ["No plan fits", "a has"]),
        (["plan.cuts=[3, 12]"], ["plan.cuts", "12 layers"]),
        (
            ["train.batch_size=20", "data.args.size=2", "model.build=tiny.py:narrow", "model.weights=", "data.test="],
            ["a", "one sample", "BatchNorm"],
        ),
        (["data.load=tiny.py:mislabelled"], ["a: ", "Label 5 is out of range"]),
    ],
    ids=["setting", "path", "data", "memory", "cuts", "batch of one", "label"],
)
def test_a_mistake_is_named_with_no_traceback(tmp_path, out, pairs, words):
    code = """
def narrow():
    return nn.Sequential(nn.Flatten(), nn.Linear(4, 4), nn.BatchNorm1d(4), nn.ReLU(), nn.Linear(4, 3))

def mislabelled(client, path):
    data = load(client)
    data.tensors[1][-1] = 5
    return data
"""
    result = splitrt("run", write_job(tmp_path / "job", code=code), "--out", out, *settings(*ALONE, *pairs))
    assert result.returncode == 2, result.stdout
    assert "Traceback" not in result.stdout
    assert all(word in result.stdout.splitlines()[-1] for word in words), result.stdout


def test_a_taken_port_is_named_and_the_folder_can_still_be_used(job, out):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        result = splitrt("coordinator", job, "--listen", address, "--out", out)
    assert result.returncode == 2
    assert f"Cannot listen on {address}: the port is already in use" in result.stdout

    run = api.run(job, out=out, settings=[*ALONE, "train.rounds=1"])
    assert (run.status, [each.clients for each in run.rounds]) == ("finished", [["a"]])
    assert api.read_run(out) == run


def test_a_client_without_samples_sits_out_and_one_with_other_shapes_is_named(tmp_path):
    code = """
def uneven(client, path, odd):
    data = load(client, size=10 if client == odd else 8)
    return TensorDataset(*(tensor[:0] for tensor in data.tensors)) if (client, odd) == ("b", "") else data
"""
    job = write_job(tmp_path / "job", code=code)
    result = run_job(job, tmp_path / "empty", "data.load=tiny.py:uneven", 'data.args.odd=""')
    assert "b is out: it has no samples" in result.stdout
    assert_weights(tmp_path / "empty", plain_fedavg([["a", "c"]] * 2))

    result = splitrt("run", job, "--out", tmp_path / "odd", *settings("data.load=tiny.py:uneven", "data.args.odd=a"))
    assert result.returncode == 2
    assert "a: its samples differ from the other clients' (batch[0] float32 [8, 1, 8, 8]" in result.stdout
    assert "1, 10, 10]" in result.stdout


def test_the_planner_never_lets_raw_inputs_leave_a_client(tmp_path, out):
    code = """
def flat():
    return nn.Sequential(nn.Flatten(), nn.Linear(64, 4096), nn.ReLU(), nn.Linear(4096, 4), nn.Linear(4, 3))
"""
    job = write_job(tmp_path / "job", code=code)
    run_job(job, out, *ALONE, "model.build=tiny.py:flat", "model.weights=", "clients.slowdown=10", "train.rounds=1")
    assert summary(out)["rounds"][0]["cuts"]["a"][0] >= 2


def test_a_terminal_gets_a_live_table_in_which_names_stay_text(job, out):
    ours, theirs = pty.openpty()
    command = [*SPLITRT, "run", job, "--out", out, *settings('clients=[{name = "[red]é x"}]', ALONE[1])]
    with subprocess.Popen(
        command, stdout=theirs, stderr=theirs, env={**os.environ, "TERM": "xterm", "COLUMNS": "200"}
    ) as run:
        os.close(theirs)
        screen = b""
        with contextlib.suppress(OSError):
            while chunk := os.read(ours, 65536):
                screen += chunk
    os.close(ours)
    assert run.returncode == 0
    assert b"\x1b[2K" in screen
    assert "Client [red]é x joined." in screen.decode()


def test_the_folder_that_init_writes_trains_as_it_stands(tmp_path):
    assert splitrt("init", "mine", cwd=tmp_path).returncode == 0
    result = splitrt(
        "run", "mine/job.toml", "--set", "train.rounds=1", "--set", "train.batches_per_round=15", cwd=tmp_path
    )
    assert result.returncode == 0, result.stdout
    (folder,) = (tmp_path / "runs").iterdir()
    (first,) = summary(folder)["rounds"]
    assert first["test_accuracy"] > 0.2
    assert list(first["assignment"].values()) == ["server"] * 3
    assert all(second - first > 8 for first, second in first["cuts"].values())  # The helper has most of the 16 layers.
    assert not summary(folder)["emulated"]


@pytest.mark.system
def test_the_demo_learns(out):
    result = splitrt("demo", "--out", out, "--set", "train.rounds=2", fresh=True)
    assert result.returncode == 0, result.stdout
    last = summary(out)["rounds"][-1]
    assert last["test_accuracy"] >= 0.7
    assert len(last["clients"]) == 6
    assert last["batch_measured_ms"] < last["measured_ms"]
    assert "Emulated" in result.stdout


@pytest.mark.system
def test_compare_runs_each_method_to_the_same_weights(job, out):
    result = splitrt("compare", job, "--out", out, "--cuts", "1,2", "--set", "clients.link=5Mbit")
    assert result.returncode == 0, result.stdout
    for name in ("job", "equid-1-2", "balanced-greedy-1-2"):
        assert_weights(out / name, plain_fedavg([["a", "b", "c"]] * 2))
    assert set(summary(out / "int8")["rounds"][0]["codecs"].values()) == {"int8"}
    assert "the best single pair" in result.stdout
