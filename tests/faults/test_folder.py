"""A run folder after a kill at each moment of a commit."""

import os
import shutil

import pytest
import torch

from splitrt._coordinator import process
from splitrt._coordinator.reporting.watcher import Watcher
from splitrt._errors import InputError
from splitrt._job.load import load_job
from splitrt._runs import records
from splitrt._runs.keyring import issue, publish, read_keyring, revoke, ticket_for
from splitrt._runs.writer import RunWriter
from splitrt._transport import addresses
from splitrt._transport.keys import new_key_pair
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
    assert found == [(1, 1)] * 3 + [(2, 2)] * (len(found) - 3) and len(found) >= 6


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


def test_a_resumed_run_must_keep_the_clients_that_its_data_is_dealt_to(tmp_path):
    file = write_job(tmp_path / "job")
    run = RunWriter(tmp_path / "out", load_job(file, ["data.partition=iid"]), resume=False)
    run.begin()
    commit(run, 1)
    run.release()

    with pytest.raises(InputError, match="the list of clients"):
        RunWriter(run.path, load_job(file, ["data.partition=iid", "clients.a.count=2"]), resume=True)


def test_a_resumed_run_hands_out_the_machines_new_addresses_and_keeps_the_users_own(job, tmp_path, monkeypatch):
    def hosts_after(name, own_host, listen, advertise, resume):
        monkeypatch.setattr(addresses, "_interface_hosts", lambda: [own_host])
        run = RunWriter(tmp_path / name, job, resume)
        with process._listening(run, None, resume, listen, advertise, Watcher()):
            run.release()
        return [address.host for address in read_keyring(run).addresses]

    anywhere, public = addresses.Address("*", 0), [addresses.Address("lab.example.org", 0)]
    monkeypatch.setattr(process, "Endpoint", Unbound)
    assert hosts_after("a", "192.0.2.1", anywhere, [], False) == ["192.0.2.1", "127.0.0.1"]
    assert hosts_after("a", "192.0.2.2", None, [], True) == ["192.0.2.2", "127.0.0.1"]
    assert hosts_after("b", "192.0.2.1", anywhere, public, False) == ["lab.example.org", "127.0.0.1"]
    assert hosts_after("b", "192.0.2.2", None, [], True) == ["lab.example.org", "127.0.0.1"]


class Unbound:
    """An endpoint that opens no socket."""

    def __init__(self, keys, address):
        self.address = addresses.Address(address.host, 5570)

    def close(self):
        pass


def test_a_device_is_started_with_its_own_ticket_until_that_is_revoked(job, tmp_path):
    run = RunWriter(tmp_path / "out", job, resume=False)
    run.release()
    publish(run, new_key_pair(), addresses.Address("127.0.0.1", 1), [])
    own = issue(run, "client", "a")
    assert (ticket_for(run, "client", "a"), ticket_for(run, "client", "b")) == (own, run.ticket_file("client"))
    revoke(run, "a")
    assert ticket_for(run, "client", "a") == run.ticket_file("client")
