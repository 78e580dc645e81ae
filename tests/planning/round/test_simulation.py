"""The expected times here are worked out by hand from `flat_fleet`, whose uncontended batch takes 184 ms."""

import math
from itertools import pairwise

import pytest

from splitrt._algorithm.codec_choice import CodecChoice
from splitrt._algorithm.plan import ClientPlan
from splitrt._planning.round.costs import Costs
from splitrt._planning.round.planner import plan_round
from splitrt._planning.round.predict import dispatch_by, predict
from splitrt._planning.round.simulation import Simulation
from splitrt._types.profiles import ClientProfile, CodecCost, Encoded, FleetProfile, HelperProfile, LayerProfile, Link
from tests.planning.round.fleets import PLENTY, flat_fleet, rich_fleet


def setting(fleet, codec="none", held=None):
    costs = Costs(fleet, held or {})
    choices = {client.name: ClientPlan((1, 2), "h", CodecChoice.uniform(codec)) for client in fleet.clients}
    return costs, choices, dispatch_by(costs, choices, "release")


def round_ms(fleet, **how):
    return predict(*setting(fleet, **how)).round_ms


def spans_of(fleet, kind, **how):
    return [span for span in Simulation(*setting(fleet, **how)).timeline()[0] if span.kind == kind]


def test_a_helper_whose_client_has_no_batches_collects_once_its_own_weights_have_come():
    fleet = flat_fleet(batches=0)
    fleet.layers[1].weight_bytes, fleet.helpers[0].up_mbit, fleet.helpers[0].down_mbit = 1e6, 8, 8
    assert round_ms(fleet) == pytest.approx(1000 + 1000)


def test_one_batch_of_a_basic_fleet_follows_the_papers_formulas():
    sizes = [9e5, 5e5, 2e5, 1e5, 40]
    forward, backward = [3.0, 5.0, 7.0, 11.0, 13.0], [17.0, 19.0, 23.0, 29.0, 31.0]
    fleet = FleetProfile(
        layers=[LayerProfile(str(i), size, 1) for i, size in enumerate(sizes)],
        clients=[
            ClientProfile(
                name="c",
                memory_bytes=PLENTY,
                up_mbit=4,
                down_mbit=10,
                forward_ms=forward,
                backward_ms=backward,
                allowed_cuts=[(2, 4)],
            )
        ],
        helpers=[
            HelperProfile(name="h", memory_bytes=PLENTY, forward_ms=[1, 2, 3, 4, 5], backward_ms=[6, 7, 8, 9, 10])
        ],
    )
    t1 = 3 + 5 + 5e5 * 8 / 4e3
    t3 = 1e5 * 8 / 10e3 + 13 + 31 + 1e5 * 8 / 4e3
    t5 = 5e5 * 8 / 10e3 + 17 + 19
    plan = plan_round(fleet, "equid", 60)
    chain = plan.dispatch["h"].chains["c"]
    assert (chain.t1_ms, chain.t2_ms, chain.t3_ms, chain.t4_ms, chain.t5_ms) == pytest.approx((t1, 7, t3, 17, t5))
    assert [plan.predicted_ms, plan.batch_predicted_ms, plan.lower_bound_ms] == pytest.approx(
        [t1 + 7 + t3 + 17 + t5] * 3
    )


def test_clients_wait_for_a_busy_helper():
    # The second T2 waits 20 ms, and the second T4 another 20.
    assert predict(*setting(flat_fleet(clients=2, pace="lockstep"))) == pytest.approx((224, 224))


def test_latency_counts_four_times_a_batch_and_twice_more_in_lockstep():
    for pace, batch_ms in (("free", None), ("lockstep", 184 + 4 * 5 + 2 * 3)):
        fleet = flat_fleet(batches=10, pace=pace)
        fleet.clients[0].links = {"h": Link(8, 8, 5)}
        fleet.clients[0].coordinator = Link(8, 8, 3)
        assert predict(*setting(fleet)) == pytest.approx((3 + 10 * (batch_ms or 204) + 3, batch_ms), abs=1e-6)


def test_clients_share_the_helpers_link():
    fleet = flat_fleet(clients=3)
    fleet.helpers[0].down_mbit = 2
    assert [span.end_ms for span in spans_of(fleet, "send1")] == pytest.approx([14, 18, 22])


def test_a_short_batch_shrinks_all_but_the_fixed_costs():
    fleet = flat_fleet()
    fleet.clients[0].batches = [(2, 1.0), (1, 0.25)]
    fleet.clients[0].task_ms = 1
    assert round_ms(fleet) == pytest.approx(2.25 * 184 + 3 * 3)


