"""Which runs a sweep makes, and which of them it makes again when it is resumed."""

import csv
import json
from concurrent.futures import ThreadPoolExecutor

import msgspec
import pytest
import torch
from typer.testing import CliRunner

from splitrt._cli import operator, stop, sweep_display
from splitrt._cli.main import app
from splitrt._errors import InputError, NoPlanError, RunError
from splitrt._job.grid import grid_points
from splitrt._job.load import load_job
from splitrt._launch import roll_call
from splitrt._launch.fleet_keys import make_keys
from splitrt._launch.sweep import Sweep
from splitrt._runs.keyring import note_sweep, sweep_using
from splitrt._runs.places import choose_folder
from splitrt._transport.addresses import Address
from tests.launch.support import free_port
from tests.live.harness import assert_weights, plain_fedavg, settings, splitrt, summary
from tests.report.folders import made_up_fleet
from tests.sweeps.runs import write_run

GRID = ["--vary", "train.optimizer.lr=0.1,0.2", "--seeds", "0,1"]


def test_values_are_split_only_at_the_outer_commas():
    values = ["[1, 2]", '{ name = "a,]b", c = [3, 4] }', "'x,y'", "it's", "", "../up"]
    points = grid_points([f"model.args.v={','.join(values)}"], None, own_seed=5)
    assert [point.overrides for point in points] == [[f"model.args.v={value}", "train.seed=5"] for value in values]
    assert len({point.name for point in points}) == len(values)
    assert not any("/" in point.name for point in points)


