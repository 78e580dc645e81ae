"""Processes that are suspended, as by Ctrl-Z, for longer than it takes to be declared dead."""

import signal
import time

import pytest

from tests.faults.site import DEAD_AFTER_S, at_step

SMALL = {"clients": ["a", "b"], "helpers": ["h1"]}


def suspend(site, names):
    for name in names:
        site[name].signal(signal.SIGSTOP)
    time.sleep(1.5 * DEAD_AFTER_S)
    for name in names:
        site[name].signal(signal.SIGCONT)


def test_a_coordinator_that_stalled_does_the_round_again_with_all_its_clients(site):
    site.launch("train.min_clients=1", "train.rounds=2", code=at_step("b", "pause()"), clients=["a", "b"])
    site.paused("b")
    suspend(site, ["coordinator"])
    site["coordinator"].expect("Client a joined", times=2)
    site.go_on("b")

    output = site.finishes("ab", "ab")
    assert "the coordinator stood still" in output and "is out" not in output
    assert [each["left_out"] for each in site.rounds()] == [{}, {}]


@pytest.mark.system
def test_a_fleet_that_stalled_as_a_whole_loses_nothing_and_misses_no_deadline(site):
    site.launch("train.rounds=2", "train.round_deadline_s=4", code=at_step("b", "pause()"), **SMALL)
    site.paused("b")
    suspend(site, ["coordinator", "h1", "a", "b"])
    site.go_on("b")

    assert "again" not in site.finishes("ab", "ab")
    assert not any("Lost the coordinator" in site[name].ends_with(0) for name in ("h1", "a", "b"))


@pytest.mark.sweep
def test_a_stall_between_training_and_validation_costs_no_figures_and_no_client(site):
    code = """
def hook(module, inputs):
    if ME == "coordinator" and not module.training and this_round() == 2 and first_time("evaluating"):
        pause()

nn.modules.module.register_module_forward_pre_hook(hook)
"""
    site.launch("data.validate='tiny.py:load'", "train.min_clients=1", code=code, **SMALL)
    site.paused("coordinator")
    suspend(site, ["coordinator"])
    site.go_on("coordinator")

    site.finishes("ab", "ab", "ab")
    assert [list(each["validation"]["clients"]) for each in site.rounds()] == [["a", "b"]] * 3
