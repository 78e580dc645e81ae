"""The cost model's bytes for the clients' states, against those that really travel."""

import itertools
import random

import pytest

from splitrt._algorithm.plan import ClientPlan
from splitrt._coordinator.plans.state_sizes import with_states
from splitrt._planning.cuts import client_bytes, helper_bytes
from splitrt._planning.round.costs import Costs
from splitrt._planning.round.planner import plan_round
from splitrt._planning.round.predict import dispatch_by, predict
from splitrt._transport import messages as m
from splitrt._types.profiles import ClientProfile, FleetProfile, HelperProfile, RoundProfile
from tests.client_state.test_rounds import PLAN, fleet_of, train
from tests.planning.round.fleets import odd_fleet

SCAFFOLD = {
    "train.strategy": {"name": "scaffold.py:Scaffold", "clients": 3},
    "train.gradient_rule": "scaffold.py:Correction",
}


def profile_of(fleet):
    times = dict.fromkeys(("forward_ms", "backward_ms"), [1.0] * len(fleet.layers)) | {"memory_bytes": 1e9}
    return FleetProfile(
        layers=fleet.cutting.layers,
        clients=[ClientProfile(name=name, up_mbit=1, down_mbit=1, **times) for name in PLAN],
        helpers=[HelperProfile(name=name, **times) for name in ("h1", "h2")],
        round=RoundProfile(pace="free", pre_average=fleet._uploads.pre_average),
    )


@pytest.mark.parametrize(
    "settings",
    [
        {"model.local": ["4", "9"]},
        SCAFFOLD | {"model.local": ["1"]},
        {"wire.codec": "top_k.py:TopK", "train.drop_last": True},
    ],
    ids=["personal", "rule", "codec"],
)
def test_the_plan_counts_the_bytes_that_travel(settings, monkeypatch):
    fleet, got, sent = fleet_of(settings), {}, {}
    fleet._uploads.precise = False
    plan = dict.fromkeys(PLAN, ("h1", (3, 10))) if "wire.codec" in settings else PLAN
    train(fleet, plan)
    blobs, take = fleet.states.blobs, fleet.states.take

    def sending(order):
        device = order.placement.client if isinstance(order, m.Train) else order.placements[0].helper
        got[device] = sum(blob.size_bytes for blob in blobs(order))
        return blobs(order)

    def taking(number, uploads):
        sent.update({each.device: sum(blob.size_bytes for blob in each.blobs) for each in uploads})
        return take(number, uploads)

    monkeypatch.setattr(fleet.states, "blobs", sending)
    monkeypatch.setattr(fleet.states, "take", taking)
    train(fleet, plan)

    costs = Costs(with_states(profile_of(fleet), fleet.states), {})
    choices = {client: ClientPlan(cuts, helper) for client, (helper, cuts) in plan.items()}
    counted = {each.helper: costs.helper_transfers(each.helper, choices) for each in choices.values()}
    for client, choice in choices.items():
        timing = costs.timing(client, choice)
        counted[client] = timing.client_bytes + timing.client_frozen_bytes, timing.client_bytes
    for device, both in counted.items():
        assert both == (got[device], sent[device])


def test_the_plan_counts_a_rules_memory_before_and_after_it_has_seen_its_state():
    fleet, cuts = fleet_of(SCAFFOLD), (3, 7)
    # Layers 3 and 4 have 222 + 12 parameters of four bytes, and the others 40 + 8 + 1552 + 51.
    parameter_bytes = (4 * 1651, 4 * 234)

    def added():
        plain = profile_of(fleet)
        counted = with_states(plain, fleet.states)
        return tuple(part(counted, cuts) - part(plain, cuts) for part in (client_bytes, helper_bytes))

    fleet.states.rule_bytes = None
    assert added() == tuple(2 * each for each in parameter_bytes)
    for _ in range(2):
        train(fleet, PLAN)
    assert added() == tuple((2 * 2 + 1) * each for each in parameter_bytes)


@pytest.mark.parametrize("seed", range(8))
def test_no_choices_beat_the_lower_bound(seed):
    fleet, draw = odd_fleet(seed), random.Random(seed)
    fleet.round = fleet.round or RoundProfile(pace="free")
    fleet.round.codec_state_bytes = draw.choice([0, 1e6]), draw.choice([0, 1e6])
    for layer in fleet.layers:
        layer.local_bytes = draw.choice([0, layer.weight_bytes])
        layer.state_bytes, layer.broadcast_bytes = draw.choice([0, 1e6]), draw.choice([0, 1e6])
    plan, costs = plan_round(fleet, "auto", 60), Costs(fleet, {})
    assert plan.lower_bound_ms <= plan.predicted_ms * (1 + 1e-9)
    options = [ClientPlan(*each) for each in itertools.product(costs.cut_table.cuts, costs.helpers)]
    for _ in range(10 * ("none" in costs.codecs)):
        choices = {client: draw.choice(options) for client in costs.clients}
        assert (
            plan.lower_bound_ms <= predict(costs, choices, dispatch_by(costs, choices, "release")).round_ms * 1.000001
        )
