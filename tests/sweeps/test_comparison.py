"""The comparison of finished runs, against figures worked out by hand."""

import csv
import json
import sys
from xml.etree import ElementTree

import pytest

import splitrt
from scripts.browser import CHROMIUM, Browser
from splitrt._job.load import load_job
from splitrt._report.figures import Bars
from splitrt._runs.records import MISSED_DEADLINE
from tests.sweeps.runs import write_run

AWKWARD = ["=1+1", "</script><img src=x onerror=hit=1>", "@SUM(A1)", "__proto__"]


@pytest.fixture
def write(job, out):
    def write(name, accuracies, *settings, **details):
        return write_run(out / name, load_job(job, settings), accuracies, **details)

    return write


def rows_of(file):
    with file.open(newline="", encoding="utf-8") as text:
        return list(csv.DictReader(text))


def test_seeds_share_a_row_with_their_mean_and_sample_deviation(write, out):
    write("a0", [0.5, 0.6], "train.seed=0", round_ms=4000)
    write("a1", [0.7, 0.8], "train.seed=1", round_ms=2000)
    write("b0", [0.6, 0.5], "wire.codec=int8", round_ms=500)

    first, second = splitrt.compare(out, to_accuracy=0.6).table()
    assert (first["wire.codec"], first["runs"], second["wire.codec"], second["runs"]) == ("auto", 2, "int8", 1)
    assert (first["test_accuracy_mean"], first["test_accuracy_std"]) == pytest.approx((0.7, 0.02**0.5))
    assert (first["time_s_mean"], first["time_to_accuracy_s_mean"], first["rounds_to_accuracy_mean"]) == (6, 5, 1.5)
    assert (second["test_accuracy_mean"], second["test_accuracy_std"], second["speed_up"]) == (0.5, None, 10)
    assert "70.0 ± 14.1%" in str(splitrt.compare(out))


@pytest.fixture
def timed(write, out):
    write("a0", [0.5, 0.6], "train.seed=0", batches=[(90, 100, 30), (110, 100, 10)])
    write("a1", [0.5, 0.6], "train.seed=1", batches=[(140, 200, 50), (140, 200, 30)])
    write("b0", [0.5, 0.6], "plan.planner=equid", round_ms=4)
    return splitrt.compare(out)


def test_the_makespan_its_prediction_the_error_and_the_planning_time_have_spreads(timed, tmp_path):
    lockstep, free = timed.table()
    expected = {"batch_measured_ms": (150, 50), "batch_predicted_ms": (120, 20), "batch_error": (0.2, 0.1)}
    for name, (mean, half_range) in (expected | {"planning_ms": (30, 10), "first_planning_ms": (40, 10)}).items():
        assert (lockstep[f"{name}_mean"], lockstep[f"{name}_std"]) == pytest.approx((mean, half_range * 2**0.5))
        assert free[f"{name}_mean"] is None
    assert (free["round_predicted_s_mean"], free["round_error_mean"]) == (0.001, 0.75)
    assert (lockstep["order"], free["order"]) == ("fcfs, given", "")
    page = timed.save(tmp_path / "saved")
    assert float(rows_of(page.with_name("comparison-runs.csv"))[1]["batch_error"]) == pytest.approx(0.3)
    for shown in (str(timed), page.read_text(encoding="utf-8"), timed._repr_html_()):
        assert all(text in shown for text in ("150 ± 71 ms", "120 ± 28 ms", "20.0 ± 14.1%", "30.0 ± 14.1 ms", "75.0%"))


def test_a_bar_is_the_mean_with_its_deviation_and_its_prediction():
    from matplotlib.figure import Figure

    axes = Figure().subplots()
    Bars("ms", [[], [1, 2, 3]], [[], [4, 5, 6]]).draw(axes, ["free", "balanced-greedy at [1, 2]"])
    assert axes.get_yticklabels()[1].get_text() == "balanced-greedy at\n[1, 2]"
    (bar,), (whisker,) = axes.patches, axes.collections
    assert (bar.get_width(), bar.get_center()[1], whisker.get_segments()[0].tolist()) == (2, 1, [[1, 1], [3, 1]])
    assert axes.lines[-1].get_xydata().tolist() == [[5, 1]]


def test_figures_are_refused_before_anything_is_written(timed, tmp_path, monkeypatch):
    with pytest.raises(splitrt.InputError, match="as svg or pdf, not as 'png'"):
        timed.save(tmp_path / "saved", figures="png")
    monkeypatch.setattr("matplotlib.__version__", "3.6.3")
    with pytest.raises(splitrt.InputError, match=r"3\.8 or later"):
        timed.save(tmp_path / "saved", figures="pdf")
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(splitrt.InputError, match="pip install matplotlib"):
        timed.save(tmp_path / "saved", figures="pdf")
    assert not (tmp_path / "saved").exists()


def test_users_text_stays_text_in_figures_and_their_names(write, out, tmp_path):
    for place, text in enumerate(["$a_$", "<b>&"]):
        write(f"run{place}", [None], f"model.args.task='{text}'", metrics={"../f1": 0.5}, batches=[(1, 2, 3)])
    timed = splitrt.compare(out)
    timed.save(tmp_path / "saved", figures="svg")
    for name in ("batch_makespan", "metric_%2E%2E%2Ff1_by_round"):
        text = " ".join(ElementTree.parse(tmp_path / "saved" / "figures" / f"{name}.svg").getroot().itertext())
        assert "$a_$" in text and "<b>&" in text


