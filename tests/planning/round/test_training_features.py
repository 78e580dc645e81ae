"""Accumulation, clipping and strategies that need every copy. The times are worked out by hand from `flat_fleet`.

Its batch takes 184 ms: T1 10, send 1, T2 20, send 1, T3 90, send 1, T4 40, send 1, T5 20.
"""

import itertools
import random

import pytest
from msgspec.structs import replace

from splitrt._algorithm.plan import ClientPlan
from splitrt._planning.calibration.learner import Learner
from splitrt._planning.round.costs import Costs
from splitrt._planning.round.critical_path import critical_path
from splitrt._planning.round.feasibility import searched_codecs
from splitrt._planning.round.planner import plan_round
from splitrt._planning.round.predict import dispatch_by, predict
from splitrt._planning.round.simulation import Simulation
from splitrt._types.profiles import Link
from tests.planning.round.fleets import flat_fleet, odd_fleet, rich_fleet, slow_down


def stepping_fleet(helper_step_ms=7.0, **fields):
    """A step of part-1 takes 3 ms, and one of part-3 takes 5."""
    fleet = flat_fleet(**fields)
    for device in (*fleet.clients, *fleet.helpers):
        device.update_ms = [3.0, helper_step_ms, 5.0]
    return fleet


def timeline(fleet, plan):
    return Simulation(Costs(fleet, {}), plan.choices, plan.dispatch).timeline()[0]


def steps_of(plan, device):
    return [(s.batch, s.start_ms, s.end_ms) for s in plan.spans if s.kind == "step" and s.device == device]


@pytest.mark.parametrize(("accumulate", "stepped"), [(1, [0, 1, 2, 3, 4]), (2, [1, 3, 4]), (5, [4]), (9, [4])])
def test_accumulation_steps_every_so_many_batches_and_after_the_last(accumulate, stepped):
    plan = plan_round(stepping_fleet(batches=5, accumulate=accumulate), "auto", 60)
    # Only the step of part-1 is not hidden behind other work.
    assert [plan.predicted_ms, plan.lower_bound_ms] == pytest.approx([5 * 184 + 3 * len(stepped)] * 2)
    assert [step[0] for step in steps_of(plan, "h")] == [step[0] for step in steps_of(plan, "c0")] == stepped


@pytest.mark.parametrize(("clips_norm", "step_ms"), [(False, 3), (True, 8)])
def test_a_miniature_keeps_the_share_of_batches_that_step(clips_norm, step_ms):
    fleet = stepping_fleet(batches=100_000, accumulate=10_000, clips_norm=clips_norm)
    assert plan_round(fleet, "auto", 60).predicted_ms == pytest.approx(100_000 * 184 + 10 * step_ms, abs=8)


def test_with_clipping_no_part_steps_before_t5_has_ended():
    plan = plan_round(stepping_fleet(batches=2, clips_norm=True), "auto", 60)
    assert steps_of(plan, "c0") == [(0, 184, 192), (1, 376, 384)]
    # The first hides behind the next T1, and the last delays the collection.
    assert steps_of(plan, "h") == [(0, 192, 199), (1, 384, 391)]
    assert plan.predicted_ms == pytest.approx(391)


def test_with_clipping_a_slow_step_delays_the_next_t2():
    fleet = stepping_fleet(helper_step_ms=50.0, batches=2, clips_norm=True)
    fleet.clients[0].links = {"h": Link(8, 8, 2)}
    plan = plan_round(fleet, "auto", 60)
    # A batch now takes 192 ms. The norm leaves at 200 and takes 2; T2 would have started at 213.
    assert steps_of(plan, "h")[0] == (0, 202, 252)
    assert [span.start_ms for span in plan.spans if span.kind == "t2"] == [13, 252]
    assert plan.predicted_ms == pytest.approx(252 + (192 - 13) + 8 + 2 + 50)
    assert 2 * 200 < plan.lower_bound_ms <= plan.predicted_ms
    path = [(span.kind, span.device) for span in critical_path(plan.spans) if span.batch == 0]
    assert path[-3:] == [("t5", "c0"), ("step", "c0"), ("step", "h")]


def test_in_lockstep_a_clipping_client_reports_after_its_steps():
    plan = plan_round(stepping_fleet(batches=4, pace="lockstep", clips_norm=True, accumulate=2), "auto", 60)
    assert (plan.batch_predicted_ms, plan.predicted_ms) == pytest.approx((184 + 8 / 2, 4 * 184 + 2 * 8 + 7))


@pytest.mark.parametrize(("fields", "with_gradients"), [({}, 1), ({"accumulate": 2}, 3), ({"clips_norm": True}, 3)])
def test_a_helper_holds_every_copys_gradients_where_steps_wait(fields, with_gradients):
    fleet = flat_fleet(clients=3, **fields)
    fleet.layers[1].memory_bytes, fleet.layers[1].stepping_bytes = 100, 30
    assert plan_round(fleet, "auto", 60).memory_bytes["h"] == 3 * 70 + with_gradients * 30


