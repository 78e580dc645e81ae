"""Replay under a user's own step, and how much of it the planner chooses."""

import copy
import random
from pathlib import Path

import pytest
import torch
from msgspec.structs import replace
from torch import nn
from torch.nn.functional import cross_entropy
from torch.utils.data import TensorDataset

from splitrt import InputError
from splitrt._errors import NoPlanError
from splitrt._job.load import job_from
from splitrt._planning.round.planner import plan_round
from splitrt._types.outline import CallsRoute
from splitrt._types.profiles import Link
from tests.combinations.fleet import PlannedFleet
from tests.planning.round.fleets import flat_fleet
from tests.speed_ups.draws import seeded_draw

BATCHES, SIZE, REPLAY = 3, 4, 2


class Tied(nn.Module):
    """Its first and last layers share a weight, and the first has running statistics."""

    def __init__(self, kind):
        super().__init__()
        self.kind, self.norm, self.enter = kind, nn.BatchNorm1d(5), nn.Linear(5, 16, bias=False)
        self.middle = nn.Sequential(nn.Linear(16, 16), nn.Tanh(), nn.Linear(16, 16), nn.Tanh())
        self.scale = nn.LayerNorm(16)
        self.double()

    def head(self, hidden):
        return self.scale(self.middle(hidden)) @ self.enter.weight

    def forward(self, inputs):
        if self.kind == "untraceable" and inputs.isnan().any():
            raise ValueError
        return self.head(self.enter(self.norm(inputs)).tanh())


def load(client, path=None):
    draw = torch.Generator().manual_seed(0)
    inputs = torch.randn(BATCHES * SIZE, 5, dtype=torch.float64, generator=draw)
    return TensorDataset(inputs, torch.randint(5, [len(inputs)], generator=draw))


def mixed_loss(scores, labels, share):
    return share * cross_entropy(scores, labels) + (1 - share) * cross_entropy(scores, labels.flip(0))


def mixup(model, batch):
    """It changes its batch in place, and its end needs what its beginning drew."""
    inputs, labels = batch
    share = torch.rand(()).item()
    DRAWN[inputs[0, 0].item()] = share
    inputs.copy_(share * inputs + (1 - share) * inputs.flip(0))
    return mixed_loss(model(inputs), labels, share)


def stashing(model, batch):
    model.labels = batch[1]
    return cross_entropy(model(batch[0]), model.labels)


DRAWN = {}


def fleet_for(kind, step, *settings):
    tables = {
        "model": {"build": f"{__name__}:Tied", "args": {"kind": kind}},
        "data": {"load": f"{__name__}:load"},
        "train": {"step": f"{__name__}:{step}", "batch_size": SIZE, "shuffle": False},
        "clients": [{"name": "c"}],
        "helpers": [{"name": "h"}],
    }
    job = job_from(tables, Path(__file__).with_name("job.toml"), settings, "job.toml")
    return PlannedFleet(job, random.Random(0))


@pytest.mark.parametrize("kind", ["traceable", "untraceable"])
def test_a_replayed_step_draws_what_it_drew_and_leaves_part_1_and_its_tied_weight_alone(kind):
    fleet = fleet_for(kind, "mixup", ("train.replay", REPLAY))
    assert isinstance(fleet.outline.route, CallsRoute) == (kind == "untraceable")
    model, (inputs, labels) = Tied(kind), load("c").tensors
    model.load_state_dict(fleet.model.export())
    part2 = {name for name, _ in model.middle.named_parameters("middle")}
    cuts = next(each for each in fleet.outline.legal_cuts() if set(fleet.outline.names(*each)) == part2)
    actual = fleet.train_round({"c": ("h", cuts)}, {}, False, REPLAY, BATCHES)

    optimizer, kept = torch.optim.SGD(model.parameters(), lr=0.05, momentum=0.9), []
    for batch, (fresh, targets) in enumerate(zip(inputs.split(SIZE), labels.split(SIZE), strict=True)):
        share = DRAWN[fresh[0, 0].item()]
        mixed = share * fresh + (1 - share) * fresh.flip(0)
        kept.append((copy.deepcopy(model), mixed, targets, share))
        optimizer.zero_grad()
        mixed_loss(model(mixed), targets, share).backward()
        optimizer.step()
        for number in range(BATCHES + batch * REPLAY, BATCHES + (batch + 1) * REPLAY):
            then, mixed, targets, share = kept[int(seeded_draw()("c", 1, number) * len(kept))]
            optimizer.zero_grad()
            mixed_loss(model.head(then.enter(then.norm(mixed)).tanh().detach()), targets, share).backward()
            model.enter.weight.grad = None
            optimizer.step()
    torch.testing.assert_close(actual, dict(model.state_dict()))


def test_a_step_that_leaves_its_labels_on_the_model_is_not_replayed():
    with pytest.raises(InputError, match=r"train\.replay = 1 and a step whose end needs.*Set train\.replay = 0"):
        fleet_for("traceable", "stashing", ("train.replay", 1))
    train = fleet_for("traceable", "stashing", ("train.preset", "fast")).job.train
    assert (train.replay, train.sequential) == (0, "auto")


def boards(first_ms, latency_ms=0.0, **terms):
    """Six clients, whose part-3 takes next to no time, and a helper that needs 6 ms for a batch."""
    fleet = flat_fleet(6, 10, shares_part2=True, **({"sequential": "auto", "replay": "auto"} | terms))
    times = {"forward_ms": [first_ms, 1e4, 0.1], "backward_ms": [first_ms, 1e4, 0.1]}
    fleet.clients = [replace(each, **times, links={"h": Link(1e3, 1e3, latency_ms)}) for each in fleet.clients]
    fleet.helpers = [replace(fleet.helpers[0], forward_ms=[1, 2, 1], backward_ms=[1, 4, 1])]
    return fleet


@pytest.mark.parametrize(
    ("fleet", "chosen"),
    [(boards(500), (True, 3)), (boards(1), (True, 0)), (boards(1, latency_ms=100), (False, 1))],
    ids=["idle helper", "busy helper", "distant helper"],
)
def test_part_2_gets_further_steps_where_they_cost_little_time(fleet, chosen):
    plan = plan_round(fleet, "auto", 1)
    assert (plan.is_sequential, plan.replayed_steps) == chosen
    assert plan_round(fleet, "auto", 1, previous=plan).predicted_ms == plan.predicted_ms


def test_as_many_batches_are_kept_as_fit():
    def with_room(kept, replay="auto"):
        fleet = boards(500, replay=replay)
        fleet.helpers[0].memory_bytes = 6 * 1000 * (kept + 0.5)
        return plan_round(fleet, "auto", 1)

    assert [with_room(kept).replay.get("c0") for kept in (99, 4, 0)] == [(3, 10), (3, 4), None]
    assert with_room(4).memory_bytes["h"] == pytest.approx(6 * 4 * 1000, abs=10)
    with pytest.raises(NoPlanError, match=r"room for a kept batch.*clients of h need.*train\.replay = 0"):
        with_room(0, replay=1)
