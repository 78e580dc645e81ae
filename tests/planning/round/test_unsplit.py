"""Planning clients that train the whole model themselves."""

import itertools

import msgspec
import pytest
from msgspec.structs import replace

from splitrt._algorithm.plan import ClientPlan
from splitrt._errors import InputError, NoPlanError
from splitrt._planning.calibration.learner import Learner
from splitrt._planning.offline import OfflinePlanning
from splitrt._planning.round.bounds import limit_ms
from splitrt._planning.round.costs import Costs
from splitrt._planning.round.critical_path import bottleneck
from splitrt._planning.round.explain import explain_round, what_would_help
from splitrt._planning.round.feasibility import unsplit_choice
from splitrt._planning.round.planner import plan_round
from splitrt._planning.round.predict import dispatch_by
from splitrt._planning.round.simulation import Simulation
from splitrt.planners import BuiltInPlanner, Choice, Planner
from tests.planning.round.fleets import flat_fleet, rich_fleet

UNSPLIT = Choice((3, 3), "none", "")


def mixed_fleet(pace="free", unsplit=True):
    """c0 is as fast as the helper, on a slow link. c1 has no memory for the middle layer."""
    fleet = flat_fleet(clients=2, batches=4, pace=pace, unsplit=unsplit)
    fleet.clients[0].up_mbit = fleet.clients[0].down_mbit = 0.08
    fleet.clients[1].memory_bytes = 2
    return fleet


@pytest.mark.parametrize("pace", ["free", "lockstep"])
@pytest.mark.parametrize("features", [{}, {"accumulate": 3, "clips_norm": True}])
def test_an_unsplit_round_is_the_download_the_batches_and_the_upload(pace, features):
    fleet = flat_fleet(batches=4, pace=pace, unsplit=True, **features)
    for layer in fleet.layers:
        layer.weight_bytes, layer.output_bytes = 5000, 1e6
    fleet.clients[0].update_ms, fleet.clients[0].load_ms = [1.0, 2.0, 3.0], 7.0
    plan = plan_round(fleet, "auto", 5)
    steps = 2 if features else 4
    assert plan.predicted_ms == pytest.approx(15 + 4 * (7 + 180) + steps * 6 + 15)
    assert plan.lower_bound_ms == pytest.approx(plan.predicted_ms) == limit_ms(fleet, plan)
    assert (plan.cuts, plan.assignment, plan.dispatch) == ({"c0": None}, {"c0": None}, {})
    assert plan.memory_bytes == {"h": 0, "c0": 3}
    assert "client c0" in bottleneck(plan.spans)
    assert plan_round(fleet, "exact", 5, previous=plan).choices == {"c0": ClientPlan((3, 3), "")}


@pytest.mark.parametrize(
    "change",
    [{"memory_bytes": 2}, {"allowed_cuts": [(1, 2)]}, {"forward_ms": [10.0, None, 30.0]}],
    ids=["memory", "pinned", "untimed"],
)
def test_a_client_that_may_not_is_split_even_if_it_was_unsplit_before(change):
    fleet = mixed_fleet()
    before = plan_round(fleet, "auto", 5)
    assert before.assignment == {"c0": None, "c1": "h"}
    fleet.clients[0] = replace(fleet.clients[0], **change)
    assert plan_round(fleet, "auto", 5, previous=before).assignment == {"c0": "h", "c1": "h"}


def test_heavy_weights_keep_a_client_split():
    fleet = mixed_fleet()
    fleet.layers[1].weight_bytes = 1e6
    assert plan_round(fleet, "auto", 5).assignment["c0"] == "h"


@pytest.mark.parametrize("planner", ["equid", "ed-fcfs", "balanced-greedy"])
def test_the_papers_planners_split_every_client(planner):
    assert all(plan_round(mixed_fleet(), planner, 5).assignment.values())


