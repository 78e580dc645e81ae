"""A client's state from round to round, with the real machines in one process."""

import gc
import random
import weakref
from pathlib import Path

import pytest
import torch
from torch import nn

import splitrt
from splitrt import InputError
from splitrt._coordinator.aggregation.client_states import ClientStates
from splitrt._coordinator.rounds.wave import Upload
from splitrt._job.load import job_from
from splitrt._runs.client_states import client_key
from splitrt.codecs._wire import plain
from tests.client_state import plain as definitions
from tests.combinations import nets
from tests.combinations.fleet import PlannedFleet
from tests.docs.test_manual import blocks
from tests.live import tiny
from tests.live.harness import BATCH_SIZE, initial_model

EXAMPLES = Path(__file__).parents[2] / "examples"
PLAN = {"a": ("h1", (1, 11)), "b": ("h1", (3, 7)), "c": ("h2", (2, 10))}
OTHER_PLAN = {"a": ("h2", (5, 9)), "b": None, "c": ("h1", (1, 5))}


def own(name):
    return f"{__name__}:{name}"


def fleet_of(settings, build=None, load=f"{tiny.__name__}:load"):
    tables = {
        "model": {"build": build or f"{tiny.__name__}:build"},
        "data": {"load": load},
        "train": {"batch_size": BATCH_SIZE, "shuffle": False, "optimizer": {"name": "SGD", "lr": definitions.RATE}},
        "clients": [{"name": name} for name in "abc"],
        "helpers": [{"name": "h1"}, {"name": "h2"}],
    }
    fleet = PlannedFleet(job_from(tables, EXAMPLES / "job.toml", list(settings.items()), "job.toml"), random.Random(0))
    if build is None:
        fleet.model.update(initial_model().state_dict())
    return fleet


def train(fleet, plan, clients="abc"):
    return fleet.train_round({client: plan[client] for client in clients}, {}, False, 0, 1)


def test_the_scaffold_example_is_short_and_public_and_is_the_papers_method():
    text = (EXAMPLES / "scaffold.py").read_text()
    assert len(text.splitlines()) < 60 and "._" not in text
    strategy = {"name": "scaffold.py:Scaffold", "clients": 3}
    fleet = fleet_of({"train.strategy": strategy, "train.gradient_rule": "scaffold.py:Correction"})
    sampled = ["ab", "bc", "ac", "abc"]
    for clients, plan in zip(sampled, [PLAN, OTHER_PLAN] * 2, strict=True):
        weights = train(fleet, plan, clients)
    torch.testing.assert_close(weights, dict(definitions.scaffold(sampled, "abc")[0]), atol=1e-5, rtol=0)


def test_the_manuals_rule_changes_nothing_in_a_clients_first_round_and_pulls_in_the_next(monkeypatch):
    exec(next(each for each in blocks("docs/extending.md", "python") if "class Anchor" in each), names := {})
    monkeypatch.setitem(globals(), "Anchor", names["Anchor"])
    fleets = fleet_of({}), fleet_of({"train.gradient_rule": own("Anchor")})
    torch.testing.assert_close(*(train(fleet, PLAN, "ab") for fleet in fleets))
    free, pulled = (train(fleet, OTHER_PLAN, "a")["9.weight"] for fleet in fleets)
    assert (free - pulled).abs().max() > 1e-5


def test_the_manuals_codec_only_rounds(monkeypatch):
    exec(next(each for each in blocks("docs/extending.md", "python") if "class BFloat16" in each), names := {})
    monkeypatch.setitem(globals(), "BFloat16", names["BFloat16"])
    exact, rounded = (train(fleet_of(job), PLAN)["0.weight"] for job in ({}, {"wire.codec": own("BFloat16")}))
    assert 0 < (exact - rounded).abs().max() < 1e-2


