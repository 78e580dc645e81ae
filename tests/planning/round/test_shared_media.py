"""Clients behind one access point: the simulation, the plan, the bounds and the explanation."""

import itertools
import math
import random

import pytest
from msgspec.structs import replace

from splitrt._algorithm.codec_choice import LOSSY_CHOICES
from splitrt._job.plan_file import PlanFile
from splitrt._planning.round.bounds import limit_ms
from splitrt._planning.round.costs import Costs
from splitrt._planning.round.critical_path import bottleneck
from splitrt._planning.round.explain import what_would_help
from splitrt._planning.round.fair_share import FairShare
from splitrt._planning.round.network import NetworkPath
from splitrt._planning.round.planner import plan_round
from splitrt._planning.round.predict import predict
from splitrt._planning.round.simulation import MEDIA, Simulation
from splitrt._types.profiles import CodecCost, Encoded
from tests.planning.round.fleets import behind_one_queue, flat_fleet, on_medium, rich_fleet
from tests.planning.round.test_planner import brute_force_ms
from tests.planning.round.test_simulation import round_ms, setting


def spans_of(fleet, kind, **how):
    """With the medium divided evenly."""
    spans, _ = Simulation(*setting(fleet, **how), noise={MEDIA: itertools.repeat(1.0)}).timeline()
    return [span for span in spans if span.kind == kind]


def ends_ms(fleet, kind):
    return [span.end_ms for span in sorted(spans_of(fleet, kind), key=lambda span: span.client)]


def test_transfers_divide_the_medium_and_a_client_off_it_is_not_held_up():
    # T1 ends at 10 ms, and a kB takes 1 ms at 8 Mbit/s.
    assert ends_ms(on_medium(flat_fleet(clients=4), 8, clients=slice(3)), "send1") == pytest.approx([13, 13, 13, 11])


def test_two_media_do_not_disturb_each_other():
    fleet = on_medium(on_medium(flat_fleet(clients=4), 8, clients=slice(2)), 4, clients=slice(2, 4), name="other")
    assert ends_ms(fleet, "send1") == pytest.approx([12, 12, 14, 14])


def test_a_client_with_a_slow_link_of_its_own_leaves_its_share_to_the_others():
    fleet = on_medium(flat_fleet(clients=3), 8)
    fleet.clients[0].up_mbit = 1
    assert ends_ms(fleet, "send1") == pytest.approx([10 + 8, 10 + 8 / 3.5, 10 + 8 / 3.5])


def test_the_helpers_link_still_limits_clients_on_a_medium():
    fleet = on_medium(flat_fleet(clients=3), 8)
    fleet.helpers[0].down_mbit = 2
    assert ends_ms(fleet, "send1") == pytest.approx([14, 18, 22])


def test_weights_cross_the_medium_and_a_helpers_do_not():
    fleet = on_medium(flat_fleet(clients=2), 8)
    fleet.layers[0].weight_bytes = fleet.layers[1].weight_bytes = 1e6
    assert ends_ms(fleet, "weights") == pytest.approx([0, 2000, 2000])


@pytest.mark.parametrize(("half_duplex", "expected_ms"), [(False, 350), (True, 400)])
def test_at_half_duplex_an_update_waits_for_weights_that_go_the_other_way(half_duplex, expected_ms):
    fleet = on_medium(flat_fleet(clients=2, batches=0), 8, half_duplex)
    fleet.layers[0].weight_bytes, fleet.layers[2].frozen_bytes = 5e4, 2e5
    # c0 holds the frozen weights. 300 kB go down, and c0's 50 kB go up meanwhile. Then c1's 50 kB follow.
    assert max(span.end_ms for span in spans_of(fleet, "update", held={"c0": [2]})) == pytest.approx(expected_ms)


def test_a_short_message_waits_in_the_queue_behind_a_long_one():
    fleet = on_medium(flat_fleet(clients=2), 8)
    fleet.layers[0].frozen_bytes = 1e6
    # While c1 gets its frozen weights, 64 kB of them are ahead of the answer to c0's T1.
    answer = spans_of(fleet, "send2", held={"c0": [0]})[0]
    assert answer.end_ms - answer.start_ms == pytest.approx(64)


def test_clients_that_start_together_are_expected_to_fall_out_of_step():
    fleet = on_medium(flat_fleet(clients=6, batches=20), 8)
    fleet.layers[0].output_bytes = 1e6
    # Each direction carries 120 s of traffic. In step they would take turns; six TCP flows took 1.3 times one's time.
    assert 120_000 < round_ms(fleet) < 1.3 * 120_000


def in_small_steps(messages, step_ms=0.002):
    """Max-min fairness by its definition. A message is (start, sender, size), and the medium takes 1 ms per byte."""
    left, ends_ms, now_ms = {place: size for place, (_, _, size) in enumerate(messages)}, {}, 0.0
    while left:
        firsts = {messages[place][1]: place for place in reversed(left) if messages[place][0] <= now_ms}
        free = 1.0
        for rank, (sender, place) in enumerate(sorted(firsts.items())):
            share = min(sender, free / (len(firsts) - rank))
            free, left[place] = free - share, left[place] - share * step_ms
            if left[place] <= 0:
                ends_ms[place] = now_ms
                del left[place]
        now_ms += step_ms
    return [ends_ms[place] for place in range(len(messages))]


