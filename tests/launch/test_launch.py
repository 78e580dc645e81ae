"""`splitrt launch` through a stand-in for ssh. test_sshd.py has the real one."""

import signal
import sys

import pytest

from tests.launch.support import running_with, stand_in_ssh, write_hosts
from tests.live.harness import JOB, assert_weights, plain_fedavg, settings, splitrt, summary, wait_for, write_job

HELPERS, CLIENTS = {"h1": "one", "h2": "one"}, {"a": "one", "b": "one", "c": "one"}


@pytest.fixture
def ssh(tmp_path):
    return stand_in_ssh(tmp_path / "hosts")


def leftovers(tmp_path):
    return [*running_with("HOSTS", tmp_path / "hosts"), *(tmp_path / "hosts/tmp").glob("splitrt-*")]


def test_a_dry_run_names_every_step_and_does_nothing(job, out, ssh, tmp_path):
    hosts = write_hosts(tmp_path / "h.toml", HELPERS, CLIENTS | {"c": {"host": "two", "data": "my data"}})
    result = splitrt("launch", job, "--hosts", hosts, "--out", out, "--dry-run", "--install", env=ssh)
    assert result.returncode == 0, result.stdout
    for text in ("install  splitrt", "ssh -T", "the ticket, tiny.py", "client c: device auto, data my data"):
        assert text in result.stdout
    assert not out.exists() and not (tmp_path / "hosts/one").exists()


def test_every_unfit_host_is_named_with_its_cause_and_nothing_starts(job, out, ssh, tmp_path):
    bare = tmp_path / "bare python"
    bare.write_text(f'#!/bin/sh\nexec {sys.executable} -E -S "$@"\n')
    bare.chmod(0o755)
    clients = {"a": "locked", "b": {"host": "two", "python": "~/no 'such'"}, "c": {"host": "3", "python": str(bare)}}
    hosts = write_hosts(tmp_path / "h.toml", {"h1": "refusing", "h2": "stranger"}, clients)
    result = splitrt("launch", job, "--hosts", hosts, "--out", out, env=ssh)
    assert result.returncode == 1, result.stdout
    for text in (
        "refusing (h1): ssh: connect to host refusing port 22: Connection refused. Start its SSH server",
        "stranger (h2): Host key verification failed. Run `ssh stranger` once",
        "`ssh-copy-id locked`",
        "two (b): there is no Python at ~/no 'such'",
        "bare python has no splitrt. Add --install",
    ):
        assert text in result.stdout
    assert not out.exists() and not leftovers(tmp_path)


def test_another_version_on_a_host_is_refused(job, out, ssh, tmp_path):
    old = tmp_path / "old"
    old.write_text("""#!/bin/sh\nprintf '\\036splitrt {"type":"Hello","version":"0.0.1"}\\n'\n""")
    old.chmod(0o755)
    hosts = write_hosts(tmp_path / "h.toml", HELPERS, CLIENTS, python=str(old))
    result = splitrt("launch", job, "--hosts", hosts, "--out", out, env=ssh)
    assert result.returncode == 1 and "it has splitrt 0.0.1" in result.stdout, result.stdout


def test_missing_data_and_a_missing_gpu_are_found_before_the_run(job, out, ssh, tmp_path):
    helpers = HELPERS | {"h2": {"host": "one", "device": "cuda:63"}}
    hosts = write_hosts(tmp_path / "h.toml", helpers, CLIENTS | {"c": {"host": "one", "data": "~/absent"}})
    result = splitrt("launch", job, "--hosts", hosts, "--out", out, env=ssh)
    assert result.returncode == 1, result.stdout
    assert "hosts/one/absent does not exist" in result.stdout and "cuda:63 is asked for" in result.stdout
    assert not leftovers(tmp_path)


@pytest.mark.system
def test_odd_names_and_paths_stay_text_and_secrets_stay_private(out, ssh, tmp_path, processes):
    name, data = """-c "$HOME" 'é'; [b]""", """my "own" $data's/*"""
    check = f"""
import pathlib
plain_load = load
def load(client, path=None):
    assert client != {name!r} or pathlib.Path(path, "here").exists(), path
    return plain_load(client)
"""
    job = write_job(tmp_path / "a job", JOB.replace('"c"', f"'''{name}'''"), check)
    (tmp_path / "hosts/one" / data).mkdir(parents=True)
    (tmp_path / "hosts/one" / data / "here").touch()
    clients = {"a": {"host": "local", "data": str(tmp_path)}} | {
        each: {"host": "one", "data": data} for each in ("b", name)
    }
    hosts = write_hosts(tmp_path / "h.toml", HELPERS, clients)
    launcher = processes.start("launch", job, "--hosts", hosts, "--out", out, env=ssh)
    launcher.expect(" joined.")
    tickets = list((tmp_path / "hosts/tmp").glob("splitrt-*/*.ticket"))
    assert {(each.stat().st_mode & 0o777, each.parent.stat().st_mode & 0o777) for each in tickets} == {(0o600, 0o700)}
    agents = [command for command in running_with("HOSTS", tmp_path / "hosts") if "launch" not in command]
    assert agents and all(command[-1].rpartition(" ")[2].startswith("splitrt._launch.") for command in agents)
    launcher.ends_with(0)
    assert_weights(out, plain_fedavg([["a", "b", name]] * 2))
    assert sum("Joined as" in log.read_text() for log in (out / "logs").iterdir()) == 5
    assert not leftovers(tmp_path)


@pytest.mark.system
def test_ctrl_c_and_stop_leave_nothing_and_the_run_resumes_without_a_lost_host(job, out, ssh, tmp_path, processes):
    hosts = write_hosts(tmp_path / "h.toml", HELPERS, CLIENTS)
    arguments = ("launch", job, "--hosts", hosts, "--out", out, *settings("train.rounds=10000"))
    launcher = processes.start(*arguments, env=ssh)
    launcher.expect("Round 1/")
    launcher.send_signal(signal.SIGINT)
    launcher.ends_with(130)
    assert not leftovers(tmp_path)

    done = len(summary(out)["rounds"])
    write_hosts(hosts, HELPERS, CLIENTS | {"c": "refusing"})
    launcher = processes.start(*arguments, "--resume", env=ssh)
    launcher.expect(f"Round {done + 1}/")
    assert splitrt("stop", out).returncode == 0
    launcher.ends_with(0)
    assert "Going on without 1 host" in launcher.output
    assert summary(out)["rounds"][-1]["clients"] == ["a", "b"]
    assert not leftovers(tmp_path)


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL])
def test_a_launcher_that_ends_during_the_checks_leaves_nothing(job, out, ssh, tmp_path, processes, ending):
    (tmp_path / "hosts/one").mkdir()
    (tmp_path / "hosts/one/torch.py").write_text("import time; open('hanging', 'w'); time.sleep(200)")
    hosts = write_hosts(tmp_path / "h.toml", HELPERS, CLIENTS)
    launcher = processes.start("launch", job, "--hosts", hosts, "--out", out, env=ssh)
    wait_for((tmp_path / "hosts/one/hanging").exists, lambda: launcher.output)
    launcher.send_signal(ending)
    launcher.wait(60)
    wait_for(lambda: not leftovers(tmp_path), lambda: f"the end of {leftovers(tmp_path)}", 30)