def test_a_codecs_state_goes_on_after_a_resume_and_on_another_helper():
    codec = {"wire.codec": {"name": "top_k.py:TopK", "share": 0.3}}
    swapped = {client: ({"h1": "h2", "h2": "h1"}[helper], cuts) for client, (helper, cuts) in PLAN.items()}
    unbroken, resumed, forgetful = (fleet_of(codec) for _ in range(3))
    train(unbroken, PLAN)
    for fleet, digests in ((resumed, unbroken.states.digests), (forgetful, {})):
        fleet.model.update(unbroken.model.state)
        fleet.states = ClientStates(fleet.model, unbroken.files, digests)
        fleet._rounds = list(unbroken._rounds)
    expected = train(unbroken, PLAN)
    torch.testing.assert_close(train(resumed, swapped), expected, atol=1e-7, rtol=0)
    assert (train(forgetful, PLAN)["0.weight"] - expected["0.weight"]).abs().max() > 1e-4


class Remembers(splitrt.Codec):
    seen = []  # noqa: RUF012

    def encode(self, tensor, info):
        self.last = tensor
        self.seen.append(data := tensor.numpy().tobytes())
        return [data]

    def decode(self, sections, info):
        return torch.frombuffer(sections[0], dtype=info.dtype).view(info.shape)


def test_the_coordinator_cannot_read_the_activations_and_gradients_in_a_codecs_state():
    fleet = fleet_of({"wire.codec": own("Remembers")})
    train(fleet, PLAN, "a")
    (file,) = fleet.files.folder.iterdir()
    stored = file.read_bytes()
    assert len(stored) > sum(map(len, Remembers.seen[-4:])) > 0
    assert not any(data in stored for data in Remembers.seen)


def test_a_round_neither_writes_nor_reads_the_state_of_a_client_that_sits_out_and_keeps_none_in_memory(monkeypatch):
    fleet, stored = fleet_of({"model.local": ["4"]}), []
    write = fleet.files.write

    def watched(number, state):
        stored.extend(map(weakref.ref, state.values()))
        return write(number, state)

    monkeypatch.setattr(fleet.files, "write", watched)
    train(fleet, PLAN)
    resting = fleet.states.digests[client_key("c")]
    fleet.files.file(resting).unlink()
    train(fleet, PLAN, "ab")
    gc.collect()
    assert len(stored) == 5 * (3 + 2) and all(each() is None for each in stored)
    assert fleet.states.digests[client_key("c")] == resting
    with pytest.raises(InputError, match="a client's state, cannot be read"):
        train(fleet, PLAN)


def tied():
    model = nets.build(["Linear"] * 3, 6)
    model[6].weight = model[2].weight
    return model


def test_a_tied_weight_is_personal_under_any_of_its_names():
    fleet = fleet_of({"model.local": ["6.weight"]}, own("tied"), f"{nets.__name__}:load")
    train(fleet, {"a": ("h1", (1, 8)), "b": ("h1", (3, 5)), "c": ("h1", (1, 8))})
    assert fleet.model.local_keys() == {"2.weight": "2.weight", "6.weight": "2.weight"}
    states = [fleet.files.read(fleet.states.digests[client_key(client)]) for client in "abc"]
    assert [list(state) for state in states] == [["local/2.weight"]] * 3
    mean = sum(state["local/2.weight"] * nets.SAMPLES[name] for name, state in zip("abc", states, strict=True)) / 68
    torch.testing.assert_close(fleet.model.export()["6.weight"], mean)


def named():
    return nn.ModuleDict({"body": nn.Sequential(nn.Linear(2, 2), nn.ReLU()), "classifier": nn.Linear(2, 2)})


@pytest.mark.parametrize(
    ("pattern", "hint"),
    [("clasifier", "Did you mean classifier?"), ("*.bn*", "The model has body.0, classifier."), ("body.1", "body.0")],
)
def test_a_pattern_that_matches_nothing_is_refused_with_the_nearest_names(pattern, hint):
    with pytest.raises(InputError, match=r"model\.local: .* matches no parameter or buffer") as refusal:
        fleet_of({"model.local": ["body", pattern]}, own("named"))
    assert hint in str(refusal.value)


@pytest.mark.parametrize("settings", [{"model.local": ["9"]}, {"model.local": ["1", "4"], "model.keep_eval": ["4"]}])
def test_a_pattern_that_matches_only_what_training_never_changes_is_refused(settings):
    with pytest.raises(InputError, match=f"model.local: '{settings['model.local'][-1]}' matches only .*nothing would"):
        fleet_of(settings | {"model.freeze": ["4", "9"]})


