"""Micro-batches and deferred weight gradients in the cost model, against times worked out by hand."""

import itertools
import random

import pytest
from msgspec.structs import replace

from splitrt._algorithm.codec_choice import PACKED
from splitrt._algorithm.plan import ClientPlan
from splitrt._errors import InputError
from splitrt._planning.calibration.learner import Learner
from splitrt._planning.round.costs import Costs
from splitrt._planning.round.critical_path import critical_path
from splitrt._planning.round.planner import plan_round
from splitrt._planning.round.predict import dispatch_by
from splitrt._planning.round.simulation import Simulation
from splitrt._planning.round.uncontended import uncontended
from splitrt.planners import Planner
from tests.planning.round.fleets import flat_fleet, rich_fleet


def divisible(fleet, per_sample):
    """Every cut can be divided, and those layers treat samples independently."""
    last = len(fleet.layers) - 1
    layers = [
        replace(layer, divisible=index < last, per_sample=index in per_sample and 0 < index < last)
        for index, layer in enumerate(fleet.layers)
    ]
    return replace(fleet, layers=layers, round=replace(fleet.round, pipeline=True))


def slow_links(fleet):
    """A batch takes 40 ms on either link."""
    return replace(fleet, layers=[replace(layer, output_bytes=40_000) for layer in fleet.layers])


def deferring(fleet):
    """Half of each backward pass can wait."""

    def halved(device):
        return replace(device, deferred_ms=[ms / 2 for ms in device.backward_ms])

    return replace(fleet, clients=list(map(halved, fleet.clients)), helpers=list(map(halved, fleet.helpers)))


class Fixed(Planner):
    def __init__(self, micro_batches):
        self.micro_batches = micro_batches

    def choose(self, fleet):
        return {name: fleet.options(name)[0]._replace(micro_batches=self.micro_batches) for name in fleet.clients}


def times(plan, kind):
    return [(span.start_ms, span.end_ms) for span in plan.spans if span.kind == kind]


def test_two_pieces_pass_a_helper_without_a_barrier_one_by_one():
    plan = plan_round(divisible(slow_links(flat_fleet()), {1}), Fixed(2), 5)

    assert times(plan, "send1") == [(10, 30), (10, 50)]
    assert times(plan, "t2") == [(30, 40), (50, 60)]
    assert times(plan, "send2") == [(40, 60), (60, 80)]
    assert times(plan, "t4") == [(190, 210), (210, 230)]
    assert times(plan, "t5")[-1] == (250, 270)
    assert (plan.predicted_ms, plan.micro_batches) == (270, {"c0": 2})
    path = critical_path(plan.spans)
    assert all(before.end_ms == after.start_ms for before, after in itertools.pairwise(path))
    assert sum(span.end_ms - span.start_ms for span in path) == 270


def test_a_barrier_waits_for_the_last_piece():
    plan = plan_round(divisible(slow_links(flat_fleet()), ()), Fixed(2), 5)

    assert times(plan, "t2") == [(30, 30), (50, 70), (70, 70)]
    assert plan.predicted_ms == 10 + 20 + 90 + 40 + 20 + 4 * 40


def test_weight_gradients_are_computed_while_the_input_gradient_travels():
    fleet = divisible(deferring(slow_links(flat_fleet())), ())
    plan = plan_round(fleet, Fixed(1), 5)
    deferred = [(span.kind, span.start_ms, span.end_ms) for span in plan.spans if span.deferred]

    assert deferred == [("t3", 170, 200), ("t4", 230, 250)]
    assert plan.predicted_ms == 340 - 30 - 20
    assert not any(span.deferred for span in critical_path(plan.spans))
    clipping = replace(fleet, round=replace(fleet.round, clips_norm=True))
    assert plan_round(clipping, Fixed(1), 5).predicted_ms == 340 - 30
    off = replace(fleet, round=replace(fleet.round, pipeline=False))
    assert plan_round(off, Fixed(1), 5).predicted_ms == 340


def weighty(fleet):
    return replace(fleet, layers=[replace(layer, weight_bytes=100) for layer in fleet.layers])


def test_auto_divides_only_for_a_clear_gain_and_the_papers_planners_never():
    long, short = (divisible(weighty(slow_links(flat_fleet(batches=batches))), {1}) for batches in (100, 5))
    fast_links = divisible(flat_fleet(batches=100), ())
    whole_batches = replace(long, round=replace(long.round, most_micro_batches=1))

    assert plan_round(long, "auto", 20).micro_batches["c0"] >= 4
    for fleet, planner in [(short, "auto"), (fast_links, "auto"), (whole_batches, "auto"), (long, "equid")]:
        assert plan_round(fleet, planner, 20).micro_batches == {}


def test_a_small_gain_is_enough_where_pieces_pass_no_weights():
    short = divisible(slow_links(flat_fleet(batches=5)), {1})

    assert plan_round(short, "auto", 20).micro_batches["c0"] > 1


