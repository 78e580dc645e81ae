import pytest

from splitrt._algorithm.dispatch import Chain, Dispatch, Planned, Ready, choose

CHAINS = {"a": Chain(10, 20, 30, 40, 90), "b": Chain(10, 20, 60, 40, 50)}
A2, A4, B2, B4 = Ready("a", "t2", 3, 0), Ready("a", "t4", 1, 0), Ready("b", "t2", 4, 0), Ready("b", "t4", 2, 0)


@pytest.mark.parametrize(
    ("rule", "ready", "expected"),
    [
        ("algorithm1", [A4, B2], B2),
        ("algorithm1", [A2, B2], B2),
        ("algorithm1", [B4, A4], A4),
        ("release", [B2, A4], A4),
        ("remaining", [B2, A2], A2),
        ("remaining", [A2, B4._replace(batches_left=1)], B4._replace(batches_left=1)),
    ],
)
def test_each_rule_picks_its_task(rule, ready, expected):
    assert choose(Dispatch(rule, CHAINS), ready, (), 0) == expected


def test_in_lockstep_later_batches_give_no_priority():
    assert choose(Dispatch("remaining", CHAINS, lockstep=True), [A2, B4._replace(batches_left=9)], (), 0) == A2


def test_a_long_upload_of_weights_counts_as_way_to_go():
    chains = {**CHAINS, "b": Chain(10, 20, 60, 40, 50, finish_ms=100)}
    assert choose(Dispatch("remaining", chains), [A2, B2], (), 0) == B2


@pytest.mark.parametrize(("batch_ms", "expected"), [(5, B2), (25, 15), (40, B2)])
def test_a_planned_helper_waits_only_briefly_for_a_task_that_is_due(batch_ms, expected):
    dispatch = Dispatch("planned", CHAINS, [Planned("a", "t2", 30), Planned("b", "t2", 50)])
    assert choose(dispatch, [B2], {("a", "t2")}, batch_ms) == expected
    assert choose(dispatch, [B2], (), batch_ms) == B2
