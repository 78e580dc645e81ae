"""A planner's five times and its own order, a pinned rule, and EquiD as a user would write it."""

import itertools
import json
import random
import runpy

import msgspec
import pytest
from typer.testing import CliRunner

import splitrt
from splitrt._cli.main import app
from splitrt._job.plan_file import PlanFile
from splitrt._planning.round.planner import plan_round
from splitrt._types.profiles import Concurrency
from splitrt.planners import BuiltInPlanner, Choice
from tests.docs.test_manual import blocks
from tests.planning.cases import checked, problem_of, random_problem
from tests.planning.round.fleets import flat_fleet, rich_fleet
from tests.planning.test_own_planner import EXAMPLE, Mine, RoundRobin, as_json
from tests.planning.validator import validate

EQUID = EXAMPLE.with_name("equid.py")
example = runpy.run_path(str(EQUID))
#: c0 is released at 1 and c1 at 10. Each T2 takes 2, T3 5, T4 3 and T5 1.
PROBLEM = problem_of([(1, 5, 1, 1), (10, 5, 1, 2)], [(9, [2, 2], [3, 3])])
IN_TURN = [("c1", "t2"), ("c1", "t4"), ("c0", "t2"), ("c0", "t4")]


class Ordered(splitrt.Planner):
    def __init__(self, orders):
        self.orders = orders

    def choose(self, fleet):
        self.fleet = fleet
        return {client: fleet.options(client)[0] for client in fleet.clients}

    def order(self, fleet, choices):
        return self.orders


def test_a_planner_sees_a_problems_times_and_its_helper_waits_for_the_next_task():
    planner = Ordered({"h0": IN_TURN})
    assert checked(PROBLEM, planner)["makespan"] == 10 + 2 * (2 + 5 + 3) + 1
    fleet, (choice,) = planner.fleet, planner.fleet.options("c1")
    assert (fleet.times_ms("c1", choice), fleet.memory_bytes(choice)) == ((10, 2, 5, 3, 1), 2)
    assert (fleet.round, fleet.batches("c1"), fleet.capacity_bytes("h0"), fleet.max_clients("h0")) == (1, 1, 9, 2)
    assert fleet.predict_ms({"c1": choice}) == 21
    # A helper that never waits is in the T4 of c0 until 11.
    assert checked(PROBLEM, Ordered(None))["makespan"] == 22
    assert splitrt.plan(PROBLEM, planner=planner, order="fcfs").makespan == 22


def test_the_manuals_planner_does_every_forward_pass_first():
    exec("".join(each for each in blocks("docs/extending.md", "python") if "Greedy" in each), names := {})
    assert checked(PROBLEM, names["Greedy"]())["makespan"] == 22
    # The T4 of c0 waits for the T2 of c1, which ends at 12. That of c1 still starts at 17.
    plan = checked(PROBLEM, names["Phases"]())
    assert ([task["task"] for task in plan["schedule"]["h0"]], plan["makespan"]) == (["t2", "t2", "t4", "t4"], 21)


@pytest.mark.parametrize("batches", [1, 5000])
def test_a_planner_sees_a_rounds_times_and_its_order_repeats(batches):
    planner = Ordered({"h": IN_TURN})
    plan = plan_round(flat_fleet(clients=2, batches=batches, pace="lockstep"), planner, 60, number=7)
    assert planner.fleet.times_ms("c0", Choice((1, 2), "none", "h")) == (11, 20, 92, 40, 21)
    assert (planner.fleet.round, planner.fleet.batches("c0")) == (7, batches)
    assert plan.predicted_ms == pytest.approx(batches * (11 + 2 * (20 + 92 + 40) + 21))


@pytest.mark.parametrize("order", [["c1", "c0"], "fastest", property(lambda _: 1)])
def test_a_planner_may_keep_data_under_the_name_order(order):
    in_class, in_instance = type("Old", (Ordered,), {"order": order})(None), Ordered(None)
    in_instance.order = order
    assert checked(PROBLEM, in_class)["makespan"] == checked(PROBLEM, in_instance)["makespan"] == 22


def test_a_long_rounds_own_order_is_predicted_in_full():
    order = [(client, task) for client in ("c0", "c1") for _ in range(1500) for task in ("t2", "t4")]
    plan = plan_round(flat_fleet(clients=2, batches=1500), Ordered({"h": order}), 60)
    # The first T1 of c1 and the last T5 of c0 overlap with the other's work.
    assert plan.predicted_ms == pytest.approx(3000 * 184 - 11 - 21)


