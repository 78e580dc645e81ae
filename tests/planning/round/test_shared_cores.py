"""A fleet on one machine. The expected times are worked out by hand, or are the sum of all work."""

import copy
from types import SimpleNamespace

import pytest

from splitrt._coordinator.plans.fleet_profile import _shared_cores
from splitrt._planning.round.planner import plan_round
from splitrt._planning.round.shared_cores import CoreClock
from splitrt._types.spans import Span
from tests.planning.calibration.test_learner import Run
from tests.planning.round.fleets import flat_fleet, rich_fleet, slow_down


def times(spans):
    return [ms for span in spans for ms in (span.start_ms, span.end_ms, span.codec_ms)]


def test_three_tasks_on_two_cores_get_two_thirds_of_a_core_each():
    own = [Span("t1", "a", 5, 15, codec_ms=4), Span("t1", "b", 5, 15), Span("t1", "c", 5, 25), Span("t3", "a", 30, 40)]
    clock = CoreClock(own, 2, to_shared=True)
    assert times(clock.spans()) == pytest.approx([5, 20, 6, 5, 20, 0, 5, 30, 0, 35, 45, 0])
    assert [clock.time_ms(ms) for ms in (0, 10, 100)] == pytest.approx([0, 12.5, 105])
    assert times(CoreClock(clock.spans(), 2, to_shared=False).spans()) == pytest.approx(times(own))


@pytest.mark.parametrize(("cores", "end_ms"), [(1, 20), (2, 15), (3, 10)])
def test_a_transfer_keeps_a_core_busy_at_each_end(cores, end_ms):
    own = [Span("t1", "a", 0, 10), Span("send1", "h", 0, 10, sender="b")]
    assert CoreClock(own, cores, to_shared=True).time_ms(10) == pytest.approx(end_ms)


def test_a_transfer_needs_no_core_while_it_waits_in_a_queue():
    weights = [Span("weights", f"c{place}", 0, 10 * place, sender="coordinator") for place in range(1, 9)]
    assert CoreClock(weights, 2, to_shared=True).time_ms(80) == pytest.approx(80)
    inward = [Span("send1", "h", 0, 10 * place, sender=f"c{place}") for place in range(1, 5)]
    clock = CoreClock([*inward, *weights], 2, to_shared=True)
    assert clock.time_ms(80) == pytest.approx(2 * 40 + 40)
    assert times(CoreClock(clock.spans(), 2, to_shared=False).spans()) == pytest.approx(times([*inward, *weights]))


def test_a_timeline_without_spans_keeps_its_clock():
    clock = CoreClock([], 2, to_shared=True)
    assert (clock.spans(), clock.time_ms(7.0)) == ([], 7.0)


@pytest.mark.parametrize("pace", ["free", "lockstep"])
def test_on_one_core_a_round_takes_the_sum_of_its_work(pace):
    fleets = [flat_fleet(3, 4, pace, shared_cores=cores) for cores in (None, 1)]
    for fleet in fleets:  # As over loopback, the helper's end is no faster than a client's.
        fleet.helpers[0].up_mbit = fleet.helpers[0].down_mbit = 8
    alone, crowded = (plan_round(fleet, "auto", 5) for fleet in fleets)
    work_ms = 3 * 4 * (180 + 4 * 1)
    assert work_ms > 2 * alone.predicted_ms
    assert crowded.predicted_ms == pytest.approx(work_ms)
    assert max(span.end_ms for span in crowded.spans) == pytest.approx(work_ms)
    if pace == "lockstep":
        assert crowded.batch_predicted_ms == pytest.approx(work_ms / 4)


def test_the_waits_for_a_core_are_not_learned_as_slow_devices():
    fleet = rich_fleet(0, clients=4)
    fleet.round.shared_cores = 2
    run, true = Run(fleet), copy.deepcopy(fleet)
    slow_down(true.clients[0], 1.5)
    errors = [run.round(true) for _ in range(3)]
    assert max(errors[1:]) < 0.03
    learned = run.learner.adjust(fleet).clients
    ratios = [sum(now.forward_ms) / sum(then.forward_ms) for now, then in zip(learned, fleet.clients, strict=True)]
    assert ratios == pytest.approx([1.5, 1, 1, 1], rel=0.1)


@pytest.mark.parametrize(
    ("devices", "expected"),
    [
        ([("", [0, 1])] * 3, 2),
        ([("", [0, 1])] * 2, None),
        ([("", [0]), ("", [1]), ("", [2])], None),
        ([("", [0]), ("", [0]), ("another host", [0])], None),
        ([("", [0]), ("", [0]), ("", None)], None),
    ],
    ids=["crowded", "a core each", "pinned apart", "a real link", "a GPU"],
)
def test_cores_count_as_shared_only_where_they_do_all_the_work(devices, expected):
    members = [SimpleNamespace(host=host, measured=SimpleNamespace(cores=cores)) for host, cores in devices]
    assert _shared_cores(members) == expected
