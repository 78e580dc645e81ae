"""A run folder after a kill at each moment of a commit."""

import os
import shutil

import pytest
import torch

from splitrt._errors import InputError
from splitrt._job.load import load_job
from splitrt._runs import records
from splitrt._runs.writer import RunWriter
from tests.live.harness import write_job


def commit(run, number):
    times = dict.fromkeys(("predicted_ms", "measured_ms", "batch_predicted_ms", "batch_measured_ms"), 1.0)
    scores = dict.fromkeys(("train_loss", "test_accuracy", "test_loss"))
    summary = records.Round(round=number, clients=[], cuts={}, assignment={}, codecs={}, bytes=0, **times, **scores)
    record = records.RoundRecord(
        summary=summary, plans=[], spans=[], usage={}, events=[], planning_ms=0, coordinator_cpu_ms=0
    )
    run.commit(record, {"weight": torch.tensor([number])})


@pytest.fixture
def job(tmp_path):
    return load_job(write_job(tmp_path / "job"))


def test_whenever_a_commit_is_cut_short_the_resumed_rounds_are_those_of_the_saved_model(job, tmp_path, monkeypatch):
    run, snapshots = RunWriter(tmp_path / "out", job, resume=False), []
    run.begin()
    commit(run, 1)
    with monkeypatch.context() as patch:
        patch.setattr(
            os, "fsync", lambda _: snapshots.append(shutil.copytree(run.path, tmp_path / f"{len(snapshots)}"))
        )
        commit(run, 2)
    run.release()

    found = []
    for snapshot in snapshots:
        resumed = RunWriter(snapshot, job, resume=True)
        resumed.begin()
        found.append((len(resumed.summary().rounds), resumed.saved_model()["weight"].item()))
        resumed.release()
        assert not list(snapshot.rglob("*.tmp"))
    assert found == [(1, 1)] * 3 + [(2, 2)] * 3


@pytest.mark.parametrize("status", ["running", "finished", "failed", "stopped"])
def test_a_new_run_refuses_the_folder_of_another(job, tmp_path, status):
    run = RunWriter(tmp_path / "out", job, resume=False)
    run.begin()
    commit(run, 1)
    run.end(status)
    run.release()

    with pytest.raises(InputError, match="already holds a run"):
        RunWriter(run.path, job, resume=False)


@pytest.mark.parametrize("name", ["../up", "/etc/name", "..", "a/b"])
def test_a_devices_name_never_leads_out_of_the_folder(job, tmp_path, name):
    run = RunWriter(tmp_path / "out", job, resume=False)
    run.release()

    assert run.log_file(name).resolve().parent == run.path.resolve() / "logs"
    assert run.ticket_file("client", name).resolve().parent == run.path.resolve() / "tickets"