def test_the_statistics_of_a_frozen_batch_norm_are_personal():
    fleet = fleet_of({"model.local": ["4"], "model.freeze": ["4"]})
    assert fleet.model.local == {"4.running_mean", "4.running_var", "4.num_batches_tracked"}


class Leaves(splitrt.GradientRule):
    def __init__(self, state):
        self.state = state

    def bind(self, client):
        self.client = client

    def finish(self, parameters):
        self.client.state = eval(self.state)


class Tells(splitrt.Strategy):
    def __init__(self, told="{}"):
        self.told, self.asked, self.states = told, [], {}

    def broadcast(self, round):
        self.asked.append(round)
        return eval(self.told)

    def aggregate(self, round, weights, updates):
        self.states = {update.client: (update.state, update.weights) for update in updates}
        return super().aggregate(round, weights, updates)


FLAWS = [
    ("{'steps': torch.ones(1)}", "'steps', which is not the name of one of its trained parameters"),
    ("{'1.running_mean': torch.ones(4)}", "'1.running_mean', which is not the name"),
    ("{'0.wieght': torch.ones(1)}", r"Did you mean 0\.weight"),
    ("{'0.bias': 3}", "a int for 0.bias, in place of a tensor"),
    ("{'0.bias': torch.ones(1, dtype=torch.complex128)}", "cannot be stored"),
    ("None", "a NoneType in place of a dict"),
]


@pytest.mark.parametrize(("entries", "flaw"), FLAWS)
def test_entries_that_are_not_tensors_of_parameters_are_refused(entries, flaw):
    fleet = fleet_of({"train.gradient_rule": {"name": own("Leaves"), "state": entries}})
    with pytest.raises(InputError, match=f"train.gradient_rule.*left in client.state.*{flaw}"):
        train(fleet, {"a": None}, "a")
    fleet._runner.broadcasts, fleet._runner._strategy = True, Tells(entries)
    with pytest.raises(InputError, match=f"train.strategy: broadcast.*{flaw}"):
        fleet._runner.broadcast(2)


def test_a_strategy_gets_each_clients_whole_state_and_broadcasts_once_a_round():
    rule = {"name": own("Leaves"), "state": "{name: each.detach() for name, each in parameters.items()}"}
    fleet = fleet_of({"train.gradient_rule": rule, "train.strategy": own("Tells")})
    fleet._runner.broadcast(1)
    train(fleet, PLAN)
    strategy = fleet._runner._strategy
    assert strategy.asked == [1] and list(strategy.states) == ["a", "b", "c"]
    for state, weights in strategy.states.values():
        torch.testing.assert_close(state, {name: weights[name] for name, _ in tiny.build().named_parameters()})


def test_a_state_that_is_the_weight_itself_is_not_changed_by_the_helpers_mean():
    rule = {"name": own("Leaves"), "state": "dict(parameters)"}
    fleets = [fleet_of({"train.gradient_rule": rule, "train.strategy": name}) for name in ("FedAvg", "FedMedian")]
    for fleet in fleets:
        fleet._uploads.precise = False  # Means are then taken in place.
        train(fleet, PLAN)
    torch.testing.assert_close(*(fleet.files.read(fleet.states.digests[client_key("a")]) for fleet in fleets))


@pytest.mark.parametrize(
    ("blob", "flaw"),
    [
        (plain(torch.ones(1), "0.bias", "rule", "b"), "state that is not of its clients"),
        (plain(torch.ones(1), "0.bias", "broadcast", "a"), "state that is not of its clients"),
        (plain(torch.ones(1), "3.bias", "rule", "a"), "'3.bias', which is not the name"),
        (plain(torch.ones(1), "0/0", "codec", "a"), "not bytes"),
        (plain(torch.ones(4), "0.bias", client="b"), "does not hold the weights that it was given"),
    ],
)
def test_a_device_cannot_give_state_for_another_client_or_part(blob, flaw):
    fleet = fleet_of({})
    placement = fleet._placement("a", PLAN["a"], {}, {})
    weights = fleet.model.blobs(fleet.model.names([placement], False)[0])
    assert fleet._uploads.check(Upload("a", [placement], weights)) is None
    assert flaw in fleet._uploads.check(Upload("a", [placement], [*weights, blob]))
