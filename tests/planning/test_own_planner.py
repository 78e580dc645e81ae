"""The public `Planner` interface, and the least first cut that every planner must honour."""

import json
import runpy
from pathlib import Path

import msgspec
import pytest
from msgspec.structs import replace
from typer.testing import CliRunner

import splitrt
from splitrt._cli.main import app
from splitrt._planning.round.explain import what_would_help
from splitrt._planning.round.planner import plan_round
from splitrt._planning.round.single_cuts import best_single_cuts
from splitrt.planners import BuiltInPlanner, Choice
from tests.planning.round.fleets import flat_fleet, rich_fleet

EXAMPLE = Path(__file__).parents[2] / "examples" / "round_robin.py"
RoundRobin = runpy.run_path(str(EXAMPLE))["RoundRobin"]


class Mine(splitrt.Planner):
    def __init__(self, answer):
        self.answer = answer

    def choose(self, fleet):
        return self.answer(fleet)


def as_json(fleet):
    return json.loads(msgspec.json.encode(fleet))


def test_the_example_is_short_and_imports_nothing_private():
    assert len(EXAMPLE.read_text().splitlines()) < 40 and "splitrt._" not in EXAMPLE.read_text()


def test_the_example_deals_out_clients_from_python_and_from_the_command(tmp_path):
    fleet = as_json(rich_fleet(0, clients=5, batches=2))
    (tmp_path / "fleet.json").write_text(json.dumps(fleet))
    command = ["plan", str(tmp_path / "fleet.json"), "--planner", f"{EXAMPLE}:RoundRobin", "--time-limit", "1"]
    printed = json.loads(CliRunner().invoke(app, [*command, "--json"], catch_exceptions=False).stdout)
    plan = splitrt.plan(fleet, planner=RoundRobin())
    assert list(plan.assignment.values()) == ["h0", "h1", "h0", "h1", "h0"]
    assert (printed["planner"], printed["assignment"]) == ("RoundRobin", plan.assignment)
    text = CliRunner().invoke(app, command, catch_exceptions=False).stdout
    assert "Planned by RoundRobin" in text and "The planner auto" in text


def test_the_example_shares_tight_memory_and_passes_over_a_helper_out_of_reach():
    fleet = rich_fleet(0, clients=4, batches=1)
    for layer in fleet.layers:
        layer.memory_bytes, layer.scratch_bytes = 10, 0
    for helper in fleet.helpers:
        helper.memory_bytes = 60
    plan = plan_round(fleet, RoundRobin(), 60)
    assert list(plan.assignment.values()) == ["h0", "h1"] * 2 and all(b - a <= 3 for a, b in plan.cuts.values())
    del fleet.clients[0].links["h0"]
    assert plan_round(fleet, RoundRobin(), 60).assignment["c0"] == "h1"


def test_a_planner_can_ask_the_simulator_about_some_or_all_clients():
    only = Choice((1, 2), "none", "h")

    def answer(fleet):
        assert (fleet.clients, fleet.helpers, fleet.options("c0")) == (("c0", "c1"), ("h",), [only])
        assert fleet.memory_bytes(only) == 1 and fleet.capacity_bytes("h") == pytest.approx(1e12)
        assert not fleet.fits({"c0": only._replace(helper="x")}) and 0 < fleet.time_left_s <= 60
        # One batch takes 184 ms. The second client's T2 waits 20 ms, and its T4 another 20.
        assert [fleet.predict_ms(dict.fromkeys(fleet.clients[:n], only)) for n in range(3)] == [0, 184, 224]
        return dict.fromkeys(fleet.clients, only)

    plan = plan_round(flat_fleet(clients=2), Mine(answer), 60)
    assert (plan.planner, plan.predicted_ms) == ("Mine", 224)


def test_a_users_planner_is_asked_every_round_and_its_answer_stands():
    fleet = rich_fleet(0, clients=2, batches=1)
    best = plan_round(fleet, Mine(BuiltInPlanner().choose), 60)
    assert best.predicted_ms == plan_round(fleet, "auto", 60).predicted_ms
    slowest = Mine(lambda view: {client: view.options(client)[-1] for client in view.clients})
    assert plan_round(fleet, slowest, 60, previous=best).predicted_ms > 1.5 * best.predicted_ms


