"""The forms of `link`, its traces, and the [[networks]] tables."""

import os

import pytest

from splitrt._coordinator.fleet.emulation import EmulatedLinks
from splitrt._errors import InputError
from splitrt._job.load import load_job
from splitrt._job.traces import read_trace
from splitrt._launch.hosts import load_hosts
from splitrt._runs.flat_settings import changes_in_sweep
from splitrt._runs.resume import changes, stored_job, stored_settings

JOB = """
model.build = "net.py:build"
data.load = "data.py:load"
networks = [{ name = "wifi" }]
clients = [{ name = "pi", count = 2, network = "wifi" }, { name = "nano" }]
helpers = [{ name = "server" }]
"""


@pytest.fixture
def load(tmp_path):
    (tmp_path / "job.toml").write_text(JOB)
    (tmp_path / "walk.csv").write_text("0,10\n2.5,4\n")
    return lambda *overrides: load_job(tmp_path / "job.toml", overrides)


def told(job):
    links = EmulatedLinks(job, f"a test in {os.getpid()}", 0)
    links.close()
    return [links.of(device) for device in (*job.clients, *job.helpers)]


def test_a_network_is_emulated_only_with_a_link(load):
    assert not load("networks.half_duplex=true").emulated
    job = load('networks.wifi.link={ trace = "walk.csv", delay_ms = 5 }', "clients.link={ rate = 8, delay_ms = 20 }")
    first, second, nano, server = told(job)
    assert job.emulated and first == second and first.medium
    assert (first.own, first.shared, first.delay_ms) == ([(0, 8)], [(0, 10), (2.5, 4)], 25)
    assert (nano.own, nano.shared, nano.delay_ms, server.own) == ([(0, 8)], [], 20, [])


@pytest.mark.parametrize("link", ["8Mbit", "{ delay_ms = 1 }", '{ trace = "walk.csv" }'])
@pytest.mark.parametrize("whose", ["clients.nano", "helpers", "networks"])
def test_every_form_counts_as_emulation_is_stored_and_may_change_on_a_resume_but_not_in_a_sweep(load, whose, link):
    job = load(f"{whose}.link={link}")
    plain, stored = stored_settings(load()), stored_settings(job)
    assert job.emulated and told(stored_job(stored)) == told(job)
    assert not list(changes(plain, stored)) and list(changes_in_sweep(plain, stored))


def test_an_edited_trace_is_another_experiment(load, tmp_path):
    before = stored_settings(load("clients.link.trace=walk.csv"))
    (tmp_path / "walk.csv").write_text("0,10\n2.5,5\n")
    (change,) = changes_in_sweep(before, stored_settings(load("clients.link.trace=walk.csv")))
    assert change.setting == "clients.link_trace"


def test_one_entry_of_a_link_can_be_set(load):
    job = load("clients.link=8Mbit", "clients.pi-1.link.trace=walk.csv", "clients.link.delay_ms=20")
    assert [(each.own, each.delay_ms) for each in told(job)[:2]] == [([(0, 8)], 20), ([(0, 10), (2.5, 4)], 20)]
    assert not load("clients.pi-1.link.rate=8", "clients.link=").emulated


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("clients.nano.network=wfi", "Did you mean wifi"),
        ("clients.network=", "no client is on the network 'wifi'"),
        ('networks=[{ name = "wifi" }, { name = "wifi" }]', "two networks"),
        ('networks={ name = "wifi" }', "double brackets"),
        ("networks.link=0", "networks.wifi.link: 0.0 is not a rate"),
        ('clients.link={ rate = 8, trace = "walk.csv" }', "both a rate and a trace"),
        ("clients.link={ rate = 8, delay = 20 }", "Did you mean clients.pi.link.delay_ms"),
        ("clients.link.delay_ms=-1", "delay_ms must be"),
        ("clients.link.trace=wak.csv", "wak.csv does not exist. Did you mean walk.csv"),
        ("clients.link=walk.csv", 'trace = "walk.csv"'),
        ("helpers.network=wifi", "helpers.server.network is not a setting"),
    ],
)
def test_mistakes_are_named(load, override, message):
    with pytest.raises(InputError, match=message):
        load(override)


def test_an_emulated_network_is_refused_across_machines(load, tmp_path):
    job, hosts = load("networks.link=8"), tmp_path / "hosts.toml"
    links = EmulatedLinks(job, str(tmp_path), 0)
    links.close()
    links.check(job.clients[2], "elsewhere")
    with pytest.raises(InputError, match=r"pi-0 is on the emulated network 'wifi'.*remove networks\.wifi\.link"):
        links.check(job.clients[0], "elsewhere")
    hosts.write_text("""
        clients = [{ name = "pi-0", host = "one" }, { name = "pi-1", host = "two" }, { name = "nano", host = "two" }]
        helpers = [{ name = "server", host = "one" }]
    """)
    assert len(load_hosts(hosts, load()).devices) == 4
    with pytest.raises(InputError, match="emulated network 'wifi'"):
        load_hosts(hosts, job)


@pytest.mark.parametrize(
    "saved",
    [
        b"0,10\n1.5,0,in the lift\n2,2.25",
        b"time (s),Mbps (min)\n0,10\n1.5,0\n2,2.25,lift; 3rd floor",
        b"\xef\xbb\xbfseconds,Mbit/s\r\n0,10\r\n1.5,0\r\n2,2.25\r\n,\r\n",
        "sep=;\r\nPromenade;\r\n\r\nDurée, en s;Débit\r\n0;10\r\n1,5;0\r\n2;2,250\r\n".encode("cp1252"),
        b'"time; s","rate"\n"0","1E+01"\n"1,5","0"\n"2","2,250"\n',
        "\t0\t10\n\t1,5\t0\n\t2\t2,25\n".encode("utf-16"),
    ],
)
def test_a_trace_opens_as_spreadsheets_save_it(tmp_path, saved):
    (tmp_path / "walk.csv").write_bytes(saved)
    assert read_trace(tmp_path / "walk.csv") == [(0, 10), (1.5, 0), (2, 2.25)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("s,rate\n", "no rows of numbers"),
        ("0,fast\n1,2", r"row 1 \('0 \| fast'\): a row must be two"),
        ("s;rate\n\n0;1\n1;\n2;3", "row 4 .*must be two"),
        ("0,5,1,5", "row 1 .*must be two"),
        ("0,1\n1,nan", "row 2 .*must be two"),
        ("0,1\n5,1\n5,2", "row 3 .*rise from row to row"),
        ("1767225600,1", "row 1 .*count from the first round"),
        ("0,1\n1,-2", "row 2 .*the rate must be"),
        ("0,1\n1,0", "row 2 .*outage would never end"),
        ("0;1\n1.200;2", r"row 2 .*1\.200 could be a fraction or thousands"),
        ("Mbit/s,seconds\n1,0\n2,5", "row 1 .*first column must be in seconds"),
        ("time_s,rate_kbps\n0,800", "row 1 .*in Mbit/s"),
        *((f"time,rate in {unit}\n0,8", "row 1 .*in Mbit/s") for unit in ("bit/s", "bps", "MBps", "bytes/s", "MiB/s")),
        *((f"{heading},Mbit/s\n0,8", "row 1 .*in seconds") for heading in ("time (min)", "t_min", "hours")),
        pytest.param("".join(f"{n},1\n" for n in range(10_001)), "the limit is 10,000", id="long"),
    ],
)
def test_a_bad_row_is_named(tmp_path, text, message):
    (tmp_path / "walk.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_trace(tmp_path / "walk.csv")
