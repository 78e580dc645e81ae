"""The rounds here are played on a "true" fleet that differs from the profiled one."""

import copy
import itertools
import random
from statistics import fmean

import msgspec
import numpy as np
import pytest

from splitrt._planning.calibration.learner import Learner
from splitrt._planning.round.costs import Costs
from splitrt._planning.round.planner import plan_round
from splitrt._planning.round.predict import noise
from splitrt._planning.round.simulation import Simulation
from splitrt._types.profiles import Encoded, Link
from tests.planning.round.fleets import rich_fleet, set_link, slow_down


def perturbed(fleet, seed):
    draw = random.Random(seed).uniform
    true = copy.deepcopy(fleet)
    for device in (*true.clients, *true.helpers):
        slow_down(device, draw(0.75, 1.4))
        device.forward_ms = [ms * draw(0.9, 1.1) for ms in device.forward_ms]
        device.backward_ms = [ms * draw(0.9, 1.1) for ms in device.backward_ms]
        device.jitter = 0.06
    for client in true.clients:
        old = client.coordinator
        set_link(
            client, Link(old.up_mbit * draw(0.6, 1.3), old.down_mbit * draw(0.6, 1.3), old.latency_ms + draw(0, 5))
        )
        bulk = draw(0.7, 1.1)
        sizes = [layer.encoded["packed"] for layer in fleet.layers]
        client.encoded = {"packed": [Encoded(s.output_bytes * bulk, s.gradient_bytes * bulk) for s in sizes]}
    return true


def play(true, plan, seed):
    stretches = noise([*true.clients, *true.helpers], 1000 + seed)
    return Simulation(Costs(true, {}), plan.choices, plan.dispatch, noise=stretches).timeline()[0]


def length_ms(spans):
    return max(span.end_ms for span in spans)


class Run:
    def __init__(self, fleet):
        self.fleet, self.learner, self.plan, self.number = fleet, Learner(), None, 0

    def round(self, true, distort=lambda spans: spans):
        """The error of this round's prediction."""
        self.number += 1
        self.plan = plan_round(self.learner.adjust(self.fleet), "auto", 60, previous=self.plan)
        self.spans = distort(play(true, self.plan, self.number))
        self.learner.observe(self.fleet, self.plan, self.spans)
        return abs(self.plan.predicted_ms / length_ms(self.spans) - 1)


@pytest.mark.parametrize(("seed", "pace"), [(0, "free"), (1, "lockstep"), (2, "free"), (3, "lockstep")])
def test_later_rounds_are_predicted_within_three_percent(seed, pace):
    fleet = rich_fleet(seed, clients=4, pace=pace, unequal=seed > 1)
    run, true = Run(fleet), perturbed(fleet, seed)
    errors = [run.round(true) for _ in range(6)]
    assert fmean(errors[1:]) < 0.03


@pytest.mark.parametrize("pace", ["free", "lockstep"])
def test_a_client_that_slows_threefold_is_followed_after_two_rounds_with_a_better_plan(pace):
    fleet = rich_fleet(4, clients=4, layers=12, pace=pace)
    run, true = Run(fleet), perturbed(fleet, 4)
    for _ in range(3):
        run.round(true)
    old = run.plan
    name = max(old.cuts, key=lambda client: old.cuts[client][0])
    slow_down(next(client for client in true.clients if client.name == name), 3)
    errors = [run.round(true) for _ in range(5)]
    assert errors[0] > 0.1
    assert fmean(errors[2:]) < 0.03
    assert length_ms(run.spans) < 0.97 * length_ms(play(true, old, 0))


def test_one_slow_round_changes_neither_plan_nor_prediction():
    fleet = rich_fleet(5, clients=3)
    run, hot = Run(fleet), copy.deepcopy(fleet)
    slow_down(hot.clients[0], 5)
    for _ in range(3):
        run.round(fleet)
    before = run.plan
    assert run.round(hot) > 0.2
    assert run.round(fleet) < 0.03
    assert run.plan.choices == before.choices


