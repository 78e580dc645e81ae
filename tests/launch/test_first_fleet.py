"""`splitrt keys`, and `splitrt status` on its folder while no run goes on."""

import contextlib
import json
import shutil
import signal
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import pytest
from typer.testing import CliRunner

from splitrt._cli import operator
from splitrt._cli.main import app
from splitrt._cli.operator import ask
from splitrt._doctor.reachability import check_run
from splitrt._errors import InputError, RunError, SplitrtError
from splitrt._launch import device_process, roll_call, standing, standing_run
from splitrt._runs import keyring
from splitrt._runs.folder import RunFolder
from splitrt._transport import calls
from splitrt._transport.addresses import Address
from splitrt._transport.keys import new_key_pair
from splitrt._transport.tickets import read_ticket
from tests.launch.support import free_port


def command(*words):
    """What it prints, or its error."""
    result = CliRunner().invoke(app, list(map(str, words)))
    return result.stdout if result.exit_code == 0 else result.exception


def files(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("[!.]*") if path.is_file()}


@pytest.fixture
def port():
    return free_port()


@pytest.fixture
def keys(tmp_path, port):
    assert "splitrt status" in command("keys", tmp_path / "fleet", "--advertise", f"127.0.0.1:{port}")
    return tmp_path / "fleet"


def request(name, process="1"):
    return calls.Enrol(name=name, key=new_key_pair().public, process=process, hostname="board", machine="m")


@contextlib.contextmanager
def waiting(*devices):
    """For each ticket file and name, a thread that waits for a run just as a standing device does."""
    over = threading.Event()

    def wait(ticket, name):
        def ask_again():
            if over.is_set():
                raise EOFError
            return request(name, process=str(threading.get_ident()))

        with contextlib.suppress(EOFError):
            standing_run._wait_for_run(read_ticket(ticket), ask_again, standing_run.History(secret=""))

    for device in devices:
        threading.Thread(target=wait, args=device, daemon=True).start()
    try:
        yield
    finally:
        over.set()


def test_making_keys_again_changes_nothing_and_brings_lost_tickets_back(keys, port):
    assert "pi-0" in command("ticket", keys, "--client", "pi-0")
    before = files(keys)
    assert read_ticket(keys / "client.ticket").addresses == [Address("127.0.0.1", port)]
    assert {path.stat().st_mode & 0o777 for path in (*keys.glob("*.ticket"), keys / "keys.json")} == {0o600}
    for flags in ([], ["--advertise", f"127.0.0.1:{port}"]):
        (keys / "helper.ticket").unlink()
        assert "helper.ticket" in command("keys", keys, *flags)
        assert files(keys) == before


def test_the_keys_of_an_earlier_release_stay_as_they_are(tmp_path):
    shutil.copy(Path(__file__).parents[1] / "formats/1/keys.json", tmp_path)
    old = keyring.stored_keyring(tmp_path)
    assert "client.ticket" in command("keys", tmp_path)
    new = keyring.stored_keyring(tmp_path)
    assert (new.coordinator, new.bound, new.grants[: len(old.grants)]) == (old.coordinator, old.bound, old.grants)


def test_another_host_keeps_every_key_and_another_port_must_be_meant(keys, port):
    old = read_ticket(keys / "client.ticket")
    assert f"name 127.0.0.1:{port}" in command("keys", keys, "--listen", "127.0.0.2")
    before, other = files(keys), free_port()
    assert f"add --listen :{other}" in str(command("keys", keys, "--advertise", f"127.0.0.2:{other}"))
    assert files(keys) == before
    command("keys", keys, "--advertise", f"127.0.0.2:{other}", "--listen", f"127.0.0.2:{other}")
    new = read_ticket(keys / "client.ticket")
    assert (new.keys, new.coordinator_key) == (old.keys, old.coordinator_key)
    assert new.addresses == [Address("127.0.0.2", other)]


def test_an_address_of_another_machine_is_taken_for_a_forwarded_one(tmp_path, port):
    said = command("keys", tmp_path, "--advertise", "192.0.2.7:7000", "--listen", f"127.0.0.1:{port}")
    assert "192.0.2.7:7000 must be forwarded" in said
    assert read_ticket(tmp_path / "helper.ticket").addresses == [Address("192.0.2.7", 7000), Address("127.0.0.1", port)]


@pytest.mark.parametrize(
    ("address", "message"),
    [
        (None, "as in --advertise"),
        *((host, "a host that the devices can dial") for host in ("0.0.0.0:5570", ":5570", "[0::0]:5570", "*.lab:1")),
        *((host, "a host that the devices can dial") for host in ("192.168.1.300:1", "224.0.0.1:1", "a..b:1")),
        *((host, "needs a port") for host in ("lab.example", "192.0.2.7:0", "2001:db8::1")),
        *((host, "expected HOST:PORT") for host in ("5570", "tcp://lab:5570", "lab:70000")),
    ],
)
def test_a_bad_address_makes_no_folder(tmp_path, address, message):
    error = command("keys", tmp_path / "fleet", *(["--advertise", address] if address else []))
    assert isinstance(error, InputError) and message in str(error)
    assert not (tmp_path / "fleet").exists()