def test_a_codec_trades_bytes_for_time_on_both_sides():
    fleet = flat_fleet()
    for layer in fleet.layers:
        layer.encoded = {"packed": Encoded(500, 250)}
    fleet.clients[0].codecs = {"packed": CodecCost(3000, 2000)}
    fleet.helpers[0].codecs = {"packed": CodecCost(300, 200)}
    assert round_ms(fleet, codec="packed") == pytest.approx(180 + 1.5 + 2 * (3 + 2) + 2 * (0.3 + 0.2))


@pytest.mark.parametrize(("load_ms", "expected_ms"), [(20, 20 + 3 * 184), (30, 30 + 3 * 184 + 2 * 8)])
def test_loading_hides_behind_the_wait_for_t2(load_ms, expected_ms):
    fleet = flat_fleet(batches=3)
    fleet.clients[0].load_ms = load_ms
    assert round_ms(fleet) == pytest.approx(expected_ms)


def test_only_the_optimizer_step_of_part_1_is_not_hidden():
    fleet = flat_fleet(batches=2)
    fleet.clients[0].update_ms = fleet.helpers[0].update_ms = [5.0, 7.0, 9.0]
    assert round_ms(fleet) == pytest.approx(2 * (184 + 5))


@pytest.mark.parametrize(("frozen", "expected_ms"), [(1, 184 - 1 - 20), (2, 184 - 2 - 20 - 40)])
def test_frozen_layers_get_no_gradient(frozen, expected_ms):
    fleet = flat_fleet()
    for layer in fleet.layers[:frozen]:
        layer.gradient_bytes = 0
    assert round_ms(fleet) == pytest.approx(expected_ms)
    assert not spans_of(fleet, "t5")


def test_weights_go_out_and_come_back_to_be_averaged():
    fleet = flat_fleet(average_ms_per_mb=10)
    for layer in fleet.layers:
        layer.weight_bytes = 1e5
    fleet.helpers[0].coordinator = Link(80, 80)
    for device in (*fleet.clients, *fleet.helpers):
        device.install_ms_per_mb, device.collect_ms_per_mb = 20, 30
    assert round_ms(fleet) == pytest.approx((200 + 4) + 184 + (6 + 200) + (3 + 10) + 3)


def test_a_helper_moves_its_part_once_and_frozen_weights_only_if_it_lacks_them():
    fleet = flat_fleet(clients=2, update_width=2, up_mbit=8)
    fleet.layers[1].weight_bytes, fleet.layers[1].frozen_bytes = 1000, 5000
    fleet.layers[0].weight_bytes = 1000
    assert [(s.device, s.end_ms) for s in spans_of(fleet, "weights")] == [("c0", 1), ("c1", 2), ("h", 8)]
    assert spans_of(fleet, "weights", held={"h": [1]})[-1].size_bytes == 1000
    assert spans_of(fleet, "update")[-1].size_bytes == 2000


def test_lockstep_goes_on_with_the_clients_that_have_batches_left():
    fleet = flat_fleet(clients=3, pace="lockstep")
    fleet.clients[0].batches, fleet.clients[2].batches = [(4, 1.0)], []
    assert predict(*setting(fleet)) == pytest.approx((224 + 3 * 184, (224 + 3 * 184) / 4))


def test_jitter_stretches_a_maximum_but_not_a_sum():
    def stretch(clients):
        fleet = flat_fleet(clients=clients, batches=20, pace="lockstep")
        fleet.helpers[0].forward_ms = fleet.helpers[0].backward_ms = [0.0] * 3
        for client in fleet.clients:
            client.jitter = 0.05
        return round_ms(fleet) / 20 - 124

    # The expected maximum of eight normal variables is 1.424 standard deviations.
    assert stretch(8) == pytest.approx(1.424 * 0.05 * math.hypot(10, 90, 20), rel=0.1)
    assert stretch(1) == pytest.approx(0, abs=0.05)


@pytest.mark.parametrize("pace", ["free", "lockstep"])
def test_a_long_round_is_extrapolated_within_one_percent(pace):
    fleet = rich_fleet(3, clients=8, pace=pace, batches=1000, jitter=0, unequal=True)
    plan = plan_round(fleet, "auto", 60)
    in_full = Simulation(Costs(fleet, {}), plan.choices, plan.dispatch).run()
    assert (plan.predicted_ms, plan.batch_predicted_ms) == (
        pytest.approx(in_full.round_ms, rel=0.01),
        in_full.batch_ms and pytest.approx(in_full.batch_ms, rel=0.01),
    )
    assert not plan.spans_complete
    assert len(plan.spans) < 13_000


@pytest.mark.parametrize("pace", ["free", "lockstep"])
def test_no_device_does_two_things_at_once(pace):
    plan = plan_round(rich_fleet(0, pace=pace, unequal=True), "auto", 60)
    assert plan.spans_complete
    for device in (*plan.cuts, *plan.dispatch):
        work = [span for span in plan.spans if span.device == device and not span.sender]
        assert len(work) > 2
        assert all(earlier.end_ms <= later.start_ms for earlier, later in pairwise(work))
