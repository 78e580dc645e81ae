"""Jobs drawn from all the training settings. Each gives the weights of its rule in plain PyTorch, or is refused."""

import math
import random
from collections import Counter, defaultdict
from pathlib import Path

import pytest
import torch

from splitrt import InputError
from splitrt._job.load import job_from
from splitrt._runs.client_states import LOCAL, client_key
from tests.combinations import nets
from tests.combinations.fleet import PlannedFleet
from tests.live.harness import BATCH_SIZE
from tests.speed_ups.draws import seeded_draw
from tests.speed_ups.plain import Rules, mean_of, train_clients

pytestmark = pytest.mark.filterwarnings("ignore")

HELPERS, ROUNDS = ("h1", "h2"), 3
DECAY, PRIVATE_CLIP = 0.8, 0.3


def named(name):
    return f"{nets.__name__}:{name}"


#: For each setting, the chance that a job has it, and the values to draw from.
SETTINGS = {
    "train.preset": (0.3, ["fast"]),
    "train.variant": (0.3, ["v2", "v2", "v2", "v1"]),
    "train.staleness": (0.3, [1, 1, 1, 0]),
    "train.balance": (0.2, [True]),
    "train.pace": (0.2, ["lockstep"]),
    "train.round_deadline_s": (0.1, [600]),
    "train.accumulate": (0.4, [2, 3]),
    "train.clip_grad_norm": (0.35, [0.2, 1.0]),
    "train.clip_grad_value": (0.2, [0.05]),
    "train.proximal_mu": (0.25, [0.5]),
    "train.gradient_rule": (0.25, [named("Squash")]),
    "train.local_epochs": (0.15, [2]),
    "train.batches_per_round": (0.2, [1, 4]),
    "train.drop_last": (0.2, [True]),
    "train.clients_per_round": (0.2, [2]),
    "train.mixed_precision": (0.05, [True]),
    "train.schedule": (0.4, [{"name": "ExponentialLR", "gamma": DECAY}]),
    "train.schedule_every": (0.5, ["step", "step", "round"]),
    "train.optimizer": (
        1.0,
        [
            {"name": "SGD", "lr": 0.05, "momentum": 0.9},
            {"name": "SGD", "lr": 0.1, "weight_decay": 0.1},
            {"name": "AdamW", "lr": 0.01, "eps": 1e-4},
        ],
    ),
    "train.strategy": (
        0.45,
        [
            {"name": "FedOpt", "optimizer": {"name": "SGD", "lr": 0.7, "momentum": 0.5}},
            {"name": "FedMedian"},
            {"name": "FedTrimmedMean", "trim": 0.4},
            {"name": "DPFedAvg", "clip": PRIVATE_CLIP, "noise": 0},
            *({"name": named(own)} for own in ("OwnMedian", "Halfway", "Last")),
        ],
    ),
    "model.freeze": (0.35, [["0"], ["0", "2"], ["4"], ["8"]]),
    "plan.pipeline": (0.3, [False]),
    "plan.unsplit": (0.3, [True]),
    "wire.codec": (0.2, ["none"]),
    "wire.keep_activations": (0.5, [True]),
}


AGAINST_REPLAY = ("train.pace", "train.accumulate", "train.balance", "train.round_deadline_s", "train.strategy")


def draw_job(chance, replays, frozen_head, stateful):
    given = {name: chance.choice(values) for name, (odds, values) in SETTINGS.items() if chance.random() < odds}
    if "train.schedule" not in given:
        given.pop("train.schedule_every", None)
    if replays:
        given = {name: value for name, value in given.items() if name not in AGAINST_REPLAY} | {"train.preset": "fast"}
    if frozen_head:
        given["model.freeze"] = [*given.get("model.freeze", [])[:1], "8"]
        given |= {name: chance.random() < 0.6 for name in ("wire.cache_frozen", "plan.offload_head")}
    if stateful:
        given |= draw_state(chance, given.get("model.freeze", []))
    kinds = [chance.choice(list(nets.LAYERS)) if chance.random() < 0.5 else "Linear" for _ in range(3)]
    # Only wide layers put their weight gradients off.
    width = 512 if chance.random() < 0.1 else 6
    is_pinned = chance.random() < 0.4 and not given.get("plan.offload_head")
    tables = {
        "model": {"build": named("build"), "blocks": named("blocks"), "args": {"kinds": kinds, "width": width}},
        "data": {"load": named("load")},
        "train": {"rounds": ROUNDS, "batch_size": BATCH_SIZE, "shuffle": False},
        "clients": [{"name": name, **({"cuts": draw_cuts(chance)} if is_pinned else {})} for name in nets.SAMPLES],
        "helpers": [{"name": name} for name in HELPERS],
    }
    for client in tables["clients"] if chance.random() < 0.4 else ():
        client |= chance.choice([{}, {"batch_size": 5}, {"batch_size": 9}])
    if given.get("plan.offload_head"):
        del tables["model"]["blocks"]
    return job_from(tables, Path(nets.__file__).with_name("job.toml"), list(given.items()), "job.toml")


