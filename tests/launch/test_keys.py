"""A fleet's folder of keys, the records of its devices, and tickets that belong elsewhere. Nothing is trained."""

import contextlib
import json
import os
import pty
import shutil
import signal
import socket
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import msgspec
import pytest
from msgspec.structs import replace

from splitrt._cli import stop
from splitrt._cli.operator import ask
from splitrt._coordinator import process
from splitrt._coordinator.fleet import standby
from splitrt._coordinator.fleet.admission import Admission
from splitrt._device.options import DeviceOptions
from splitrt._doctor.reachability import ask_coordinator
from splitrt._errors import InputError
from splitrt._job.load import load_job
from splitrt._launch import roll_call
from splitrt._launch.code_update import update_code
from splitrt._launch.fleet_keys import make_keys
from splitrt._launch.job_code import files_to_copy
from splitrt._launch.standing_records import Registration, find_standing
from splitrt._runs import keyring
from splitrt._runs.folder import RunFolder
from splitrt._runs.writer import RunWriter
from splitrt._transport import calls, frames
from splitrt._transport.addresses import Address
from splitrt._transport.keys import new_key_pair
from splitrt._transport.tickets import Ticket, read_ticket
from tests.launch.support import free_port
from tests.live.harness import SPLITRT, settings, summary, wait_for

ANY_PORT = Address("127.0.0.1", 0)


@pytest.fixture
def keys(tmp_path):
    return tmp_path / "keys"


@pytest.fixture
def listening(job, tmp_path, keys):
    """A coordinator that only answers calls."""

    @contextlib.contextmanager
    def start(out, keys=keys, listen=ANY_PORT):
        loaded, warnings = load_job(job), []
        run = RunWriter(tmp_path / out, loaded, resume=False)
        try:
            with process._listening(run, keys, False, listen, (), SimpleNamespace(warn=warnings.append)) as endpoint:
                endpoint.start(10, call_handler=Admission(loaded, keyring.key_folder(run), {}, lambda _: None))
                yield SimpleNamespace(run=run, address=endpoint.address, warnings=warnings)
        finally:
            run.release()

    return start


def enrol(ticket, **fields):
    fields = {"name": None, "key": new_key_pair().public, "process": os.urandom(4).hex(), **fields}
    return calls.call(ticket, calls.Enrol(hostname="host", machine="machine", **fields), timeout_s=30)


def test_tickets_last_from_run_to_run_and_so_does_revoking(listening, keys):
    with listening("one") as one:
        client, helper = (read_ticket(keys / f"{role}.ticket") for role in ("client", "helper"))
        first = enrol(client)
        assert enrol(client, skipped_run=first.run) == calls.Refused("", temporary=True)
    assert keys.stat().st_mode & 0o777 == 0o700 and not [
        *one.run.path.rglob("*.ticket"),
        *one.run.path.glob("keys.json"),
    ]
    keyring.revoke(RunFolder(keys), str(keys / "helper.ticket"))
    for out, listen in (("two", None), ("three", ANY_PORT)):
        with listening(out, listen=listen) as later:
            assert (later.address, later.warnings) == (one.address, [])
            assert enrol(client, skipped_run=first.run, last_name="c").name == "c"
            with pytest.raises(calls.TicketRefusedError):
                calls.call(helper, calls.AskHelpers(), 30)
    assert keyring.choose_keys(None, one.run.path, resume=True) == keys
    assert keyring.choose_keys(None, one.run.path, resume=False) is None
    keys.rename(keys.with_name("moved"))
    with pytest.raises(InputError, match="Say where they are now"):
        keyring.choose_keys(None, one.run.path, resume=True)


def test_keys_serve_one_run_at_a_time_and_never_move_in_silence(listening, keys, job):
    with listening("one") as one:
        assert keyring.is_in_use(keys)
        with pytest.raises(InputError, match="Another run is using the keys"), listening("two"):
            pass
    assert not keyring.is_in_use(keys)
    port = one.address.port
    with socket.create_server(("127.0.0.1", port)), pytest.raises(InputError, match=f"port {port}"), listening("two"):
        pass
    with listening("two", listen=Address("127.0.0.2", 0)) as moved:
        assert "has moved" in moved.warnings[0]
    with pytest.raises(InputError, match="is a file"), listening("three", keys=job):
        pass


def test_a_run_needs_no_address_once_the_keys_are_made(listening, keys):
    port = free_port()
    made, _ = make_keys(keys, [Address("127.0.0.2", port)], Address("127.0.0.1", port))
    ticket = read_ticket(keys / "client.ticket")
    with listening("one", listen=None) as one:
        assert (one.address, one.warnings, enrol(ticket).name) == (Address("127.0.0.1", port), [], "a")
        assert make_keys(keys, [Address("127.0.0.2", port)], None) == (made, [])
        with pytest.raises(InputError, match="Another run is using the keys"):
            make_keys(keys, [], Address("127.0.0.3", 0))
    assert read_ticket(keys / "client.ticket") == ticket