def test_only_clients_that_need_a_helper_need_one():
    fleet = mixed_fleet()
    fleet.helpers[0].max_clients = 1
    assert plan_round(fleet, "auto", 5).assignment == {"c0": None, "c1": "h"}
    assert explain_round(fleet, plan_round(fleet, "auto", 5), 2).baselines_ms == {}
    assert plan_round(replace(fleet, helpers=[], clients=fleet.clients[:1]), "auto", 5).choices == {
        "c0": ClientPlan((3, 3), "")
    }
    with pytest.raises(NoPlanError, match="c1"):
        plan_round(replace(fleet, helpers=[]), "auto", 5)


@pytest.mark.parametrize(("seed", "pace"), list(itertools.product(range(3), ["free", "lockstep"])))
def test_the_bound_holds_for_every_mix_of_split_and_unsplit(seed, pace):
    fleet = rich_fleet(seed, clients=3, pace=pace, jitter=0, unequal=True)
    split = plan_round(fleet, "auto", 20)
    fleet.round.unsplit = True
    plan, costs = plan_round(fleet, "auto", 20), Costs(fleet, {})
    assert plan.predicted_ms <= split.predicted_ms * 1.03
    for mix in itertools.product(*([choice, unsplit_choice(costs, name)] for name, choice in split.choices.items())):
        choices = dict(zip(split.choices, mix, strict=True))
        round_ms = Simulation(costs, choices, dispatch_by(costs, choices, "remaining")).run().round_ms
        assert plan.lower_bound_ms <= round_ms * (1 + 1e-9)
        assert plan.predicted_ms <= round_ms * 1.03


@pytest.mark.parametrize("pace", ["free", "lockstep"])
def test_the_prediction_learns_an_unsplit_clients_real_speed(pace):
    profiled, real, learner = mixed_fleet(pace), mixed_fleet(pace), Learner()
    real.clients[0].backward_ms = [50.0, 90.0, 130.0]
    for _ in range(3):
        plan = plan_round(learner.adjust(profiled), "auto", 5)
        spans, _ = Simulation(Costs(real, {}), plan.choices, plan.dispatch).timeline()
        learner.observe(profiled, plan, spans)
    assert plan.choices["c0"] == ClientPlan((3, 3), "")
    assert plan.predicted_ms == pytest.approx(4 * 330, rel=0.01)


def test_a_users_planner_is_offered_the_choice_and_is_told_why_it_is_refused():
    class Fastest(Planner):
        def choose(self, fleet):
            assert not any(choice.is_unsplit for choice in BuiltInPlanner("equid").choose(fleet).values())
            choices = {client: fleet.options(client)[0] for client in fleet.clients}
            assert all(fleet.memory_bytes(each) <= fleet.capacity_bytes(each.helper) for each in choices.values())
            return choices

    class NoHelpers(Planner):
        def choose(self, fleet):
            return dict.fromkeys(fleet.clients, UNSPLIT)

    assert plan_round(mixed_fleet(), Fastest(), 5).assignment == {"c0": None, "c1": "h"}
    with pytest.raises(InputError, match="c1 is given no helper, but the whole model needs"):
        plan_round(mixed_fleet(), NoHelpers(), 5)
    with pytest.raises(InputError, match=r"plan\.unsplit is not set"):
        plan_round(mixed_fleet(unsplit=False), NoHelpers(), 5)


def test_the_json_has_null_for_cuts_and_helper():
    plan = msgspec.to_builtins(OfflinePlanning(mixed_fleet(), "auto", 5, None).plan)
    assert (plan["cuts"], plan["assignment"]) == ({"c0": None, "c1": (1, 2)}, {"c0": None, "c1": "h"})


def test_the_setting_is_suggested_only_where_it_gains():
    def suggested(fleet):
        return [each for each in what_would_help(fleet, plan_round(fleet, "auto", 5), 5) if "unsplit" in each.change]

    fleet = mixed_fleet(unsplit=False)
    fleet.clients[0].forward_ms, fleet.clients[0].backward_ms = [20.0, None, 60.0], [40.0, None, 120.0]
    (suggestion,) = suggested(fleet)
    assert "estimated" in suggestion.change
    assert suggestion.predicted_ms == pytest.approx(4 * 2 * 180)
    fleet.layers[1].weight_bytes = 1e6
    assert not suggested(fleet)
