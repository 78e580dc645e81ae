"""Times are worked out by hand from `flat_fleet`. With workers, its T2 takes 25 ms and its T4 takes 50."""

import pytest

from splitrt._algorithm.plan import ClientPlan
from splitrt._planning.calibration.learner import Learner
from splitrt._planning.round.bounds import limit_ms
from splitrt._planning.round.costs import Costs
from splitrt._planning.round.critical_path import critical_path
from splitrt._planning.round.improvement import ANY_LOSS
from splitrt._planning.round.planner import plan_round
from splitrt._planning.round.predict import dispatch_by
from splitrt._planning.round.simulation import Simulation
from splitrt._report.analysis import _waits_ms
from splitrt._types.profiles import Concurrency
from tests.planning.round.fleets import flat_fleet, odd_fleet


def fleet_of(clients, batches=1, **fields):
    fleet = flat_fleet(clients, batches, **fields)
    fleet.helpers[0].concurrency = Concurrency(2, 1.25)
    return fleet


def timeline(clients, workers):
    costs = Costs(fleet_of(clients), {})
    choices = dict.fromkeys(costs.clients, ClientPlan((1, 2), "h"))
    dispatch = dispatch_by(costs, choices, "release")
    dispatch["h"].workers = workers
    return Simulation(costs, choices, dispatch).timeline()[0]


@pytest.mark.parametrize(
    ("clients", "workers", "round_ms"),
    [(2, {}, 224), (2, {"c0": 0, "c1": 1}, 199), (3, {"c0": 0, "c1": 1, "c2": 0}, 249)],
)
def test_each_worker_has_its_own_queue_and_slower_tasks(clients, workers, round_ms):
    assert max(span.end_ms for span in timeline(clients, workers)) == pytest.approx(round_ms)


def test_tasks_that_overlap_count_once_on_the_critical_path_and_in_the_waits():
    spans = timeline(3, {"c0": 0, "c1": 1, "c2": 0})
    assert sum(span.end_ms - span.start_ms for span in critical_path(spans)) == pytest.approx(249)
    # It computes from 11 to 61 and from 128 to 228.
    assert _waits_ms([span for span in spans if span.kind in ("t2", "t4")])["h"] == pytest.approx(78)


@pytest.mark.parametrize("pace", ["free", "lockstep"])
def test_a_busy_helper_gets_workers_with_equal_shares(pace):
    fleet = fleet_of(8, 20, pace=pace)
    plan, single = plan_round(fleet, "auto", 1), plan_round(flat_fleet(8, 20, pace), "auto", 1)
    assert sorted(plan.dispatch["h"].workers.values()) == [0] * 4 + [1] * 4
    assert plan.dispatch["h"].rule != "planned"
    assert max(plan.lower_bound_ms, limit_ms(fleet, plan)) <= plan.predicted_ms < 0.75 * single.predicted_ms


@pytest.mark.parametrize(
    ("planner", "clients"), [("auto", 1), ("auto", 2), ("equid", 8), ("ed-fcfs", 8), ("balanced-greedy", 8)]
)
def test_idle_helpers_and_the_papers_planners_keep_one_task_at_a_time(planner, clients):
    assert plan_round(fleet_of(clients, 20), planner, 1).dispatch["h"].workers == {}


@pytest.mark.parametrize(("memory_bytes", "workers", "peak_bytes"), [(150, 0, 108), (210, 2, 208)])
def test_each_worker_needs_its_own_scratch_memory(memory_bytes, workers, peak_bytes):
    fleet = fleet_of(8, 20)
    fleet.layers[1].scratch_bytes, fleet.helpers[0].memory_bytes = 100, memory_bytes
    plan = plan_round(fleet, "auto", 1)
    assert (len(set(plan.dispatch["h"].workers.values())), plan.memory_bytes["h"]) == (workers, peak_bytes)


def test_a_round_that_goes_as_predicted_does_not_make_the_helper_seem_slower():
    fleet, learner = fleet_of(8, 20), Learner()
    plan = plan_round(fleet, "auto", 1)
    assert plan.dispatch["h"].workers
    learner.observe(fleet, plan, plan.spans)
    assert learner.adjust(fleet).helpers[0].forward_ms == pytest.approx([10, 20, 30])


@pytest.mark.parametrize("seed", range(8))
def test_the_bounds_hold_with_workers(seed, monkeypatch):
    monkeypatch.setattr("splitrt._planning.round.workers.WORKERS", ANY_LOSS)
    fleet = odd_fleet(seed)
    for helper in fleet.helpers:
        helper.concurrency = Concurrency(2, 1 + seed / 5)
    plan = plan_round(fleet, "auto", 0.3)
    assert max(plan.lower_bound_ms, limit_ms(fleet, plan)) <= plan.predicted_ms * (1 + 1e-9)
