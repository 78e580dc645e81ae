"""The checks of `doctor` and `launch` on two stand-in GPUs."""

import subprocess

import pytest

from tests.launch.support import write_hosts
from tests.live.harness import JOB, SPLITRT, assert_weights, plain_fedavg, write_job

pytestmark = pytest.mark.system

FULL_MB = 1


def splitrt(stand_in, *arguments, **settings):
    command = [*SPLITRT, *map(str, arguments)]
    return subprocess.run(command, env=stand_in.environment(**settings), capture_output=True, text=True, timeout=240)


@pytest.mark.parametrize(("device", "opened"), [("cpu", set()), ("cuda:1", {1}), ("auto", {0})])
def test_doctor_opens_a_context_only_where_it_is_asked_to(stand_in, device, opened):
    done = splitrt(stand_in, "doctor", "--device", device)
    assert done.returncode == 0, done.stdout
    assert {gpu for _, gpu in stand_in.contexts()} == opened


def test_doctor_and_its_self_test_pass_while_gpu_0_is_full(stand_in):
    done = splitrt(stand_in, "doctor", "--self-test", mb0=FULL_MB)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "note   GPU: cuda:0 does not run" in done.stdout and "ok     GPU: cuda:1" in done.stdout
    assert "The self-test passed." in done.stdout


def test_launch_trains_on_the_other_gpu_while_gpu_0_is_full(stand_in, out, tmp_path):
    fleet = 'clients = [{ name = "a" }]\nhelpers = [{ name = "h1" }]\n'
    job = write_job(tmp_path / "job", fleet + JOB.partition("[[clients]]")[0])
    hosts = write_hosts(tmp_path / "hosts.toml", {"h1": "local"}, {"a": {"host": "local", "device": "cpu"}})
    done = splitrt(stand_in, "launch", job, "--hosts", hosts, "--out", out, mb0=FULL_MB)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "cuda:0 does not run" in done.stdout + done.stderr
    assert "on cuda:1" in (out / "logs/h1.log").read_text()
    assert_weights(out, plain_fedavg([["a"]] * 2))
