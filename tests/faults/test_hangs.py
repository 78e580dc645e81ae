"""Code of the job that never returns, while its device's heartbeats go on."""

import queue
import socket
import sys
import threading
import time
from pathlib import Path

import pytest
from filelock import FileLock

from splitrt._device.watchdog import Watchdog
from splitrt._transport.inbox import Inbox
from tests.faults.site import at_step
from tests.live.harness import wait_for

SMALL = {"clients": ["a", "b"], "helpers": ["h1"]}
STUCK_AFTER_S = 0.25


def loader_of_b(action):
    return f"""
def load(client, path=None, real=load):
    if client == "b":
        {action}
    return real(client)
"""


def verdict_on(call):
    """Why a watchdog gives this call up, or None. The call gets an inbox, and an event that is set in that case."""
    inbox, reasons, given_up = Inbox(), queue.Queue(), threading.Event()

    def on_hang(reason):
        reasons.put(reason)
        given_up.set()

    with Watchdog(inbox, STUCK_AFTER_S, None, Path(__file__).parent, on_long_call=str, on_hang=on_hang).watching():
        call(inbox, given_up)
    return None if reasons.empty() else reasons.get()


def test_a_call_that_only_waits_is_given_up_and_named():
    def read_sample(_, given_up):
        given_up.wait(60)

    assert verdict_on(read_sample).startswith("it hangs in read_sample (test_hangs.py, line")


def test_computing_or_waiting_for_orders_or_for_a_lock_is_no_hang(tmp_path):
    def compute(*_):
        until_s = time.monotonic() + 2 * STUCK_AFTER_S
        while time.monotonic() < until_s:
            pass

    def wait_for_orders(inbox, _):
        threading.Timer(2 * STUCK_AFTER_S, inbox.put, ["order"]).start()
        while inbox.get(None) != "order":
            pass

    def wait_for_lock(*_):
        with FileLock(tmp_path / "lock"), pytest.raises(TimeoutError):
            FileLock(tmp_path / "lock").acquire(2 * STUCK_AFTER_S, poll_interval=STUCK_AFTER_S)

    assert [verdict_on(call) for call in (compute, wait_for_orders, wait_for_lock)] == [None] * 3


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux counts what a connection has received.")
@pytest.mark.parametrize(("piece_bytes", "hangs"), [(16 << 10, False), (100, True)])
def test_a_download_is_no_hang_and_heartbeats_hide_none(monkeypatch, piece_bytes, hangs):
    monkeypatch.setattr("splitrt._device.watchdog._LEAST_CPU_SHARE", 2)  # The sender is in this process too.

    def receive(_, given_up):
        server = socket.create_server(("127.0.0.1", 0))
        with server, socket.create_connection(server.getsockname()) as own, server.accept()[0] as peer:
            for _ in range(1500 if hangs else 40):
                peer.sendall(bytes(piece_bytes))
                own.recv(piece_bytes, socket.MSG_WAITALL)
                if given_up.wait(0.02):
                    break

    assert (verdict_on(receive) is not None) == hangs


def test_an_endless_loop_is_given_up_in_the_end(monkeypatch):
    def spin(_, given_up):
        while not given_up.is_set():
            pass

    monkeypatch.setattr("splitrt._device.watchdog._COMPUTING_FACTOR", 1)
    assert "has been in one call for" in verdict_on(spin)


@pytest.mark.system
def test_a_run_begins_without_a_loader_that_outlasts_the_wait_and_that_client_ends_with_the_run(site):
    impatient = "import splitrt._coordinator.fleet.quorum as quorum\nquorum.LOADING_WAIT_S = 0"
    site.launch("fleet.join_wait_s=2", "train.rounds=1", code=loader_of_b("pause()") + impatient, **SMALL)

    assert "Going on without b (loading its data)" in site.finishes("a")
    assert "The run has finished" in site["b"].ends_with(0)


@pytest.mark.sweep
def test_on_one_machine_a_loader_that_hangs_ends_the_run_and_is_named(site):
    site.write("fleet.stuck_after_s=2", code=loader_of_b("time.sleep(600)"), **SMALL)

    assert "b: it hangs in load (tiny.py" in site.run_here().ends_with(1)


@pytest.mark.system
def test_a_client_that_hangs_in_a_round_leaves_and_the_others_go_on(site):
    site.launch("fleet.stuck_after_s=2", code=at_step("b", "time.sleep(600)"), **SMALL)

    assert "Client b is out: it hangs in action (tiny.py" in site.finishes("ab", "a", "a")
    assert "fleet.stuck_after_s" in site["b"].ends_with(1)


@pytest.mark.parametrize(
    ("hang", "ending"),
    [
        pytest.param("time.sleep(600)", "stop", marks=pytest.mark.system),
        pytest.param("time.sleep(600)", "kill", marks=pytest.mark.sweep),
        pytest.param("import ctypes; ctypes.PyDLL(None).sleep(600)", "kill", marks=pytest.mark.sweep),
    ],
)
def test_a_standing_device_whose_loader_hangs_serves_the_next_run(site, monkeypatch, hang, ending):
    monkeypatch.setenv("HOME", str(site.folder))
    keys = site.folder / "keys"
    site.write("train.rounds=1", code=loader_of_b(f"if first_time('loading'): {hang}"), **SMALL)
    site.coordinator("--keys", keys)
    for name, role in (("h1", "helper"), ("a", "client"), ("b", "client")):
        site.device(name, "--stay", ticket=keys / f"{role}.ticket")
    wait_for((site.folder / "loading.struck").exists, "the loader to hang")
    if ending == "stop":
        site.command("stop", site.out).ends_with(0)
        site["coordinator"].ends_with(0)
    site["coordinator"].kill()
    site.coordinator("--keys", keys)

    site.finishes("ab")
