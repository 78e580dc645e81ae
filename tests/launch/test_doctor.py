import os
import socket
from types import SimpleNamespace

import psutil
import pytest
import zmq

from splitrt._launch import checks, reachability
from splitrt._transport.addresses import Address
from splitrt._transport.calls import Surveyed
from splitrt._transport.keys import new_key_pair
from splitrt._transport.tickets import Ticket, write_ticket
from tests.live.harness import splitrt


@pytest.fixture
def closed_port():
    with socket.socket() as bound:
        bound.bind(("127.0.0.1", 0))
        yield Address(*bound.getsockname())


@pytest.fixture
def ticket(tmp_path, closed_port):
    keys = new_key_pair()
    ticket = Ticket(role="client", addresses=[closed_port], coordinator_key=keys.public, keys=keys)
    write_ticket(tmp_path / "client.ticket", ticket)
    return tmp_path / "client.ticket"


def test_a_sound_machine_passes_without_gpu_ticket_or_data():
    result = splitrt("doctor")
    assert result.returncode == 0, result.stdout
    assert all(f"ok     {subject}:" in result.stdout for subject in ("Python", "torch", "CURVE", "Memory"))


@pytest.mark.parametrize(
    ("torch", "report"),
    [
        ("import os, signal; os.kill(os.getpid(), signal.SIGILL)", "illegal instruction.\n       This build is for a"),
        ("import absent_library", "No module named 'absent_library'.\n       Install torch 2.3"),
        ("raise RuntimeError('Numpy is not available')", "pip install 'numpy<2'"),
    ],
)
def test_a_broken_torch_is_reported_with_its_fix_and_the_checks_go_on(tmp_path, torch, report):
    (tmp_path / "torch.py").write_text(torch)
    result = splitrt("doctor", env=os.environ | {"PYTHONPATH": str(tmp_path)}, cwd=tmp_path)
    assert result.returncode == 1 and report in result.stdout, result.stdout
    assert "ok     Memory" in result.stdout and "Traceback" not in result.stdout


def test_a_libzmq_without_curve_fails(monkeypatch):
    monkeypatch.setattr(zmq, "has", lambda _: False)
    assert checks.check_curve().verdict == "failed"


def test_a_full_memory_fails(monkeypatch):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=100 << 20, total=1 << 30))
    assert checks.check_memory().verdict == "failed"


def test_data_must_exist_and_hold_something(tmp_path):
    assert "does not exist" in checks.check_data(str(tmp_path / "absent")).text
    assert "is empty" in checks.check_data(str(tmp_path)).text
    (tmp_path / "set.npz").write_text("x")
    assert {checks.check_data(str(path)).verdict for path in (tmp_path, tmp_path / "set.npz")} == {"ok"}


def test_an_absent_coordinator_is_named_with_its_address(ticket, closed_port):
    finding = reachability.ask_coordinator(reachability.read_ticket(ticket), timeout_s=0.2)
    assert finding.verdict == "failed" and str(closed_port) in finding.text


def test_another_version_and_an_unreachable_helper_fail(ticket, closed_port, monkeypatch):
    monkeypatch.setattr(reachability, "call", lambda *_: Surveyed("9.9", {"far": [closed_port]}))
    ticket.chmod(0o644)
    verdicts = {finding.subject: finding.verdict for finding in reachability.check_run(ticket)}
    assert verdicts == {"Ticket": "note", "Coordinator": "ok", "Versions": "failed", "Helper far": "failed"}