def test_without_pre_averaging_each_copy_travels_and_is_averaged():
    def round_ms(pre_average):
        fleet = flat_fleet(clients=3, pre_average=pre_average, update_width=2, average_ms_per_mb=100)
        fleet.layers[1].weight_bytes, fleet.helpers[0].coordinator = 10_000, Link(8, 8)
        costs, choices = Costs(fleet, {}), {client.name: ClientPlan((1, 2), "h") for client in fleet.clients}
        return predict(costs, choices, dispatch_by(costs, choices, "release")).round_ms

    # 30 kB in place of 20: 10 ms more on the link, and 1 ms more of averaging.
    assert round_ms(False) - round_ms(True) == pytest.approx(11)


@pytest.mark.parametrize("seed", range(40))
def test_no_choices_beat_the_lower_bound(seed):
    fleet, draw = odd_fleet(seed), random.Random(seed)
    if fleet.round:
        fleet.round.accumulate, fleet.round.pre_average = draw.choice([1, 2, 3]), draw.random() < 0.5
        fleet.round.clips_norm = draw.random() < 0.7
    for client in fleet.clients:
        client.batches = client.batches and [(draw.randint(1, 4), 1.0), (1, draw.uniform(0.1, 1.1))]
    for helper in fleet.helpers:
        helper.update_ms = [draw.choice([1, 3000])] * len(fleet.layers)
    plan, costs = plan_round(fleet, "auto", 60), Costs(fleet, {})
    assert plan.lower_bound_ms <= plan.predicted_ms * (1 + 1e-9)
    options = [
        ClientPlan(*each)
        for each in itertools.product(costs.cut_table.cuts, costs.helpers, searched_codecs(costs, "c0"))
    ]
    for _ in range(20):
        choices = {client: draw.choice(options) for client in costs.clients}
        round_ms = predict(costs, choices, dispatch_by(costs, choices, "release")).round_ms
        assert plan.lower_bound_ms <= round_ms * (1 + 1e-9)


@pytest.mark.parametrize("fields", [{"accumulate": 3}, {"clips_norm": True}, {"clips_norm": True, "accumulate": 2}])
def test_the_learner_finds_slow_steps_and_blames_nothing_else(fields):
    profiled, real = (stepping_fleet(batches=7, **fields) for _ in range(2))
    plan, learner = plan_round(profiled, "auto", 60), Learner()
    learner.observe(profiled, plan, timeline(real, plan))
    assert learner.adjust(profiled).clients[0].backward_ms == pytest.approx([20, 40, 60])
    real.helpers[0].update_ms[1], learner = 70.0, Learner()
    learner.observe(profiled, plan, timeline(real, plan))
    helper = learner.adjust(profiled).helpers[0]
    assert (helper.update_ms[1], helper.backward_ms[1]) == pytest.approx((70, 40))


def test_with_clipping_a_clients_step_span_corrects_both_its_parts():
    profiled, real = (stepping_fleet(batches=4, clips_norm=True) for _ in range(2))
    real.clients[0].update_ms = [30.0, 7.0, 50.0]
    plan, learner = plan_round(profiled, "auto", 60), Learner()
    learner.observe(profiled, plan, timeline(real, plan))
    client = learner.adjust(profiled).clients[0]
    assert (client.update_ms[0], client.update_ms[2], client.backward_ms[0]) == pytest.approx((30, 50, 20))


def test_sampled_clients_are_planned_with_what_their_peers_taught():
    profiled, real = (rich_fleet(3, clients=12, jitter=0, batches=4) for _ in range(2))
    for client in real.clients:
        slow_down(client, 3)
    learner, plan, errors = Learner(), None, []
    for sample in ([0, 1, 2, 3], [4, 5, 6, 7], [0, 5, 8, 9], [0, 5]):
        known, true = (replace(fleet, clients=[fleet.clients[i] for i in sample]) for fleet in (profiled, real))
        plan = plan_round(learner.adjust(known), "auto", 60, previous=plan)
        assert list(plan.cuts) == [f"c{i}" for i in sample]
        spans = timeline(true, plan)
        learner.observe(known, plan, spans)
        errors.append(abs(plan.predicted_ms / max(span.end_ms for span in spans) - 1))
    assert errors[0] > 0.08 and max(errors[1:]) < 0.02


def test_a_new_sample_for_a_short_round_is_planned_with_few_simulations_and_nearly_as_well(monkeypatch):
    fleet = rich_fleet(2, clients=16, batches=2, jitter=0)
    first, second = (replace(fleet, clients=some) for some in (fleet.clients[:8], fleet.clients[8:]))
    previous, thorough = (plan_round(each, "auto", 60) for each in (first, second))
    runs, run = [], Simulation.run
    monkeypatch.setattr(Simulation, "run", lambda self: runs.append(self) or run(self))
    assert plan_round(second, "auto", 60, previous=previous).predicted_ms < 1.05 * thorough.predicted_ms
    assert len(runs) <= 4
