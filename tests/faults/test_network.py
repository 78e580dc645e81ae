"""Partitions, packet loss and slow links, made by the kernel between network namespaces."""

import re
import time

import pytest

from tests.faults.site import BALLAST, DEAD_AFTER_S, at_step
from tests.netns import network

pytestmark = pytest.mark.system
SMALL = {"clients": ["a", "b"], "helpers": ["h1"]}


@pytest.fixture
def net(site):
    with network("coordinator", "h1", "h2", "a", "b") as hosts, site:
        site.hosts = hosts | {"operator": hosts["coordinator"]}
        yield hosts


def test_a_link_that_drops_and_returns_loses_no_step_and_repeats_none(site, net):
    site.launch("fleet.dead_after_s=15", code=at_step("a", "pause()"), **SMALL)
    site.paused("a")
    net["a"].drop()
    site.go_on("a")
    time.sleep(7)  # Long enough for the client to give up its connections, with what they held, and dial anew.
    net["a"].heal()

    output = site.finishes("ab", "ab", "ab")
    assert "again" not in output and "is out" not in output


def test_packet_loss_changes_nothing_but_the_time(site, net):
    for name in ("a", "h1"):
        net[name].drop(percent=4)
    site.launch("fleet.dead_after_s=15", "train.rounds=2", **SMALL)

    site.finishes("ab", "ab")


def test_a_client_cut_off_for_long_is_left_out_and_rejoins_by_itself(site, net):
    site.launch("train.rounds=4", code=at_step("a", "pause()") + at_step("b", "pause()", 3), **SMALL)
    site.paused("a")
    net["a"].drop()
    site.go_on("a")
    site.paused("b")
    net["a"].heal()
    site["coordinator"].expect("Client a joined", times=2)
    site.go_on("b")

    site.finishes("ab", "b", "b", "ab")


def test_a_client_cut_off_from_its_helper_alone_redoes_the_round_on_another(site, net):
    site.launch(code=at_step("a", "pause()"), clients=["a", "b"])
    site.paused("a")
    helper = re.search(r"of 3 on (h.)", site.status("batch 2 of 3 on"))[1]
    net["a"].drop(peer=net[helper])
    site.go_on("a")

    assert f"a cannot reach {helper}" in site.finishes("ab", "ab", "ab")
    assert site.rounds()[1]["assignment"]["a"] != helper


def test_a_run_waits_while_its_only_client_cannot_reach_its_only_helper(site, net):
    site.launch(code=at_step("a", "pause()"), clients=["a"], helpers=["h1"])
    site.paused("a")
    net["a"].drop(peer=net["h1"])
    site.go_on("a")
    site["coordinator"].expect("Waiting for 1 more of the clients (a)")
    net["a"].heal()

    site.finishes("a", "a", "a")


def test_a_transfer_that_fills_a_slow_link_for_long_is_not_taken_for_death(site, net):
    net["a"].shape(up_mbit=1.5, down_mbit=1.5)
    site.launch("train.rounds=1", code=BALLAST, **SMALL)

    assert "is out" not in site.finishes("ab")
    assert min(site.transfers_s("a")) > DEAD_AFTER_S
