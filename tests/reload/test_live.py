"""Real fleets whose data changes, against plain FedAvg on the data that each round had."""

import json
from pathlib import Path

import pytest
import torch
from torch.nn.functional import cross_entropy
from torch.utils.data import TensorDataset

from splitrt import read_run
from tests.live.harness import Processes, assert_weights, plain_fedavg, run_job, settings, splitrt, summary, wait_for
from tests.reload import folders

JOB = """
model = { build = "folders.py:build" }
data = { load = "folders.py:load", test = "folders.py:test", path = "data", reload = true }
train = { batch_size = 8, shuffle = false, callbacks = ["folders.py:Changes"] }
plan = { time_limit_s = 1, kernels = "stock" }
clients = [{ name = "a" }, { name = "b" }]
helpers = [{ name = "h" }]
"""
PETS = {"cat": 6, "dog": 5}


def write_job(tmp_path, states, code=""):
    """`states` has what changes before each round, by its number."""
    folder = tmp_path / "job"
    folder.mkdir()
    (folder / "folders.py").write_text(Path(folders.__file__).read_text() + code)
    (folder / "states.json").write_text(json.dumps(states))
    (folder / "job.toml").write_text(JOB)
    folders.lay_out(folder / "data", states[1])
    return folder / "job.toml", tmp_path / "out"


def dataset(states, number, owner, classes):
    own = next(states[n][owner] for n in range(number, 0, -1) if owner in states.get(n, {}))
    stands_in = owner in ("a", "b") and any(name.endswith("VANISHES") for name in own)
    own = sorted((name.partition("+")[0], rows) for name, rows in own.items())
    pairs = [(seed, name) for name, rows in own for seed in folders.seeds(owner, name, rows).values()]
    pairs += pairs[:1] * stands_in  # Such a client has one batch.
    labels = torch.tensor([classes.index(name) for _, name in pairs])
    return TensorDataset(torch.stack([folders.sample(seed) for seed, _ in pairs]), labels)


def plain(states, clients_by_round, classes, **model_args):
    """The model after each round."""
    models, model = [], folders.build(**model_args)
    for number, clients in enumerate(clients_by_round, 1):
        weights = plain_fedavg([clients], model, lambda client, n=number: dataset(states, n, client, classes))
        models.append(folders.build(**model_args).eval())
        models[-1].load_state_dict(weights)
    return models


def test_each_round_trains_on_what_the_clients_have_then_and_is_judged_on_the_test_set_of_then(tmp_path):
    states = {
        1: {"a": PETS, "b": {}, "test": PETS},
        2: {"a": {"cat": 30, "dog": 11}, "b": {"dog": 4}},
        3: {"b": {"ant": 7, "dog": 4}},
        4: {"a": None, "test": {"bee": 3, "cat": 6}},
        5: {"a": {"cat": [20, 23]}, "b": {"ant+VANISHES": 7}, "test": {"bee+VANISHES": 3, "cat": 6}},
        6: {"a": {"cat": [21, 24]}, "b": {"ant+half-written": 7}, "test": None},
        7: {"b": {"bee": 9}, "test": {"bee": 3, "cat": [1, 7]}},
    }
    job, out = write_job(tmp_path, states)
    output = " ".join(run_job(job, out, "train.rounds=3").stdout.split())
    output += " ".join(run_job_again(job, out, "train.rounds=7").stdout.split())

    run, classes, clients = read_run(out), ["cat", "dog", "ant", "bee"], ["a", "ab", "ab", "b", "ab", "a", "ab"]
    models = plain(states, clients, classes)
    assert_weights(out, models[-1].state_dict(), 1e-6)
    assert run.classes == classes
    assert ["".join(each.clients) for each in run.rounds] == clients
    assert (run.rounds[1].samples, run.rounds[1].batches) == ({"a": 41, "b": 4}, {"a": 6, "b": 1})
    assert ["".join(each.new_data) for each in run.rounds] == ["", "a", "b", "", "ab", "a", "b"]
    assert "FileNotFoundError" in run.rounds[3].left_out["a"]
    assert [each.gone_samples for each in run.rounds if each.gone_samples] == [{"b": 1}]
    assert "ValueError" in run.rounds[5].left_out["b"]
    assert "b has the new class 'ant', which gets output 2." in output

    assert run.rounds[5].test_loss is None
    for each in (*run.rounds[:5], run.rounds[6]):
        inputs, labels = dataset(states, each.round, "test", classes).tensors
        assert each.test_loss == pytest.approx(cross_entropy(models[each.round - 1](inputs), labels).item(), abs=1e-5)
    assert [each.round for each in run.rounds if each.best_again] == [4, 5, 7]
    assert not list(out.glob("best-*"))


