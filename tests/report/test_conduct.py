import contextlib

import pytest

from splitrt._coordinator.reporting.watcher import Watcher
from splitrt._errors import RunError
from splitrt._job.load import DEMO_JOB, load_job
from splitrt._launch import run as conducting
from splitrt._runs.folder import RunFolder
from tests.live.harness import run_job, write_job

ENDINGS = [("finished", None), ("failed", RunError), ("stopped", KeyboardInterrupt)]


class Warnings(Watcher, list):
    def warn(self, text):
        self.append(text)


def conduct(out, monkeypatch, status, error):
    def coordinate(job, run, *_, **__):
        if status:
            run.begin()
            run.end(status)
        if error:
            raise error("its own outcome")

    monkeypatch.setattr(conducting, "coordinate", coordinate)
    warnings = Warnings()
    with pytest.raises(error, match="its own outcome") if error else contextlib.nullcontext():
        conducting.run_and_report(load_job(DEMO_JOB), out, warnings, resume=False)
    assert not RunFolder(out).is_live()
    return warnings


@pytest.mark.parametrize(("status", "error"), ENDINGS)
def test_a_run_leaves_a_report_however_it_ends(tmp_path, monkeypatch, status, error):
    assert conduct(tmp_path, monkeypatch, status, error) == []
    assert f'"status":"{status}"' in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("trouble", [ZeroDivisionError, KeyboardInterrupt])
@pytest.mark.parametrize(("status", "error"), ENDINGS)
def test_trouble_in_the_report_does_not_replace_the_outcome(tmp_path, monkeypatch, status, error, trouble):
    calls = []

    def write_report(run, hurry):
        calls.append((run.is_live(), hurry))
        raise trouble

    monkeypatch.setattr(conducting, "write_report", write_report)
    (warning,) = conduct(tmp_path, monkeypatch, status, error)
    assert f"splitrt report {tmp_path}" in warning
    assert calls == [(True, error is KeyboardInterrupt)]


def test_a_run_that_never_began_leaves_nothing_that_would_block_the_next(tmp_path, monkeypatch):
    assert conduct(tmp_path, monkeypatch, None, RunError) == []
    assert not (tmp_path / "report.html").exists()


@pytest.mark.system
def test_a_real_run_writes_its_report(tmp_path):
    out = tmp_path / "out"
    assert f"Report: {out / 'report.html'}" in run_job(write_job(tmp_path / "job"), out).stdout
    assert "One more helper like" in (out / "report.html").read_text()
    assert len((out / "rounds.csv").read_text().splitlines()) == 3
