"""Strategies, sampling, callbacks, early stopping and divergence in live runs, against plain PyTorch."""

import copy
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.torch import load_file
from torch import nn

from splitrt import read_run
from splitrt._runs.folder import RunFolder
from tests.live.harness import JOB, assert_weights, initial_model, plain_fedavg, run_job, settings, splitrt, write_job

EXAMPLES = Path(__file__).parents[2] / "examples"
FIVE_CLIENTS = JOB + '[[clients]]\nname = "d"\n[[clients]]\nname = "e"\n'
CUTS = {"a": [2, 11], "b": [3, 7], "c": [7, 10], "d": [1, 9], "e": [4, 10]}
MIXED_CUTS = [f"clients.{name}.cuts={cuts}" for name, cuts in CUTS.items()]


def resume(job, out, *pairs):
    return splitrt("run", job, "--out", out, "--resume", *settings(*pairs))


def trained(model, clients):
    """The mean of these clients' models after a round, with `model` left as it is."""
    return plain_fedavg([clients], copy.deepcopy(model))


def test_fedopt_on_sampled_clients_resumes_exactly_and_tells_its_callbacks(tmp_path, out, monkeypatch):
    monkeypatch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")
    monkeypatch.setenv("MLFLOW_ALLOW_FILE_STORE", "true")
    mlflow = pytest.importorskip("mlflow")
    broken = "\nimport splitrt\nclass Broken(splitrt.Callback):\n    def on_round(self, finished):\n"
    broken += "        finished.clients.clear()\n        raise KeyError('no dashboard')\n"
    job = write_job(tmp_path / "job", FIVE_CLIENTS, broken)
    shutil.copy(EXAMPLES / "mlflow_logging.py", job.parent)
    pairs = (
        *MIXED_CUTS,
        "train.clients_per_round=3",
        "helpers.max_clients=2",  # So the five never fit at once.
        'train.strategy={name = "FedOpt", optimizer = {name = "Adam", lr = 0.01, eps = 0.001}}',
        'train.callbacks=["tiny.py:Broken", "mlflow_logging.py:MlflowLogging"]',
    )
    output = run_job(job, out, *pairs, "train.rounds=1").stdout
    assert "Broken.on_round failed" in output and "no dashboard" in output
    assert RunFolder(out).info().hardware.keys() == {*read_run(out).rounds[0].clients, "h1", "h2"}
    resumed = resume(job, out, *pairs, "train.rounds=3")
    assert resumed.returncode == 0, resumed.stdout

    run, model = read_run(out), initial_model()
    server, models = torch.optim.Adam(model.parameters(), lr=0.01, eps=0.001), []
    for each in run.rounds:
        assert each.samples == {name: {"a": 21, "b": 34, "c": 52}.get(name, 30) for name in each.clients}
        mean = trained(model, each.clients)
        for name, parameter in model.named_parameters():
            parameter.grad = parameter.detach() - mean[name]
        server.step()
        model.load_state_dict({name: mean[name] for name, _ in model.named_buffers()}, strict=False)
        models.append(copy.deepcopy(model.state_dict()))
    assert_weights(out, models[-1])
    assert [len(each.clients) for each in run.rounds] == [3, 3, 3]
    assert len({tuple(each.clients) for each in run.rounds}) > 1
    accuracies = [each.test_accuracy for each in run.rounds]
    best = models[accuracies.index(max(accuracies))]
    torch.testing.assert_close(load_file(run.best_model_path), dict(best), atol=1e-4, rtol=0)
    assert run.warnings == []

    store = mlflow.MlflowClient((out / "mlruns").as_uri())
    (logged,) = store.search_runs(["0"])
    history = store.get_metric_history(logged.info.run_id, "test_accuracy")
    assert [(point.step, point.value) for point in history] == list(enumerate(accuracies, 1))
    assert logged.info.status == "FINISHED"