def learned_slowdown(run, name):
    before, after = (next(c for c in f.clients if c.name == name) for f in (run.fleet, run.learner.adjust(run.fleet)))
    return sum(after.forward_ms) / sum(before.forward_ms)


def test_a_device_that_slows_by_a_third_is_doubted_once_and_then_believed():
    fleet = rich_fleet(5, clients=3, jitter=0)
    run, warm = Run(fleet), copy.deepcopy(fleet)
    slow_down(warm.clients[0], 1.3)
    for true in (fleet, fleet, fleet, warm):
        run.round(true)
    assert 1.01 < learned_slowdown(run, "c0") < 1.1
    run.round(warm)
    assert (learned_slowdown(run, "c0"), learned_slowdown(run, "c1")) == pytest.approx((1.3, 1), rel=0.02)


@pytest.mark.parametrize(("slowed", "expected"), [(slice(None), 1.5), (slice(1), 1.0)])
def test_a_drift_of_all_devices_also_moves_one_that_sat_out_but_one_devices_own_does_not(slowed, expected):
    fleet = rich_fleet(5, clients=4, jitter=0)
    run = Run(fleet)
    for _ in range(3):
        run.round(fleet)
    run.fleet = msgspec.structs.replace(fleet, clients=fleet.clients[:3])
    true = copy.deepcopy(run.fleet)
    for device in [*true.clients, *true.helpers][slowed]:
        slow_down(device, 1.5)
    for _ in range(2):
        run.round(true)
    run.fleet = fleet
    assert learned_slowdown(run, "c3") == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize("skew", [0.0, 2.0])
def test_skewed_task_times_are_told_from_symmetric_ones(skew):
    fleet = rich_fleet(3, clients=1, helpers=1, batches=150)
    true = copy.deepcopy(fleet)
    true.helpers[0].jitter, true.helpers[0].skew = 0.2, skew
    factors = np.array(list(itertools.islice(noise(true.helpers, 0)["h0"], 1000)))
    assert (factors.mean(), factors.std()) == pytest.approx((1, 0.2), abs=0.02)
    assert np.mean(((factors - factors.mean()) / factors.std()) ** 3) == pytest.approx(skew, abs=0.5)
    assert learned(fleet, true).adjust(fleet).helpers[0].skew == pytest.approx(skew, abs=0.8)


def test_what_was_learned_holds_for_other_cuts_and_helpers():
    fleet = rich_fleet(6, clients=4)
    true = perturbed(fleet, 6)
    for client in fleet.clients:
        client.allowed_cuts = [(2, 7)]
    run = Run(fleet)
    for _ in range(3):
        run.round(true)
    for client in fleet.clients:
        client.allowed_cuts = [(4, 6)]
    unlearned = plan_round(fleet, "auto", 60)
    assert abs(unlearned.predicted_ms / length_ms(play(true, unlearned, 0)) - 1) > 0.08
    assert run.round(true) < 0.04


def test_first_calls_are_not_learned():
    fleet = rich_fleet(7, clients=3, jitter=0)

    def with_first_calls(spans):
        for span in spans:
            if span.kind == "install" or (span.batch == 0 and not span.sender):
                span.start_ms -= 2000
        return spans

    run = Run(fleet)
    run.round(fleet, with_first_calls)
    assert run.round(fleet) < 0.01


def test_a_first_batch_that_is_only_somewhat_slower_is_not_learned_either():
    fleet = rich_fleet(7, clients=3, jitter=0)

    def on_fresh_memory(spans):
        for span in spans:
            if span.batch == 0 and not span.sender:
                span.start_ms -= span.end_ms - span.start_ms
        return spans

    run = Run(fleet)
    run.round(fleet, on_fresh_memory)
    learned = run.learner.adjust(fleet)
    for before, after in zip((*fleet.clients, *fleet.helpers), (*learned.clients, *learned.helpers), strict=True):
        assert after.forward_ms + after.backward_ms == pytest.approx(before.forward_ms + before.backward_ms)


