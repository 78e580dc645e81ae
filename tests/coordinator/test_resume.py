"""What a resumed run checks, and what it keeps of the earlier rounds, on run folders written without devices."""

import csv
import json
import os
import shutil
from types import SimpleNamespace

import msgspec
import pytest
import torch
from safetensors.torch import load_file

from splitrt import InputError, read_run
from splitrt._cli.display import Display
from splitrt._coordinator.evaluation.ranking import judges_alike
from splitrt._coordinator.evaluation.stopping import is_complete
from splitrt._coordinator.preparation.warm_start import WarmStart
from splitrt._job.code import Code
from splitrt._job.combinations import Fact
from splitrt._job.digest import code_digests
from splitrt._job.load import load_job
from splitrt._job.settings import TrainSettings
from splitrt._report.build import write_report
from splitrt._runs.keyring import issue, key_folder, note_key_folder, publish
from splitrt._runs.places import choose_folder
from splitrt._runs.records import RoundRecord
from splitrt._runs.strategy_state import StateFormat
from splitrt._runs.writer import RunWriter
from splitrt._transport.addresses import Address
from splitrt._transport.keys import new_key_pair
from splitrt._types.data_stats import DataStats
from splitrt._types.figures import BestAgain, Figures, Validation
from tests.coordinator.test_checkpoints import finished
from tests.live.harness import write_job


@pytest.fixture
def job_file(tmp_path):
    return write_job(tmp_path / "job")


@pytest.fixture
def open_run(job_file, tmp_path):
    """Opens the folder as a coordinator does, once the last one has ended."""
    opened = []

    def open_run(*settings, resume=True, path=tmp_path / "out", file=job_file):
        for run in opened:
            run.release()
        job = load_job(file, settings)
        opened.append(run := RunWriter(path, job, resume and bool(opened)))
        run.job = job
        run.begin()
        run.store_code(code_digests(job, Code(job.folder, trusted=True)), None)
        run.store_first_loss(1.0)
        return run

    yield open_run
    for run in opened:
        run.release()


def commit(run, accuracy=None, resumable=True, **fields):
    number = len(run.rounds) + 1
    summary = msgspec.structs.replace(finished(number, test_accuracy=accuracy, **fields), clients=["a"])
    record = RoundRecord(summary=summary, plans=[], spans=[], usage={}, events=[], planning_ms=0, coordinator_cpu_ms=0)
    state = StateFormat(None, {}, {}).encode({"round": number})[0] if resumable else None
    run.commit(record, {"round": torch.full((4,), float(number))}, state, resumable=resumable)


def test_a_tasks_file_that_cannot_be_written_costs_no_round_and_is_named_at_the_end(open_run):
    run = open_run()
    run.tasks_file.unlink()
    run.tasks_file.mkdir()
    commit(run)
    run.end("finished")
    assert (run.summary().status, len(run.summary().rounds)) == ("finished", 1)
    with pytest.raises(InputError, match=r"Cannot write .*tasks\.csv"):
        write_report(run)


def round_of(file):
    return load_file(file)["round"][0].item()


def files_of(run):
    return {file: file.read_bytes() for file in run.path.rglob("*") if file.is_file() and file != run.lock_file}


def as_an_earlier_release_wrote(run):
    info = json.loads(run.info_file.read_text())
    del info["stages"]
    run.info_file.write_text(json.dumps(info))
    for file in run.path.glob("rounds/*.json"):
        record = json.loads(file.read_text())
        del record["checksums"], record["summary"]["emulated"], record["summary"]["approximations"]
        file.write_text(json.dumps(record))


DAMAGE = {
    "gone": lambda file: file.unlink(),
    "empty": lambda file: file.write_bytes(b""),
    "cut short": lambda file: file.write_bytes(file.read_bytes()[:-4]),
    "zeroed": lambda file: file.write_bytes(file.read_bytes()[:-4] + bytes(4)),
}


@pytest.mark.parametrize("name", ["model.safetensors", "best.safetensors", "checkpoints/0003.strategy"])
@pytest.mark.parametrize(("damage", "is_old"), [(damage, is_old) for damage in DAMAGE for is_old in (False, True)][:-1])
def test_a_missing_or_damaged_file_is_named_and_nothing_is_overwritten(open_run, name, damage, is_old):
    run = open_run()
    for accuracy in (0.5, 0.9, 0.7):
        commit(run, accuracy)
    run.end("failed", "A device left.")
    if is_old:
        as_an_earlier_release_wrote(run)
    sound = (run.path / name).read_bytes()
    DAMAGE[damage](run.path / name)
    before = files_of(run)

    with pytest.raises(InputError, match=name):
        open_run()
    with pytest.raises(InputError, match="already holds a run"):
        open_run(resume=False)
    assert files_of(run) == before
    (run.path / name).write_bytes(sound)
    assert len(open_run().rounds) == 3


