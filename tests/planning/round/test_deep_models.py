"""The table of cuts: whole for ordinary models, and thinned out for very deep ones."""

import itertools
import random
from functools import partial

import pytest
from msgspec.structs import replace

from splitrt._planning.cuts import CutTable, client_bytes, helper_bytes, scratch_bytes
from splitrt._planning.offline import OfflinePlanning
from splitrt._planning.round import costs
from splitrt._planning.round.costs import Costs
from splitrt._planning.round.feasibility import fits
from splitrt._planning.round.planner import plan_round
from tests.planning.round.fleets import rich_fleet


def deep_fleet(seed, layers=400, clients=2):
    return rich_fleet(seed, clients=clients, helpers=1, layers=layers, batches=2, jitter=0)


@pytest.mark.parametrize("seed", range(8))
def test_the_pairs_are_those_that_keep_tied_layers_together(seed):
    fleet, draw = deep_fleet(seed, layers=14), random.Random(seed)
    fleet.ties = [tuple(draw.sample(range(14), 2)) for _ in range(seed % 4)]
    pairs = itertools.combinations(range(1, 14), 2)
    table = CutTable(fleet)
    assert table.cuts == [(a, b) for a, b in pairs if all((a <= x < b) == (a <= y < b) for x, y in fleet.ties)]
    assert table.client_bytes == pytest.approx([client_bytes(fleet, each) for each in table.cuts])
    assert table.helper_bytes == pytest.approx([helper_bytes(fleet, each) for each in table.cuts])


def test_the_table_stops_growing_with_the_layers():
    assert all(len(CutTable(deep_fleet(0, layers)).first) < 160**2 / 2 for layers in (200, 2000, 6000))


@pytest.mark.parametrize("seed", range(3))
def test_a_deep_models_plan_is_about_as_good_as_with_every_pair(seed, monkeypatch):
    fleet = deep_fleet(seed)
    thinned_ms = plan_round(fleet, "auto", 60).predicted_ms
    monkeypatch.setattr(costs, "CutTable", partial(CutTable, most_cuts=400))
    assert thinned_ms < 1.02 * plan_round(fleet, "auto", 60).predicted_ms


@pytest.mark.parametrize("seed", range(4))
def test_a_deep_model_that_fits_only_just_gets_a_plan(seed):
    fleet, draw = deep_fleet(seed, clients=1), random.Random(seed)
    pair = draw.randrange(100, 180), draw.randrange(220, 300)
    fleet.clients[0].memory_bytes = client_bytes(fleet, pair)
    fleet.helpers[0].memory_bytes = helper_bytes(fleet, pair) + scratch_bytes(fleet)
    every = CutTable(fleet, most_cuts=400)
    thinned = CutTable(fleet)
    least_bytes = [each.helper_bytes[each.legal(fleet.clients[0])].min() for each in (thinned, every)]
    assert least_bytes[0] == least_bytes[1]
    assert fits(Costs(fleet, {}), plan_round(fleet, "auto", 60).choices)


def test_a_pair_that_is_not_searched_can_be_pinned_or_given():
    fleet = deep_fleet(0)
    table, (first, second) = CutTable(fleet), fleet.clients
    searched = set(table.cuts)
    pair = next((a, a + 7) for a in range(150, 250) if (a, a + 7) not in searched)
    assert table.objection(first, pair) is None
    assert "need" in table.objection(replace(first, memory_bytes=client_bytes(fleet, pair) - 1), pair)
    pinned = replace(fleet, clients=[replace(first, allowed_cuts=[pair]), replace(second, min_first_cut=pair[0])])
    plan = plan_round(pinned, "auto", 60)
    assert plan.cuts["c0"] == pair
    assert plan.cuts["c1"][0] >= pair[0]


@pytest.mark.parametrize(("layers", "optimal"), [(300, True), (600, False)])
def test_one_batch_is_called_optimal_only_if_every_pair_was_tried(layers, optimal):
    planning = OfflinePlanning(replace(deep_fleet(0, layers, clients=1), round=None), "auto", 60, None)
    assert planning.plan.makespan == pytest.approx(planning.plan.lower_bound)
    assert planning.plan.optimal == optimal
    assert planning.explain(5).what_ifs
