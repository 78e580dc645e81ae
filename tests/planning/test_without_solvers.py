"""A plain install has no solver. auto still plans, and what needs one is refused with the command that installs it."""

import math
import shlex
import sys

import pytest

from splitrt import InputError, NoPlanError, plan
from splitrt._planning import solvers
from splitrt._planning.paper import assignment
from splitrt._planning.round.explain import explain_round, what_would_help
from splitrt._planning.round.planner import plan_round
from tests.planning.cases import checked, optimum, problem_of, random_problem
from tests.planning.round.fleets import flat_fleet, rich_fleet
from tests.planning.test_planners import TIGHT


@pytest.fixture
def remove(monkeypatch):
    def remove(*names):
        for module in [*names, *sys.modules]:
            if module.partition(".")[0] in names:
                monkeypatch.setitem(sys.modules, module, None)

    return remove


@pytest.fixture
def plain(remove):
    remove("highspy", "pulp", "ortools")


def advised(planner):
    with pytest.raises(InputError, match=f"The planner {planner} needs") as refusal:
        plan(TIGHT, planner=planner)
    python, *words = shlex.split(str(refusal.value).splitlines()[-1])
    assert [python, *words[:3]] == [sys.executable, "-m", "pip", "install"]
    return [word.partition(">")[0] for word in words[3:]]


@pytest.mark.parametrize("planner", ["equid", "ed-fcfs", "approx5", "exact"])
def test_a_planner_is_refused_with_the_command_for_its_solvers(plain, planner):
    assert set(advised(planner)) - {"numpy<2"} == {"highspy", "pulp", *["ortools"] * (planner == "exact")}
    with pytest.raises(InputError, match="pip install"):
        plan_round(flat_fleet(), planner, 1)


@pytest.mark.parametrize(("numpy", "pins"), [((1, 26, 4), ["numpy<2"]), ((2, 0, 0), [])])
def test_a_solver_that_is_too_old_counts_as_missing_and_the_advice_keeps_numpy_1(monkeypatch, numpy, pins):
    monkeypatch.setattr(solvers, "_release", {"numpy": numpy, "pulp": (2, 9), "highspy": (1, 16, 1)}.get)
    assert advised("equid") == ["pulp", *pins]


def test_the_papers_planners_need_no_or_tools(remove):
    remove("ortools")
    source = random_problem(3, clients=12, helpers=3, unit=True, roomy=True)
    assert not any(checked(source, planner)["timed_out"] for planner in ("equid", "ed-fcfs", "approx5"))


def test_auto_finds_a_plan_whenever_there_is_one_and_claims_no_false_optimum(plain):
    for source in [TIGHT, *map(random_problem, range(25))]:
        if math.isinf(best := optimum(source)):
            with pytest.raises(NoPlanError, match="No plan fits"):
                checked(source)
        else:
            result = checked(source, time_limit_s=0.1)
            assert result["lower_bound"] <= best * (1 + 1e-9)
            assert not result["optimal"] or result["makespan"] == pytest.approx(best)


def test_no_division_is_proven_and_a_search_that_gives_up_says_so(plain, monkeypatch):
    with pytest.raises(NoPlanError, match="no division"):
        checked(problem_of([(1, 1, 1, demand) for demand in (4, 4, 4, 1, 1)], [(7, [1] * 5, [1] * 5)] * 2))
    monkeypatch.setattr(assignment, "_MOST_TRIED", 2)
    with pytest.raises(NoPlanError, match=r"(?s)may still exist.*pip install"):
        checked(TIGHT)


def test_the_integer_program_goes_on_where_that_search_gives_up(monkeypatch):
    monkeypatch.setattr(assignment, "_MOST_TRIED", 2)
    assignment_of = checked(TIGHT)["assignment"]
    assert assignment_of["c0"] != assignment_of["c1"]


@pytest.mark.parametrize("pace", ["free", "lockstep"])
def test_a_round_is_as_short_as_with_them_and_is_compared_with_no_planner_that_needs_one(remove, pace):
    fleet = rich_fleet(1, clients=4, pace=pace, batches=3, jitter=0)
    with_them = plan_round(fleet, "auto", 60)
    remove("highspy", "pulp", "ortools")
    without = plan_round(fleet, "auto", 60)
    assert without.predicted_ms == pytest.approx(with_them.predicted_ms)
    assert list(explain_round(fleet, without, 0.2).baselines_ms) == ["balanced-greedy"]


def test_the_advice_on_a_run_of_equid_is_refused_and_not_made_without_it(remove):
    planned = plan_round(flat_fleet(), "equid", 1)
    remove("pulp")
    with pytest.raises(InputError, match="pip install"):
        what_would_help(flat_fleet(), planned, 1)
