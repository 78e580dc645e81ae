"""The preset, the shared steps and the cost model's view of them, without processes."""

import random

import pytest
import torch
from msgspec.structs import replace
from torch import nn

from splitrt._algorithm.operations import Algorithm
from splitrt._algorithm.plan import ClientPlan
from splitrt._algorithm.shared_part import SharedSteps
from splitrt._job.settings import TrainSettings
from splitrt._kernels.deferred import DeferredGradients, deferring
from splitrt._kernels.install import install_kernels
from splitrt._planning.cuts import client_bytes, helper_peak_bytes
from splitrt._planning.round.balance import balanced_counts, with_counts
from splitrt._planning.round.costs import Costs
from splitrt._planning.round.network import Network, NetworkPath
from splitrt._planning.round.planner import plan_round
from splitrt._planning.round.predict import dispatch_by
from splitrt._planning.round.simulation import Simulation
from splitrt._training.fednova import update_gains
from tests.planning.round.fleets import flat_fleet, rich_fleet, slow_down


def steps_taken(batches, seed, dropped=None, accumulate=1, replay=0, **options):
    """Each step's clients, when the batches that may begin are handed in at random."""
    steps = SharedSteps(batches, Algorithm(accumulate, replay=replay), **options)
    done, draw, taken = dict.fromkeys(batches, 0), random.Random(seed), []
    while due := [name for name in done if done[name] < batches[name] * (1 + replay) and steps.may_begin(name)]:
        client = draw.choice(due)
        if (client, done[client]) == dropped:
            steps.drop(client)
            del done[client]
        else:
            steps.hand_in(client)
            done[client] += 1
        taken += ["".join(step.contributors)] if (step := steps.take_step()) else []
    return taken


@pytest.mark.parametrize("seed", range(10))
def test_the_batches_of_each_shared_step_do_not_depend_on_the_order_of_tasks(seed):
    batches = {"c": 6, "a": 2, "b": 3}
    assert steps_taken(batches, seed) == ["c", "bc", "ac", "bc", "c", "abc"]
    assert steps_taken(batches, seed, lockstep=True) == ["abc", "abc", "bc", "c", "c", "c"]
    assert steps_taken(batches, seed, accumulate=2) == ["c", "bc", "abc"]
    assert steps_taken(batches, seed, dropped=("c", 1)) == ["c", "b", "a", "b", "ab"]
    assert "".join(steps_taken(batches, seed, sequential=True)) == "c" + "bc" + "ac" + "bc" + "c" + "abc"
    assert steps_taken({"a": 1, "b": 2}, seed, replay=1) == ["b", "b", "ab", "ab"]
    assert "".join(steps_taken({"a": 2, "b": 2}, seed, replay=2, sequential=True)) == "ab" + "aaabbb" + "aabb"


def test_one_product_over_several_clients_gives_their_weighted_gradients():
    torch.manual_seed(0)
    layers, shared, merged = (
        [nn.Linear(512, 512).double() for _ in "ab"],
        nn.Linear(512, 512).double(),
        DeferredGradients(),
    )
    inputs, factors = torch.randn(2, 16, 512, dtype=torch.float64), (0.25, 1.5)
    for layer, batch, factor in zip(layers, inputs, factors, strict=True):
        layer.load_state_dict(shared.state_dict())
        install_kernels(layer, defer=True)
        with deferring() as own:
            layer(batch).square().sum().backward()
        own.run_where_maps_are_large()
        assert layer.weight.grad is None
        merged.take_over(own, {layer.weight: (shared.weight, factor), layer.bias: (shared.bias, factor)})
    assert len(merged) == 1
    merged.run()

    loss = sum(factor * shared(batch).square().sum() for batch, factor in zip(inputs, factors, strict=True))
    torch.testing.assert_close(
        (shared.weight.grad, shared.bias.grad), torch.autograd.grad(loss, [*shared.parameters()])
    )


def test_fednova_lengthens_the_update_of_a_client_with_fewer_steps():
    plain, samples = TrainSettings(optimizer={"name": "SGD"}), {"a": 1, "b": 3}
    assert update_gains(plain, {"a": 2, "b": 6}, samples) == pytest.approx({"a": 5 / 2, "b": 5 / 6})
    heavy = TrainSettings(optimizer={"name": "SGD", "momentum": 0.5})  # Two steps go 1 + 1.5.
    assert update_gains(heavy, {"a": 1, "b": 2}, samples) == pytest.approx({"a": 2.125, "b": 2.125 / 2.5})