def test_the_best_model_patience_and_a_plateau_go_on_through_a_test_set_that_changes_in_every_round(tmp_path):
    """It has the clients' cats for dogs, so training makes the model worse. It arrives after the first round."""
    states = {1: {"a": {"cat": 8}, "b": {"cat": 5}, "test": {}}} | {n: {"test": {"dog": [n, 9]}} for n in range(2, 9)}
    job, out = write_job(tmp_path, states)
    plateau = 'train.schedule={name="ReduceLROnPlateau", patience=1, factor=0.5}'
    options = "train.patience=4", plateau, "train.metric=torch.nn.functional:cross_entropy"
    assert "no test figures for now" in " ".join(run_job(job, out, "train.rounds=3", *options).stdout.split())
    run_job_again(job, out, "train.rounds=8", *options)

    run, classes = read_run(out), ["cat", "dog"]
    assert [each.best_again and each.best_again.round for each in run.rounds] == [None, 1, 1, 1, 1]
    first = plain(states, ["ab"], classes)[0]
    torch.testing.assert_close(run.best_model().state_dict(), first.state_dict())
    for each in run.rounds[1:]:
        inputs, labels = dataset(states, each.round, "test", classes).tensors
        assert each.best_again.test_loss == pytest.approx(cross_entropy(first(inputs), labels).item(), abs=1e-5)

    def optimizer(parameters, number):
        return torch.optim.SGD(parameters, lr=0.05 if number < 4 else 0.025, momentum=0.9)

    weights = plain_fedavg(["ab"] * 5, folders.build(), lambda name: dataset(states, 1, name, classes), 1, optimizer)
    assert_weights(out, weights, 1e-6)


def run_job_again(job, out, *pairs, status=0):
    result = splitrt("run", job, "--out", out, "--resume", *settings(*pairs))
    assert result.returncode == status, result.stdout
    return result


@pytest.mark.system
def test_a_class_without_an_output_ends_the_run_before_its_round_and_a_resume_goes_on_without_it(tmp_path):
    states = {1: {"a": PETS, "b": PETS, "test": PETS}, 2: {"b": PETS | {"ant": 2}}}
    job, out = write_job(tmp_path, states)
    options = "model.args.outputs=2", "train.rounds=2"
    result = splitrt("run", job, "--out", out, *settings(*options))
    assert result.returncode == 2
    assert "b has the class 'ant', and the model has no free output" in " ".join(result.stdout.split())
    assert (len(read_run(out).rounds), read_run(out).classes) == (1, ["cat", "dog"])

    folders.lay_out(job.parent / "data", states[1])
    run_job_again(job, out, *options)
    assert_weights(out, plain({1: states[1]}, ["ab"] * 2, ["cat", "dog"], outputs=2)[-1].state_dict(), 1e-6)


@pytest.mark.system
def test_the_run_waits_while_no_client_has_data_and_a_sample_is_drawn_among_those_that_have(tmp_path):
    states = {1: {"a": {}, "b": {}, "test": PETS}, 3: {"a": {}}}
    job, out = write_job(tmp_path, states)
    with Processes(tmp_path) as processes:
        process = processes.start("run", job, "--out", out, *settings("train.rounds=4", "train.clients_per_round=1"))
        for number, arrived, said in ((1, {"a": {"cat": 2}}, 2), (3, {"b": {"cat": 20, "dog": 5}}, 3)):
            wait_for(lambda n=said: process.output.count("sits out") >= n, lambda: process.output)
            assert len(summary(out)["rounds"]) == number - 1
            wait_for(lambda: "sitting out: it has too few" in " ".join(splitrt("status", out).stdout.split()), "status")
            folders.lay_out(tmp_path / "arriving", arrived)
            for owner in arrived:
                (tmp_path / "arriving" / owner).replace(job.parent / "data" / owner)
            states[number] |= arrived
        process.ends_with(0)
    assert_weights(out, plain(states, "aabb", ["cat", "dog"])[-1].state_dict(), 1e-6)


