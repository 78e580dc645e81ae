"""Replay under a user's own step, and how much of it the planner chooses."""

import copy
import json
import random
from pathlib import Path
from types import SimpleNamespace

import msgspec
import pytest
import torch
from msgspec.structs import replace
from torch import nn
from torch.nn.functional import cross_entropy
from torch.utils.data import TensorDataset

import splitrt
from splitrt import InputError
from splitrt._algorithm.dispatch import Dispatch
from splitrt._cli.plan import _headline
from splitrt._coordinator.plans.fleet_profile import describe_round
from splitrt._coordinator.rounds.wave import RoundTerms, Wave
from splitrt._errors import NoPlanError
from splitrt._job.load import job_from
from splitrt._job.plan_file import read_plan_file
from splitrt._model.checks.replay import needed_for_replay
from splitrt._planning.round import improvement
from splitrt._planning.round.explain import explain_round
from splitrt._planning.round.planner import plan_round
from splitrt._planning.round.predict import predict
from splitrt._runs.flat_settings import changes_in_sweep
from splitrt._runs.resume import stored_settings
from splitrt._transport import messages as m
from splitrt._types.outline import CallsRoute
from splitrt._types.profiles import Link
from splitrt.planners import BuiltInPlanner
from tests.combinations.fleet import PlannedFleet
from tests.machines.simulation import placed
from tests.planning.round.fleets import flat_fleet
from tests.speed_ups.draws import seeded_draw
from tests.stepping import nets
from tests.stepping.test_skipped_batches import gapped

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


def job_for(kind, step, *settings, clients=("c",)):
    tables = {
        "model": {"build": f"{__name__}:Tied", "args": {"kind": kind}},
        "data": {"load": f"{__name__}:load"},
        "train": {"step": f"{__name__}:{step}", "batch_size": SIZE, "shuffle": False},
        "clients": [{"name": name} for name in clients],
        "helpers": [{"name": "h"}],
    }
    return job_from(tables, Path(__file__).with_name("job.toml"), settings, "job.toml")


def fleet_for(*terms):
    return PlannedFleet(job_for(*terms), random.Random(0))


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


class Ramp(nn.Module):
    """It caches a tensor, and notes what that was made for."""

    def __init__(self):
        super().__init__()
        self.rows, self.cached = 1, torch.zeros(1, 1)

    def forward(self, inputs):
        if len(inputs) != self.rows:
            self.rows, self.cached = len(inputs), self.cached[:1] + torch.arange(len(inputs))[:, None] / 10
        return inputs + self.cached


class Prepared(nn.Module):
    """`prepare` is for the step to call before the model."""

    def __init__(self, kind):
        super().__init__()
        self.kind, self.ramp, self.gain = kind, Ramp(), nn.Parameter(torch.ones(5))
        self.net = nn.Sequential(nn.Linear(5, 16), nn.Tanh(), nn.Linear(16, 16), nn.Tanh(), nn.Linear(16, 5))
        self.double()

    def prepare(self, inputs):
        if self.kind == "caching":
            return self.ramp(inputs)
        if self.kind == "uncached":
            return inputs + torch.arange(len(inputs))[:, None] / 10
        if self.kind == "constrained":
            with torch.no_grad():
                self.gain.clamp_(-9, 9)
        return inputs * self.gain * self.gain


def prepared(model, batch):
    return cross_entropy(model.net(model.prepare(batch[0])), batch[1])


@pytest.mark.parametrize(("kind", "alike"), [("caching", "uncached"), ("constrained", "free")])
def test_what_a_replayed_step_does_before_the_model_does_not_reach_the_fresh_batches(kind, alike):
    def trained(kind):
        settings = {"model.build": f"{__name__}:Prepared", "train.batch_size": 5, "train.local_epochs": 3}
        fleet = fleet_for(kind, "prepared", ("train.replay", REPLAY), *settings.items())
        return fleet.train_round({"c": ("h", fleet.outline.legal_cuts()[0])}, {}, False, REPLAY, 16)

    torch.testing.assert_close(trained(kind), trained(alike))


@pytest.mark.filterwarnings("ignore")
def test_a_batch_that_was_passed_over_is_passed_over_again_wherever_the_step_decides_that():
    def trained(step):
        job = gapped(step, variant="v2", sequential=True, replay=REPLAY, clip_grad_norm=0.5)
        fleet = PlannedFleet(job, random.Random(0))
        place = job.helpers[0].name, fleet.outline.legal_cuts()[0]
        return fleet.train_round(dict.fromkeys("ab", place), {}, True, REPLAY, 16)

    expected = trained(nets.skip_late)
    for step in (nets.skip_early, nets.skip_before_the_layers):
        torch.testing.assert_close(trained(step), expected)


@pytest.mark.parametrize("replay", [0, 1])
def test_a_client_that_loses_its_helper_after_its_last_report_starts_again_if_it_has_steps_left(replay):
    terms = RoundTerms(1, False, None, None, False, lambda _: None)
    wave = Wave(1, terms, [placed("c", replay=replay)], {"h": Dispatch("release", {})})
    for message in (m.Installed(1), m.BatchDone(1, 0, 0.0, 1)):
        list(wave.handle("c", message, (), 0))
    list(wave.link_down("c", "h", 0))
    assert (wave.done, list(wave.redo)) == ((True, ["c"]) if replay else (False, []))


