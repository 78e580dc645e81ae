"""A round costs the same however many came before, and the files that grow have each round once."""

import csv
import gc
import json
import os
import shutil
from pathlib import Path

import psutil
import pytest

from splitrt import read_run
from splitrt._cli.status import status
from splitrt._coordinator.aggregation.divergence import DivergenceWatch
from splitrt._coordinator.evaluation.stopping import is_complete
from splitrt._coordinator.reporting.reporter import Reporter
from splitrt._coordinator.reporting.watcher import Watcher
from splitrt._job.settings import TrainSettings
from splitrt._runs import exports, folder, tasks, writer
from splitrt._runs.records import Round
from splitrt._types.figures import Figures
from tests.coordinator.test_checkpoints import commit, open_run  # noqa: F401

reading = pytest.importorskip("tensorboard.backend.event_processing.plugin_event_accumulator")


def plotted(events):
    """What TensorBoard shows as the training loss."""
    found = events.Reload().Tensors("train/loss") if "train/loss" in events.Reload().Tags()["tensors"] else []
    return [(event.step, event.tensor_proto.float_val[0]) for event in found]


def tensorboard(path):
    return reading.EventAccumulator(str(path / "tensorboard"), tensor_size_guidance={"scalars": 0})


def assert_listed(path, losses, *watching):
    expected = list(enumerate(losses, 1))
    with (path / "rounds.csv").open(newline="") as file:
        assert [(int(row["round"]), float(row["train_loss"])) for row in csv.DictReader(file)] == expected
    rounds = json.loads((path / "summary.json").read_text())["rounds"]
    assert [(each["round"], each["train_loss"]) for each in rounds] == expected
    for events in (tensorboard(path), *watching):
        assert plotted(events) == expected


@pytest.mark.skipif(not hasattr(psutil.Process, "io_counters"), reason="The system does not count a process's writes")
def test_a_late_round_reads_writes_and_holds_no_more_than_an_early_one(open_run, monkeypatch):  # noqa: F811
    monkeypatch.setattr(os, "fsync", lambda _: None)
    run, train = open_run(resume=False), TrainSettings(rounds=999, patience=999)

    def cost(rounds):
        before = psutil.Process().io_counters()
        for _ in range(rounds):
            DivergenceWatch(run, print).check_figures(0, Figures(samples=1, loss=1.0, accuracy=None))
            commit(run, train_loss=1.0, test_loss=1.0)
            assert not is_complete(train, run.rounds)
        after, held = psutil.Process().io_counters(), sum(type(each) is Round for each in gc.get_objects())
        return after.read_chars - before.read_chars, after.write_chars - before.write_chars, held

    _, early, _, late = map(cost, (20, 10, 200, 10))
    assert late == pytest.approx(early, rel=0.03)
    assert [each.round for each in run.rounds] == [each.round for each in read_run(run.path).rounds] == [*range(1, 241)]


def test_after_a_kill_at_any_write_the_files_can_be_read_and_go_on_with_each_round_once(
    open_run,  # noqa: F811
    tmp_path,
    monkeypatch,
):
    run, kills = open_run(resume=False), []
    commit(run, train_loss=1.0)
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", lambda _: kills.append(shutil.copytree(run.path, tmp_path / f"kill{len(kills)}")))
        for loss in (2.0, 3.0):
            commit(run, train_loss=loss)
            assert_listed(run.path, range(1, int(loss) + 1))
    for cut in (1, 30, 150):  # In the middle of an append.
        kills.append(shutil.copytree(run.path, tmp_path / f"cut{cut}"))
        for file in (kills[-1] / "rounds.csv", *kills[-1].glob("tensorboard/*"), *kills[-1].glob(".summary.*")):
            os.truncate(file, file.stat().st_size - cut)

    counts = set()
    for path in kills:
        listed, watching = read_run(path).rounds, tensorboard(path)
        plotted(watching)
        resumed = open_run(path=path)
        counts.add(count := len(resumed.rounds))
        assert count - 1 <= len(listed) <= count
        commit(resumed, train_loss=9.0)
        assert_listed(path, [*range(1, count + 1), 9], watching)
    assert counts == {1, 2, 3}


def test_rounds_that_are_rolled_back_leave_every_file_and_a_running_tensorboard(open_run):  # noqa: F811
    run = open_run(resume=False)
    commit(run, train_loss=1.0)
    run.mark_sound()
    for loss in range(2, 9):
        commit(run, train_loss=float(loss))
    assert_listed(run.path, range(1, 9), watching := tensorboard(run.path))
    run.roll_back()
    commit(run, train_loss=0.5)
    assert_listed(run.path, [1, 0.5], watching)


