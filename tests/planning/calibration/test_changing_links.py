"""Learning a shared medium, and following a link that collapses. The rounds are played on a "true" fleet."""

import copy

import pytest
from msgspec.structs import replace

from splitrt._planning.calibration.link_changes import link_evidence
from splitrt._planning.round.critical_path import bottleneck
from splitrt._types.profiles import Link
from splitrt._types.spans import Span
from tests.planning.calibration.test_learner import Run, learned, play
from tests.planning.round.fleets import behind_one_queue, flat_fleet, on_medium, rich_fleet, set_link


def crowd(mbit, pace="free", half_duplex=False):
    fleet = rich_fleet(2, clients=5, helpers=1, pace=pace, batches=5, jitter=0)
    fleet.round.codecs = ["none"]
    for client in fleet.clients:
        client.allowed_cuts = [(2, 7)]
    return behind_one_queue(fleet, mbit, half_duplex)


def own_rates(fleet):
    return [mbit for client in fleet.clients for mbit in (client.links["h0"].up_mbit, client.links["h0"].down_mbit)]


@pytest.mark.parametrize(("pace", "half_duplex"), [("free", False), ("lockstep", True)])
def test_a_medium_that_falls_to_a_third_and_comes_back_is_followed_after_one_round(pace, half_duplex):
    run, before_mbit = Run(crowd(18, pace, half_duplex)), 18
    for mbit in (18, 6, 6, 18, 18, 50, 50):
        error = run.round(crowd(mbit, pace, half_duplex))
        assert error < 0.1 if mbit == before_mbit else error > 0.2
        known, before_mbit = run.learner.adjust(run.fleet), mbit
        assert (known.networks[0].up_mbit, known.networks[0].down_mbit) == pytest.approx((mbit, mbit), rel=0.02)
        assert own_rates(known) == pytest.approx([max(18, mbit)] * 10, rel=0.02)


def test_one_clients_own_link_is_not_blamed_on_the_medium():
    fleet, true = crowd(18), crowd(18)
    set_link(true.clients[0], Link(1, 1, 1))
    known = learned(fleet, true).adjust(fleet)
    assert (known.networks[0].up_mbit, known.networks[0].down_mbit) == pytest.approx((18, 18), rel=0.1)
    assert own_rates(known) == pytest.approx([1, 1] + [18] * 8, rel=0.1)


@pytest.mark.parametrize(("medium_mbit", "own_mbit"), [(100, 3), (8, 5)])
def test_a_medium_and_the_slower_links_on_it_are_told_apart(medium_mbit, own_mbit):
    fleet, true = (on_medium(replace(crowd(5), networks=[]), mbit) for mbit in (100, medium_mbit))
    set_link(true.clients[0], Link(own_mbit, own_mbit, 1))
    known = learned(fleet, true).adjust(fleet)
    assert known.networks[0].up_mbit == pytest.approx(medium_mbit, rel=0.05)
    assert own_rates(known) == pytest.approx([own_mbit] * 2 + [5] * 8, rel=0.1)


@pytest.mark.parametrize(("mbit", "has_collapsed"), [(2000, False), (100, True)])
def test_a_slower_transfer_at_a_processors_pace_is_no_collapse_of_its_link(mbit, has_collapsed):
    fleet = flat_fleet()
    fleet.helpers[0].coordinator = Link(8000, 8000)
    update = Span("update", "coordinator", 0, 400_000 / mbit, sender="h", size_bytes=50e6)
    assert bool(link_evidence(fleet, [update], {}).changes) == has_collapsed


def after_samples(fleet, true, *samples):
    """What is known once each of these slices of the clients has had a round."""
    run = Run(fleet)
    for sample in samples:
        run.fleet = replace(fleet, clients=fleet.clients[sample])
        run.round(replace(true, clients=true.clients[sample]))
    return run.learner.adjust(fleet)


@pytest.mark.parametrize("sample", [slice(1), slice(2)])
def test_a_round_that_does_not_fill_a_medium_leaves_its_rate_as_it_was_learned(sample):
    fleet, true = (on_medium(replace(crowd(3), networks=[]), mbit) for mbit in (100, 7))
    assert after_samples(fleet, true, slice(5), sample).networks[0].up_mbit == pytest.approx(7, rel=0.05)


def test_a_round_that_carries_more_than_the_learned_rate_shows_that_the_medium_is_back():
    fleet, slow = (on_medium(replace(crowd(3), networks=[]), mbit) for mbit in (100, 7))
    run = Run(fleet)
    run.round(slow)
    run.round(fleet)
    assert run.learner.adjust(fleet).networks[0].up_mbit == pytest.approx(100)