def round_ms(fleet):
    costs, choices = Costs(fleet, {}), {client.name: ClientPlan((1, 2), "h") for client in fleet.clients}
    return Simulation(costs, choices, dispatch_by(costs, choices, "release")).run().round_ms


def test_staleness_hides_the_way_out_of_one_batch_behind_the_way_back_of_the_last():
    # From T3 to T3, the helper's T4 and T2 and two sends are all that is left to wait for.
    assert round_ms(flat_fleet(batches=3)) == pytest.approx(3 * 184)
    assert round_ms(flat_fleet(batches=3, stale=True)) == pytest.approx(184 + 2 * (90 + 1 + 40 + 20 + 1))


def test_a_shared_part_makes_a_fast_client_wait_for_each_step():
    def fast_client_ends_ms(shares):
        fleet = flat_fleet(clients=2, batches=3, shares_part2=shares)
        fleet.clients[1].forward_ms = [1000.0, 20.0, 30.0]
        costs, choices = Costs(fleet, {}), dict.fromkeys(("c0", "c1"), ClientPlan((1, 2), "h"))
        spans, _ = Simulation(costs, choices, dispatch_by(costs, choices, "release")).timeline()
        return max(span.end_ms for span in spans if span.device == "c0")

    assert fast_client_ends_ms(False) == pytest.approx(3 * 184)
    slow_batch_ms = 184 + 990
    assert fast_client_ends_ms(True) == pytest.approx(2 * slow_batch_ms - 21 + 184 - 11)


def test_memory_counts_a_shared_part_once_and_a_stale_part_twice():
    fleet = flat_fleet(optimizer_copies=1)
    fleet.layers = [replace(layer, memory_bytes=250, weight_bytes=100) for layer in fleet.layers]
    shared, stale = (replace(fleet, round=replace(fleet.round, **{name: True})) for name in ("shares_part2", "stale"))
    assert [helper_peak_bytes(each, [(1, 2)] * 4) for each in (fleet, shared)] == [1000, 300 + 4 * 50]
    assert [client_bytes(each, (1, 2)) for each in (fleet, stale)] == [500, 750]


@pytest.mark.parametrize("seed", range(6))
def test_every_batch_is_played_and_the_bound_holds_under_any_mix(seed):
    fleet = rich_fleet(seed, clients=3, layers=5, batches=5, jitter=0, unequal=True)
    mix = {"shares_part2": seed % 3 != 0, "stale": seed % 3 != 1, "clips_norm": seed > 2, "accumulate": 1 + seed % 2}
    plan = plan_round(replace(fleet, round=replace(fleet.round, **mix)), "auto", 0.5)

    for client in fleet.clients:
        ended = [span.batch for span in plan.spans if span.kind == "t5" and span.client == client.name]
        assert ended == list(range(sum(count for count, _ in client.batches)))
    assert plan.lower_bound_ms <= plan.predicted_ms * (1 + 1e-9)


def test_balance_keeps_the_total_shortens_the_round_and_then_stays():
    fleet = rich_fleet(1, clients=4, jitter=0)
    slow_down(fleet.clients[0], 10)
    counts = balanced_counts(fleet, {}, 5)
    before, after = (plan_round(each, "auto", 1) for each in (fleet, with_counts(fleet, counts)))

    assert (sum(counts.values()), counts["c0"]) == (40, 5)
    assert after.predicted_ms < 0.7 * before.predicted_ms
    assert balanced_counts(fleet, {}, 5, (counts, after.choices)) == counts


def test_a_transfer_that_waits_at_its_sender_does_not_hold_up_others():
    network, slow, fast = Network(), NetworkPath("slow", "h", 1.0, 0.01, 0), NetworkPath("fast", "h", 0.1, 0.01, 0)
    assert [network.send(slow, 100, 0) for _ in range(3)] == [100, 200, 300]
    assert network.send(fast, 100, 5) == pytest.approx(15)
