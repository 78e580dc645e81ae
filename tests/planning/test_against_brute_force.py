import math

import pytest

from splitrt._errors import NoPlanError
from splitrt._planning.budget import Budget
from splitrt._planning.paper import lagrangian_ascent
from splitrt._planning.paper.bounds import quick_bound_ms
from splitrt._planning.paper.cpsat import STRATEGIES, candidates, improve
from splitrt._planning.paper.instance import from_fleet, from_problem
from splitrt._planning.read import parse_input
from tests.planning.cases import (
    checked,
    crowded_fleet,
    largest_load,
    least_load,
    optimum,
    random_fleet,
    random_problem,
)
from tests.planning.validator import close_or_less

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
KINDS = pytest.mark.parametrize("make", [random_problem, random_fleet])


def solvable(make, seeds, **options):
    cases = [(source, optimum(source)) for source in (make(seed, **options) for seed in range(seeds))]
    found = [(source, best) for source, best in cases if best < math.inf]
    assert len(found) > seeds / 3
    return found


def instance_of(source):
    return (from_fleet if "layers" in source else from_problem)(parse_input(source, "test"))


@KINDS
@pytest.mark.parametrize("planner", ["exact", "auto"])
def test_the_optimum_is_found_and_proven(make, planner):
    for source, best in solvable(make, 100):
        result = checked(source, planner)
        assert result["makespan"] == pytest.approx(best, rel=1e-6, abs=0)
        assert result["lower_bound"] <= best * (1 + 1e-12)
        assert result["optimal"] and not result["timed_out"]


@KINDS
@pytest.mark.parametrize("strategy", STRATEGIES)
def test_cp_sat_alone_finds_the_optimum(make, strategy):
    for source, best in solvable(make, 40):
        instance, budget, above = instance_of(source), Budget(20), 1.5 * best or 1
        proof = improve(instance, candidates(instance, above, 1000, budget), above, 0.0, budget, strategy=strategy)
        assert proof.schedule.makespan_ms == pytest.approx(best, rel=1e-6, abs=0)
        assert best * (1 - 1e-6) <= proof.bound_ms <= best * (1 + 1e-12)


@KINDS
def test_the_priced_bound_never_passes_the_optimum_and_often_beats_the_quick_one(make):
    raised = 0
    for seed in range(14):
        source = make(seed, clients=4, helpers=2, unit=True) if make is random_problem else make(seed, 3, 2, 4, True)
        # With slow helpers, their load decides, and not the slowest client's chain.
        for helper in source["helpers"]:
            for key in helper.keys() & {"t2", "t4", "forward_ms", "backward_ms"}:
                helper[key] = [time and 10 * time for time in helper[key]]
        if (best := optimum(source)) == math.inf:
            continue
        instance = instance_of(source)
        quick_ms = quick_bound_ms(instance)
        bound_ms = lagrangian_ascent.priced_bound(instance, quick_ms, 2 * best, Budget(20)).bound_ms
        assert bound_ms <= best * (1 + 1e-12)
        raised += bound_ms > 1.01 * quick_ms
    assert raised >= 2


def test_prices_fitted_to_a_sample_prove_nearly_as_much(monkeypatch):
    source = random_fleet(0, clients=130, helpers=2, layers=6, plain=True)
    instance, makespan = instance_of(source), checked(source, time_limit_s=0.5)["makespan"]
    whole_ms = lagrangian_ascent.priced_bound(instance, quick_bound_ms(instance), 2 * makespan, Budget(60)).bound_ms
    monkeypatch.setattr(lagrangian_ascent, "_SURVEY", 1)
    sampled_ms = lagrangian_ascent.priced_bound(
        instance, 0.7 * quick_bound_ms(instance), 2 * makespan, Budget(60)
    ).bound_ms
    assert 0.9 * whole_ms <= sampled_ms <= makespan


def test_prices_that_overshoot_are_taken_back_and_the_bound_goes_on_rising():
    source = crowded_fleet(1)
    instance, makespan = instance_of(source), checked(source, time_limit_s=0.5)["makespan"]
    quick_ms = quick_bound_ms(instance)
    assert (
        2.7 * quick_ms
        <= lagrangian_ascent.priced_bound(instance, quick_ms, 9 * quick_ms, Budget(120)).bound_ms
        <= makespan
    )


@KINDS
@pytest.mark.parametrize("planner", ["auto", "equid"])
def test_a_plan_is_found_exactly_when_one_exists(make, planner):
    refused = 0
    for source in (make(seed) for seed in range(100, 180)):
        best = optimum(source)
        if best == math.inf:
            refused += 1
            with pytest.raises(NoPlanError, match="No plan fits"):
                checked(source, planner)
        else:
            result = checked(source, planner)
            assert close_or_less(result["lower_bound"], best) and close_or_less(best, result["makespan"])
    assert refused >= 5


@pytest.mark.parametrize("planner", ["equid", "ed-fcfs"])
def test_equid_minimises_the_largest_load(planner):
    for source, _ in solvable(random_problem, 80):
        assert largest_load(checked(source, planner)) == pytest.approx(least_load(source), rel=1e-6, abs=1e-12)


def test_approx5_keeps_both_its_factors():
    for source, best in solvable(random_problem, 150, unit=True):
        result = checked(source, "approx5")
        assert close_or_less(largest_load(result), 2 * least_load(source))
        assert close_or_less(result["makespan"], 5 * best)


def test_approx5_keeps_tight_client_limits_with_more_clients():
    for seed in range(25):
        source = random_problem(seed, clients=7, helpers=3, roomy=True)
        for helper, limit in zip(source["helpers"], (1, 2, 4), strict=True):
            helper["max_clients"] = limit
        assert close_or_less(largest_load(checked(source, "approx5")), 2 * least_load(source))
