"""What plans count of a device's memory, worked out by hand, and what they say when a client has no helper."""

import random

import pytest

from splitrt._errors import InputError, NoPlanError
from splitrt._planning.round.planner import plan_round
from splitrt._types.profiles import CodecCost
from tests.planning.round.fleets import flat_fleet, rich_fleet
from tests.planning.round.test_pipelining import Fixed, divisible, slow_links


def adapter_fleet(helper_bytes):
    """Three clients. The middle layer takes 100 bytes, of which 90 are frozen weights."""
    fleet = flat_fleet(clients=3)
    fleet.layers[1].memory_bytes, fleet.layers[1].frozen_bytes = 100, 90
    fleet.helpers[0].memory_bytes = helper_bytes
    return fleet


@pytest.mark.parametrize("planner", ["auto", "exact", "equid", "balanced-greedy", Fixed(1)])
def test_a_helper_holds_frozen_weights_once_for_all_its_clients(planner):
    assert plan_round(adapter_fleet(120), planner, 5).memory_bytes["h"] == 90 + 3 * 10
    with pytest.raises(NoPlanError, match="need 120 B of its memory, and it has 119 B"):
        plan_round(adapter_fleet(119), planner, 5)


@pytest.mark.parametrize("planner", ["auto", "equid"])
@pytest.mark.parametrize("seed", range(8))
def test_tight_helpers_of_unequal_size_hold_their_frozen_weights_and_copies(seed, planner):
    fleet, draw = rich_fleet(seed, clients=5, helpers=3, batches=2, jitter=0), random.Random(seed)
    for layer in fleet.layers:
        layer.memory_bytes, layer.frozen_bytes, layer.scratch_bytes = 100, draw.choice([0, 60, 95]), 0
    for helper in fleet.helpers:
        helper.memory_bytes = draw.randint(200, 700)
    plan = plan_round(fleet, planner, 5)
    for helper in fleet.helpers:
        held = [
            index
            for client, cuts in plan.cuts.items()
            for index in range(*cuts)
            if plan.assignment[client] == helper.name
        ]
        frozen = [fleet.layers[index].frozen_bytes for index in held]
        needed = 100 * len(held) - sum(frozen) + sum(fleet.layers[index].frozen_bytes for index in set(held))
        assert plan.memory_bytes[helper.name] == needed <= helper.memory_bytes


@pytest.mark.parametrize(("per_sample", "helper_copies"), [((), 2), ({1}, 0)])
def test_joining_micro_batches_takes_a_copy(per_sample, helper_copies):
    """40 kB cross each cut. The client joins T3's input and T5's gradient; a helper's barrier joins T2's and T4's."""
    fleet = divisible(slow_links(flat_fleet()), per_sample)
    assert plan_round(fleet, Fixed(1), 5).memory_bytes == {"c0": 2, "h": 1}
    assert plan_round(fleet, Fixed(4), 5).memory_bytes == {"c0": 2 + 2 * 40_000, "h": 1 + helper_copies * 40_000}


@pytest.mark.parametrize(
    ("role", "reason"), [("clients", "in micro-batches its own two parts need"), ("helpers", "clients of h need")]
)
def test_a_batch_is_not_divided_where_that_copy_does_not_fit(role, reason):
    fleet = divisible(slow_links(flat_fleet(batches=100)), ())
    fleet.clients[0].codecs = fleet.helpers[0].codecs = {"none": CodecCost(1000, 1000)}
    assert plan_round(fleet, "auto", 20).micro_batches
    getattr(fleet, role)[0].memory_bytes = 50_000
    assert plan_round(fleet, "auto", 20).micro_batches == {}
    with pytest.raises(InputError, match=reason):
        plan_round(fleet, Fixed(4), 5)


def test_a_helper_that_answers_no_probe_is_not_blamed_for_its_memory():
    fleet = flat_fleet()
    fleet.clients[0].links = {}
    with pytest.raises(NoPlanError, match=r"c0 has no link to a helper\. Check that a helper is running") as error:
        plan_round(fleet, "auto", 5)
    assert "memory" not in str(error.value)


@pytest.mark.parametrize(
    ("field", "value", "reason"),
    [("max_clients", 0, "max_clients = 0"), ("memory_bytes", 99, "needs 100 B.*more memory")],
)
def test_a_helper_that_cannot_take_the_client_says_why(field, value, reason):
    fleet = adapter_fleet(1000)
    setattr(fleet.helpers[0], field, value)
    with pytest.raises(NoPlanError, match=reason):
        plan_round(fleet, "auto", 5)