@pytest.mark.system
def test_held_out_data_is_reloaded_and_ranks_only_the_rounds_that_had_the_same(tmp_path):
    states = {
        1: {"a": PETS, "b": {"dog": 1}, "a-held-out": PETS, "b-held-out": {}},
        2: {"a": {"cat": 9}, "b": PETS},
        3: {"a": PETS, "a-held-out": {"cat": [1, 7], "dog": 5}},
        4: {"a-held-out": None, "b-held-out": {"owl+VANISHES": 8}},
    }
    job, out = write_job(tmp_path, states)
    run_job(job, out, "train.rounds=4", "data.test=", "data.validate=folders.py:validate", "model.args.norm=true")
    run, classes = read_run(out), ["cat", "dog", "owl"]
    models = plain(states, ["a", "b", "ab", "ab"], classes, norm=True)
    assert_weights(out, models[-1].state_dict())
    assert "its last batch has one sample" in run.rounds[1].left_out["a"]
    assert [each.ranked_from for each in run.rounds] == [1, 1, 3, 4]
    assert [file.name for file in out.glob("best-*")] == ["best-previous.safetensors"]
    inputs, labels = dataset(states, 4, "b-held-out", classes).tensors
    assert run.rounds[3].validation.loss == pytest.approx(cross_entropy(models[3](inputs), labels).item(), abs=1e-4)


def test_a_loader_that_fails_on_every_client_of_a_new_run_is_a_mistake(tmp_path):
    job, out = write_job(tmp_path, {1: {"test": PETS}})
    result = splitrt("run", job, "--out", out)
    assert result.returncode == 2
    assert "No client can load its data" in " ".join(result.stdout.split())


TROUBLE = """
import time

def shared(client, path):
    \"\"\"The first time that b finds the owls, it lists the folder as it was a moment before.\"\"\"
    dataset, mark = Files(Path(path, "all")), Path(path, "listed")
    if client == "b" and "owl" in dataset.classes and not mark.exists():
        mark.touch()
        dataset.files.pop()
        dataset.targets.pop()
    return dataset

def hanging(client, path):
    while Path(path, client, "owl").exists():
        time.sleep(0.05)
    return load(client, path)
"""


@pytest.mark.system
def test_a_partition_is_dealt_anew_once_all_clients_have_loaded_the_same(tmp_path):
    job, out = write_job(tmp_path, {1: {"all": PETS, "test": PETS}, 2: {"all": PETS | {"owl": 9}}}, TROUBLE)
    result = run_job(job, out, "train.rounds=2", "data.load=folders.py:shared", "data.partition=iid")
    assert "data.partition waits" in " ".join(result.stdout.split())
    assert [each.samples for each in read_run(out).rounds] == [{"a": 6, "b": 5}, {"a": 10, "b": 10}]


@pytest.mark.system
def test_a_loader_that_hangs_costs_its_client_the_round_under_a_deadline(tmp_path):
    states = {1: {"a": PETS, "b": PETS, "test": PETS}, 2: {"b": {"owl": 9}}, 3: {"b": {"cat": 3}}}
    job, out = write_job(tmp_path, states, TROUBLE)
    run_job(job, out, "train.rounds=12", "data.load=folders.py:hanging", "train.round_deadline_s=3")
    run = read_run(out)
    assert (run.rounds[1].clients, run.rounds[-1].samples) == (["a"], {"a": 11, "b": 3})
    assert_weights(out, plain(states, [each.clients for each in run.rounds], run.classes)[-1].state_dict(), 1e-5)