def test_an_old_model_without_a_checksum_is_held_to_its_copy(open_run):
    commit(run := open_run(), 0.5)
    as_an_earlier_release_wrote(run)
    DAMAGE["zeroed"](run.model_file)
    with pytest.raises(InputError, match="both of round 1 and differ"):
        open_run()


def test_an_earlier_model_in_the_latest_ones_place_costs_no_rounds(open_run):
    commit(run := open_run(), 0.9)
    commit(run, 0.5)
    shutil.copy(run.best_file, run.model_file)
    with pytest.raises(InputError, match=r"it has 2 rounds, and .* is that of round 1"):
        open_run()


def test_a_round_whose_strategy_gave_no_state_is_trained_again(open_run):
    commit(run := open_run(), 0.5)
    run.mark_sound()
    commit(run, 0.9, resumable=False)
    assert round_of(run.model_file) == 2
    assert (len(open_run().rounds), round_of(run.model_file), round_of(run.best_file)) == (1, 1, 1)


def test_edited_training_code_is_refused_unless_it_is_allowed(open_run, job_file):
    code, watcher = job_file.with_name("tiny.py"), job_file.with_name("watch.py")
    watcher.write_text("A = 1")
    watched = 'train.callbacks=["watch.py:Watch"]'
    commit(run := open_run(watched))
    watcher.write_text("A = 2")
    code.write_bytes(b"# Notes\r\n" + code.read_bytes().replace(b"\n", b"\r\n"))
    open_run(watched, "privacy.may_cross=[0]", "train.min_clients=2", "fleet.dead_after_s=5")

    code.write_text(code.read_text().replace("+ labels", "- labels"))
    before = files_of(run)
    with pytest.raises(InputError, match=r"tiny\.py was edited .* fleet\.allow_other_code"):
        open_run()
    assert files_of(run) == before
    assert len(open_run("fleet.allow_other_code=true").rounds) == 1


@pytest.mark.parametrize("is_old", [False, True])
def test_each_round_keeps_its_own_settings_and_data(open_run, is_old):
    run = open_run("wire.codec=int4", "clients.a.link=10Mbit")
    run.store_data({"a": DataStats(samples=21)})
    commit(run, samples={"a": 21}, trained_samples=42)
    if is_old:
        as_an_earlier_release_wrote(run)
    for _ in range(2):
        run = open_run()
        run.store_data({"a": DataStats(samples=30)})
        commit(run, samples={"a": 30}, trained_samples=24)
    run.end("finished")

    read, inexact = read_run(run.path), ['wire.codec = "int4"']
    assert (read.emulated, read.approximations) == (True, inexact)
    assert [(each.emulated, each.approximations) for each in read.rounds] == [(True, inexact), (False, []), (False, [])]
    assert run.summary().data == {"a": DataStats(samples=21)}
    assert [each.new_data for each in read.rounds] == [{}, {"a": DataStats(samples=30)}, {}]
    rows = csv.DictReader((run.path / "rounds.csv").read_text().splitlines())
    assert [(row["emulated"], row["samples"]) for row in rows] == [("1", "42"), ("0", "24"), ("0", "24")]


def test_settings_that_trained_no_round_leave_no_mark(open_run):
    commit(open_run())
    (run := open_run("wire.codec=int4", "clients.a.link=10Mbit")).end("stopped")
    assert (run.summary().emulated, run.summary().approximations) == (False, [])


def is_judged_alike(run, accuracy_of_best=None):
    restored = []
    model = SimpleNamespace(restore=restored.append, state=None)
    evaluation = SimpleNamespace(evaluate=lambda *_: Figures(samples=1, loss=None, accuracy=accuracy_of_best))
    return judges_alike(run.job, run, run.code, model, evaluation)


def test_the_ranking_starts_again_on_another_test_set_and_the_earlier_best_is_kept(open_run):
    run, patient = open_run(), TrainSettings(rounds=9, patience=2)
    for accuracy in (0.9, 0.8, 0.7):
        commit(run, accuracy)
    assert is_complete(patient, run.rounds, run.ranked_from)
    run = open_run()
    assert [is_judged_alike(run, accuracy) for accuracy in (0.9, 0.6)] == [True, False]

    run.restart_ranking()
    ended = []
    for accuracy in (0.3, 0.4, 0.2, 0.1):
        ended.append(is_complete(patient, run.rounds, run.ranked_from))
        commit(run, accuracy)
    assert ended == [False] * 4 and is_complete(patient, open_run().rounds)
    assert (round_of(run.best_file), round_of(run.path / "best-1.safetensors")) == (5, 1)


def test_later_rounds_are_held_against_the_best_models_figures_on_the_latest_test_set(open_run):
    run, best = open_run(), []
    for accuracy, again in ((0.9, None), (0.4, 0.5), (0.6, None), (0.7, 0.8), (0.75, None)):
        commit(run, accuracy, best_again=again and BestAgain(best[-1], again, None))
        best.append(round_of(run.best_file))
    assert best == [1, 1, 3, 3, 3]