def test_runs_that_start_in_the_same_second_get_separate_folders(job, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with ThreadPoolExecutor(8) as pool:
        assert len(set(pool.map(lambda _: choose_folder(job, None, resume=False), range(8)))) == 8


@pytest.fixture
def sweep(job, out, monkeypatch):
    """The command, with a stand-in for training. Returns the runs that it trained, and the error that it ended with."""

    def sweep(*words, mishaps=None):
        trained = []

        def train(job, folder, watcher, *, resume, device):
            trained.append((folder.name, resume))
            mishap = (mishaps or {}).get(folder.name)
            if isinstance(mishap, Exception):
                raise mishap
            accuracies = [job.train.optimizer["lr"]] * job.train.rounds
            write_run(folder, job, accuracies[:1] if mishap else accuracies, status=mishap or "finished")

        monkeypatch.setattr(sweep_display, "run_locally", train)
        return trained, CliRunner().invoke(app, ["sweep", str(job), "--out", str(out), *words]).exception

    return sweep


def table(out):
    with (out / "comparison.csv").open() as file:
        return list(csv.DictReader(file))


def test_a_resumed_sweep_trains_only_what_is_missing(sweep, out):
    first = [("lr-0.1_seed-0", False), ("lr-0.2_seed-0", False)]
    assert sweep(*GRID, mishaps={"lr-0.2_seed-0": "stopped"}) == (first, None)
    assert [row["status"] for row in table(out)] == ["finished", "stopped"]
    assert "--resume" in str(sweep(*GRID)[1])

    rest = [("lr-0.2_seed-0", True), ("lr-0.1_seed-1", False), ("lr-0.2_seed-1", False)]
    assert sweep(*GRID, "--resume") == (rest, None)
    assert [(row["runs"], row["test_accuracy_mean"]) for row in table(out)] == [("2", "0.1"), ("2", "0.2")]

    assert sweep("--vary", "train.optimizer.lr=0.3,0.1", "--resume") == ([("lr-0.3_seed-0", False)], None)
    assert [resume for _, resume in sweep(*GRID, "--resume", "--set", "train.rounds=3")[0]] == [True] * 4
    trained, error = sweep(*GRID, "--resume", "--set", "wire.codec=int8")
    assert not trained and "wire.codec was 'auto' and is now 'int8'" in str(error)


def test_a_sweep_is_seen_and_stopped_between_two_runs(sweep, job, out, monkeypatch):
    def command(*words):
        result = CliRunner().invoke(app, [*words, str(out)])
        assert result.exit_code == 0, result.exception
        return result.stdout

    def states():
        answer = json.loads(command("status", "--json"))
        return answer["status"], [run["status"] for run in answer["runs"]]

    def train_and_look(self, point, train_job):
        train(self, point, train_job)
        if not seen:
            seen.extend([states(), command("status"), command("stop")])

    seen, train = [], Sweep.train
    monkeypatch.setattr(Sweep, "train", train_and_look)
    monkeypatch.setattr(stop, "_WAIT_S", 0)
    assert sweep(*GRID) == ([("lr-0.1_seed-0", False)], None)
    assert seen[0] == ("running", ["finished", "waiting", "waiting", "waiting"])
    assert "goes on, with 1 of 4 runs finished" in seen[1] and seen[2] == "The sweep is stopping.\n"
    assert states()[0] == "stopped" and "Continue it with --resume" in command("stop")
    assert len(sweep(*GRID, "--resume")[0]) == 3
    assert states() == ("finished", ["finished"] * 4) and "--resume" not in command("status")


@pytest.mark.parametrize("words", [["sweep", *GRID], ["compare"], ["compare", "--to-accuracy", "0.9"]])
def test_what_began_on_a_standing_fleet_resumes_there(job, out, tmp_path, monkeypatch, words):
    def on_fleet(job, folder, watcher, keys, **_):
        used.append(keys)
        write_run(folder, job, [0.5] * job.train.rounds, status="stopped" if len(used) == 1 else "finished")
        (folder / "fleet.json").write_bytes(msgspec.json.encode(made_up_fleet(["a"], ["h"], 1)))

    used, keys = [], tmp_path / "keys"
    make_keys(keys, [Address("127.0.0.1", free_port())], None)
    monkeypatch.setattr(sweep_display, "run_on_fleet", on_fleet)
    monkeypatch.setattr(sweep_display, "run_locally", None)
    for flags in (["--keys", str(keys)], ["--resume"]):
        assert CliRunner().invoke(app, [*words, str(job), "--out", str(out), *flags]).exception is None
    assert len(used) >= 4 and set(used) == {keys}


def test_between_two_runs_a_sweep_keeps_its_fleet_and_is_seen_and_stopped_by_the_keys(job, out, tmp_path, monkeypatch):
    def command(*words):
        return CliRunner().invoke(app, list(map(str, words)))

    def on_fleet(job, folder, *_, **__):
        write_run(folder, job, [0.5] * job.train.rounds)
        seen.append(command("sweep", job.file, *GRID, "--keys", keys, "--out", tmp_path / "rival").exception)
        seen.extend([command("status", keys).stdout, command("stop", keys).stdout])

    seen, keys = [], tmp_path / "keys"
    make_keys(keys, [Address("127.0.0.1", free_port())], None)
    monkeypatch.setattr(sweep_display, "run_on_fleet", on_fleet)
    for module, name in ((stop, "_WAIT_S"), (roll_call, "ROLL_CALL_S"), (operator, "_BRIEF_CALL_S")):
        monkeypatch.setattr(module, name, 0)
    assert command("sweep", job, *GRID, "--keys", keys, "--out", out).exception is None
    refusal, status, stopping = seen
    assert f"The sweep in {out} is using the keys" in str(refusal)
    assert "goes on, with 1 of 4 runs finished" in status and stopping == "The sweep is stopping.\n"
    assert "No run is using the keys" in str(command("stop", keys).exception)
    with Sweep(out, job, [], resume=True):
        note_sweep(out, tmp_path / "other-keys")
        assert sweep_using(keys) is None and sweep_using(tmp_path / "other-keys").path == out


@pytest.mark.system
def test_a_live_sweep_is_seen_and_stopped_by_its_folder(job, out, processes):
    words = ["sweep", job, "--out", out, "--seeds", "0,1", *ONE_CLIENT]
    running = processes.start(*words, *settings("train.rounds=10000"))
    running.expect("Round 1/")
    seen = json.loads(splitrt("status", out, "--json").stdout)
    assert seen["rounds_done"] and [run["status"] for run in seen["runs"]] == ["running", "waiting"]
    assert "The sweep has ended, with 0 of 2 runs finished." in splitrt("stop", out).stdout
    running.ends_with(0)
    resumed = processes.start(*words, *settings("train.rounds=10000"), "--resume")
    resumed.expect("Run 1 of 2")
    assert splitrt("stop", out).returncode == 0  # Before its coordinator listens.
    resumed.ends_with(0)
    assert "Resuming from round" in resumed.output and "Run 2 of 2" not in resumed.output


def test_runs_of_other_lengths_get_rows_of_their_own(sweep, out):
    sweep("--seeds", "0,1", "--set", "train.rounds=12")
    sweep("--seeds", "0,1,2", "--set", "train.rounds=4", "--resume")
    assert [(row["train.rounds"], row["runs"]) for row in table(out)] == [("12", "2"), ("4", "1")]


@pytest.mark.parametrize(("schedule", "runs"), [("StepLR", ["2"]), ("OneCycleLR", ["1", "1"])])
def test_a_sweep_of_the_release_before_goes_on_and_mixes_only_like_runs(sweep, out, schedule, runs):
    scheduled = ["--set", f"train.schedule.name={schedule}"]
    sweep("--seeds", "0", *scheduled)
    info = json.loads((file := out / "seed-0" / "run.json").read_text())
    del info["schedules_by_round"], info["job"]["train"]["schedule_every"]
    info["job"]["train"]["min_clients"] = 1
    file.write_text(json.dumps(info))
    assert sweep("--seeds", "0,1", "--resume", *scheduled) == ([("seed-1", False)], None)
    assert [row["runs"] for row in table(out)] == runs


def test_a_sweep_goes_on_with_edited_code_only_if_that_is_allowed(sweep, job, out):
    sweep("--seeds", "0")
    job.with_name("tiny.py").write_text("EDITED = True")
    trained, error = sweep("--seeds", "0,1", "--resume")
    assert not trained and "fleet.allow_other_code" in str(error)
    sweep("--seeds", "0,1", "--resume", "--set", "fleet.allow_other_code=true")
    assert [row["tiny.py"] for row in table(out)] == ["version 1", "version 2"]


def test_a_sweep_stores_no_secret_and_takes_over_folders_that_were_named_after_one(sweep, job, out):
    write_run(out / "token-xyzzy1_seed-0", load_job(job, ["model.args.token=xyzzy1"]), [0.5, 0.5])
    (out / "sweep.json").write_text("{}")
    assert sweep("--vary", "model.args.token=xyzzy1", "--resume") == ([], None)

    tables = ",".join(f'{{name="s.py:S", rate={rate}, login="xyzzy-123"}}' for rate in (1, 2))
    grid = ["--vary", f"train.strategy={tables}", "--vary", "model.args.act=leaky_relu", "--resume"]
    (first, _), _ = sweep(*grid, "--set", "data.args.token=xyzzy2")[0]
    sweep(*grid, "--set", "data.args.token=xyzzy2", "--set", "train.rounds=3", mishaps={first: RunError("No xyzzy2.")})
    assert [row["model.args.act"] for row in table(out)] == ["leaky_relu"] * 2
    assert "No <data.args.token>." in (out / "sweep.json").read_text()
    assert not [file for file in out.rglob("*") if "xyzzy" in file.name + (file.read_text() if file.is_file() else "")]


@pytest.mark.parametrize(
    "varied",
    [
        "model.args.hf=hf_xyzzy1,hf_xyzzy2",
        'data.args.shards=["xyzzy-1"],["xyzzy-2"]',
        "data.args.db_name=me:xyzzy1@db,me:xyzzy2@db",
        "clients.a.data=s3://me:xyzzy1@bucket,s3://me:xyzzy2@bucket",
        "train.strategy.login=xyzzy-1,xyzzy-2",
    ],
)
def test_a_sweep_hides_whatever_its_runs_hide(sweep, out, varied):
    sweep("--vary", varied, "--set", "train.strategy.name=s.py:S")
    assert len(table(out)) == 2
    assert not [file for file in out.rglob("*") if "xyzzy" in file.name + (file.read_text() if file.is_file() else "")]


def test_a_failed_run_costs_only_itself(sweep, out):
    trained, error = sweep(*GRID, mishaps={"lr-0.1_seed-0": RunError("It diverged.")})
    assert len(trained) == 4 and isinstance(error, RunError) and "1 of 4 runs failed" in str(error)
    assert "lr-0.1_seed-0 failed: It diverged." in (out / "comparison.html").read_text()
    assert sweep(*GRID, "--resume") == ([("lr-0.1_seed-0", False)], None)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([], "Say what to vary"),
        (["--vary", "train.rounds"], "table.key=A,B"),
        (["--vary", "wire.codec=none,int9"], "int9"),
        (["--vary", "train.optimizer.lr=0.1,0.10"], "would be the same"),
        (["--vary", "train.seed=1,2", "--seeds", "3"], "both give the seeds"),
        (["--seeds", "1,x"], "whole numbers"),
        ([word for key in "abcd" for word in ("--vary", f"model.args.{key}=1,2,3,4,5,6")], "1,296 runs"),
        (["--seeds", "1", "--resume"], "no sweep to resume"),
    ],
)
def test_a_slip_is_found_before_any_run(sweep, out, words, message):
    trained, error = sweep(*words)
    assert isinstance(error, InputError) and message in str(error)
    assert not trained and not out.exists()


