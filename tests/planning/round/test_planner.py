import copy
import itertools
import random

import msgspec
import pytest

from splitrt._algorithm.codec_choice import CodecChoice
from splitrt._algorithm.plan import ClientPlan, RoundPlan
from splitrt._errors import InputError, NoPlanError
from splitrt._planning.calibration.learner import Learner
from splitrt._planning.round import built_in
from splitrt._planning.round.bounds import limit_ms
from splitrt._planning.round.costs import Costs
from splitrt._planning.round.planner import plan_round
from splitrt._planning.round.predict import dispatch_by
from splitrt._planning.round.simulation import Simulation
from tests.planning.round.fleets import flat_fleet, odd_fleet, rich_fleet, slow_down

RULES = {"equid": "algorithm1", "approx5": "algorithm1", "ed-fcfs": "release", "balanced-greedy": "release"}


def brute_force_ms(fleet):
    costs, count = Costs(fleet, {}), len(fleet.layers)
    options = [
        ClientPlan(cuts, helper.name, CodecChoice.uniform(codec))
        for cuts in itertools.combinations(range(1, count), 2)
        for codec in fleet.round.codecs
        for helper in fleet.helpers
    ]
    plans = (
        dict(zip(costs.clients, each, strict=True)) for each in itertools.product(options, repeat=len(costs.clients))
    )
    return min(Simulation(costs, plan, dispatch_by(costs, plan, "remaining")).run().round_ms for plan in plans)


@pytest.mark.parametrize("seed", range(6))
def test_the_optimum_lies_between_the_bound_and_two_percent_below_the_plan(seed):
    pace = ("free", "lockstep")[seed % 2]
    fleet = rich_fleet(seed, clients=3, layers=4, pace=pace, batches=3, jitter=0, unequal=seed > 3)
    for helper in fleet.helpers:
        slow_down(helper, 1 + 4 * seed)
    plan, best_ms = plan_round(fleet, "auto", 60), brute_force_ms(fleet)
    assert plan.lower_bound_ms <= min(best_ms, plan.predicted_ms) * (1 + 1e-9)
    assert plan.predicted_ms <= best_ms * 1.02
    assert limit_ms(fleet, plan) <= plan.predicted_ms


@pytest.mark.parametrize("seed", range(40))
def test_odd_fleets_are_planned_within_their_bounds_and_learn_nothing_from_their_own_prediction(seed):
    fleet = odd_fleet(seed)
    plan, learner = plan_round(fleet, "auto", 60), Learner()
    assert max(plan.lower_bound_ms, limit_ms(fleet, plan)) <= plan.predicted_ms * (1 + 1e-9)
    for _ in range(2):
        learner.observe(fleet, plan, plan.spans)
    again = plan_round(learner.adjust(fleet), "auto", 60, previous=plan)
    # On a medium, the timeline is one of the ways in which it may be divided, and the prediction is their mean.
    assert again.predicted_ms == pytest.approx(plan.predicted_ms, rel=0.06 if fleet.networks else 0.01)


def test_the_bound_and_the_limit_count_a_helpers_load():
    fleet = flat_fleet(clients=10, batches=5)
    plan = plan_round(fleet, "auto", 60)
    assert (plan.lower_bound_ms, limit_ms(fleet, plan)) == pytest.approx((10 * 5 * 60, 10 * 5 * 60))


def test_the_limit_counts_a_clients_chain_with_its_weights():
    fleet = flat_fleet(clients=2, batches=5)
    fleet.layers[0].weight_bytes = 1e5
    assert limit_ms(fleet, plan_round(fleet, "auto", 60)) == pytest.approx(100 + 5 * 184 + 100)


@pytest.mark.parametrize("pace", ["free", "lockstep"])
def test_the_papers_planners_keep_their_rule_and_never_beat_auto(pace):
    fleet = rich_fleet(1, clients=5, pace=pace, batches=4)
    fleet.clients[0].allowed_cuts = [(3, 5)]
    for helper in fleet.helpers:
        helper.max_clients = 3
        slow_down(helper, 5)
    auto = plan_round(fleet, "auto", 60)
    for name, rule in RULES.items():
        plan = plan_round(fleet, name, 60)
        assert {dispatch.rule for dispatch in plan.dispatch.values()} == {rule}
        assert plan.cuts == auto.cuts
        assert plan.cuts["c0"] == (3, 5)
        assert auto.predicted_ms <= plan.predicted_ms