@pytest.mark.parametrize("seed", range(8))
def test_the_medium_is_divided_max_min_fairly_and_each_connection_keeps_its_order(seed):
    draw, medium, found_ms = random.Random(seed), FairShare(itertools.repeat(1.5)), {}
    rates = [draw.uniform(0.1, 0.5) for _ in range(4)] + [0.9, 2.0]
    messages = sorted((draw.uniform(0, 15), draw.choice(rates), draw.choice([0, 0.2, 1, 2])) for _ in range(20))
    for place, (start_ms, rate, size) in enumerate([*messages, (math.inf, 1, 0)]):
        while (end_ms := medium.next_end_ms) < start_ms:
            found_ms[medium.finish()] = end_ms
        medium.begin(start_ms, NetworkPath(str(rate), "h", 1 / rate, 0.0, 0.0, ("wifi", "up"), 1.0), size, place)
    assert [found_ms[place] for place in range(20)] == pytest.approx(in_small_steps(messages), abs=0.05)


@pytest.mark.parametrize("seed", range(6))
def test_the_optimum_lies_between_the_bound_and_three_percent_below_the_plan(seed):
    fleet = rich_fleet(seed, 3, 1, layers=4, pace=("free", "lockstep")[seed % 2], batches=3, jitter=0, unequal=seed > 3)
    on_medium(fleet, 2 + 2 * seed, half_duplex=seed % 3 == 0)
    plan, best_ms = plan_round(fleet, "auto", 60), brute_force_ms(fleet)
    assert plan.lower_bound_ms <= min(best_ms, plan.predicted_ms) * (1 + 1e-9)
    assert limit_ms(fleet, plan) <= plan.predicted_ms <= best_ms * 1.03


def test_the_bound_and_the_limit_count_the_mediums_load():
    fleet = on_medium(flat_fleet(clients=10, batches=5), 0.08, half_duplex=True)
    plan = plan_round(fleet, "auto", 60)
    # Each batch sends 4 kB, at 100 ms a kB.
    assert (plan.lower_bound_ms, limit_ms(fleet, plan)) == pytest.approx((10 * 5 * 400, 10 * 5 * 400))
    assert plan.predicted_ms < 1.05 * plan.lower_bound_ms


@pytest.mark.parametrize("pace", ["free", "lockstep"])
def test_a_crowd_gets_deeper_cuts_than_private_links_would_and_gains_by_them(pace):
    fleet = behind_one_queue(rich_fleet(1, clients=8, helpers=1, pace=pace, batches=4, jitter=0), 20, half_duplex=True)
    plan, private = plan_round(fleet, "auto", 60), plan_round(replace(fleet, networks=[]), "auto", 60)
    assert sum(a for a, _ in plan.cuts.values()) > sum(a for a, _ in private.cuts.values())
    assert plan.predicted_ms < 0.93 * predict(Costs(fleet, {}), private.choices, private.dispatch).round_ms


def test_a_client_with_time_to_spare_gets_no_precision_back_at_the_cost_of_the_others():
    fleet = on_medium(flat_fleet(clients=6, batches=3, codecs=list(LOSSY_CHOICES), lossy=True), 0.08, half_duplex=True)
    for layer in fleet.layers:
        layer.encoded = {"int4": Encoded(250, 250), "int8": Encoded(500, 500)}
    # Alone, a client would finish long before the round even with exact tensors. In int4 the medium carries 18 kB.
    assert plan_round(fleet, "auto", 60).predicted_ms < 1.2 * 1800


@pytest.mark.parametrize(("clients", "codec"), [(1, "none"), (8, "packed")])
def test_a_plan_file_gets_the_codec_that_suits_a_crowd(clients, codec):
    fleet = on_medium(flat_fleet(clients, batches=2, codecs=["none", "packed"]), 0.08, half_duplex=True)
    # Packing saves 50 ms of the medium on each of four sends, and costs the client 150 ms on each of its two.
    for layer in fleet.layers:
        layer.encoded = {"packed": Encoded(500, 500)}
    for client in fleet.clients:
        client.codecs = {"packed": CodecCost(0, 0, encode_ms=150)}
    names = [client.name for client in fleet.clients]
    plan = plan_round(fleet, PlanFile("file", dict.fromkeys(names, (1, 2)), dict.fromkeys(names, "h"), None), 60)
    assert {choice.codec.name for choice in plan.choices.values()} == {codec}


def slow_flat_fleet():
    fleet = flat_fleet(clients=4, batches=2)
    for client in fleet.clients:
        client.memory_bytes = 2  # Too little to train unsplit.
        client.up_mbit = client.down_mbit = 0.08
    return fleet


def test_the_explanation_names_the_medium_and_offers_a_faster_one():
    fleet = on_medium(slow_flat_fleet(), 0.08, half_duplex=True)
    plan = plan_round(fleet, "auto", 60)
    assert bottleneck(plan.spans, fleet).startswith("The shared network wifi limits the round")
    gains = {each.change: each.gain for each in what_would_help(fleet, plan, 0)}
    assert gains["The shared network wifi twice as fast"] == pytest.approx(0.5, abs=0.05)
    assert not any(change.startswith("A link") for change in gains)


@pytest.mark.parametrize("mbit", [0.08, 8])
def test_a_clients_own_slow_link_is_not_blamed_on_its_medium(mbit):
    fleet = on_medium(slow_flat_fleet(), mbit)
    fleet.clients[2].up_mbit = 0.002
    plan = plan_round(fleet, "auto", 60)
    assert bottleneck(plan.spans, fleet).startswith("The link between c2 and helper h limits")
    assert "A link twice as fast for c2" in [each.change for each in what_would_help(fleet, plan, 0)]
