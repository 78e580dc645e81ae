"""The clients' states in a run folder that is written without devices."""

import os
import shutil

import pytest
import torch

from splitrt import InputError, read_run
from splitrt._runs.client_states import StateFiles, client_key
from splitrt._runs.records import RoundRecord
from tests.coordinator.test_checkpoints import finished

ODD = ["a", "A", "../b", "ก" * 200]


def commit(run, clients, accuracy):
    """Each of these clients ends the round with its number, plus a hundredth for each place in `ODD`."""
    number, digests = len(run.rounds) + 1, dict(run.saved_states())
    for client in clients:
        state = {"local/w": torch.tensor(number + ODD.index(client) / 100)}
        digests[client_key(client)] = StateFiles(run.path).write(number, state)
    summary = finished(number, test_accuracy=accuracy)
    record = RoundRecord(summary=summary, plans=[], spans=[], usage={}, events=[], planning_ms=0, coordinator_cpu_ms=0)
    run.commit(record, {"w": torch.tensor(-float(number))}, clients=digests, local={"w": "w"})


def values(run, clients=ODD, **which):
    return tuple(round(read_run(run.path).local_weights(client, **which)["w"].item(), 2) for client in clients)


def test_whenever_a_commit_is_cut_short_the_states_are_of_the_models_round(open_run, tmp_path, monkeypatch):
    run, copies = open_run(resume=False), []
    commit(run, ODD, 0.5)
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", lambda _: copies.append(shutil.copytree(run.path, tmp_path / str(len(copies)))))
        commit(run, ODD[:2], 0.7)
        commit(run, ODD[1:3], 0.6)

    resumed = [open_run(path=copy) for copy in copies]
    assert {(len(each.rounds), values(each)) for each in resumed} == {
        (1, (1, 1.01, 1.02, 1.03)),
        (2, (2, 2.01, 1.02, 1.03)),
        (3, (2, 3.01, 3.02, 1.03)),
    }


def test_only_the_states_of_the_latest_best_and_sound_models_stay(open_run):
    run = open_run(resume=False)
    for accuracy in (0.1, 0.9, 0.2, 0.3):
        commit(run, "a", accuracy)
    run.mark_sound()
    (users := run.path / "clients" / "notes.safetensors").touch()
    for accuracy in (0.4, 0.5):
        commit(run, "a", accuracy)
    assert (values(run, "a"), values(run, "a", best=True), len(list(users.parent.iterdir()))) == ((6,), (2,), 4)
    run.roll_back()
    run.end("finished")
    assert (values(run, "a"), len(list(users.parent.iterdir()))) == ((4,), 3)


def test_a_client_that_has_yet_to_train_has_the_global_values_and_a_stranger_is_refused(open_run):
    commit(run := open_run(resume=False), "a", 0.5)
    assert values(run, "ab") == (1, -1)
    with pytest.raises(InputError, match="has no client 'z', only a, b, c"):
        values(run, "z")


@pytest.mark.parametrize(
    "spoil", [lambda file: file.unlink(), lambda file: file.write_bytes(file.read_bytes()[:-1] + b"!")]
)
def test_a_missing_or_damaged_state_is_refused_by_its_name(open_run, spoil):
    commit(run := open_run(resume=False), "a", 0.5)
    run.release()
    (file,) = (run.path / "clients").iterdir()
    spoil(file)
    for read in (open_run, lambda: values(run, "a")):
        with pytest.raises(InputError, match=f"{file.name}, a client's state.*Restore it"):
            read()