@pytest.mark.parametrize("name", ["auto", "exact"])
def test_a_planned_order_keeps_the_helper_free_for_the_critical_client(name):
    fleet = flat_fleet(clients=2, pace="lockstep")
    fleet.clients[1].forward_ms = [15.0, 20.0, 300.0]
    # The slow client never waits, although the other's T2 arrives 5 ms before its own.
    plan = plan_round(fleet, name, 60)
    assert plan.dispatch["h"].rule == "planned"
    assert plan.batch_predicted_ms == pytest.approx(184 + 5 + 270)


def test_a_codec_is_chosen_only_where_it_pays():
    fleet = rich_fleet(2, clients=2)
    for client, mbit in zip(fleet.clients, (1, 200), strict=True):
        client.links, client.up_mbit, client.down_mbit, client.allowed_cuts = None, mbit, mbit, [(1, 7)]
    slow_down(fleet.clients[1], 8)
    assert plan_round(fleet, "auto", 60).codecs == {"c0": "packed", "c1": "none"}


@pytest.mark.parametrize("seed", range(6))
def test_plans_respect_memory_links_limits_and_unmeasured_layers(seed):
    fleet, draw = rich_fleet(seed, clients=6, helpers=3, batches=3), random.Random(seed).uniform
    memory = [layer.memory_bytes for layer in fleet.layers]
    scratch = [layer.scratch_bytes for layer in fleet.layers]
    for client in fleet.clients:
        client.memory_bytes = sum(memory) * draw(0.7, 0.9)
    for helper in fleet.helpers:
        helper.memory_bytes = sum(memory) * draw(1.1, 1.4)
    fleet.helpers[0].max_clients = 1
    fleet.helpers[1].forward_ms[1] = fleet.clients[1].backward_ms[2] = None
    del fleet.clients[0].links["h2"]
    plan = plan_round(fleet, "auto", 60)

    for client in fleet.clients:
        a, b = plan.cuts[client.name]
        needed = sum(memory[:a] + memory[b:]) + max(scratch[:a] + scratch[b:])
        assert plan.memory_bytes[client.name] == pytest.approx(needed)
        assert needed <= client.memory_bytes
        assert plan.assignment[client.name] in client.links
        assert None not in client.backward_ms[:a] + client.backward_ms[b:]
    for helper in fleet.helpers:
        parts = [slice(*plan.cuts[client]) for client, name in plan.assignment.items() if name == helper.name]
        assert sum(sum(memory[part]) for part in parts) + max(scratch) <= helper.memory_bytes
        assert len(parts) <= (helper.max_clients or 6)
        assert all(None not in helper.forward_ms[part] for part in parts)


def test_a_fit_that_greedy_packing_misses_is_found():
    fleet = rich_fleet(0, clients=5, layers=5, batches=2)
    for layer in fleet.layers:
        layer.memory_bytes, layer.scratch_bytes = 1, 0
    for client, size in zip(fleet.clients, (3, 3, 2, 2, 2), strict=True):
        client.allowed_cuts = [(1, 1 + size)]
    for helper in fleet.helpers:
        helper.memory_bytes = 6
    helpers = list(plan_round(fleet, "auto", 60).assignment.values())
    assert helpers[0] == helpers[1] != helpers[2] == helpers[3] == helpers[4]


def test_impossible_requests_name_their_cause():
    fleet = rich_fleet(0, clients=3)
    with pytest.raises(InputError, match="no planner 'best'"):
        plan_round(fleet, "best", 60)
    for helper in fleet.helpers:
        helper.max_clients = 1
    with pytest.raises(NoPlanError):
        plan_round(fleet, "auto", 60)
    fleet.clients[1].links = {}
    with pytest.raises(NoPlanError, match="c1"):
        plan_round(fleet, "auto", 60)


@pytest.mark.parametrize("name", ["auto", "exact", "equid"])
def test_without_time_there_is_still_a_plan(name):
    assert len(plan_round(rich_fleet(0, pace="lockstep"), name, 0).assignment) == 6