ONE_CLIENT = settings('clients=[{name="a"}]', 'helpers=[{name="h"}]', "plan.kernels=stock")


def test_each_run_of_a_sweep_gives_the_weights_of_its_own_settings(job, out):
    result = splitrt("sweep", job, "--out", out, "--vary", "train.optimizer.lr=0.01,0.1", *ONE_CLIENT)
    assert result.returncode == 0, result.stdout
    for row, rate in zip(table(out), (0.01, 0.1), strict=True):
        folder = out / f"lr-{rate}_seed-0"
        optimizer = lambda parameters, _, rate=rate: torch.optim.SGD(parameters, rate, momentum=0.9)  # noqa: E731
        assert_weights(folder, plain_fedavg(["a", "a"], optimizer=optimizer))
        assert float(row["test_loss_mean"]) == summary(folder)["rounds"][-1]["test_loss"]


def test_methods_are_compared_over_seeds_though_one_finds_no_plan(job, out, monkeypatch):
    trained = []

    def train(job, folder, watcher, *, resume, device):
        trained.append(folder.name)
        if job.plan.planner == "balanced-greedy":
            raise NoPlanError("no room")
        round_ms = (
            600 if job.plan.planner == "equid" else 100 if job.wire.codec == "int8" else 200 + 200 * job.train.seed
        )
        write_run(folder, job, [0.5] * job.train.rounds, round_ms=round_ms)
        (folder / "fleet.json").write_bytes(msgspec.json.encode(made_up_fleet(["a"], ["h"], 1)))

    monkeypatch.setattr(sweep_display, "run_locally", train)
    command = ["compare", str(job), "--out", str(out), "--seeds", "0,1"]
    result = CliRunner().invoke(app, command)
    assert result.exit_code == 0 and "seed-1 failed: no room" in result.output and "Run 8 of 8" in result.output
    rows = [(row["method"][:9], row["runs"], float(row["speed_up"])) for row in table(out)]
    assert rows == [("equid at ", "2", 1), ("the job a", "2", pytest.approx(2)), ("the job w", "2", pytest.approx(6))]
    del trained[:]
    assert CliRunner().invoke(app, [*command, "--resume", "--figures", "PDF"]).exit_code == 0
    assert [name[:15] for name in trained] == ["balanced-greedy"] * 2
    assert (out / "figures" / "round_time.pdf").read_bytes().startswith(b"%PDF")