def draw_state(chance, frozen):
    """Personal layers, a rule with state, or both."""
    kind, given = chance.choice(["local", "rule", "both"]), {}
    if kind != "rule":
        drawn = chance.sample(["0", "2", "4", "6", "8.bias"], chance.randint(1, 3))
        given["model.local"] = [each for each in drawn if each[0] not in frozen]
    if kind != "local":
        given["train.gradient_rule"] = named("Remember")
        given |= {"train.strategy": {"name": named("Tell")}} if chance.random() < 0.6 else {}
    return given | ({"train.clients_per_round": 2} if chance.random() < 0.5 else {})


def draw_cuts(chance):
    return sorted(chance.sample(range(1, 9), 2))


def draw_plan(chance, fleet, clients):
    pinned = {client.name: client.cuts for client in fleet.job.clients}
    return {
        name: None
        if fleet.job.plan.unsplit and not pinned[name] and chance.random() < 0.3
        else (chance.choices(HELPERS, [3, 1])[0], pinned[name] or chance.choice(fleet.outline.legal_cuts()))
        for name in clients
    }


def by_module(plan, outline):
    """An offloaded head changes the numbers of the layers, and the rules go by those of the model's own."""

    def first_after(cut):
        return min(int(name.partition(".")[0]) for name in outline.names(cut, len(outline.layers)))

    if outline.head_layer is None:
        return plan
    return {name: place and (place[0], tuple(map(first_after, place[1]))) for name, place in plan.items()}


class PlainRun:
    """The job as the manual states it. What a preset gave is taken from the job, as a run reports it."""

    def __init__(self, job, first_weights):
        self.train, self.model = job.train, nets.build(**job.model.args)
        self.model.load_state_dict(first_weights)
        for layer in job.model.freeze:
            self.model[int(layer)].requires_grad_(False)
        self._sizes = {client.name: client.batch_size or BATCH_SIZE for client in job.clients}
        self._steps, self._velocity = Counter(), {}
        self.local = {key for key in first_weights if key in job.model.local or key.split(".")[0] in job.model.local}
        #: By client, its personal weights and its rule's state; and the strategy's broadcast.
        self.personal, self._states, self._told = {}, defaultdict(dict), {}

    def train_round(self, number, plan, balanced, sequential, replay, kept):
        train = self.train
        for name, place in plan.items():  # A helper that is behind one of its clients takes up that client's count.
            if place and train.variant == "v2":
                self._steps[place[0]] = max(self._steps[place[0]], self._steps[name])
        rounded = math.floor if train.drop_last else math.ceil
        in_a_pass = {name: rounded(samples / self._sizes[name]) for name, samples in nets.SAMPLES.items()}
        rules = Rules(
            plan,
            shared=train.variant == "v2",
            tail_average=train.tail_average,
            clip_spikes=train.clip_spikes,
            sequential=sequential,
            replay=replay,
            kept=kept,
            draw=seeded_draw(train.seed),
            stale=train.staleness == 1,
            batches={name: train.batches_per_round or train.local_epochs * in_a_pass[name] for name in plan},
            balanced=balanced,
            batch_sizes=self._sizes,
            drop_last=train.drop_last,
            wraps=bool(train.batches_per_round) and not train.drop_last,
            lockstep=train.pace == "lockstep",
            accumulate=train.accumulate,
            optimizer=train.optimizer,
            proximal_mu=train.proximal_mu,
            clip_value=train.clip_grad_value or math.inf,
            clip=train.clip_grad_norm,
        )
        rules.local, rules.personal = self.local, self.personal
        if train.gradient_rule == named("Remember"):
            self._remember(rules)
        elif train.gradient_rule:
            rules.gradient_rule = nets.squashed
        if train.schedule_every == "step":
            rules.schedule = lambda device, step: DECAY ** (self._steps[device] + step)
        elif train.schedule:
            rules.schedule = lambda device, step: DECAY ** (number - 1)
        clients = train_clients(self.model, rules, number, nets.load)
        self._steps.update({client.name: client.steps for client in clients})
        for helper in HELPERS:
            self._steps[helper] += max((client.steps for client in clients if client.helper == helper), default=0)
        self.personal |= {each.name: {key: each.model.state_dict()[key] for key in self.local} for each in clients}
        if train.strategy == {"name": named("Tell")}:
            self._told = {key: 0.1 * number * each for key, each in self._states[min(plan)].items()}
        mean = mean_of(clients)
        self.model.load_state_dict(self._aggregate(clients) | {key: mean[key] for key in self.local})
        return self.model.state_dict()

    def _remember(self, rules):
        steps = Counter()

        def remembering(client, key, gradient):
            steps[client, key] += 1
            self._states[client][key] = state = 0.5 * self._states[client].get(key, 0) + gradient
            return gradient + 0.1 * state + self._told.get(key, 0) * 0.5 ** steps[client, key]

        rules.remembering = remembering
        rules.finish = lambda client, key, weight: self._states[client][key].add_(0.1 * weight)

    def _aggregate(self, clients):
        before, mean, states = self.model.state_dict(), mean_of(clients), [each.model.state_dict() for each in clients]
        parameters = [key for key, _ in self.model.named_parameters()]
        strategy = self.train.strategy
        match strategy if isinstance(strategy, str) else strategy["name"].rpartition(":")[2]:
            case "FedOpt":
                self._velocity = {key: 0.5 * self._velocity.get(key, 0) + before[key] - mean[key] for key in parameters}
                return mean | {key: before[key] - 0.7 * self._velocity[key] for key in parameters}
            case "FedMedian" | "OwnMedian" | "FedTrimmedMean":  # Of two or three, the trimmed mean is the median.
                return {
                    key: torch.stack([each[key] for each in states]).double().quantile(0.5, dim=0) for key in before
                }
            case "DPFedAvg":
                floats = [key for key in before if before[key].is_floating_point()]
                changes = [{key: state[key] - before[key] for key in floats} for state in states]
                norms = [torch.cat([each.flatten() for each in change.values()]).norm() for change in changes]
                scaled = [(change, min(1, PRIVATE_CLIP / norm)) for change, norm in zip(changes, norms, strict=True)]
                return before | {
                    key: before[key] + sum(change[key] * scale for change, scale in scaled) / len(states)
                    for key in floats
                }
            case "Halfway":
                return mean | {key: (before[key] + mean[key]) / 2 for key in parameters}
            case "Last":
                return states[-1]
        return mean


