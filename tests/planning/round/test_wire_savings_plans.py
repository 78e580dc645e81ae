"""What the planner makes of lossy codecs, rounded frozen weights and kept activations."""

import pytest

from splitrt._algorithm.codec_choice import LOSSY_CHOICES
from splitrt._planning.round.planner import plan_round
from splitrt._types.activation_cache import CacheOutlook
from splitrt._types.profiles import CodecCost, Encoded, LayerProfile, Link
from tests.planning.round.fleets import flat_fleet

SHARES = {"packed": 0.9, "fp16": 0.5, "int8": 0.25, "int4": 0.125}


def lossy_fleet(*links_mbit):
    """1 MB crosses the first cut, and 100 bytes the second."""
    fleet = flat_fleet(len(links_mbit), batches=10, codecs=list(LOSSY_CHOICES), lossy=True)
    for layer, size in zip(fleet.layers, (1e6, 100, 0), strict=True):
        layer.output_bytes = size
        layer.encoded = {codec: Encoded(size * share, size * share) for codec, share in SHARES.items()}
    for client, mbit in zip(fleet.clients, links_mbit, strict=True):
        client.up_mbit, client.down_mbit = mbit if isinstance(mbit, tuple) else (mbit, mbit)
        client.coordinator = Link(client.up_mbit, client.down_mbit)
        client.codecs = dict.fromkeys(SHARES, CodecCost(1.0, 1.0))
    return fleet


def exactness(plan, client):
    return ["exact" if codec in ("none", "packed") else codec for codec in plan.choices[client].codec.sends]


def test_only_the_sends_that_the_round_waits_for_are_rounded():
    plan = plan_round(lossy_fleet(1, 1000, (1, 10_000)), "auto", 5)
    assert exactness(plan, "c0") == ["int4", "exact", "exact", "int4"]
    assert exactness(plan, "c1") == ["exact"] * 4
    assert exactness(plan, "c2") == ["int4", "exact", "exact", "exact"]
    # Two sends of 1 s and 180 ms of computing in each of ten batches.
    assert plan.predicted_ms == pytest.approx(21_800, rel=0.03)
    assert plan.lower_bound_ms <= plan.predicted_ms


def test_on_fast_links_nothing_is_rounded():
    assert exactness(plan_round(lossy_fleet(100_000), "auto", 5), "c0") == ["exact"] * 4


def test_frozen_weights_are_rounded_only_for_the_client_that_would_wait_for_them():
    fleet = lossy_fleet(8, 1000)
    fleet.layers[0].frozen_bytes, fleet.layers[0].rounded_frozen_bytes = 100e6, 25e6
    plan = plan_round(fleet, "auto", 5)
    assert [choice.codec.rounds_frozen for choice in plan.choices.values()] == [True, False]
    assert {span.client: span.size_bytes for span in plan.spans if span.kind == "weights" and span.client} == {
        "c0": 25e6,
        "c1": 100e6,
    }


def frozen_fleet(**repetition):
    """The first two of four layers repeat, and the second takes the client ten times as long as the helper."""
    fleet = flat_fleet(batches=10)
    fleet.layers.insert(0, LayerProfile("frozen", output_bytes=1000, memory_bytes=1))
    for layer in fleet.layers[:2]:
        layer.gradient_bytes, layer.repeats = 0, True
    for device, second_ms in ((fleet.clients[0], 500.0), (fleet.helpers[0], 50.0)):
        device.forward_ms, device.backward_ms = [10.0, second_ms, 20.0, 30.0], [0.0, 0.0, 40.0, 60.0]
    fleet.clients[0].repetition = CacheOutlook(pass_batches=10, **repetition)
    return fleet


def test_a_dear_first_pass_is_taken_only_if_enough_rounds_repay_it():
    assert plan_round(frozen_fleet(rounds_left=2), "auto", 5).cuts["c0"][0] == 1
    plan = plan_round(frozen_fleet(rounds_left=100), "auto", 5)
    assert plan.cuts["c0"] == (2, 3)
    assert plan.predicted_ms == pytest.approx(10 * (510 + 150 + 3), rel=0.01)  # The first pass itself.


@pytest.mark.parametrize(("room_bytes", "batch_ms"), [(10_000, 150 + 2), (5000, 510 + 150 + 2.5)])
def test_part_1_is_skipped_only_if_all_samples_fit(room_bytes, batch_ms):
    fleet = frozen_fleet(helper="h", cut=2, room_bytes=room_bytes, seen_batches=10)
    fleet.clients[0].allowed_cuts = [(2, 3)]
    assert plan_round(fleet, "auto", 5).predicted_ms == pytest.approx(10 * batch_ms, rel=1e-4)
