"""Files as each format version wrote them. They must open whole in every later release, so never edit them."""

import shutil
from pathlib import Path

import pytest

import splitrt
from splitrt._report.build import write_report
from splitrt._runs.folder import RunFolder
from splitrt._runs.keyring import read_keyring
from splitrt._transport.tickets import read_ticket
from tests.live.harness import assert_weights, plain_fedavg, write_job


@pytest.fixture(params=sorted(Path(__file__).parent.glob("[0-9]*")), ids=lambda folder: folder.name)
def stored(request, tmp_path):
    return shutil.copytree(request.param, tmp_path / "stored")


def test_a_run_is_read_reported_and_planned(stored):
    run = splitrt.read_run(stored / "run")
    assert (run.status, [each.assignment for each in run.rounds]) == ("finished", [{"a": "h1"}])
    assert write_report(RunFolder(run.path)).exists()
    assert '"T2' in (run.path / "trace.json").read_text()
    assert splitrt.plan(run.path / "fleet.json").assignment == {"a": "h1"}


def test_a_run_resumes_with_its_job(stored):
    job = write_job(stored / "job", (stored / "job.toml").read_text())
    splitrt.run(job, out=stored / "run", resume=True, settings=["train.rounds=2"])
    assert_weights(stored / "run", plain_fedavg(["a", "a"]))


def test_tickets_and_keys_are_read(stored):
    """Their keys are blanked."""
    keyring = read_keyring(RunFolder(stored))
    (grant,) = (grant for grant in keyring.grants if grant.role == "client")
    assert read_ticket(stored / "ticket.json", "client") == keyring.ticket(grant)
