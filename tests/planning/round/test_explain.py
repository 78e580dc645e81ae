from itertools import pairwise

import pytest
from msgspec.structs import replace

from splitrt._planning.round import explain
from splitrt._planning.round.critical_path import bottleneck, critical_path
from splitrt._planning.round.explain import what_would_help, whole_timeline
from splitrt._planning.round.planner import plan_round
from tests.planning.round.fleets import flat_fleet, rich_fleet


def spans_of(fleet):
    return plan_round(fleet, "ed-fcfs", 60).spans


def test_the_critical_path_crosses_to_the_client_that_was_waited_for():
    path = [(span.kind, span.client) for span in critical_path(spans_of(flat_fleet(clients=2))) if span.batch == 0]
    first = [(kind, "c0") for kind in ("t1", "send1", "t2", "send2", "t3", "send3", "t4")]
    assert path == [*first, ("t4", "c1"), ("send4", "c1"), ("t5", "c1")]


@pytest.mark.parametrize("pace", ["free", "lockstep"])
def test_the_critical_path_spans_the_round_with_no_gap_but_signals(pace):
    spans = spans_of(rich_fleet(0, pace=pace, unequal=True))
    path = critical_path(spans)
    assert (path[0].start_ms, path[-1].end_ms) == (0, max(span.end_ms for span in spans))
    # No latency in this fleet is above 10 ms.
    assert all(0 <= later.start_ms - earlier.end_ms <= 20 for earlier, later in pairwise(path))


def test_a_clock_that_is_a_little_off_leaves_the_path_as_it_is():
    spans = spans_of(flat_fleet(clients=2, batches=3, pace="lockstep"))
    early = [replace(s, start_ms=s.start_ms - 2, end_ms=s.end_ms - 2) if s.device == "c0" else s for s in spans]
    steps = [[(s.kind, s.client, s.batch) for s in critical_path(each) if s.batch >= 0] for each in (spans, early)]
    assert steps[0] == steps[1]


def test_the_bottleneck_names_the_client_link_or_helper():
    fleet = flat_fleet(clients=2)
    fleet.clients[1].forward_ms = [826.0, 20.0, 30.0]
    assert bottleneck(spans_of(fleet)) == "Computing on client c1 limits the round: 94% of the critical path."
    fleet.clients[0].up_mbit = 0.001
    assert bottleneck(spans_of(fleet)).startswith("The link between c0 and helper h limits")
    fleet = flat_fleet(clients=10, batches=3)
    assert bottleneck(spans_of(fleet)).startswith("Computing on helper h limits")
    fleet.helpers[0].down_mbit = 0.01
    assert "and helper h limits" in bottleneck(spans_of(fleet))
    assert bottleneck([]) == "Nothing took any time."


def test_advice_gives_each_changes_round_time():
    fleet = flat_fleet(batches=10, pace="lockstep")
    advice = what_would_help(fleet, plan_round(fleet, "auto", 60), 60)
    assert {each.change: each.predicted_ms for each in advice} == pytest.approx(
        {
            "A device twice as fast as c0": 1240,
            "The int8 codec, if it sends a quarter of the bytes": 1810,
            "A link twice as fast for c0": 1820,
            "One more helper like h": 1840,
            "Free pace": 1840,
        }
    )
    assert advice[0].gain == pytest.approx(600 / 1840)


def test_a_crowded_helper_is_helped_most_by_another():
    fleet = flat_fleet(clients=10, batches=5)
    for client in fleet.clients:
        client.memory_bytes = 2  # Too little to train unsplit.
    best = what_would_help(fleet, plan_round(fleet, "auto", 60), 60)[0]
    assert best.change == "One more helper like h"
    assert best.gain == pytest.approx(0.5, abs=0.03)


@pytest.mark.parametrize("slow", [0, 1])
def test_a_round_too_long_to_keep_still_blames_the_client_that_ends_it(slow):
    fleet = flat_fleet(clients=2, batches=1000)
    fleet.clients[slow].forward_ms = [400.0, 20.0, 30.0]
    plan = plan_round(fleet, "ed-fcfs", 60)
    assert not plan.spans_complete
    assert bottleneck(whole_timeline(fleet, plan)).startswith(f"Computing on client c{slow} ")


def test_a_change_gets_no_credit_for_what_planning_again_would_gain_anyway():
    fleet = rich_fleet(4, clients=2, layers=12, jitter=0)
    pinned = replace(fleet, clients=[replace(client, allowed_cuts=[(9, 10)]) for client in fleet.clients])
    stale, fresh = plan_round(pinned, "auto", 60), plan_round(fleet, "auto", 60)
    assert fresh.predicted_ms < 0.8 * stale.predicted_ms
    for each in what_would_help(fleet, stale, 60):
        assert each.gain == pytest.approx(max(0, 1 - each.predicted_ms / fresh.predicted_ms))


@pytest.mark.parametrize("seed", range(3))
def test_advice_that_searches_without_the_jitter_gives_nearly_the_same_times(seed, monkeypatch):
    fleet = rich_fleet(seed, clients=3, helpers=1, batches=6, jitter=0.15)
    plan = plan_round(fleet, "auto", 60)
    full = {each.change: each.predicted_ms for each in what_would_help(fleet, plan, 60)}
    monkeypatch.setattr(explain, "_LEAST_FOR_JITTER_S", 61)
    quick = {each.change: each.predicted_ms for each in what_would_help(fleet, plan, 60)}
    assert quick == pytest.approx(full, rel=0.02)