def test_only_the_client_that_the_round_waits_for_is_divided():
    fleet = divisible(weighty(slow_links(flat_fleet(clients=2, batches=100))), {1})
    slow, fast = fleet.clients
    fleet = replace(fleet, clients=[replace(slow, up_mbit=0.1, down_mbit=0.1), fast])

    assert list(plan_round(fleet, "auto", 20).micro_batches) == ["c0"]


def test_a_layer_that_is_mostly_reading_its_weights_waits_for_the_last_piece():
    fleet = divisible(slow_links(flat_fleet()), {1})

    def planned(weight_bytes):
        layers = [replace(layer, weight_bytes=weight_bytes) for layer in fleet.layers]
        return plan_round(replace(fleet, layers=layers), Fixed(2), 5)

    light, heavy = planned(300_000), planned(500_000)
    assert (light.heavy_layers, heavy.heavy_layers) == ({}, {"c0": [1]})
    assert [[end - start for start, end in times(plan, "t2")] for plan in (light, heavy)] == [[10, 10], [0, 20, 0]]


@pytest.mark.parametrize(("second_bytes", "per_sample", "pieces"), [(5000, (), 1), (5001, (), 4), (5000, {1}, 4)])
def test_a_small_second_cut_is_crossed_whole_after_a_barrier(second_bytes, per_sample, pieces):
    fleet = divisible(slow_links(flat_fleet()), per_sample)
    fleet.layers[1].output_bytes = second_bytes

    plan = plan_round(fleet, Fixed(4), 5)

    assert [len(times(plan, f"send{number}")) for number in (1, 2, 3, 4)] == [4, pieces, pieces, 4]


def test_the_cuts_move_to_where_overlap_pays():
    """At cut 1 the client waits for 300 ms of link. At cut 2 it has 200 of link and 200 of computing, which overlap."""
    fleet = flat_fleet(batches=100)
    layers = [replace(fleet.layers[0], output_bytes=size) for size in (150_000, 100_000, 1000, 1000)]
    own, helpers = [0.0, 100.0, 1000.0, 0.0], [0.0, 1.0, 1.0, 0.0]
    fleet = replace(
        fleet,
        layers=layers,
        clients=[replace(fleet.clients[0], forward_ms=own, backward_ms=own)],
        helpers=[replace(fleet.helpers[0], forward_ms=helpers, backward_ms=helpers)],
    )

    assert plan_round(fleet, "auto", 20).cuts == {"c0": (1, 3)}
    overlapped = plan_round(divisible(fleet, {1, 2}), "auto", 20)
    assert (overlapped.cuts, overlapped.micro_batches) == ({"c0": (2, 3)}, {"c0": 8})


@pytest.mark.parametrize(
    ("count", "pipeline", "reason"),
    [(0, True, "from 1 to 64"), (2.5, True, "whole number"), (2, False, "plan.pipeline")],
)
def test_a_planner_is_told_why_its_count_cannot_be(count, pipeline, reason):
    with pytest.raises(InputError, match=reason):
        plan_round(flat_fleet(pipeline=pipeline), Fixed(count), 5)


@pytest.mark.parametrize("seed", range(12))
def test_no_count_beats_the_bounds(seed):
    draw = random.Random(seed)
    fleet = rich_fleet(seed, clients=2, helpers=1, batches=4, jitter=0.0, pace=draw.choice(["free", "lockstep"]))
    fleet = divisible(deferring(fleet), draw.sample(range(8), draw.randint(4, 8)))
    fleet = replace(fleet, round=replace(fleet.round, clips_norm=seed % 3 == 0, accumulate=1 + seed % 2))
    costs, bound_ms = Costs(fleet, {}), plan_round(fleet, Fixed(1), 5).lower_bound_ms
    for cuts, count in itertools.product([(1, 7), (2, 5), (4, 6)], (1, 2, 16)):
        choice = ClientPlan(cuts, "h0", PACKED, count)
        choices = dict.fromkeys(costs.clients, choice)
        round_ms = Simulation(costs, choices, dispatch_by(costs, choices, "remaining")).run().round_ms

        assert bound_ms <= round_ms + 1e-6
        assert all(uncontended(costs, c, "h0", costs.timing(c, choice)).round_ms <= round_ms + 1e-6 for c in choices)


def test_a_slower_helper_is_learned_from_spans_in_pieces():
    fleet = divisible(deferring(rich_fleet(1, clients=2, helpers=1, jitter=0.0)), range(8))
    plan, learner = plan_round(fleet, Fixed(4), 5), Learner()
    spans, _ = Simulation(Costs(fleet, {}), plan.choices, plan.dispatch, noise={"h0": itertools.repeat(3.0)}).timeline()
    learner.observe(fleet, plan, spans)
    learned = learner.adjust(fleet)

    for field in ("forward_ms", "deferred_ms"):
        assert getattr(learned.helpers[0], field) == pytest.approx(
            [3 * ms for ms in getattr(fleet.helpers[0], field)], rel=0.02
        )
        assert getattr(learned.clients[0], field) == pytest.approx(getattr(fleet.clients[0], field), rel=0.02)
