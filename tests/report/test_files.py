import csv
import itertools
import json
import math
import subprocess
import sys
from collections import defaultdict

import pytest

from splitrt import read_run
from splitrt._errors import InputError
from splitrt._report import build
from splitrt._report.build import write_report
from splitrt._report.history import read_history
from tests.report.folders import AWKWARD, write_federated_run, write_run


def rows_of(folder):
    with (folder.path / "rounds.csv").open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_the_csv_has_a_row_of_figures_for_each_round(tmp_path):
    folder = write_run(tmp_path, emulated=True)
    write_report(folder, hurry=True)
    rows = rows_of(folder)
    assert [(row["round"], row["bytes"], row["test_loss"]) for row in rows] == [(n, f"{n}000", "") for n in "123"]
    assert float(rows[0]["error"]) == pytest.approx(-0.2)
    assert (rows[0]["train_loss"], rows[0]["emulated"], rows[0]["clients"]) == ("2.0", "1", "a, b")


@pytest.mark.parametrize("name", ["=1+1", "+1", "-1", '@SUM(A1),"é"', " =1"])
def test_a_name_is_never_a_formula_in_the_csv(tmp_path, name):
    folder = write_run(tmp_path, clients=[name], rounds=1, changes={1: {"left_out": {name: "late"}}})
    write_report(folder, hurry=True)
    (row,) = rows_of(folder)
    assert row["clients"] == row["left_out"] == f"'{name}"


def test_the_trace_has_every_span_and_no_overlap_on_a_track(tmp_path):
    folder = write_run(tmp_path, clients=AWKWARD, rounds=2)
    record = json.loads(folder.round_file(2).read_text())
    # A repeated transfer, and work that a corrected clock has moved into its neighbour.
    record["spans"] += [[*span[:2], span[2] + 0.5, span[3] + 0.5, *span[4:]] for span in record["spans"][:40]]
    folder.round_file(2).write_text(json.dumps(record))
    write_report(folder, hurry=True)
    events = json.loads((tmp_path / "trace.json").read_text())["traceEvents"]
    tracks = defaultdict(list)
    for event in events:
        if event["ph"] == "X":
            tracks[event["pid"], event["tid"]].append((event["ts"], event["ts"] + event["dur"]))
    for slices in tracks.values():
        assert all(end <= start for (_, end), (start, _) in itertools.pairwise(sorted(slices)))
    names = {(each["pid"], each["tid"]): each["args"]["name"] for each in events if each["name"] == "thread_name"}
    assert set(names) == set(tracks) and set(AWKWARD) < set(names.values())
    measured = sum(len(slices) for key, slices in tracks.items() if key[0] == 2 and names[key] != "rounds")
    assert measured == len(folder.record(1).spans) + len(record["spans"])


def test_tensorboard_reads_the_scalars_once_however_often_they_are_rebuilt(tmp_path):
    reading = pytest.importorskip("tensorboard.backend.event_processing.event_accumulator")
    folder = write_run(tmp_path, clients=["a"], rounds=130, batches=1, changes={2: {"train_loss": 1e300}})
    for _ in range(2):
        write_report(folder, hurry=True)
    events = reading.EventAccumulator(str(tmp_path / "tensorboard")).Reload()
    losses = [(event.step, event.value) for event in events.Scalars("train/loss")]
    assert losses == [(n, math.inf if n == 2 else pytest.approx(2 / n)) for n in range(1, 131)]
    assert "test/loss" not in events.Tags()["scalars"]


def test_without_tensorboard_there_are_no_scalars(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "tensorboard", None)
    assert write_report(write_run(tmp_path), hurry=True).exists()
    assert not (tmp_path / "tensorboard").exists()


def test_a_broken_tensorboard_does_not_cost_the_report(tmp_path, monkeypatch):
    pytest.importorskip("tensorboard")
    monkeypatch.setitem(sys.modules, "tensorboard.compat.proto.event_pb2", None)
    assert '"scalars_failure":"ModuleNotFoundError' in write_report(write_run(tmp_path), hurry=True).read_text()


def test_samples_validation_and_metrics_reach_the_csv_and_tensorboard(tmp_path):
    folder = write_federated_run(tmp_path, "=f1")
    assert "hunter2" not in write_report(folder, hurry=True).read_text()
    first, _, last = (list(row.items())[-4:] for row in rows_of(folder))
    assert dict(last) == {
        "samples": "100",
        "validation_loss": "0.5",
        "validation_accuracy": "0.875",
        "metric_=f1": "0.25",
    }
    assert {value for _, value in first} == {""}
    reading = pytest.importorskip("tensorboard.backend.event_processing.event_accumulator")
    events = reading.EventAccumulator(str(tmp_path / "tensorboard")).Reload()
    for tag, value in {"train/samples": 100, "validation/accuracy": 0.875, "metrics/=f1": 0.25}.items():
        assert [(event.step, event.value) for event in events.Scalars(tag)] == [(2, value), (3, value)]


