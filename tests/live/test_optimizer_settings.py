"""The optimizer's settings and a user's codec, live and with different cuts per client, against plain PyTorch."""

import copy
import shutil
from pathlib import Path

import torch
from torch import nn
from torch.utils.data import DataLoader

from splitrt._runs.folder import RunFolder
from tests.live import tiny
from tests.live.harness import BATCH_SIZE, assert_weights, initial_model, run_job, settings, splitrt, summary, write_job

RULE = """
import splitrt

class Louder(splitrt.GradientRule):
    def __init__(self, factor):
        self.factor = factor

    def apply(self, parameters):
        if "3.weight" in parameters:
            parameters["3.weight"].grad *= self.factor
"""


def fedavg(model, train_locally):
    for number in (1, 2):
        states = {client: train_locally(copy.deepcopy(model), client, number).state_dict() for client in tiny.SAMPLES}
        mean = {}
        for name, tensor in model.state_dict().items():
            total = sum(states[client][name].double() * samples for client, samples in tiny.SAMPLES.items())
            mean[name] = total / sum(tiny.SAMPLES.values()) if tensor.is_floating_point() else states["c"][name]
        model.load_state_dict(mean)
    return model.state_dict()


def test_all_settings_together_give_the_plain_loops_weights(tmp_path, out):
    run_job(
        write_job(tmp_path / "job", code=RULE),
        out,
        *("clients.a.cuts=[2, 11]", "clients.b.cuts=[4, 7]", "clients.c.cuts=[7, 9]", 'model.freeze=["0", "1"]'),
        *("train.accumulate=2", "train.proximal_mu=0.5", "train.clip_grad_value=0.1", "train.clip_grad_norm=0.5"),
        'train.gradient_rule={name = "tiny.py:Louder", factor = 3}',
        'train.optimizer={name = "SGD", lr = 0.2, momentum = 0.9, groups = [{match = ["*.bias"], lr = 0.4}]}',
        'train.schedule={name = "StepLR", step_size = 1, gamma = 0.5}',
        "train.pace=lockstep",
    )
    norms = []

    def train_locally(model, client, number):
        trained = {name: parameter for name, parameter in model.named_parameters() if parameter.requires_grad}
        start = copy.deepcopy(trained)
        groups = [
            {"params": [trained[name] for name in trained if name.endswith(kind)], "lr": rate * 0.5 ** (number - 1)}
            for kind, rate in (("weight", 0.2), ("bias", 0.4))
        ]
        optimizer, loader = torch.optim.SGD(groups, momentum=0.9), DataLoader(tiny.load(client), BATCH_SIZE)
        for batch, (inputs, labels) in enumerate(loader, 1):
            (nn.functional.cross_entropy(model(inputs), labels) / 2).backward()
            if batch % 2 == 0 or batch == len(loader):
                sum(0.5 / 2 * (trained[name] - start[name].detach()).square().sum() for name in trained).backward()
                trained["3.weight"].grad *= 3
                nn.utils.clip_grad_value_(trained.values(), 0.1)
                norms.append(nn.utils.clip_grad_norm_(trained.values(), 0.5))
                optimizer.step()
                optimizer.zero_grad()
        return model

    model = initial_model()
    model[:2].requires_grad_(False)
    assert_weights(out, fedavg(model, train_locally))
    assert max(norms) > 1


class Sparsify(torch.autograd.Function):
    """Top-k with error feedback at one cut, in both directions."""

    @staticmethod
    def forward(context, tensor, errors):
        context.errors = errors
        return largest_quarter(tensor, errors, "forward")

    @staticmethod
    def backward(context, gradient):
        return largest_quarter(gradient, context.errors, "backward"), None


def largest_quarter(tensor, errors, direction):
    total = tensor + errors.get((direction, tensor.shape), 0)
    threshold = total.abs().flatten().sort(descending=True).values[total.numel() // 4 - 1]
    sent = total * (total.abs() >= threshold)
    errors[direction, tensor.shape] = total - sent
    return sent


def test_the_top_k_example_keeps_each_clients_errors_across_a_resume_on_another_helper(job, out):
    shutil.copy(Path(__file__).parents[2] / "examples/top_k.py", job.parent)
    # Not just before BatchNorm, whose gradient has equal values that top-k may pick among.
    cuts = {"a": [2, 11], "b": [3, 10], "c": [7, 10]}
    pairs = [
        *(f"clients.{client}.cuts={pair}" for client, pair in cuts.items()),
        'wire.codec={name = "top_k.py:TopK", share = 0.25}',
        "train.clip_grad_norm=1000",  # Norms are exchanged at a free pace, but no rounding changes what top-k picks.
    ]
    run_job(job, out, *pairs, 'clients.helpers=["h1"]', "train.rounds=1")
    resumed = splitrt("run", job, "--out", out, "--resume", *settings(*pairs, 'clients.helpers=["h2"]'))
    assert resumed.returncode == 0, resumed.stdout
    errors = {client: ({}, {}) for client in cuts}

    def train_locally(model, client, number):
        (a, b), (first, second) = cuts[client], errors[client]
        model[2].inplace = False
        optimizer = torch.optim.SGD(model.parameters(), lr=0.05, momentum=0.9)
        for inputs, labels in DataLoader(tiny.load(client), BATCH_SIZE):
            scores = model[b:](Sparsify.apply(model[a:b](Sparsify.apply(model[:a](inputs), first)), second))
            nn.functional.cross_entropy(scores, labels).backward()
            optimizer.step()
            optimizer.zero_grad()
        return model

    assert_weights(out, fedavg(initial_model(), train_locally))
    assert set(summary(out)["rounds"][1]["codecs"].values()) == {"top_k.py:TopK"}
    sent = [span.size_bytes for span in RunFolder(out).record(1).spans if (span.kind, span.client) == ("send1", "a")]
    assert max(sent) < 0.6 * BATCH_SIZE * 4 * 8 * 8 * 4