def test_under_a_deadline_only_the_user_lengthens_a_round_by_replay():
    def planned(*settings):
        job = job_for("traceable", "mixup", ("train.preset", "fast"), *settings)
        return describe_round(job, SimpleNamespace(precise=False, pre_average=True, time_mean_ms_per_mb=float)).replay

    deadline = "train.round_deadline_s", 60
    assert [planned(), planned(deadline), planned(deadline, ("train.replay", 2))] == ["auto", 0, 2]


def test_labels_on_the_model_are_noticed_with_a_single_batch_to_try():
    whole = fleet_for("traceable", "stashing").whole
    assert needed_for_replay(whole.skeleton, whole.state(), [whole.samples[0]] * 2, [2])


def test_a_sweep_from_before_the_preset_had_these_settings_goes_on():
    now = stored_settings(fleet_for("traceable", "mixup", ("train.preset", "fast")).job)
    before = copy.deepcopy(now)
    for key in ("sequential", "replay"):
        del before["train"][key]
        before["left_to_preset"].remove(f"train.{key}")
    assert not list(changes_in_sweep(before, now))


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


def test_the_amounts_are_tried_again_only_once_the_fleet_has_changed(monkeypatch):
    plan, played = plan_round(boards(500), "auto", 1), []
    monkeypatch.setattr(improvement, "predict", lambda *terms: played.append(terms) or predict(*terms))
    assert plan_round(boards(510), "auto", 1, previous=plan).replayed_steps == 3
    assert len(played) == 2  # Without further steps, and with those in use.
    assert plan_round(boards(1), "auto", 1, previous=plan).replayed_steps == 0


def test_clients_share_one_helper_unless_that_makes_the_round_much_longer():
    def helpers_used(first_ms, planner="auto"):
        fleet = boards(first_ms, sequential=True, replay=0)
        fleet.helpers.append(replace(fleet.helpers[0], name="twin"))
        fleet.clients = [replace(each, links=dict.fromkeys(("h", "twin"), each.links["h"])) for each in fleet.clients]
        return len(plan_round(fleet, planner, 1).dispatch)

    assert (helpers_used(500), helpers_used(1), helpers_used(500, "equid")) == (1, 2, 2)


def test_as_many_batches_are_kept_as_fit():
    def with_room(kept, replay="auto"):
        fleet = boards(500, replay=replay)
        fleet.helpers[0].memory_bytes = 6 * 1000 * (kept + 0.5)
        return plan_round(fleet, "auto", 1)

    assert [with_room(kept).replay.get("c0") for kept in (99, 4, 0)] == [(3, 10), (3, 4), None]
    assert with_room(4).memory_bytes["h"] == pytest.approx(6 * 4 * 1000, abs=10)
    with pytest.raises(NoPlanError, match=r"room for a kept batch.*clients of h need.*train\.replay = 0"):
        with_room(0, replay=1)


def printed_plan(fleet, **options):
    return splitrt.plan(json.loads(msgspec.json.encode(fleet)), time_limit_s=1, **options)


def test_the_printed_plan_of_a_fleet_runs_from_a_file_with_its_further_steps(tmp_path):
    printed, path = printed_plan(boards(500)), tmp_path / "plan.json"
    path.write_bytes(msgspec.json.encode(printed))
    job = job_for("traceable", "mixup", ("train.preset", "fast"), ("plan.file", str(path)), clients=printed.assignment)

    assert (job.train.sequential, job.train.replay) == (printed.sequential, printed.replay) == (True, 3)
    assert "without its further steps" in _headline(printed, "Round")
    fleet = boards(500, sequential=job.train.sequential, replay=job.train.replay)
    assert plan_round(fleet, read_plan_file(job), 1).predicted_ms == pytest.approx(printed.makespan)


class ByName(BuiltInPlanner):
    def order(self, fleet, choices):
        return {"h": [(client, task) for task in ("t2", "t4") for client in choices]}


def test_an_order_that_is_given_for_a_fleet_file_stands():
    assert not printed_plan(boards(500), order="fcfs").sequential
    own = printed_plan(boards(500), planner=ByName())
    assert (own.sequential, own.replay, len(own.schedule["h"])) == (False, 0, 6 * 10 * 2)


def test_the_papers_planners_are_compared_with_the_same_steps():
    fleet = boards(1, latency_ms=100, sequential=True)
    plan = plan_round(fleet, "auto", 1)
    assert explain_round(fleet, plan, 0.2).baselines_ms["equid"] == pytest.approx(plan.predicted_ms)


@pytest.mark.parametrize(
    ("terms", "cause"),
    [({"shares_part2": False}, "sequential"), ({"pace": "lockstep"}, "sequential"), ({"accumulate": 2}, "replay")],
)
def test_a_fleet_file_with_steps_that_no_job_could_have_is_refused(terms, cause):
    fleet = boards(500)
    with pytest.raises(InputError, match=f"round.{cause} needs"):
        printed_plan(replace(fleet, round=replace(fleet.round, **terms)))