@pytest.mark.parametrize(
    ("choice", "words"),
    [
        (Choice((2, 6), "none", "h9"), "c1 is given .* no such helper"),
        (Choice((2, 6), "none", "h1"), "c1 is given .* no link"),
        (Choice((2, 6), "zip", "h0"), "c1 is given .* 'zip' is not among .* none, packed"),
        (Choice((6, 2), "none", "h0"), "c1 is given .* 0 < a < b < 8"),
        (Choice((1, 6), "none", "h0"), "c1 is given .* at least 2"),
        (Choice((5, 6), "none", "h0"), "c1 is given .* need 70 B of memory, and it has 60 B"),
        (Choice((2, 7), "none", "h0"), "with c1 .* h0 need 90 B of its memory, and it has 80 B"),
        (Choice((2.5, 6), "none", "h0"), "cuts of c1 must be two whole numbers"),
        ("h0", "for c1 must be a splitrt.planners.Choice"),
        (None, "no choice for c1"),
    ],
)
def test_a_bad_choice_is_refused_with_the_client_and_the_cause(choice, words):
    fleet = rich_fleet(0, clients=2, batches=1)
    for layer in fleet.layers:
        layer.memory_bytes, layer.scratch_bytes = 10, 0
    fleet.clients[1].min_first_cut, fleet.clients[1].memory_bytes, fleet.helpers[0].memory_bytes = 2, 60, 80
    del fleet.clients[1].links["h1"]
    choices = {"c0": Choice([2, 6], "none", "h0")} | ({"c1": choice} if choice else {})
    with pytest.raises(splitrt.InputError, match=f"The plan of Mine cannot run: .*{words}"):
        plan_round(fleet, Mine(lambda _: choices), 60)


@pytest.mark.parametrize(
    ("planner", "words"),
    [
        (Mine(lambda _: 1 / 0), r"Mine failed: ZeroDivisionError.*test_own_planner.py, line"),
        (Mine(lambda _: None), "must be a dict"),
        (Mine(lambda fleet: {"c9": fleet.options("c0")[0]}), "'c9' is not a client"),
        (splitrt.Planner(), "needs a method choose"),
        (RoundRobin, r"Write RoundRobin\(\)"),
    ],
)
def test_a_faulty_planner_is_named(planner, words):
    with pytest.raises(splitrt.InputError, match=words):
        splitrt.plan(as_json(flat_fleet()), planner=planner)


def test_a_fleet_without_a_round_is_one_lockstep_batch():
    assert splitrt.plan(as_json(replace(flat_fleet(clients=2), round=None)), planner=RoundRobin()).makespan == 224


def test_a_codec_may_be_the_users_own():
    fleet = json.loads(json.dumps(as_json(rich_fleet(0, clients=1, batches=1))).replace("packed", "top.py:TopK"))
    fleet["round"]["codecs"] = ["top.py:TopK"]
    expected = rich_fleet(0, clients=1, batches=1)
    expected.round.codecs = ["packed"]
    assert splitrt.plan(fleet).makespan == plan_round(expected, "auto", 60).predicted_ms


def test_every_planner_keeps_the_least_first_cut():
    fleet = rich_fleet(1, clients=2, batches=1)
    free = plan_round(fleet, "auto", 60)
    assert free.cuts["c0"][0] < 6
    fleet.clients[0].min_first_cut = 6
    plan = plan_round(fleet, "auto", 60, previous=free)
    batch = splitrt.plan(as_json(replace(fleet, round=None)))
    assert plan.cuts["c0"] == batch.cuts["c0"] == best_single_cuts(fleet) == (6, 7)
    helper = next(each for each in what_would_help(fleet, plan, 60) if "helper" in each.change)
    assert helper.predicted_ms > free.predicted_ms
    with pytest.raises(splitrt.NoPlanError, match="first cut of c0 must be at least 6"):
        splitrt.plan(as_json(fleet), cuts=(1, 7))
    fleet.clients[0].allowed_cuts = [(1, 7)]
    assert plan_round(fleet, "auto", 60).cuts["c0"] == (1, 7)
