"""Clients and helpers that die, freeze, dawdle, come late or compute rubbish. A string such as "ab" lists clients."""

import signal
import time

import pytest

from splitrt._coordinator.aggregation.strategy_runner import sample_clients
from splitrt._job.settings import FleetSettings
from tests.faults.site import BALLAST, DEAD_AFTER_S, at_step
from tests.live.harness import assert_weights, plain_fedavg, splitrt, summary, wait_for

SPREAD = ("clients.a.helpers=['h1']", "clients.b.helpers=['h1']", "clients.c.helpers=['h2']")
OUT_OF_MEMORY = "torch.empty(1 << 60, dtype=torch.uint8)"


@pytest.mark.parametrize("pace", ["free", pytest.param("lockstep", marks=pytest.mark.system)])
def test_a_client_that_dies_has_none_of_its_parts_averaged(site, pace):
    site.launch(f"train.pace={pace}", *SPREAD, code=at_step("b", "die()"))

    assert "Client b is out: nothing was heard from it" in site.finishes("abc", "ac", "ac")
    assert list(site.rounds()[1]["left_out"]) == ["b"]
    for name in ("a", "c", "h1", "h2"):
        site[name].ends_with(0)


@pytest.mark.system
def test_a_frozen_client_is_left_out_and_comes_back_when_it_thaws(site):
    site.launch("train.pace=lockstep", "train.rounds=4", code=at_step("b", "freeze()") + at_step("a", "pause()", 3))
    site.paused("a")
    site["b"].signal(signal.SIGCONT)
    site["coordinator"].expect("Client b joined", times=2)
    site.go_on("a")

    site.finishes("abc", "ac", "ac", "abc")


@pytest.mark.system
def test_by_default_a_dead_peer_is_noticed_within_15_s(site):
    site.launch(f"fleet.dead_after_s={FleetSettings().dead_after_s}", code=at_step("b", "pause()"))
    site.paused("b")
    site["b"].kill()
    killed_s = time.monotonic()
    site["coordinator"].expect("Client b is out")

    assert time.monotonic() - killed_s < 15
    site.finishes("abc", "ac", "ac")


@pytest.mark.system
def test_a_round_with_too_few_clients_does_not_count_and_says_who_it_waits_for(site):
    site.launch("train.min_clients=3", code=at_step("b", "die()"))
    site["coordinator"].expect("Round 2 does not count")
    site.status("waiting for 1 more of the clients (b)")
    site.device("b")

    site.finishes("abc", "abc", "abc")


def test_slow_tasks_are_not_taken_for_death(site):
    busy = f"until = time.monotonic() + {1.5 * DEAD_AFTER_S}\nwhile time.monotonic() < until: time.sleep(0.001)"
    site.launch(*SPREAD, code=at_step("a", busy) + at_step("h2", busy))

    assert "is out" not in site.finishes("abc", "abc", "abc")


@pytest.mark.system
def test_one_tensor_on_a_slow_link_is_not_taken_for_death(site):
    site.launch("clients.a.link=2Mbit", "train.rounds=1", code=BALLAST, clients=["a"], helpers=["h1"])

    assert "is out" not in site.finishes("a")
    assert min(site.transfers_s("a")) > DEAD_AFTER_S


@pytest.mark.system
@pytest.mark.parametrize("pace", ["free", "lockstep"])
def test_the_deadline_drops_a_straggler_and_gives_it_no_more_orders_until_it_answers(site, pace):
    code = at_step("b", "pause()") + at_step("a", "pause()", 5)
    site.launch(f"train.pace={pace}", "train.round_deadline_s=6", "train.rounds=7", code=code)
    site.paused("a")
    site.go_on("b")
    wait_for(lambda: "still busy" not in site.status("round 5"), "b to answer")
    site.go_on("a")

    site.finishes()
    rounds = site.rounds()
    assert [entry["clients"] for entry in rounds[1:4]] == [["a", "c"]] * 3
    assert rounds[1]["left_out"] == {"b": "it missed the round's deadline"}
    assert rounds[2]["left_out"] == {"b": "it was still busy with an earlier round"}
    assert "Round 3." not in site["b"].output
    assert rounds[-1]["clients"] == ["a", "b", "c"]


@pytest.mark.system
def test_under_a_deadline_a_helper_that_hangs_costs_one_round_of_its_clients(site):
    site.launch("train.round_deadline_s=6", "train.rounds=4", "helpers.max_clients=2", code=at_step("h1", "pause()"))

    site.finishes()
    assert [entry["clients"] for entry in site.rounds()[2:]] == [["a", "b", "c"]] * 2


@pytest.mark.parametrize("pace", ["free", pytest.param("lockstep", marks=pytest.mark.system)])
def test_a_dead_helpers_clients_redo_the_round_on_the_other_even_if_it_must_take_them_in_turns(site, pace):
    site.launch(f"train.pace={pace}", "helpers.max_clients=2", code=at_step("h1", "die()"))

    # Whether its clients or the coordinator miss it first is chance.
    assert "starts round 2 again" in site.finishes("abc", "abc", "abc")
    assert set(site.rounds()[1]["assignment"].values()) == {"h2"}


@pytest.mark.system
def test_the_only_helper_is_waited_for_and_the_weights_are_those_of_a_fault_free_run(site):
    site.launch(helpers=["h1"], code=at_step("h1", "die()"))
    site["h1"].ends_with(-signal.SIGKILL)
    site.device("h1")

    site.finishes("abc", "abc", "abc")