@pytest.mark.parametrize("fleet_has_changed", [False, True])
def test_a_run_with_the_users_planner_gets_advice_without_it(tmp_path, fleet_has_changed):
    folder = write_federated_run(tmp_path)
    if fleet_has_changed:
        folder.fleet_file.write_text(folder.fleet_file.read_text().replace('"name":"a"', '"name":"resting0"'))
    changes = [each.change for each in build._advice(read_history(folder, 1))]
    if fleet_has_changed:
        assert "One more helper like h" in changes
    else:
        assert {"The planner auto", "One more helper like h, with auto"} <= set(changes)


WITHOUT_LINUX = """
import os, signal, sys
for module in ("fcntl", "resource", "pwd", "grp", "termios", "torch", "zmq"):
    sys.modules[module] = None
for name in ("fork", "sched_getaffinity", "killpg", "getuid", "setsid"):
    delattr(os, name)
for name in ("SIGALRM", "SIGKILL", "SIGHUP", "SIGUSR1", "alarm", "setitimer"):
    delattr(signal, name)
from splitrt._cli.main import main
main()
"""


def test_plan_and_report_need_nothing_of_linux(tmp_path):
    folder = write_run(tmp_path)
    folder.lock_file.touch()
    plan = ["plan", str(folder.fleet_file), "--time-limit", "1", "--html", str(tmp_path / "plan.html")]
    for command, page in ((["report", str(tmp_path)], "report.html"), (plan, "plan.html")):
        result = subprocess.run([sys.executable, "-c", WITHOUT_LINUX, *command], capture_output=True, text=True)
        assert result.returncode == 0 and (tmp_path / page).exists(), result.stderr[-2000:]


def test_a_long_run_keeps_the_timelines_that_matter_most(tmp_path):
    changes = {17: {"measured_ms": 1e9}, 23: {"left_out": {"b": "it died"}}, 5: {"events": ["b joined."]}}
    folder = write_run(tmp_path, rounds=40, batches=1, changes=changes)
    per_round = 2 * len(folder.record(1).spans)
    assert list(read_history(folder, 4 * per_round).records) == [1, 17, 23, 40]
    assert list(read_history(folder, 2 * per_round, wanted=9).records) == [9, 40]
    hurried = read_history(folder, per_round, most_bytes=1)
    assert (list(hurried.digests), hurried.skipped) == ([40], 39)
    with pytest.raises(InputError, match="no round 41"):
        read_history(folder, per_round, wanted=41)


def test_advice_is_for_the_latest_fleet_when_a_client_has_left_it(tmp_path):
    folder = write_run(tmp_path)
    fleet = json.loads(folder.fleet_file.read_text())
    del fleet["clients"][0]
    folder.fleet_file.write_text(json.dumps(fleet))
    gains = {advice.change: advice.gain for advice in build._advice(read_history(folder, 1))}
    assert gains["One more helper like h"] == pytest.approx(0, abs=0.01)
    assert gains["A device twice as fast as b"] > 0.1


def test_the_command_rebuilds_the_report_without_torch(tmp_path):
    write_run(tmp_path)
    command = [sys.executable, "-X", "importtime", "-m", "splitrt", "report", str(tmp_path)]
    result = subprocess.run(command, capture_output=True, text=True)
    assert (result.returncode, result.stdout) == (0, f"Report: {tmp_path / 'report.html'}\n"), result.stderr[-2000:]
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "splitrt._report.build" in imported and "torch" not in imported
    assert "One more helper like h" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("use", [read_run, lambda path: write_report(build.RunFolder(path))])
def test_a_folder_without_a_run_is_refused_and_left_alone(tmp_path, use):
    with pytest.raises(InputError, match=r"summary\.json is missing"):
        use(tmp_path)
    assert not list(tmp_path.iterdir())


def test_read_run_gives_the_status_the_rounds_and_the_model(tmp_path):
    folder = write_run(tmp_path, status="failed", error="No helper is left.")
    assert read_run(tmp_path).model_path is None
    folder.model_file.touch()
    run = read_run(str(tmp_path))
    assert (run.status, run.error, run.live) == ("failed", "No helper is left.", False)
    assert run.model_path == tmp_path / "model.safetensors"
    assert [each.test_accuracy for each in run.rounds] == [1 / 2, 2 / 3, 3 / 4]


def test_the_page_says_what_was_emulated_of_each_device(tmp_path):
    folder = write_run(tmp_path, rounds=1, emulated=True)
    info = json.loads(folder.info_file.read_text())
    info["job"]["clients"][0] |= {"slowdown": 2.5, "link_mbit": 10.0, "link_delay_ms": 20.0}
    info["job"]["clients"][1]["network"] = {"name": "wifi", "link_mbit": None, "link_trace": "walk.csv"}
    folder.info_file.write_text(json.dumps(info))
    page = write_report(folder, hurry=True).read_text(encoding="utf-8")
    assert '["2.5× slower, 10 Mbit/s, 20 ms delay"]' in page and '["on wifi (trace walk.csv)"]' in page
