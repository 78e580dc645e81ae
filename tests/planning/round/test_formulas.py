"""The formulas that the search and the bounds use, held to the simulation of the operations that devices execute."""

import itertools
import random

import pytest
from msgspec.structs import replace

from splitrt._algorithm.codec_choice import NO_CODEC, PACKED
from splitrt._algorithm.plan import ClientPlan
from splitrt._planning.round.bounds import lower_bound_ms
from splitrt._planning.round.costs import Costs
from splitrt._planning.round.predict import dispatch_by
from splitrt._planning.round.simulation import Simulation
from splitrt._planning.round.uncontended import alone, medium_ms, uncontended
from splitrt._types.activation_cache import CacheOutlook
from splitrt._types.profiles import Link
from tests.planning.round.fleets import on_medium, rich_fleet

LAYERS = 6
SEEDS = range(9)
WAYS = (
    "accumulate",
    "clipping",
    "staleness",
    "v2",
    "lockstep",
    "deferring",
    "micro-batches",
    "unsplit",
    "kept",
    "short",
    "medium",
)
#: Every way by itself, every pair, and some larger mixtures. No job has staleness in lockstep.
MIXTURES = [
    set(ways)
    for ways in (
        *(each for count in range(3) for each in itertools.combinations(WAYS, count)),
        *(random.Random(seed).sample(WAYS, 3 + seed % 5) for seed in range(60)),
    )
    if not {"staleness", "lockstep"} <= set(ways)
]


def mixtures(some):
    return pytest.mark.parametrize("ways", some, ids=lambda ways: "+".join(sorted(ways)) or "plain")


def drawn(ways, seed, clients):
    """A fleet that trains in these ways, and a plan for each of its clients."""
    draw = random.Random(f"{sorted(ways)} {seed}")
    fleet = rich_fleet(draw.random(), clients, 1, LAYERS, "lockstep" if "lockstep" in ways else "free", jitter=0)
    fleet.round = replace(
        fleet.round,
        accumulate=draw.randint(2, 3) if "accumulate" in ways else 1,
        clips_norm="clipping" in ways,
        stale="staleness" in ways,
        shares_part2="v2" in ways,
        pipeline=bool(ways & {"deferring", "micro-batches"}),
        unsplit="unsplit" in ways,
    )
    for index, layer in enumerate(fleet.layers[:-1]):
        layer.divisible, layer.per_sample = True, index > 0 and draw.random() < 0.7
    for layer in fleet.layers[:2] if "kept" in ways else ():
        layer.repeats, layer.gradient_bytes, layer.frozen_bytes, layer.weight_bytes = True, 0, layer.weight_bytes, 0
    for device in (*fleet.clients, *fleet.helpers):
        # Steps and loading that range from hidden to being all that the round waits for.
        device.step_ms = draw.choice([0, 1, 100, 10_000])
        device.deferred_ms = [ms * draw.random() for ms in device.backward_ms] if "deferring" in ways else None
    choices = {}
    for client in fleet.clients:
        client.load_ms = draw.choice([0, 10, 10_000])
        client.batches = [(draw.randint(1, 5), 1.0), *([(1, draw.uniform(0.1, 0.9))] if "short" in ways else [])]
        a = draw.randint(1, 2 if "kept" in ways else LAYERS - 2)
        cuts, count = (a, draw.randint(a + 1, LAYERS - 1)), draw.choice([2, 3, 8]) if "micro-batches" in ways else 1
        if "kept" in ways:
            client.repetition = CacheOutlook(pass_batches=2, helper="h0", cut=a, room_bytes=draw.choice([1e6, 1e9]))
        choices[client.name] = ClientPlan(cuts, "h0", draw.choice([NO_CODEC, PACKED]), count)
    if "unsplit" in ways:
        choices["c0"] = ClientPlan((LAYERS, LAYERS), "")
    if "medium" in ways:
        on_medium(fleet, draw.choice([2, 10, 50]), half_duplex=draw.random() < 0.5)
    return fleet, choices


def simulated_ms(costs, choices, rule="remaining"):
    return Simulation(costs, choices, dispatch_by(costs, choices, rule)).run().round_ms


def without_waits(fleet, choice, ways):
    """Take out the waits that the formulas leave to the simulation."""
    (client,), (helper,) = fleet.clients, fleet.helpers
    helper.update_ms, helper.deferred_ms = None, helper.deferred_ms and [ms / 20 for ms in helper.deferred_ms]
    helper.coordinator, helper.install_ms_per_mb = Link(1e9, 1e9), 0
    if "lockstep" in ways:
        client.coordinator = replace(client.coordinator, latency_ms=0)
    if ways & {"accumulate", "short"} and not choice.is_unsplit:
        # The batches differ, so a wait could be hidden in some of them and not in others.
        client.load_ms, client.deferred_ms = 0, None
        if "clipping" in ways:
            helper.deferred_ms = None
        else:
            client.update_ms[choice.cuts[1] :] = [0.0] * (LAYERS - choice.cuts[1])
    return Costs(fleet, {})


@mixtures([ways for ways in MIXTURES if "unsplit" in ways or not ways & {"staleness", "micro-batches"}])
def test_the_formula_is_exact_for_a_client_alone(ways):
    for seed in SEEDS:
        fleet, choices = drawn(ways, seed, clients=1)
        costs = without_waits(fleet, choices["c0"], ways)
        assert alone(costs, "c0", choices["c0"]).round_ms == pytest.approx(simulated_ms(costs, choices), rel=1e-9)


@mixtures(MIXTURES)
def test_the_formulas_are_lower_bounds(ways):
    for seed in SEEDS:
        fleet, choices = drawn(ways, seed, clients=1 + seed % 3)
        costs = Costs(fleet, {})
        round_ms = simulated_ms(costs, choices, ("remaining", "release", "algorithm1")[seed // 3 % 3]) * (1 + 1e-9)
        for client, choice in choices.items():
            assert alone(costs, client, choice).round_ms <= round_ms
            assert alone(costs.with_overlap, client, replace(choice, micro_batches=1)).round_ms <= round_ms
        assert seed > 1 or lower_bound_ms(costs) <= round_ms


@mixtures([ways for ways in MIXTURES if "medium" in ways])
def test_a_clients_time_on_the_medium_is_that_of_the_bytes_that_it_sends_and_gets(ways):
    fleet, choices = drawn(ways, 0, clients=2)
    costs, (medium,) = Costs(fleet, {}), fleet.networks
    spans, _ = Simulation(costs, choices, dispatch_by(costs, choices)).timeline()
    for client, choice in choices.items():
        up, down = (sum(s.size_bytes for s in spans if getattr(s, end) == client) for end in ("sender", "device"))
        expected_bytes = [up + down, 0] if medium.half_duplex else [up, down]
        channels_ms = medium_ms(costs, client, costs.timing(client, choice)).sum(axis=0)
        assert (channels_ms * medium.up_mbit * 125).tolist() == pytest.approx(expected_bytes)


@mixtures([ways for ways in MIXTURES if not ways & {"unsplit", "micro-batches"}])
def test_all_cuts_at_once_give_what_each_gives_alone(ways):
    costs = Costs(drawn(ways, 0, clients=1)[0], {})
    table = costs.cut_table
    at_once = uncontended(costs, "c0", "h0", costs.timings("c0", "h0", PACKED, table.first, table.second))
    each = [alone(costs, "c0", ClientPlan(cuts, "h0", PACKED)).round_ms for cuts in table.cuts]
    assert at_once.round_ms.tolist() == pytest.approx(each)