def test_a_row_has_no_time_to_an_accuracy_that_one_of_its_runs_missed(write):
    runs = [write("base", [0.9], "wire.codec=none"), write("lucky", [0.9]), write("not", [0.1], "train.seed=1")]
    comparison = splitrt.compare(runs, to_accuracy=0.8)
    row = comparison.table()[1]
    assert (row["reached"], row["time_to_accuracy_s_mean"], row["speed_up"]) == (1, None, None)
    assert "1 of 2 reached" in str(comparison)


def test_unlike_runs_are_never_averaged(write, job):
    runs = [write("whole", [0.5, 0.9]), write("part", [0.5], status="stopped"), write("none", [], status="failed")]
    job.with_name("tiny.py").write_text("EDITED = True\n")
    comparison = splitrt.compare([*runs, splitrt.read_run(write("edited", [0.1, 0.2])), runs[0]])
    assert [(row["tiny.py"], row["status"], row["runs"], row["test_accuracy_mean"]) for row in comparison.table()] == [
        ("version 1", "finished", 1, 0.9),
        ("version 1", "stopped", 1, 0.5),
        ("version 2", "finished", 1, 0.2),
    ]
    assert "none has no finished round" in str(comparison)


def test_a_run_that_lost_clients_stands_apart_and_has_no_speed_up(write):
    runs = [
        write("died", [0.9], round_ms=100, left_out={"b": "it lost its connection"}),
        write("whole", [0.9], "train.seed=1"),
        write("late", [0.9], "train.round_deadline_s=1", round_ms=500, left_out={"b": MISSED_DEADLINE}),
    ]
    comparison = splitrt.compare(runs, to_accuracy=0.8)
    assert [(row["lost clients"], row["speed_up"]) for row in comparison.table()] == [("", 1), ("b", None), ("", 2)]
    assert "died lost clients" in str(comparison) and "In late, rounds were averaged without" in str(comparison)


def test_a_run_that_was_resumed_with_other_settings_and_test_data_shows_both(write):
    resumed, plain = write("resumed", [0.9, 0.5, 0.8]), write("plain", [0.5, 0.6, 0.8], "train.seed=1")
    info, summary = (json.loads((resumed / name).read_text()) for name in ("run.json", "summary.json"))
    jobs = (info["job"] | {"wire": {"codec": "int4"}}, info["job"])
    info["stages"] = [{"first_round": first, "job": job, "code": info["code"]} for first, job in enumerate(jobs, 1)]
    for each in summary["rounds"][1:]:
        each["ranked_from"] = 2
    (resumed / "run.json").write_text(json.dumps(info))
    (resumed / "summary.json").write_text(json.dumps(summary))

    comparison = splitrt.compare([resumed, plain], to_accuracy=0.8)
    assert "int4, then auto" in comparison.save(resumed.parent).read_text()
    table = comparison.table()
    assert [(row["wire.codec"], row["other test data"], row["rounds_to_accuracy_mean"]) for row in table] == [
        ("int4, then auto", "from round 2", 3),
        ("auto", "", 3),
    ]


def test_a_setting_that_an_earlier_release_lacked_is_at_its_default(write):
    old, new = write("old", [0.5]), write("new", [0.7], "train.seed=1")
    info = json.loads((old / "run.json").read_text())
    del info["job"]["train"]["accumulate"], info["job"]["plan"]["kernels"]
    (old / "run.json").write_text(json.dumps(info))
    assert [row["runs"] for row in splitrt.compare([old, new]).table()] == [2]


@pytest.mark.parametrize(
    ("names", "target", "words"),
    [([], None, "nothing to compare"), (["absent"], None, "is no folder"), (["a"], 85, "write 0.85")],
)
def test_bad_input_is_named(write, out, names, target, words):
    write("a", [0.5])
    with pytest.raises(splitrt.InputError, match=words):
        splitrt.compare([out / name for name in names], to_accuracy=target)


@pytest.fixture
def awkward(write):
    runs = [
        write(f"-{place}", [0.2, 0.4], f"model.args.task='{text}'", "model.args.shift=-1", metrics={AWKWARD[1]: 0.5})
        for place, text in enumerate(AWKWARD)
    ]
    return splitrt.compare([*runs, write("=odd", [0.3], "model.args.api_key=hunter2")], to_accuracy=0.3)


def test_users_text_stays_text_in_spreadsheets_and_notebooks(awkward, tmp_path):
    page = awkward.save(tmp_path / "saved")
    rows = rows_of(page.with_suffix(".csv"))
    assert [row["model.args.task"] for row in rows] == ["'=1+1", AWKWARD[1], "'@SUM(A1)", "__proto__", ""]
    assert rows[0]["model.args.shift"] == "-1"
    assert rows_of(page.with_name("comparison-runs.csv"))[-1]["run"] == "'=odd"
    assert "<img" not in awkward._repr_html_() + page.read_text()
    assert "hunter2" not in page.read_text()


@pytest.mark.system
@pytest.mark.skipif(not CHROMIUM, reason="needs Chromium")
def test_the_page_draws_each_figure_twice_and_runs_no_users_text(awkward, tmp_path):
    with Browser() as browser:
        browser.open(awkward.save(tmp_path / "saved"))
        titles = browser.evaluate("[...document.querySelectorAll('#curves h3')].map((node) => node.textContent)")
        assert titles[:2] == ["Test accuracy against rounds", "Test accuracy against time"]
        assert f"Test: {AWKWARD[1]} against time" in titles
        assert all(text in browser.evaluate("document.querySelector('table').textContent") for text in AWKWARD)
        assert not browser.evaluate("document.getElementById('curves').innerHTML.includes('NaN') || window.hit")
        assert browser.errors == []