def test_a_run_lists_the_devices_that_it_leaves_out_until_they_join_or_fall_silent(listening, keys, monkeypatch):
    def standing_by():
        return [(each.name, each.reason[:27]) for each in ask(keys, calls.AskStatus()).standing_by]

    with listening("one"):
        client = read_ticket(keys / "client.ticket")
        run = enrol(client, name="a").run
        enrol(client, name="spare")
        enrol(client, name="b", process="b", skipped_run=run)
        assert standing_by() == [("b", "it has left this run."), ("spare", "the job has no client named")]
        enrol(client, name="b", process="b")
        assert standing_by() == [("spare", "the job has no client named")]
        monkeypatch.setattr(standby, "_GONE_S", 0)
        assert standing_by() == []


def test_a_run_that_starts_during_a_roll_call_goes_first_and_is_then_asked(listening, keys):
    make_keys(keys, [Address("127.0.0.1", free_port())], None)
    with ThreadPoolExecutor() as pool:
        status = pool.submit(ask, keys, calls.AskStatus(), 60)
        assert enrol(read_ticket(keys / "client.ticket")) == calls.NOT_NOW
        with listening("one", listen=None):
            assert status.result(30).activity == "starting"


@pytest.mark.parametrize("has_run", [False, True])
def test_a_device_of_another_release_is_listed_with_that_reason(listening, keys, monkeypatch, has_run):
    def earlier_release(frame, pack=frames.pack):
        request = msgspec.msgpack.decode(frame.body) if isinstance(frame, frames.Call) else {}
        if request.get("name") != "old":
            return pack(frame)
        del request["version"]
        return b"\x04C" + msgspec.msgpack.encode(request)

    make_keys(keys, [Address("127.0.0.1", free_port())], None)
    client = read_ticket(keys / "client.ticket")
    monkeypatch.setattr(frames, "pack", earlier_release)
    monkeypatch.setattr(roll_call, "ROLL_CALL_S", 0)
    with ThreadPoolExecutor() as pool, listening("one", listen=None) if has_run else contextlib.nullcontext():
        pool.submit(roll_call.call_the_roll, keys, time.monotonic() + 30)
        assert enrol(client, name="a", version="0.2.0+h0").temporary != has_run  # A look must end no device.
        assert "protocol version 4" in enrol(client, name="old").reason
        heard = ask(keys, calls.AskStatus()).standing_by
        if not has_run:
            keyring.check_keys(keys)  # Which ends the roll call.
    reasons = {device.name: device.reason.partition(",")[0] for device in heard}
    assert reasons == {"a": "it runs splitrt 0.2.0+h0", "old": "it runs splitrt 0.1.0"}


def test_a_waiting_run_says_which_of_its_devices_it_has_refused(job, keys, processes, tmp_path):
    make_keys(keys, [Address("127.0.0.1", free_port())], None)
    coordinator = processes.start("coordinator", job, "--keys", keys, "--out", tmp_path / "run")
    wait_for(lambda: "listening on" in coordinator.output, "the coordinator")
    for name in ("of-another-job", "a", "a", "b"):
        enrol(read_ticket(keys / "client.ticket"), name=name, version="0.2.0+h0")
    wait_for(lambda: "b cannot join: it runs splitrt 0.2.0+h0" in coordinator.output, lambda: coordinator.output)
    assert coordinator.output.count("cannot join") == 2


def test_stop_on_the_keys_says_whether_the_run_has_let_go_of_them(listening, keys, monkeypatch, capsys):
    with contextlib.ExitStack() as run:
        run.enter_context(listening("one"))
        monkeypatch.setattr(stop, "_WAIT_S", 0)
        stop.stop(keys)
        monkeypatch.setattr(stop, "_WAIT_S", 30)
        monkeypatch.setattr(stop, "time", SimpleNamespace(monotonic=time.monotonic, sleep=lambda _: run.close()))
        stop.stop(keys)
    assert capsys.readouterr().out == "The run is stopping.\nThe run was stopped.\n"


def test_a_copy_of_the_keys_on_another_machine_shows_the_run(listening, keys, tmp_path, monkeypatch):
    monkeypatch.setattr(roll_call, "ROLL_CALL_S", 0)
    with listening("one"):
        copy = shutil.copytree(keys, tmp_path / "copy")
        elsewhere = replace(keyring.stored_keyring(copy), bound=Address("127.0.0.1", free_port()))
        (copy / "keys.json").write_bytes(msgspec.json.encode(elsewhere))
        assert ask(copy, calls.AskStatus()).activity == "starting"