IN_TURN = """
import splitrt
from krum import Krum
from splitrt.strategies import FedMedian, FedTrimmedMean

class InTurn(Krum):
    def select(self, round, clients):
        return clients[1:] if round == 1 else clients

    def aggregate(self, round, weights, updates):
        rule = {1: FedMedian(), 2: FedTrimmedMean(0.2)}.get(round, super())
        self.hook = print
        return rule.aggregate(round, weights, updates)
"""


def test_the_median_the_trimmed_mean_and_krum_see_each_clients_whole_model(tmp_path, out):
    job = write_job(tmp_path / "job", FIVE_CLIENTS)
    shutil.copy(EXAMPLES / "krum.py", job.parent)
    (job.parent / "rules.py").write_text(IN_TURN)
    strategy = 'train.strategy={name = "rules.py:InTurn", faulty = 1}'
    output = run_job(job, out, *MIXED_CUTS, "train.rounds=3", 'model.freeze=["9.bias"]', strategy).stdout

    model = initial_model()
    model[9].bias.requires_grad_(False)
    for clients, rule in (
        ("bcde", lambda values: np.median(values, axis=0)),
        ("abcde", lambda values: (values.sum(0) - values.max(0) - values.min(0)) / 3),
    ):
        states = [trained(model, [client]) for client in clients]
        stacks = {name: np.stack([state[name].double() for state in states]) for name in states[0]}
        model.load_state_dict({name: torch.tensor(rule(values)) for name, values in stacks.items()})
    states = [trained(model, [client]) for client in "abcde"]

    def krum_score(state):
        names = [name for name, _ in model.named_parameters()]
        distances = [sum(float((state[name] - other[name]).square().sum()) for name in names) for other in states]
        return sum(sorted(distances)[:3])

    assert_weights(out, min(states, key=krum_score))
    assert RunFolder(out).fleet().round.pre_average is False
    (warning,) = read_run(out).warnings
    assert "hook" in warning and "--resume" in warning and output.count(warning) == 1


MLP = """
def build():
    return nn.Sequential(nn.Flatten(), nn.Linear(64, 200), nn.ReLU(), nn.Linear(200, 16), nn.ReLU(), nn.Linear(16, 3))
"""


def test_a_diverged_run_goes_on_from_its_last_sound_round_and_stops_early(tmp_path, out):
    """Also: no client is cut where it has no weights before the cut."""
    torch.manual_seed(0)
    layers = nn.Flatten(), nn.Linear(64, 200), nn.ReLU(), nn.Linear(200, 16), nn.ReLU(), nn.Linear(16, 3)
    model = nn.Sequential(*layers)
    job = write_job(tmp_path / "job", code=MLP, model=model)
    pairs = ("train.rounds=30", "clients.b.slowdown=20")
    failed = splitrt(
        "run", job, "--out", out, *settings(*pairs, 'train.schedule={name = "StepLR", step_size = 1, gamma = 1e5}')
    )
    assert failed.returncode == 1 and "diverged in round 2" in failed.stdout, failed.stdout
    assert_weights(out, plain_fedavg(["abc"], model))
    cuts = read_run(out).rounds[0].cuts
    assert all(first > 1 for first, _ in cuts.values())

    resumed = resume(job, out, *pairs, "train.optimizer.lr=0.01", "train.patience=2")
    assert resumed.returncode == 0, resumed.stdout
    run = read_run(out)
    accuracies = [each.test_accuracy for each in run.rounds]
    assert run.status == "finished" and len(accuracies) == accuracies.index(max(accuracies)) + 3 < 30
    later = ["abc"] * (len(accuracies) - 1)
    assert_weights(out, plain_fedavg(later, model, optimizer=lambda own, _: torch.optim.SGD(own, 0.01, momentum=0.9)))
    assert any("resumed from round 1" in warning and warning in resumed.stdout for warning in run.warnings)

    again = resume(job, out, *pairs, "train.optimizer.lr=0.01", f"train.stop_at={accuracies[-1]}")
    assert "train.stop_at" in again.stdout and (read_run(out).rounds, read_run(out).warnings) == (
        run.rounds,
        run.warnings,
    )