@pytest.mark.parametrize("source", [PROBLEM, json.loads(json.dumps(as_json(flat_fleet(2))).replace('"h"', '"h0"'))])
@pytest.mark.parametrize(
    ("orders", "words"),
    [
        (IN_TURN, "cannot run: the order must be a dict"),
        ({}, "cannot run: the order of h0 lacks the T2 of c0"),
        ({"h9": IN_TURN}, "'h9' is not a helper"),
        ({"h0": ["c0", "c1"]}, r'a task of h0 must be \(client, "t2"\).*not .c0.'),
        ({"h0": [("c0", "t3")]}, "a task of h0 must be"),
        ({"h0": [*IN_TURN, ("c1", "t2")]}, r"has 2 T2\(s\) and 1 T4\(s\) of c1"),
        ({"h0": IN_TURN + IN_TURN[:2]}, "has the T2 of c1 more than once, so it is the round's"),
        ({"h0": IN_TURN[::-1]}, "cannot run: the order of h0 would deadlock"),
        ({"h0": map(int, "xx")}, "Ordered failed: ValueError"),
    ],
)
def test_a_bad_order_is_refused_with_the_cause(source, orders, words):
    with pytest.raises(splitrt.InputError, match=words):
        splitrt.plan(source, planner=Ordered(orders))


@pytest.mark.parametrize(
    ("helper", "words"),
    [("h9", "no such helper"), ("h0", "need 3 of its memory, and it has 2"), ("h1", "c1 is given h1, but .* no link")],
)
def test_a_bad_choice_for_a_problem_is_refused(helper, words):
    problem = problem_of([(1, 5, 1, 1), (10, 5, 1, 2)], [(2, [2, 2], [3, 3]), (9, [2, None], [3, None])])
    with pytest.raises(splitrt.InputError, match=words):
        splitrt.plan(problem, planner=Mine(lambda fleet: dict.fromkeys(fleet.clients, Choice((0, 1), "none", helper))))


@pytest.mark.parametrize("pace", ["free", "lockstep"])
@pytest.mark.parametrize("order", ["fcfs", "algorithm-1"])
def test_a_planner_that_types_out_the_choices_of_balanced_greedy_ties_with_it_under_the_same_rule(order, pace):
    fleet = rich_fleet(1, clients=6, layers=4, pace=pace, batches=2, jitter=0)
    fleet.round.order = order
    for helper in fleet.helpers:
        helper.forward_ms, helper.concurrency = [40 * ms for ms in helper.forward_ms], Concurrency(2, 1.0)
    theirs = plan_round(fleet, "balanced-greedy", 60)
    typed = Mine(
        lambda _: {name: Choice(each.cuts, each.codec.name, each.helper) for name, each in theirs.choices.items()}
    )
    assert plan_round(fleet, typed, 60).predicted_ms == theirs.predicted_ms
    for planner in ("auto", "exact", "equid"):
        assert {each.rule_name for each in plan_round(fleet, planner, 0.1).dispatch.values()} == {order}
    fleet.round.order = "auto"
    assert plan_round(fleet, typed, 60).predicted_ms < theirs.predicted_ms


@pytest.mark.parametrize("seed", range(5))
def test_on_a_problem_a_pinned_rule_turns_one_of_the_papers_planners_into_another(seed):
    problem = random_problem(seed, clients=7, helpers=2, roomy=True)
    assert splitrt.plan(problem, planner="equid", order="fcfs").makespan == checked(problem, "ed-fcfs")["makespan"]
    theirs = checked(problem, "balanced-greedy")
    typed = Mine(lambda _: {name: Choice((0, 1), "none", helper) for name, helper in theirs["assignment"].items()})
    assert splitrt.plan(problem, planner=typed, order="fcfs").makespan == theirs["makespan"]


def least_loaded(problem):
    """All assignments that fit and have the least largest load, by trying each."""
    clients, loads = problem["clients"], {}
    for places in itertools.product(range(len(problem["helpers"])), repeat=len(clients)):
        groups = [(each, [j for j, at in enumerate(places) if at == i]) for i, each in enumerate(problem["helpers"])]
        if all(
            all(helper["t2"][j] is not None for j in own)
            and sum(clients[j]["memory"] for j in own) <= helper["memory"]
            and len(own) <= helper.get("max_clients", len(own))
            for helper, own in groups
        ):
            loads[places] = max(sum(helper["t2"][j] + helper["t4"][j] for j in own) for helper, own in groups)
    least = min(loads.values())
    return [[f"h{i}" for i in places] for places, load in loads.items() if load <= least + 1e-6]


def test_the_example_has_the_least_load_and_the_makespan_of_equid_wherever_that_load_settles_the_assignment():
    class OnTheirAssignment(example["EquiD"]):
        choose = BuiltInPlanner("equid").choose

    settled = 0
    for seed in range(12):
        problem = random_problem(seed, clients=6, helpers=3, roomy=True)
        problem["helpers"][0] |= {"memory": 5, "max_clients": 2}
        own, theirs, best = checked(problem, example["EquiD"]()), checked(problem, "equid"), least_loaded(problem)
        assert list(own["assignment"].values()) in best
        assert checked(problem, OnTheirAssignment())["makespan"] == theirs["makespan"]
        if len(best) == 1:
            settled += 1
            assert own["makespan"] == theirs["makespan"]
    assert settled >= 3