def test_a_ticket_from_another_run_is_called_that_but_another_program_is_not(listening, keys):
    with listening("one"):
        stale = replace(read_ticket(keys / "client.ticket"), coordinator_key=new_key_pair().public)
        finding = ask_coordinator(stale, timeout_s=1)
    assert finding.subject == "Ticket" and "is from another run" in finding.text and not finding.fix

    def greet(server):
        with contextlib.suppress(OSError):
            while True:
                with server.accept()[0] as connection:
                    connection.sendall(b"SSH-2.0-a server that is no coordinator\r\n")

    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(3)
        threading.Thread(target=greet, args=(server,), daemon=True).start()
        finding = ask_coordinator(replace(stale, addresses=[Address(*server.getsockname())]), timeout_s=0.5)
    assert finding.subject == "Coordinator" and "another run" not in finding.text


def test_a_fleets_keys_are_never_copied_with_the_job(listening, job):
    with listening("one", keys=job.parent / "fleet"):
        copied = files_to_copy(load_job(job), ["*"])
    assert "tiny.py" in copied and not [name for name in copied if name.endswith((".ticket", "keys.json"))]


def test_only_living_devices_of_the_same_fleet_are_found(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    ours, theirs = new_key_pair(), new_key_pair()

    def register(coordinator, name):
        ticket = Ticket(role="client", addresses=[ANY_PORT], coordinator_key=coordinator.public, keys=new_key_pair())
        return Registration(ticket, DeviceOptions(ticket="", name=name, code="code"))

    with contextlib.closing(register(ours, "a")), contextlib.closing(register(theirs, "b")):
        ((record, device),) = find_standing(ours.public).items()
        assert (device.name, device.code) == ("a", os.path.abspath("code"))  # noqa: PTH100
        crashed = record.with_name("crashed.json")
        crashed.write_bytes(record.read_bytes())
        assert list(find_standing(ours.public)) == [record] and not crashed.exists()
    assert not find_standing(ours.public)


def test_an_update_keeps_what_it_replaces_and_touches_nothing_else(tmp_path):
    for name in ("net.py", "same.py", "mine.py"):
        (tmp_path / name).write_text("old")
    files = {"net.py": b"new", "same.py": b"old", "more/data.py": b"added"}
    assert update_code(tmp_path, files).startswith("net.py, more/data.py in ")
    assert update_code(tmp_path, files) is None
    assert {name: (tmp_path / name).read_bytes() for name in (*files, "mine.py")} == files | {"mine.py": b"old"}
    assert [(path.name, path.read_text()) for path in tmp_path.glob(".replaced/*/*")] == [("net.py", "old")]


def test_a_ticket_that_a_tool_has_saved_with_decimal_points_is_the_same_ticket(listening, keys):
    with listening("one"):
        file = keys / "client.ticket"
    ticket = read_ticket(file)
    file.write_text(json.dumps(json.loads(file.read_text(), parse_int=float)))
    assert "1.0" in file.read_text() and read_ticket(file) == ticket


def test_a_command_outlives_the_reader_of_its_output(tmp_path):
    reading, writing = os.pipe()
    os.close(reading)
    done = subprocess.run([*SPLITRT, "init", tmp_path / "mine"], stdout=writing, stderr=writing)
    os.close(writing)
    assert done.returncode == 0


@pytest.mark.system
def test_a_run_whose_terminal_is_closed_leaves_a_report(job, out):
    window, terminal = pty.openpty()
    fleet = settings("train.rounds=10000", "clients=[{name='a'}]", "helpers=[{name='h'}]")
    command = [*SPLITRT, "run", job, "--out", out, *fleet]
    with subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=terminal, stderr=terminal) as run:
        try:
            os.close(terminal)
            seen = b""
            while b"listening" not in seen:
                seen += os.read(window, 4096)
            os.close(window)
            wait_for(lambda: summary(out)["rounds"] or run.poll() is not None, "a round that nobody sees")
            run.send_signal(signal.SIGHUP)  # The shell passes the signal on, and the kernel sends another.
            wait_for(lambda: summary(out)["status"] != "running", "the run to stop", 60)
            run.send_signal(signal.SIGHUP)
            assert run.wait(120) == 130
        finally:
            run.kill()
    assert summary(out)["status"] == "stopped" and summary(out)["rounds"] and (out / "report.html").exists()


@pytest.mark.parametrize("status", ["running", "stopped"])
def test_a_run_that_ended_before_its_first_round_leaves_its_folder_free(job, out, status):
    run = RunWriter(out, load_job(job), resume=False)
    run.begin()
    run.end(status)
    run.release()
    again = RunWriter(out, load_job(job, ["train.rounds=7"]), resume=False)
    again.begin()
    again.release()
    assert again.info().job["train"]["rounds"] == 7