@pytest.mark.parametrize("cores", [None, 2])
def test_a_stall_in_the_first_round_is_hardly_learned_and_soon_forgotten(cores):
    fleet = rich_fleet(7, clients=3, jitter=0)
    fleet.round.shared_cores = cores

    def stalled(spans):
        delay_ms = 10 * length_ms(spans)
        return [msgspec.structs.replace(s, start_ms=s.start_ms + delay_ms, end_ms=s.end_ms + delay_ms) for s in spans]

    run = Run(fleet)
    run.round(fleet, stalled)
    assert [run.round(fleet), run.round(fleet)] == pytest.approx([0.2, 0], abs=0.01)


def test_a_fixed_cost_of_installing_is_not_charged_to_the_bytes():
    fleet = rich_fleet(13, clients=1, jitter=0)
    true, run = copy.deepcopy(fleet), Run(fleet)
    true.clients[0].install_ms = true.clients[0].collect_ms = 500
    fleet.clients[0].allowed_cuts = [(1, 7)]
    for _ in range(2):
        run.round(true)
    fleet.clients[0].allowed_cuts = [(5, 6)]
    assert run.round(true) < 0.01


def learned(fleet, true):
    plan, learner = plan_round(fleet, "auto", 60), Learner()
    learner.observe(fleet, plan, play(true, plan, 0))
    return learner


def test_queueing_at_the_helper_is_not_blamed_on_the_clients_links():
    fleet = rich_fleet(8, clients=5, helpers=1, pace="lockstep")
    fleet.helpers[0].up_mbit = fleet.helpers[0].down_mbit = 25
    for client in fleet.clients:
        set_link(client, Link(20, 20, 2))
    true = copy.deepcopy(fleet)
    set_link(true.clients[0], Link(5, 20, 12))
    links = [client.links["h0"] for client in learned(fleet, true).adjust(fleet).clients]
    assert [link.up_mbit for link in links] == pytest.approx([5, 20, 20, 20, 20], rel=0.02)
    assert [link.latency_ms for link in links] == pytest.approx([12, 2, 2, 2, 2], abs=1)


def test_a_helpers_link_that_weakens_is_blamed_itself():
    fleet = rich_fleet(9, clients=5, helpers=1, pace="lockstep")
    for client in fleet.clients:
        set_link(client, Link(40, 40, 1))
    true = copy.deepcopy(fleet)
    true.helpers[0].down_mbit = 10
    helper = learned(fleet, true).adjust(fleet).helpers[0]
    assert (helper.down_mbit, helper.up_mbit) == pytest.approx((10, 200), rel=0.1)


def test_time_that_no_span_explains_is_learned_too():
    fleet = rich_fleet(10, clients=3, jitter=0)

    def with_late_start(spans):
        delay_ms = 0.1 * length_ms(spans)
        return [msgspec.structs.replace(s, start_ms=s.start_ms + delay_ms, end_ms=s.end_ms + delay_ms) for s in spans]

    run = Run(fleet)
    errors = [run.round(fleet, with_late_start) for _ in range(3)]
    assert errors == pytest.approx([1 - 1 / 1.1, 0, 0], abs=0.005)


def test_a_forgotten_device_is_as_profiled_again():
    fleet = rich_fleet(11, clients=2)
    learner = learned(fleet, perturbed(fleet, 11))
    learner.forget("c0")
    adjusted = learner.adjust(fleet)
    assert adjusted.clients[0] == fleet.clients[0]
    assert adjusted.clients[1] != fleet.clients[1]


def test_a_round_that_lost_a_client_still_teaches_about_the_others():
    fleet = rich_fleet(12, clients=3, jitter=0)
    true, plan, learner = copy.deepcopy(fleet), plan_round(fleet, "auto", 60), Learner()
    slow_down(true.clients[0], 2)
    spans = [span for span in play(true, plan, 0) if span.client != "c2" or 0 <= span.batch < 3]
    del fleet.clients[2]
    learner.observe(fleet, plan, spans)
    assert learner.adjust(fleet).clients[0].forward_ms == pytest.approx(true.clients[0].forward_ms)
