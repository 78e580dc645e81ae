"""Estimates, intervals and the time left, as a user meets them."""

import json

import pytest

from splitrt._hardware.allocator import allocated_bytes
from splitrt._report.analysis import analyse, sides_of
from splitrt._runs.folder import RunFolder
from tests.launch.support import stand_in_ssh, write_hosts
from tests.live.harness import JOB, Processes, settings, splitrt, summary, wait_for, write_job

ONE_HELPER = JOB.replace('\n[[helpers]]\nname = "h2"\n', "")
TELLTALE = """
import splitrt

class Telltale(splitrt.Callback):
    def on_start(self, run):
        open("called", "w").close()
"""
#: Client a stops at its first batch of round 2, until the coordinator has gone.
STALL = """
import time
from splitrt._data.batches import Batches

def get(self, number, *place, real=Batches.get):
    if number == 2 and stalls:
        time.sleep(60)
    return real(self, number, *place)

def load(client, path=None, real=load):
    global stalls
    stalls, Batches.get = client == "a", get
    return real(client, path)
"""


@pytest.mark.system
def test_an_estimate_forecasts_the_run_warns_of_its_deadline_and_leaves_nothing(tmp_path):
    job = write_job(tmp_path / "job", ONE_HELPER, TELLTALE)
    slow = ("clients.b.link=0.2Mbit", "train.round_deadline_s=0.5", "train.rounds=9")
    options = settings(*slow, 'train.callbacks=["tiny.py:Telltale"]')
    result = splitrt("estimate", job, "--json", *options, cwd=tmp_path)
    assert result.returncode == 0, result.stdout
    figures = json.loads(result.stdout.splitlines()[-1])
    assert 500 < figures["predicted_low_ms"] < figures["predicted_ms"] < figures["predicted_high_ms"]
    assert figures["run_ms"] == pytest.approx(9 * (figures["predicted_ms"] + figures["evaluation_ms"]))
    assert "b (predicted" in figures["warnings"][0]
    assert "cannot meet train.round_deadline_s" in figures["warnings"][0]
    assert "A link twice as fast for b" in [each["change"] for each in figures["what_ifs"] if each["gain"] > 0.2]
    assert [each.name for each in tmp_path.iterdir()] == ["job"]


@pytest.mark.sweep
def test_an_estimate_profiles_the_devices_on_their_hosts(tmp_path):
    job = write_job(tmp_path / "job", ONE_HELPER)
    hosts = write_hosts(tmp_path / "hosts.toml", {"h1": "one"}, dict.fromkeys("abc", "one"))
    result = splitrt("estimate", job, "--hosts", hosts, env=stand_in_ssh(tmp_path / "hosts"))
    assert result.returncode == 0, result.stdout
    assert "The run of 2 rounds" in result.stdout
    assert (tmp_path / "hosts/one").exists()
    assert not list((tmp_path / "hosts/tmp").glob("splitrt-*"))


@pytest.mark.system
def test_a_run_tells_its_time_left_its_intervals_and_whom_it_lacks(tmp_path):
    job, out = write_job(tmp_path / "job", ONE_HELPER, STALL), tmp_path / "out"

    def status():
        return json.loads(splitrt("status", out, "--json").stdout)

    with Processes(tmp_path) as processes:
        run = processes.start("run", job, "--out", out, *settings("train.rounds=3", "train.round_deadline_s=4"))
        run.expect("Round 1/3")
        stalled = wait_for(lambda: (now := status())["round"] == 2 and now, "round 2", timeout=30)
        run.ends_with(0)
    rounds, ended = summary(out)["rounds"], status()
    assert 0 < stalled["round_left_ms"] < stalled["run_left_ms"]
    assert [stalled[key] for key in ("predicted_low_ms", "predicted_ms")] == [
        rounds[1][key] for key in ("predicted_low_ms", "predicted_ms")
    ]
    assert (ended.keys(), ended["status"], ended["run_left_ms"]) == (stalled.keys(), "finished", None)
    assert all(each["predicted_low_ms"] < each["predicted_ms"] < each["predicted_high_ms"] for each in rounds)
    held = sum(each["predicted_low_ms"] <= each["measured_ms"] <= each["predicted_high_ms"] for each in rounds)
    assert f"The 90% interval held in {held} of 3 rounds." in run.output

    assert [list(each["left_out"]) for each in rounds] == [[], ["a"], ["a"]]
    first, late = RunFolder(out).record(1), RunFolder(out).record(2)
    assert late.left_out_samples == {"a": rounds[0]["samples"]["a"]}
    assert analyse(late, *sides_of(late)).bottleneck.startswith("The deadline limits the round: it waited for a")
    if allocated_bytes():
        assert late.usage["b"].peak_bytes > 0.2 * first.plans[0].memory_bytes["b"]