def test_a_comparison_that_trained_nothing_leaves_its_folder_free(job, out, monkeypatch):
    def train(job, folder, watcher, *, resume, device):
        raise NoPlanError("no room")

    monkeypatch.setattr(sweep_display, "run_locally", train)
    for _ in range(2):
        assert str(CliRunner().invoke(app, ["compare", str(job), "--out", str(out)]).exception) == "no room"


def test_a_table_that_cannot_be_saved_is_still_printed(job, out):
    write_run(out / "run", load_job(job), [0.625])
    (out / "comparison.csv").mkdir()
    result = CliRunner().invoke(app, ["compare", str(out)])
    assert "62.5%" in result.output and "Cannot write" in str(result.exception)


@pytest.mark.system
def test_three_methods_are_compared_by_their_time_to_an_accuracy(job, out):
    command = ["compare", job, "--out", out, "--to-accuracy", "0.45", *settings("train.rounds=12"), *ONE_CLIENT]
    result = splitrt(*command)
    assert result.returncode == 0, result.stdout
    paper, own, fast = table(out)
    assert paper["method"].startswith("the paper's method at [") and float(paper["speed_up"]) == 1
    for row, pattern in ((paper, "paper-*"), (own, "job_*"), (fast, "fast_*")):
        (folder,) = out.glob(pattern)
        rounds = summary(folder)["rounds"]
        assert [each["test_accuracy"] >= 0.45 for each in rounds] == [False] * (len(rounds) - 1) + [True]
        assert float(row["time_to_accuracy_s_mean"]) == pytest.approx(sum(each["measured_ms"] for each in rounds) / 1e3)
        if row is not fast:
            assert_weights(folder, plain_fedavg(["a"] * len(rounds)), tolerance=1e-3)
    assert splitrt(*command, "--resume").stdout.count("finished earlier") == 3
