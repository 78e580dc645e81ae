"""The best model, the strategy's state, divergence and early stopping, on run folders written without devices."""

import json
import math
import os
import shutil

import pytest
import torch
from safetensors.torch import load_file

from splitrt import InputError, read_run
from splitrt._coordinator.aggregation.divergence import DivergedError, DivergenceWatch
from splitrt._coordinator.evaluation.stopping import early_stop
from splitrt._job.load import load_job
from splitrt._job.settings import TrainSettings
from splitrt._runs.best import best_round
from splitrt._runs.records import Round, RoundRecord
from splitrt._runs.round_log import RoundLog
from splitrt._runs.writer import RunWriter
from splitrt._types.figures import Validation
from tests.live.harness import write_job


def finished(number, **figures):
    times = dict.fromkeys(("predicted_ms", "measured_ms", "batch_predicted_ms", "batch_measured_ms"), 1.0)
    figures = dict.fromkeys(("train_loss", "test_accuracy", "test_loss")) | figures
    return Round(round=number, clients=[], cuts={}, assignment={}, codecs={}, bytes=0, **times, **figures)


def commit(run, **figures):
    number = len(run.rounds) + 1
    summary = finished(number, **figures)
    record = RoundRecord(summary=summary, plans=[], spans=[], usage={}, events=[], planning_ms=0, coordinator_cpu_ms=0)
    run.commit(record, {"round": torch.tensor(number)}, b"state %d" % number)


def train(run, *rounds):
    """Each round is its batches' losses. Returns the error that the run ended with."""
    warnings = []
    watch = DivergenceWatch(run, lambda *texts: warnings.extend(texts))
    try:
        for values in rounds:
            losses = {"a": [(value, 1) for value in values]}
            watch.check_start(losses)
            watch.check_training(len(run.rounds) + 1, losses, {})
            commit(run, train_loss=min(values))
    except DivergedError as error:
        return str(watch.give_up(error))
    finally:
        run.release()
    return " ".join(warnings)


def saved(run):
    """The rounds that the model, the best model and the strategy's state are of."""
    best = load_file(run.best_file)["round"].item()
    return run.saved_model()["round"].item(), best, int(run.saved_strategy_state().split()[1])


@pytest.fixture
def open_run(tmp_path):
    file, opened = write_job(tmp_path / "job"), []

    def open_run(*settings, resume=True, path=tmp_path / "out"):
        opened.append(RunWriter(path, load_job(file, settings), resume))
        opened[-1].begin()
        return opened[-1]

    yield open_run
    for run in opened:
        run.release()


def test_whenever_a_commit_is_cut_short_the_best_model_and_the_state_match_the_model(open_run, tmp_path, monkeypatch):
    run, snapshots = open_run(resume=False), []
    commit(run, test_accuracy=0.5)
    with monkeypatch.context() as patch:
        patch.setattr(
            os, "fsync", lambda _: snapshots.append(shutil.copytree(run.path, tmp_path / str(len(snapshots))))
        )
        commit(run, test_accuracy=0.7)
        commit(run, test_accuracy=0.6)

    assert {saved(open_run(path=snapshot)) for snapshot in snapshots} == {(1, 1, 1), (2, 2, 2), (3, 2, 3)}


@pytest.mark.parametrize(
    ("rounds", "sound"),
    [
        ([[2, 1], [1, 0.9], [0.9, 1e9, 1e12]], 2),
        ([[2, 1], [1, 0.9], [math.nan]], 1),  # Round 2's last step spoilt its model, which only round 3 shows.
        ([[2], [1], [0.5], [50], [1e6]], 2),
    ],
)
def test_divergence_leaves_the_last_sound_round_and_allows_only_a_gentler_resume(open_run, rounds, sound):
    error = train(run := open_run(resume=False), *rounds)

    assert f"diverged in round {len(rounds)}" in error and f"model of round {sound} is kept" in error
    assert saved(run) == (sound, sound, sound)
    with pytest.raises(InputError, match=r"train\.optimizer was"):
        open_run("train.optimizer.momentum=0.5")
    resumed = open_run("train.optimizer.lr=0.001", "train.clip_grad_norm=1")
    assert f"resumed from round {sound}" in read_run(resumed.path).warnings[-1]
    assert train(resumed, [1.0]) == ""
    with pytest.raises(InputError, match=r"train\.clip_grad_norm was"):
        open_run("train.optimizer.lr=0.001", "train.clip_grad_norm=2")
    assert len(open_run("train.optimizer.lr=0.002", "train.clip_grad_norm=1").rounds) == sound + 1


def test_a_run_that_was_never_sound_starts_again(open_run):
    assert "No round was sound" in train(open_run(resume=False), [2], [1e9])
    assert open_run("train.optimizer.lr=0.001").saved_model() is None


def test_a_loss_that_only_looks_bad_is_warned_of_and_the_run_can_still_go_back(open_run):
    assert "may have diverged" in train(run := open_run(resume=False), [2], [1, 1, 1e6], [60])
    assert saved(run) == (3, 2, 3)
    assert saved(open_run("train.optimizer.lr=0.001")) == (1, 1, 1)


def test_a_setting_that_an_earlier_release_lacked_counts_as_its_default(open_run):
    train(run := open_run(resume=False), [1])
    info = json.loads(run.info_file.read_text())
    for key in ("strategy", "proximal_mu"):
        del info["job"]["train"][key]
    run.info_file.write_text(json.dumps(info))

    with pytest.raises(InputError, match=r"train\.proximal_mu was 0\.0 and is now 0\.1"):
        open_run("train.proximal_mu=0.1")
    assert len(open_run('train.strategy={name = "FedAvg"}', "train.patience=3").rounds) == 1


def test_a_held_lock_is_seen_as_earlier_releases_took_it(open_run):
    fcntl = pytest.importorskip("fcntl")
    (run := open_run(resume=False)).release()
    with run.lock_file.open("w") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        assert read_run(run.path).live
        with pytest.raises(InputError, match="Another coordinator"):
            open_run()
    assert not read_run(run.path).live


def test_the_best_round_goes_by_the_test_then_validation_then_training():
    def best(train=TrainSettings(), **columns):  # noqa: B008
        rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
        return best_round([finished(number, **row) for number, row in enumerate(rows, 1)], train).round

    validation = [Validation(samples=1, loss=1.0, accuracy=value, clients={}) for value in (0.1, 0.9, 0.5)]
    assert best(train_loss=[3, 2, 1]) == 3
    assert best(train_loss=[3, 2, 1], validation=validation) == 2
    assert best(validation=validation, test_accuracy=[0.9, 0.1, 0.9]) == 1
    assert best(TrainSettings(metric="net.py:error"), test_accuracy=[9, 5, 7], test_loss=[3, 1, 2]) == 2


def test_a_run_stops_at_its_accuracy_or_when_its_patience_is_spent():
    rounds = [finished(number, test_accuracy=value) for number, value in enumerate([0.5, 0.4, 0.7, 0.7, 0.6, 0.9], 1)]

    def last_round(**train):
        logs = (RoundLog(rounds[:count], rounds.__getitem__) for count in range(7))
        return next((len(log) for log in logs if early_stop(TrainSettings(**train), log)), None)

    assert [last_round(stop_at=0.7), last_round(stop_at=0.95)] == [3, None]
    assert [last_round(patience=patience) for patience in (1, 2, 3)] == [2, 5, None]