def test_a_round_that_a_resume_evaluates_is_listed_once_with_its_figures(open_run):  # noqa: F811
    commit(run := open_run(resume=False), train_loss=1.0)
    commit(run, train_loss=2.0, evaluated=False)
    run.release()
    (run := open_run()).add_figures(Figures(samples=1, loss=0.25, accuracy=None, metrics={"f1": 0.5}))
    commit(run, train_loss=3.0, metrics={"f1": 0.75, "late": 1.0})
    assert_listed(run.path, [1, 2, 3])
    rows = csv.DictReader((run.path / "rounds.csv").read_text().splitlines())
    assert [(row["metric_f1"], row["metric_late"]) for row in rows] == [("", ""), ("0.5", ""), ("0.75", "1.0")]
    assert [event.step for event in tensorboard(run.path).Reload().Tensors("test/loss")] == [2]


@pytest.mark.parametrize("edit", [Path.unlink, lambda path: path.write_text("{")])
def test_files_that_are_deleted_or_edited_during_the_run_are_written_again(open_run, edit):  # noqa: F811
    run = open_run(resume=False)
    for loss in range(1, 10):
        commit(run, train_loss=float(loss))
        if loss == 7:
            for file in (run.summary_file, run.path / "rounds.csv", *run.path.glob("tensorboard/*")):
                edit(file)
    assert_listed(run.path, range(1, 10))


def test_a_resume_goes_on_in_the_event_file_of_a_copied_folder(open_run, tmp_path):  # noqa: F811
    run = open_run(resume=False)
    for loss in range(1, 31):
        commit(run, train_loss=float(loss))
    copy = shutil.copytree(run.path, tmp_path / "copy", copy_function=shutil.copy)  # Its records have other times.
    (file,) = copy.glob("tensorboard/*")
    before = file.read_bytes()
    commit(open_run(path=copy), train_loss=31.0)
    assert list(copy.glob("tensorboard/*")) == [file] and file.read_bytes().startswith(before)
    assert_listed(copy, range(1, 32))


def test_a_file_that_cannot_be_written_is_named_once_and_catches_up(open_run, monkeypatch):  # noqa: F811
    reporter = Reporter(run := open_run(resume=False), Watcher(), [])

    def faults(*losses):
        for loss in losses:
            commit(run, train_loss=loss)
            reporter.round_finished(run.rounds[-1])
        return reporter.take_events()

    (blocked := run.path / "rounds.csv").unlink()
    blocked.mkdir()
    (fault,) = faults(1.0, 2.0)
    assert f"Cannot write {blocked}" in fault
    blocked.rmdir()
    assert not faults(3.0)
    assert_listed(run.path, [1, 2, 3])
    monkeypatch.setattr(exports, "_opening", lambda: 1 / 0)
    (fault,) = faults(4.0, 5.0)
    assert "TensorBoard does not work: ZeroDivisionError" in fault


@pytest.mark.parametrize("count", [0, 1, 2, 3, 12])
def test_the_status_of_an_ended_run_needs_only_its_last_rounds(open_run, capsys, count):  # noqa: F811
    run = open_run(resume=False)
    for number in range(1, count + 1):
        commit(run, train_loss=float(number), evaluated=number < count)
    run.store_warning(error := 'Like a round:\n    {"round":7}')
    run.end("failed", error)
    run.release()
    assert len(run.outcome().rounds) == min(count, 2)
    expected = {"status": "failed", "error": error, "rounds_done": count, "train_loss": max(0, count - 1) or None}
    for text in (run.summary_file.read_text(), json.dumps(json.loads(run.summary_file.read_text()), indent=2)):
        run.summary_file.write_text(text)
        status(run.path, as_json=True)
        assert expected.items() <= json.loads(capsys.readouterr().out).items()


def test_a_backup_made_of_hard_links_keeps_its_summary(open_run, tmp_path):  # noqa: F811
    commit(run := open_run(resume=False), train_loss=1.0)
    os.link(run.summary_file, backup := tmp_path / "backup.json")
    before = backup.read_bytes()
    for loss in (2.0, 3.0, 4.0):
        commit(run, train_loss=loss)
    run.end("finished")
    assert backup.read_bytes() == before and not list(run.path.glob(".summary*"))
    assert_listed(run.path, [1, 2, 3, 4])


def test_a_resume_reads_only_a_few_records_unless_the_summary_disagrees_with_them(open_run, monkeypatch):  # noqa: F811
    monkeypatch.setattr(tasks, "task_rows", lambda record: [{"round": record.summary.round}])
    run, read = open_run(resume=False), set()
    for loss in range(1, 21):
        commit(run, train_loss=float(loss))
    run.release()
    real = folder.read_record
    for module in (folder, writer):
        monkeypatch.setattr(module, "read_record", lambda path, kind: read.add(path) or real(path, kind))
    open_run().release()
    assert {path.stem for path in read if path.parent.name == "rounds"} <= {"0001", "0019", "0020"}

    run.summary_file.write_text(run.summary_file.read_text().replace('"train_loss":20.0', '"train_loss":0.0'))
    assert_listed(open_run().path, range(1, 21))
