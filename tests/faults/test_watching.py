"""What a run shows of itself while it goes: to callbacks, to Prometheus, to `splitrt status`, and in its files."""

import csv
import json
import runpy
import shutil
import socket
import threading
import urllib.request
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest
from prometheus_client.parser import text_string_to_metric_families

from splitrt._coordinator.reporting.reporter import Reporter
from splitrt._coordinator.reporting.watcher import Watcher
from tests.faults.site import at_step
from tests.live.harness import wait_for

EXPORTER = Path(__file__).parents[2] / "examples/prometheus_exporter.py"
LISTENER = """
import json, splitrt

class Listener(splitrt.Callback):
    def on_device(self, name, event, reason):
        print("heard", json.dumps([name, event, reason]), flush=True)
"""


def scrape(port):
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"http://127.0.0.1:{port}/metrics") as page:
        families = text_string_to_metric_families(page.read().decode())
    return {(each.name, *each.labels.values()): each.value for family in families for each in family.samples}


def test_a_run_under_way_shows_its_figures_and_its_devices(site):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    callbacks = f'train.callbacks=["tiny.py:Listener", {{name = "prometheus_exporter.py:Exporter", port = {port}}}]'
    code = LISTENER + at_step("b", "die()") + at_step("a", "pause()", 3)
    site.write(callbacks, "fleet.admit_unlisted=true", code=code, clients=["a", "b"], helpers=["h1"])
    shutil.copy(EXPORTER, site.job.parent)
    coordinator = site.coordinator()
    for name in ("h1", "a", "b"):
        site.device(name)
    site.paused("a")
    site.command("ticket", site.out, "--client", "guest").ends_with(0)
    site.device("guest", ticket=site.run.ticket_file("client", "guest"))
    coordinator.expect("Client guest joined")
    site.command("ticket", site.out, "--revoke", "guest").ends_with(0)
    coordinator.expect('"dismissed"')

    def status():
        return json.loads(site.command("status", site.out, "--json").ends_with(0))

    guest = {"name": "guest", "role": "client", "state": "out: its ticket was revoked."}
    wait_for(lambda: any(guest.items() <= device.items() for device in status()["devices"]), lambda: str(status()))
    running, scraped, latest = status(), scrape(port), site.run.round(2)
    with (site.out / "rounds.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [row["round"] for row in rows] == ["1", "2"] and scraped["splitrt_round",] == 2
    for name in ("train_loss", "test_loss", "test_accuracy"):
        assert running[name] == scraped[f"splitrt_{name}",] == float(rows[-1][name]) == getattr(latest, name)
    assert [scraped["splitrt_device_up", name] for name in ("h1", "a", "b", "guest")] == [1, 1, 0, 0]
    assert scraped["splitrt_device_events_total", "b", "lost"] == 1
    listening = [each.laddr for each in psutil.Process(coordinator.pid).net_connections() if each.status == "LISTEN"]
    assert [address.ip for address in listening if address.port == port] == ["127.0.0.1"]

    site.go_on("a")
    output = site.finishes("ab", "a", "a")
    heard = [json.loads(line.removeprefix("heard ")) for line in output.splitlines() if line.startswith("heard ")]
    assert sorted(heard[:3]) == [[name, "joined", ""] for name in ("a", "b", "h1")]
    assert heard[3:] == [
        ["b", "lost", "nothing was heard from it for 3 s"],
        ["guest", "joined", ""],
        ["guest", "dismissed", "its ticket was revoked."],
    ]
    ended = status()
    assert ended.keys() == running.keys() and ended["test_loss"] == site.run.round(3).test_loss


def test_the_exporter_holds_its_port_only_while_a_run_lasts():
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    exporter, run = runpy.run_path(str(EXPORTER))["Exporter"], SimpleNamespace(rounds=[SimpleNamespace(round=7)])
    exporter(port)  # A job that is then refused never starts, and never ends.
    for _ in range(2):
        (serving := exporter(port)).on_start(run)
        assert scrape(port)["splitrt_round",] == 7
        serving.on_end(run)
    assert len(EXPORTER.read_text().splitlines()) < 40


@pytest.mark.parametrize(
    "then", [lambda reporter: reporter.tell_of_devices(), lambda reporter: reporter.device("c", "joined")]
)
def test_callbacks_hear_of_devices_in_order_and_on_one_thread(then):
    heard = []
    callback = SimpleNamespace(on_device=lambda name, *_: heard.append((name, threading.current_thread())))
    reporter = Reporter(SimpleNamespace(secrets=SimpleNamespace(without=str)), Watcher(), [callback])
    beside = threading.Thread(target=lambda: [reporter.device(name, "lost", "it left") for name in "ab"])
    beside.start()
    beside.join()
    assert not heard
    then(reporter)
    assert heard[:2] == [(name, threading.current_thread()) for name in "ab"]


def test_warnings_that_never_repeat_go_to_their_rounds_once_the_summary_is_full(monkeypatch):
    monkeypatch.setattr("splitrt._coordinator.reporting.reporter.read_run", str)
    stored = []
    reporter = Reporter(SimpleNamespace(path="", warnings=[], store_warning=stored.append), Watcher(), [])
    reporter.run_started()
    reporter.warn(*map(str, range(1002)), "0")
    assert (len(stored), reporter.take_events()) == (1000, ["1000", "1001"])