@pytest.mark.system
def test_a_client_that_has_delivered_and_its_helper_may_die_together(site):
    site.launch(
        "clients.helpers=['h1']", "clients.b.helpers=['h2']", "train.min_clients=1", code=at_step("c", "pause()")
    )
    site.paused("c")
    site.status("waiting for the others", times=2)
    site["a"].signal(signal.SIGTERM)
    site["coordinator"].expect("Client a is out: it was interrupted")
    site["h1"].signal(signal.SIGTERM)
    site["coordinator"].expect("c is left out of round 2")
    site.go_on("c")

    site.finishes("abc", "b", "b")


def test_late_devices_are_profiled_and_take_part_from_the_next_round(site):
    site.write("fleet.join_wait_s=0", "train.min_clients=1", "helpers.max_clients=2", code=at_step("a", "pause()"))
    site.coordinator().expect("Going on without")
    site.device("a")
    site["coordinator"].expect("Client a joined")
    site.device("h1")
    site.paused("a")
    for name in ("b", "c", "h2"):
        site.device(name)
        site["coordinator"].expect(f" {name} joined")
    site.go_on("a")

    site.finishes("a", "a", "abc")
    assert set(site.rounds()[2]["assignment"].values()) == {"h1", "h2"}


def test_a_helper_that_runs_out_of_memory_is_planned_with_less_and_nothing_is_lost(site):
    site.launch("helpers.max_clients=2", code=at_step("h1", OUT_OF_MEMORY))

    assert "h1 ran out of memory. From now on it is given" in site.finishes("abc", "abc", "abc")
    budgets = {helper.name: helper.memory_bytes for helper in site.run.fleet().helpers}
    assert budgets["h1"] < site.run.record(2).plans[0].memory_bytes["h1"] < budgets["h2"]


@pytest.mark.system
def test_a_client_whose_parts_no_longer_fit_is_left_out_with_the_cause(site):
    site.launch(code=at_step("b", OUT_OF_MEMORY))

    site.finishes("abc", "ac", "ac")
    assert "it ran out of memory" in site.rounds()[1]["left_out"]["b"]


def test_updates_with_nan_or_wrong_names_or_shapes_are_left_out_and_their_clients_named(site):
    tamper = """
from splitrt._client.training import SplitTraining
from splitrt.codecs._wire import plain

def collect(self, real=SplitTraining.collect):
    message, (first, *rest) = real(self)
    odd = {
        "shape": plain(torch.zeros(2), first.layout.name),
        "name": plain(torch.zeros(first.layout.shape), "../../escaped"),
        "inf": plain(torch.full(first.layout.shape, float("inf")), first.layout.name),
    }
    return message, [odd.get(ME, first) if this_round() == 2 else first, *rest]

SplitTraining.collect = collect
"""
    poison = at_step("nan", "module.weight.data.fill_(float('nan'))")
    everyone = ["a", "inf", "name", "nan", "shape"]
    site.launch("train.min_clients=1", clients=everyone, helpers=["h1"], code=tamper + poison)

    output = site.finishes(everyone, "a", everyone)
    reasons = site.rounds()[1]["left_out"]
    assert "NaN or infinity" in reasons["nan"] and "NaN or infinity" in reasons["inf"]
    assert "[2]" in reasons["shape"] and "escaped" in reasons["name"]
    assert all(f"{name} is left out of round 2" in output for name in everyone[1:])


@pytest.mark.system
def test_nan_in_a_helpers_copy_alone_leaves_out_that_client(site):
    last_batch = at_step("h2", "module.weight.register_hook(lambda gradient: gradient * float('nan'))", step=7)
    site.launch(*SPREAD, code=last_batch)

    site.finishes("abc", "ab", "abc")
    assert site.rounds()[1]["left_out"] == {"c": "its 3.weight holds NaN or infinity"}


def test_an_error_in_user_code_is_shown_with_its_device_and_the_others_go_on(site):
    code = at_step("h1", "raise KeyError('odd')") + at_step("b", "raise ValueError('bad sample')", 3)
    site.launch("helpers.max_clients=2", code=code)

    output = site.finishes("abc", "abc", "ac")
    assert "starts round 2 again: on h1, KeyError: 'odd'" in output
    assert "Client b is out: ValueError: bad sample" in output and "tiny.py" in output
    assert "bad sample" in site["b"].ends_with(1)


@pytest.mark.system
def test_on_one_machine_an_error_in_user_code_ends_the_run_and_the_checkpoint_stays_whole(site, monkeypatch):
    site.write(code=at_step(None, "raise ValueError('bad sample')", step=3))
    monkeypatch.setenv("SITE", str(site.folder))
    result = splitrt("run", site.job, "--out", site.out, "--set", "plan.cuts=[3, 7]")

    assert result.returncode == 1 and "ValueError: bad sample" in result.stdout and "Traceback" not in result.stdout
    assert summary(site.out)["status"] == "failed"
    assert_weights(site.out, plain_fedavg(["abc"]))


@pytest.mark.system
def test_a_sampled_run_without_pre_averaging_outlives_a_client_a_helper_and_a_spoilt_copy(site):
    """With nothing trimmed and equal data, the trimmed mean is FedAvg, but each copy travels by itself."""
    everyone = ["d", "e", "f", "g", "h"]
    faults = at_step("h1", "die()", round_number=1)
    faults += at_step("h2", "module.weight.register_hook(lambda gradient: gradient * float('nan'))", 2, step=1)
    dying = sample_clients(everyone, 4, 0, 3)[0]
    strategy = 'train.strategy={name = "FedTrimmedMean", trim = 0}'
    pairs = ("train.clients_per_round=4", "train.rounds=4", "helpers.max_clients=2", strategy)
    site.launch(*pairs, clients=everyone, code=faults + at_step(dying, "die()", round_number=3))

    assert "starts round 1 again" in site.finishes()
    assert [len(entry["clients"]) for entry in site.rounds()] == [4, 3, 3, 4]
    (warning,) = summary(site.out)["warnings"]
    assert "diverged" in warning