def test_the_only_sampled_client_of_a_medium_does_not_pass_its_slow_link_on_to_the_others():
    fleet, true = crowd(18), crowd(18)
    set_link(true.clients[0], Link(1, 1, 1))
    known = after_samples(fleet, true, slice(1, 5), slice(1))
    assert known.networks[0].up_mbit == pytest.approx(18, rel=0.05)
    assert own_rates(known) == pytest.approx([1, 1] + [18] * 8, rel=0.1)


@pytest.mark.parametrize("in_turn", [True, False])
def test_a_helpers_slow_link_is_not_blamed_on_its_clients_medium(in_turn):
    fleet = crowd(18)
    fleet.helpers[0].up_mbit = fleet.helpers[0].down_mbit = 4
    run = Run(fleet)
    if in_turn:
        run.round(fleet)
    else:  # Real connections share the helper's link as they would a medium of that rate.
        run.round(crowd(4), lambda spans: [span for span in spans if span.batch >= 0])
    assert run.learner.adjust(fleet).networks[0].up_mbit == pytest.approx(18, rel=0.05)
    assert "shared network" not in bottleneck(run.spans, fleet)


def sent_bytes(spans, client):
    return sum(span.size_bytes for span in spans if span.client == client and span.sender)


@pytest.mark.parametrize("seed", range(6))
def test_the_forecast_follows_a_collapsed_link_at_once_and_the_plan_sends_no_more_over_it(seed):
    fleet = rich_fleet(seed, clients=3, helpers=1, batches=5, jitter=0, pace=("free", "lockstep")[seed % 2])
    fleet.round.unsplit = seed > 3
    fleet = on_medium(fleet, 30) if seed % 3 == 2 else fleet
    run, true, link = Run(fleet), copy.deepcopy(fleet), fleet.clients[0].coordinator
    set_link(true.clients[0], Link(link.up_mbit / 10, link.down_mbit / 10, link.latency_ms))
    for each in (fleet, fleet, true):
        run.round(each)
    before_bytes = sent_bytes(run.spans, "c0")
    assert run.round(true) < 0.1
    assert sent_bytes(run.spans, "c0") <= before_bytes
    run.round(fleet)
    assert run.round(fleet) < 0.1


@pytest.mark.parametrize("shared", [False, True])
def test_a_collapse_in_the_middle_of_a_round_is_taken_as_it_stood_at_the_end(shared):
    fleet, true = crowd(20, "lockstep"), crowd(4, "lockstep")
    if not shared:
        fleet.networks = true.networks = []
    run = Run(fleet)
    run.round(fleet)

    def collapsing(spans):
        """The weights and two batches as before, and the rest at a fifth of the rate."""
        slow = [span for span in play(true, run.plan, 0) if span.batch >= 2 or span.kind == "update"]
        spans = [span for span in spans if 0 <= span.batch < 2 or span.kind == "weights"]
        shift_ms = max(span.end_ms for span in spans) - min(span.start_ms for span in slow)
        return spans + [replace(s, start_ms=s.start_ms + shift_ms, end_ms=s.end_ms + shift_ms) for s in slow]

    run.round(fleet, collapsing)
    assert run.round(true) < 0.1


def test_a_link_that_comes_and_goes_does_not_keep_the_gaps_from_being_learned():
    fleet = rich_fleet(10, clients=3, helpers=1, batches=5, jitter=0)
    run, true = Run(fleet), copy.deepcopy(fleet)
    true.helpers[0].coordinator = Link(50, 50, 0.5)

    def with_late_start(spans):
        delay_ms = 0.1 * max(span.end_ms for span in spans)
        return [replace(span, start_ms=span.start_ms + delay_ms, end_ms=span.end_ms + delay_ms) for span in spans]

    run.round(fleet)
    for each in (true, fleet, true):
        run.round(each, with_late_start)
    assert run.learner.adjust(fleet).round.stretch == pytest.approx(1.1, abs=0.02)


def test_one_stalled_transfer_is_no_collapse():
    fleet = rich_fleet(3, clients=3, helpers=1, batches=5, jitter=0)
    run = Run(fleet)
    for _ in range(3):
        run.round(fleet)

    def stalled(spans):
        stalling = next(span for span in spans if (span.kind, span.client, span.batch) == ("send1", "c0", 3))
        at_ms = stalling.end_ms

        def later(time_ms):
            return time_ms + 20_000 * (time_ms >= at_ms)

        return [replace(span, start_ms=later(span.start_ms), end_ms=later(span.end_ms)) for span in spans]

    run.round(fleet, stalled)
    assert run.round(fleet) < 0.05
