"""Real processes on an emulated network, and behind a kernel's queue. Times are held only to what a link forbids."""

import json

import pytest

from splitrt._runs.folder import RunFolder
from tests.live.harness import assert_weights, plain_fedavg, run_job, settings, write_job
from tests.netns import Queue, network

ONE_HELPER = 'helpers=[{ name = "h" }]'


def test_an_emulated_network_is_measured_follows_its_trace_and_leaves_the_weights_alone(job, out):
    (job.parent / "walk.csv").write_text("s;Mbit/s\n0;0\n0,8;6\n")
    wifi = 'networks=[{ name = "wifi", link = { trace = "walk.csv" }, half_duplex = true }]'
    members = ("clients.a.network=wifi", "clients.b.network=wifi", "clients.c.link={ rate = 100, delay_ms = 10 }")
    run_job(job, out, ONE_HELPER, wifi, *members, "train.rounds=1")

    assert_weights(out, plain_fedavg(["abc"]))
    folder = RunFolder(out)
    (medium,) = folder.fleet().networks
    assert (medium.name, medium.clients) == ("wifi", ["a", "b"]) and max(medium.up_mbit, medium.down_mbit) < 7
    assert folder.summary().rounds[0].emulated and folder.summary().rounds[0].measured_ms > 800
    assert folder.fleet().clients[2].links["h"].latency_ms >= 10


@pytest.mark.system
def test_clients_behind_a_queue_of_the_kernels_are_found_with_nothing_declared(job, out, processes):
    with network("server", "a", "b", "c") as hosts:
        Queue([hosts["a"], hosts["b"]], 4)
        hosts["c"].shape(4, 4)
        changes = settings(ONE_HELPER, "train.rounds=1")
        coordinator = processes.start("coordinator", job, "--out", out, *changes, prefix=hosts["server"].prefix)
        coordinator.expect("splitrt client")
        for name in "habc":
            role = "helper" if name == "h" else "client"
            joining = ("--join", RunFolder(out).ticket_file(role), "--name", name, "--code", job.parent)
            processes.start(role, *joining, prefix=hosts.get(name, hosts["server"]).prefix)
        coordinator.ends_with(0, timeout=240)

    fleet = json.loads((out / "fleet.json").read_text())
    (medium,) = fleet["networks"]
    assert medium["clients"] == ["a", "b"] and medium["up_mbit"] < 4.4 and not fleet["emulated"]


DIES_IN_A_BURST = """
import os, signal
from splitrt._device.prober import Prober

def burst(self, order, key, real=Prober.burst):
    if order.down_bytes and loaded == ["b"]:
        os.kill(os.getpid(), signal.SIGKILL)
    return real(self, order, key)

def load(client, real=load, **_):
    loaded[:] = [client]
    return real(client)

Prober.burst, loaded = burst, []
"""


@pytest.mark.system
def test_a_client_that_is_killed_in_a_burst_costs_neither_the_round_nor_the_mediums_rate(tmp_path, out, processes):
    job = write_job(tmp_path / "job", code=DIES_IN_A_BURST)
    wifi = ('networks=[{ name = "wifi", link = "20Mbit" }]', "clients.network=wifi")
    changes = settings(ONE_HELPER, *wifi, "train.rounds=1", "fleet.dead_after_s=3")
    coordinator = processes.start("coordinator", job, "--out", out, "--listen", "127.0.0.1:0", *changes)
    coordinator.expect("splitrt client")
    for name in "habc":
        role = "helper" if name == "h" else "client"
        processes.start(role, "--join", RunFolder(out).ticket_file(role), "--name", name, "--code", job.parent)
    coordinator.ends_with(0, timeout=90)

    assert_weights(out, plain_fedavg(["ac"]))
    (medium,) = RunFolder(out).fleet().networks
    assert medium.clients == ["a", "c"] and max(medium.up_mbit, medium.down_mbit) < 23
