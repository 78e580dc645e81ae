import os
import socket
import sys
from types import SimpleNamespace

import psutil
import pytest
import zmq

from splitrt._cli.doctor import doctor
from splitrt._doctor import machine, reachability
from splitrt._doctor.torch_checks import judge_gpus
from splitrt._doctor.torch_probe import EVERY_GPU, TorchTrial
from splitrt._errors import RunError
from splitrt._hardware.cgroups import MemoryLimit
from splitrt._transport.addresses import Address
from splitrt._transport.calls import HelperList
from splitrt._transport.keys import new_key_pair
from splitrt._transport.tickets import Ticket, write_ticket
from tests.live.harness import splitrt
from tests.package.environments import ROOT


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


def test_a_sound_machine_passes_without_gpu_ticket_or_data_and_passes_the_self_test():
    result = splitrt("doctor", "--self-test")
    assert result.returncode == 0, result.stdout
    assert all(f"ok     {subject}:" in result.stdout for subject in ("Python", "torch", "CURVE", "Memory"))
    assert "The self-test passed." in result.stdout


def test_a_failed_self_test_is_printed_and_fails_the_command(monkeypatch, capsys):
    monkeypatch.setattr(machine, "check_machine", lambda *_: machine.Checkup([], []))
    monkeypatch.setattr("splitrt._doctor.self_test.run_self_test", lambda device: (False, f"wrong on {device}"))
    with pytest.raises(RunError, match="the self-test"):
        doctor(device="cpu", self_test=True)
    assert "wrong on cpu" in capsys.readouterr().out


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
    result = splitrt(
        "doctor",
        "--self-test",
        env=os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path), str(ROOT)])},
        cwd=tmp_path,
    )
    assert result.returncode == 1 and report in result.stdout, result.stdout
    assert "ok     Memory" in result.stdout and "Traceback" not in result.stdout


def test_a_package_that_an_older_install_lacks_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "greenlet", None)
    finding = machine.check_packages()
    assert finding.verdict == "failed" and "pip install greenlet" in finding.fix


def test_a_libzmq_without_curve_fails(monkeypatch):
    monkeypatch.setattr(zmq, "has", lambda _: False)
    assert machine.check_curve().verdict == "failed"


@pytest.mark.parametrize(
    ("available_mib", "total_mib", "verdict"), [(100, 1024, "failed"), (280, 416, "note"), (700, 906, "ok")]
)
def test_a_full_memory_fails_and_a_512_mb_board_does_not(monkeypatch, available_mib, total_mib, verdict):
    memory = SimpleNamespace(available=available_mib << 20, total=total_mib << 20)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: memory)
    assert machine.check_memory().verdict == verdict


def test_a_containers_limit_counts_on_a_large_machine(monkeypatch):
    monkeypatch.setattr(machine, "memory_limits", lambda: [MemoryLimit(free_bytes=64 << 20, processes=1)])
    finding = machine.check_memory()
    assert finding.verdict == "failed" and "raise that limit" in finding.fix


@pytest.mark.parametrize(
    ("device", "working", "verdicts"),
    [
        ("auto", {1: "T4"}, ["note", "ok"]),
        (EVERY_GPU, {1: "T4"}, ["note", "ok"]),
        ("auto", {}, ["failed"]),
        ("cuda", {1: "T4"}, ["failed", "ok"]),
        ("cuda:2", {}, ["failed"]),
    ],
)
def test_a_full_gpu_fails_only_if_it_is_named_or_no_other_works(device, working, verdicts):
    trial = TorchTrial("2.9.1", "12.8", gpu_count=2, working=working, failing={0: "CUDA error: out of memory"})
    assert [finding.verdict for finding in judge_gpus(trial, [device])] == verdicts


def test_data_must_exist_and_hold_something(tmp_path):
    assert "does not exist" in machine.check_data(str(tmp_path / "absent")).text
    assert "is empty" in machine.check_data(str(tmp_path)).text
    (tmp_path / "set.npz").write_text("x")
    assert {machine.check_data(str(path)).verdict for path in (tmp_path, tmp_path / "set.npz")} == {"ok"}


def test_an_absent_coordinator_is_named_with_its_address(ticket, closed_port):
    finding = reachability.ask_coordinator(reachability.read_ticket(ticket), timeout_s=0.2)
    assert finding.verdict == "failed" and str(closed_port) in finding.text


def test_another_version_and_an_unreachable_helper_fail(ticket, closed_port, monkeypatch):
    monkeypatch.setattr(reachability, "call", lambda *_: HelperList("9.9", {"far": [closed_port]}))
    ticket.chmod(0o644)
    verdicts = {finding.subject: finding.verdict for finding in reachability.check_run(ticket)}
    assert verdicts == {"Ticket": "note", "Coordinator": "ok", "Versions": "failed", "Helper far": "failed"}