@pytest.mark.parametrize("seed", range(4))
def test_at_one_pair_of_cuts_the_example_has_the_round_of_equid_by_itself(seed):
    fleet = rich_fleet(seed, layers=4, pace="lockstep", batches=3, jitter=0)
    fleet.round.codecs = ["none"]
    for client in fleet.clients:
        client.allowed_cuts = [(1, 3)]
    fleet.round.order = "algorithm-1" if seed % 2 else "auto"
    own, theirs = (plan_round(fleet, planner, 60) for planner in (example["EquiD"](), "equid"))
    assert own.choices == theirs.choices and own.predicted_ms == pytest.approx(theirs.predicted_ms, rel=0.01)
    assert "splitrt._" not in EQUID.read_text() and "BuiltInPlanner" not in EQUID.read_text()


def test_the_example_passes_over_a_helper_that_nobody_reaches_and_says_when_nothing_fits():
    helpers = [(3, [2, 2], [3, 3]), (9, [None, None], [None, None])]
    assert checked(problem_of([(1, 5, 1, 1), (10, 5, 1, 2)], helpers), example["EquiD"]())["makespan"] == 22
    with pytest.raises(splitrt.NoPlanError, match="EquiD found no plan: no assignment fits"):
        splitrt.plan(problem_of([(1, 5, 1, 2)] * 3, [(3, [2] * 3, [3] * 3)] * 2), planner=example["EquiD"]())


def test_the_command_plans_a_problem_with_a_planner_of_ones_own_and_passes_its_cuts_on(tmp_path):
    (tmp_path / "problem.json").write_text(json.dumps(PROBLEM | {"cuts": [3, 9]}))
    command = ["plan", str(tmp_path / "problem.json"), "--planner", f"{EQUID}:EquiD", "--time-limit", "1"]
    printed = json.loads(CliRunner().invoke(app, [*command, "--json"], catch_exceptions=False).stdout)
    assert printed.pop("cuts") == {"c0": [3, 9], "c1": [3, 9]}
    validate(PROBLEM, printed)
    drawn = CliRunner().invoke(app, [*command, "--order", "fcfs", "--html", str(tmp_path / "plan.html")])
    assert "Planned by EquiD" in drawn.stdout and (tmp_path / "plan.html").exists()
    assert checked(PROBLEM, RoundRobin())["makespan"] == 22


def test_a_rounds_schedule_has_each_task_once_whatever_is_deferred_or_divided():
    fleet = flat_fleet(clients=2, batches=3, pipeline=True)
    fleet.helpers[0].deferred_ms = [0, 10, 0]
    for layer in fleet.layers:
        layer.per_sample = layer.divisible = True
    divided = Mine(lambda view: dict.fromkeys(view.clients, Choice((1, 2), "none", "h", 4)))
    tasks = msgspec.to_builtins(splitrt.plan(as_json(fleet), planner=divided))["schedule"]["h"]
    assert [each["task"] for each in tasks if each["client"] == "c0"] == ["t2", "t4"] * 3


@pytest.mark.parametrize("seed", range(12))
def test_the_schedule_that_is_printed_for_any_round_can_be_run_and_takes_as_long(seed):
    draw = random.Random(seed)
    pace = draw.choice(["free", "lockstep"])
    fleet = rich_fleet(seed, clients=4, layers=4, pace=pace, batches=4, jitter=0, unequal=True)
    fleet.round.codecs, fleet.round.accumulate, fleet.round.order = ["none"], draw.randint(1, 2), "fcfs"
    fleet.round.clips_norm, fleet.round.shares_part2, fleet.round.unsplit = (draw.random() < 0.5 for _ in range(3))
    fleet.round.stale = pace == "free" and draw.random() < 0.5
    printed = splitrt.plan(as_json(fleet), time_limit_s=0.1)
    orders = {helper: [(each.client, each.task) for each in tasks] for helper, tasks in printed.schedule.items()}
    fleet.round.order = "auto"
    followed = plan_round(fleet, PlanFile("the file", printed.cuts, printed.assignment, orders), 10)
    assert followed.predicted_ms == pytest.approx(printed.makespan)


def test_balanced_greedy_gets_lighter_cuts_where_it_cannot_pack_those_of_the_search():
    fleet = rich_fleet(0, clients=4, layers=5, batches=1, jitter=0)
    for layer, size in zip(fleet.layers, (5, 3, 7, 5, 3), strict=True):
        layer.memory_bytes, layer.frozen_bytes, layer.scratch_bytes = size, size - 1, 0
    for helper in fleet.helpers:
        helper.memory_bytes = 16
    plan = plan_round(fleet, "balanced-greedy", 60)
    assert list(plan.assignment.values()) == ["h0", "h1"] * 2 and max(plan.memory_bytes[h] for h in ("h0", "h1")) <= 16