def trains(seed, replays=False, frozen_head=False, stateful=False):
    """False if the job is refused, which only a pair in the table may cause."""
    chance = random.Random(seed)
    try:
        fleet = PlannedFleet(draw_job(chance, replays, frozen_head, stateful), chance)
    except InputError as error:
        assert "The job cannot have both" in str(error)
        return False
    if frozen_head:
        assert fleet.outline.route.head
        assert fleet.outline.mapped == ["8.weight"] * fleet.job.wire.cache_frozen
    owners, plan = PlainRun(fleet.job, fleet.model.export()), {}
    for number in range(1, ROUNDS + 1):
        clients = fleet.select()
        if list(plan) != clients or chance.random() < 0.5:
            plan = draw_plan(chance, fleet, clients)
        balanced = {name: chance.randint(1, 6) for name in clients} if fleet.job.train.balance else {}
        sequential, replay = fleet.job.train.sequential, fleet.job.train.replay
        terms = (
            chance.random() < 0.7 if sequential == "auto" else sequential,
            chance.choice([0, 1, 1, 2]) if replay == "auto" else replay,
            chance.choice([1, 2, 16]),
        )
        actual = fleet.train_round(plan, balanced, *terms)
        expected = owners.train_round(number, by_module(plan, fleet.outline), balanced, *terms)
        torch.testing.assert_close(actual, dict(expected), atol=1e-8, rtol=1e-6)
    for client, expected in owners.personal.items() if fleet.model.local else ():
        stored = fleet.files.read(fleet.states.digests[client_key(client)])
        for key in owners.local.difference(fleet.outline.frozen):
            torch.testing.assert_close(stored[LOCAL + key], expected[key], atol=1e-8, rtol=1e-6)
    return True


@pytest.fixture
def _small_heads_count(monkeypatch):
    """So that these tiny models' output layers are sliced and mapped, as large ones are."""
    monkeypatch.setattr("splitrt._model.finders.head._LEAST_CLASSES", 2)
    monkeypatch.setattr("splitrt._model.checks.mapped_weights.SLICE_BYTES", 0)


@pytest.mark.parametrize("first", [0, *(pytest.param(first, marks=pytest.mark.sweep) for first in range(50, 600, 50))])
def test_each_of_fifty_drawn_jobs_follows_its_rule_or_is_refused_and_most_train(first):
    trained = 0
    for seed in range(first, first + 50):
        print("Seed", seed)
        trained += trains(seed)
    assert trained >= 30


@pytest.mark.parametrize("first", [0, *(pytest.param(first, marks=pytest.mark.sweep) for first in range(15, 120, 15))])
def test_fifteen_drawn_jobs_with_replay_follow_their_rules(first):
    assert sum(trains(1000 + seed, replays=True) for seed in range(first, first + 15)) >= 11


@pytest.mark.parametrize("first", [0, *(pytest.param(first, marks=pytest.mark.sweep) for first in range(10, 100, 10))])
@pytest.mark.usefixtures("_small_heads_count")
def test_ten_drawn_jobs_with_a_sliced_mapped_or_offloaded_head_follow_their_rules(first):
    trained = 0
    for seed in range(first, first + 10):
        print("Seed", seed)
        trained += trains(2000 + seed, replays=seed % 4 == 0, frozen_head=True)
    assert trained >= 5


@pytest.mark.parametrize("first", [0, *(pytest.param(first, marks=pytest.mark.sweep) for first in range(20, 300, 20))])
@pytest.mark.usefixtures("_small_heads_count")
def test_twenty_drawn_jobs_whose_clients_keep_state_follow_their_rules(first):
    trained = 0
    for seed in range(first, first + 20):
        print("Seed", seed)
        trained += trains(3000 + seed, replays=seed % 4 == 0, frozen_head=seed % 7 == 6, stateful=True)
    assert trained >= 10