@pytest.mark.parametrize(
    ("name", "given", "message"),
    [
        ("net.py", ".", "holds net.py"),
        ("run.json", ".", "holds a run"),
        ("keys.json", ".", "damaged"),
        ("a", "a", "file"),
    ],
)
def test_a_folder_that_holds_something_else_is_left_alone(tmp_path, port, name, given, message):
    (tmp_path / name).write_text("{}")
    error = command("keys", tmp_path / given, "--advertise", f"127.0.0.1:{port}")
    assert isinstance(error, InputError) and message in str(error)
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [(name, "{}")]


@pytest.mark.parametrize("name", ["estimate", "compare"])
def test_a_slip_in_the_name_of_the_keys_is_no_new_fleet(job, tmp_path, name):
    assert "holds no fleet's keys" in str(command(name, job, "--keys", tmp_path / "flet"))
    assert not (tmp_path / "flet").exists()


def test_several_askers_at_once_all_hear_of_every_device(keys):
    own = keyring.issue(RunFolder(keys), "client", "pi-1")
    devices = (keys / "client.ticket", "pi-0"), (own, None), (keys / "helper.ticket", None)
    with waiting(*devices), ThreadPoolExecutor() as pool:
        others = [pool.submit(ask, keys, calls.AskStatus()) for _ in range(2)]
        answer = json.loads(command("status", keys, "--json"))
    found = [(None, "helper"), ("pi-0", "client"), ("pi-1", "client")]
    common = {"hostname": "board", "address": "127.0.0.1", "stays": True, "reason": ""}
    assert answer["status"] == "idle"
    assert answer["standing_by"] == [{"name": name, "role": role, **common} for name, role in found]
    for other in others:
        assert [(device.name, device.role) for device in other.result().standing_by] == found


def test_a_long_roll_call_answers_the_doctor_and_follows_the_tickets(keys, monkeypatch):
    monkeypatch.setattr(roll_call, "ROLL_CALL_S", 0)
    with ThreadPoolExecutor() as pool:
        listening = pool.submit(roll_call.call_the_roll, keys, time.monotonic() + 60)
        try:
            verdicts = {finding.subject: finding.verdict for finding in check_run(keys / "client.ticket")}
            assert verdicts == {"Ticket": "ok", "Coordinator": "ok", "Versions": "ok", "Helpers": "note"}
            client = read_ticket(keyring.issue(RunFolder(keys), "client", "late"))
            assert calls.call(client, request(None)) == calls.NOT_NOW
            assert "late  " in command("status", keys) and "late  " in command("status", keys / "operator.ticket")
            assert "Use operator.ticket" in calls.call(client, calls.AskStatus()).reason
            assert "No run is using the keys" in str(command("stop", keys))
            keyring.revoke(RunFolder(keys), "late")
            with pytest.raises(calls.TicketRefusedError):
                calls.call(client, request(None))
        finally:
            with keyring.holding_keys(keys):
                assert listening.result() is None


def test_an_empty_fleet_and_a_port_that_is_taken_are_told_apart(keys, port, monkeypatch):
    monkeypatch.setattr(roll_call, "ROLL_CALL_S", 0)
    monkeypatch.setattr(operator, "_BRIEF_CALL_S", 0)
    assert "No device stands by" in command("status", keys)
    with keyring.roll_call_lock(keys):  # Root may have made this file, and the owner must still be able to lock it.
        assert (keys / ".roll-call.lock").stat().st_mode & 0o002
    with socket.create_server(("127.0.0.1", port)):
        assert "the port is already in use" in str(command("status", keys))


@pytest.mark.parametrize("name", ["status", "stop"])
def test_another_user_is_told_whose_keys_these_are(keys, monkeypatch, name):
    def stat(path, own=Path.stat, **options):  # As in a folder of mode 700, which would not keep root out.
        if keys in path.parents:
            raise PermissionError
        return own(path, **options)

    monkeypatch.setattr(Path, "stat", stat)
    for place in (keys, keys / "operator.ticket"):
        assert "run this as its owner" in str(command(name, place))


def test_a_suspended_roll_call_is_named_to_the_run_that_it_keeps_waiting(keys, monkeypatch):
    monkeypatch.setattr(keyring, "_GIVING_WAY_S", 0.1)
    with keyring.roll_call_lock(keys), pytest.raises(InputError, match="suspended `splitrt status`"):
        keyring.check_keys(keys)
    assert not keyring.is_in_use(keys)


def test_a_device_without_stay_takes_no_roll_call_for_a_refusal(keys, monkeypatch):
    monkeypatch.setattr(device_process, "_NAME_WAIT_S", 0)
    monkeypatch.setattr(device_process, "ask_to_join", lambda *_: calls.NOT_NOW)
    with pytest.raises(RunError, match=r"Gave up after .* No run has begun"):
        device_process._enrol(read_ticket(keys / "client.ticket"), lambda: request("a"), retry_s=0.1)


def test_a_device_that_has_seen_no_run_yet_outlives_a_killed_process_but_no_other_crash(monkeypatch):
    def crash(status):
        return standing._crash(SimpleNamespace(join=lambda _: None, exitcode=status))

    monkeypatch.setattr(standing, "_FIRST_PAUSE_S", 0)
    supervisor = standing.Supervisor(None, None, None)
    supervisor._on_no_run(crash(-signal.SIGKILL))
    with pytest.raises(SplitrtError, match="killed by signal 4"):
        supervisor._on_no_run(crash(-signal.SIGILL))