def test_the_same_fleet_gets_the_same_plan_and_it_survives_json():
    first, second = (plan_round(rich_fleet(3, pace="lockstep"), "auto", 60) for _ in range(2))
    assert first == second == msgspec.json.decode(msgspec.json.encode(first), type=RoundPlan)


@pytest.mark.parametrize("pace", ["free", "lockstep"])
def test_a_steady_fleet_keeps_its_plan_without_a_search(pace, monkeypatch):
    fleet = rich_fleet(4, clients=3, pace=pace)
    first = plan_round(fleet, "auto", 60)
    for device in (*fleet.clients, *fleet.helpers):
        slow_down(device, 1.03)
    monkeypatch.delattr(built_in, "search")
    second = plan_round(fleet, "auto", 60, previous=first)
    assert second.choices == first.choices
    assert first.predicted_ms < second.predicted_ms < first.predicted_ms * 1.04


def test_the_plan_follows_devices_that_come_and_go():
    fleet = rich_fleet(5, clients=4, pace="lockstep")
    for helper in fleet.helpers:
        slow_down(helper, 50)
    for client in fleet.clients:
        client.allowed_cuts = [(1, 7)]
    smaller = copy.deepcopy(fleet)
    del smaller.helpers[1], smaller.clients[0]
    plan = plan_round(smaller, "auto", 60, previous=plan_round(fleet, "auto", 60))
    assert plan.assignment == dict.fromkeys(["c1", "c2", "c3"], "h0")
    smaller.helpers = fleet.helpers
    plan = plan_round(smaller, "auto", 60, previous=plan)
    assert set(plan.assignment.values()) == {"h0", "h1"}
    assert "c0" in plan_round(fleet, "auto", 60, previous=plan).assignment


def test_a_plan_that_no_longer_fits_is_dropped():
    fleet = rich_fleet(6, clients=3)
    first = plan_round(fleet, "auto", 60)
    helper = max(fleet.helpers, key=lambda each: first.memory_bytes[each.name])
    helper.memory_bytes = first.memory_bytes[helper.name] * 0.99
    assert plan_round(fleet, "auto", 60, previous=first).memory_bytes[helper.name] <= helper.memory_bytes


def test_frozen_weights_stay_where_they_are_held():
    fleet = rich_fleet(7, clients=1)
    fleet.layers[4].frozen_bytes = 1e9
    for name in ("h0", "h1"):
        assert plan_round(fleet, "auto", 60, held={name: [4]}).assignment == {"c0": name}


def test_a_helpers_predicted_memory_holds_one_clients_gradients_at_a_time():
    fleet = rich_fleet(1, clients=3, helpers=1)
    for layer in fleet.layers:
        layer.memory_bytes, layer.stepping_bytes, layer.scratch_bytes = 100, 30, 7
    for client, cuts in zip(fleet.clients, [(1, 3), (1, 5), (2, 3)], strict=True):
        client.allowed_cuts = [cuts]
    assert plan_round(fleet, "auto", 10).memory_bytes["h0"] == (2 + 4 + 1) * 70 + 4 * 30 + 7


def test_the_bound_is_stretched_like_the_prediction():
    fleet = flat_fleet(batches=3)
    fleet.round.stretch = 0.5
    plan = plan_round(fleet, "auto", 60)
    assert plan.lower_bound_ms == pytest.approx(plan.predicted_ms)


def test_drift_that_is_not_heeded_starts_no_search_but_another_set_of_devices_does():
    fleet = rich_fleet(4, clients=3, layers=6)
    old = plan_round(fleet, "auto", 0.2)
    slow_down(fleet.clients[0], 3)

    def searches(**options):
        return plan_round(fleet, "auto", 0.2, previous=old, **options).searched_at != old.searched_at

    assert searches() and not searches(heeds_drift=False)
    del fleet.clients[1]
    assert searches(heeds_drift=False)


def test_a_plan_that_still_fits_stays_when_its_planner_refuses_the_new_cuts():
    fleet = rich_fleet(4, clients=3, layers=12)
    pinned = copy.deepcopy(fleet)
    for client in pinned.clients:
        client.allowed_cuts = [(9, 10)]
    old = plan_round(pinned, "approx5", 60)
    with pytest.raises(InputError, match="equal memory demands"):
        plan_round(fleet, "approx5", 60)
    assert plan_round(fleet, "approx5", 60, previous=old).choices == old.choices