def test_without_a_test_set_the_ranking_follows_the_clients_own_data(open_run):
    def validation(samples, accuracy):
        figures = {"samples": samples, "loss": 1.0, "accuracy": accuracy}
        return Validation(**figures, clients={"a": Figures(**figures)})

    own = ("data.test=", "data.validate=tiny.py:load")
    commit(open_run(*own), validation=validation(10, 0.9))
    others = (own, own[:1], own[1:], (*own, "data.path=new"))
    assert [is_judged_alike(open_run(*settings)) for settings in others] == [True, False, False, False]
    commit(run := open_run(*own), validation=validation(10, 0.5))
    commit(run, train_loss=0.0)  # Its clients failed while they validated.
    assert round_of(run.best_file) == 1
    commit(open_run(*own), validation=validation(20, 0.4))
    assert round_of(run.best_file) == 4


def test_a_round_that_a_resume_evaluates_counts_once_in_the_closing_line(open_run, capsys):
    run, interval = open_run(), {"predicted_low_ms": 0.0, "predicted_high_ms": 1e9}
    commit(run, 0.5, **interval)
    commit(run, evaluated=False, **interval)
    with Display(run.job) as display:
        display.listening(run, [])
        display.on_start(read_run(run.path))
        display.on_round(run.rounds[-1])
    assert "held in 2 of 2 rounds" in capsys.readouterr().out


def test_a_round_is_ranked_only_once_it_is_evaluated(open_run):
    commit(run := open_run(), 0.5, train_loss=2.0)
    commit(run, train_loss=1.0, evaluated=False)
    run = open_run()
    assert round_of(run.best_file) == 1 and not is_complete(TrainSettings(rounds=2, patience=1), run.rounds)
    run.add_figures(Figures(samples=1, loss=1.0, accuracy=0.6))
    assert round_of(run.best_file) == 2 and open_run().rounds[-1].test_accuracy == 0.6


@pytest.mark.parametrize("is_old", [False, True])
def test_weights_keep_the_numbers_of_their_classes(open_run, job_file, tmp_path, is_old):
    run = open_run()
    run.describe(None if is_old else ["cat", "dog"], {})
    commit(run)
    run.describe(["cat", "dog"], {})
    weights = run.best_file if is_old else shutil.copy(run.best_file, tmp_path / "moved.safetensors")
    job = load_job(job_file, [("model.weights", str(weights))])
    roomy, full = (WarmStart(job, torch.nn.Linear(1, outputs)) for outputs in (3, 2))

    assert roomy.numbered(["bird", "cat", "dog"]) == roomy.numbered(["bird"]) == ["cat", "dog", "bird"]
    assert full.numbered(["dog"]) == ["cat", "dog"] and full.numbered(["ant", "bee"]) == ["ant", "bee"]
    roomy.check(["cat", "dog", "bird"])
    with pytest.raises(InputError, match=r"'cat' as class 1, but model\.weights was trained with it as class 0"):
        roomy.check(["bird", "cat", "dog"])
    assert WarmStart(load_job(job_file), torch.nn.Linear(1, 3)).numbered(["b", "a"]) == ["b", "a"]


def test_long_names_get_files_of_their_own(open_run):
    publish(run := open_run(), new_key_pair(), Address("127.0.0.1", 1), [])
    names = ["กี่" * 20, "กี่" * 20 + "ก", "\N{GRINNING FACE}" * 64]
    assert len({issue(run, "client", name).read_bytes() for name in names}) == len(names)


def test_paths_need_not_be_utf_8(open_run, tmp_path, monkeypatch):
    odd = tmp_path / os.fsdecode(b"caf\xe9")
    file = write_job(odd)
    monkeypatch.chdir(odd)
    arguments = {"file": file, "path": odd / "runs" / "first"}
    commit(run := open_run(**arguments))
    note_key_folder(run, odd)
    run.end("failed", f"{odd} is empty.")

    assert read_run(run.path).error.endswith(r"caf\udce9 is empty.") and key_folder(run).path == odd
    assert choose_folder(file, None, resume=True).samefile(run.path)
    assert len(open_run(**arguments).rounds) == 1


def test_a_resume_keeps_what_the_preset_left_out_until_it_trains_otherwise(open_run):
    run = open_run("train.preset=fast")
    run.settle({Fact.CHANGES_OWN_WEIGHTS: "fc.weight"})
    commit(run)
    run = open_run("train.preset=fast")
    run.settle({})
    assert run.info().job["train"]["variant"] == "v1"
    commit(run)
    assert run.info().job["train"]["variant"] == "v2"


def test_tasks_follow_the_committed_rounds_through_a_resume(open_run, monkeypatch):
    monkeypatch.setattr("splitrt._runs.tasks.task_rows", lambda record: [{"round": record.summary.round}])
    run = open_run()
    commit(run)
    run.mark_sound()
    commit(run)
    commit(run := open_run())

    def rounds():
        return [row["round"] for row in csv.DictReader(run.tasks_file.read_text().splitlines())]

    assert rounds() == ["1", "2", "3"]
    run.roll_back()
    assert rounds() == ["1"]
