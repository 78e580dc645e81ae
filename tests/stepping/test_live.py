"""Real processes, whose data changes its length between rounds and whose schedule goes on after a resume."""

import copy

import pytest
import torch
from torch.utils.data import DataLoader, Subset

from tests.live import tiny
from tests.live.harness import BATCH_SIZE, assert_weights, initial_model, settings, splitrt, summary, write_job

#: For each round. In the second, b has nothing.
LENGTHS = [{"a": 12, "b": 34, "c": 52}, {"a": 21, "b": 0, "c": 20}, {"a": 16, "b": 30, "c": 44}]

CODE = f"""
import pathlib

import splitrt

ROUNDS_DONE = pathlib.Path(__file__).with_name("rounds_done")


class Changing(torch.utils.data.Dataset):
    def __init__(self, client, path=None):
        self.client, self.rows = client, load(client)

    def __len__(self):
        return {LENGTHS}[int(ROUNDS_DONE.read_text()) % 3][self.client]

    def __getitem__(self, index):
        return self.rows[range(len(self))[index]]


class Turn(splitrt.Callback):
    def on_round(self, finished):
        ROUNDS_DONE.write_text(str(finished.round))


def whole_batches(model, batch):
    return nn.functional.cross_entropy(model(batch[0]), batch[1]) if len(batch[1]) != 4 else None


def four_more(client, path=None):
    return torch.utils.data.Subset(load(client), range(12))


def falling(optimizer):
    return torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: 0.8**step)
"""


def plainly():
    model, steps = initial_model(), dict.fromkeys("abc", 0)
    for lengths in LENGTHS:
        total = {name: 0 * tensor for name, tensor in model.state_dict().items()}
        for client, length in lengths.items():
            local = copy.deepcopy(model)
            optimizer = torch.optim.SGD(local.parameters(), lr=0.05, momentum=0.9)
            for inputs, labels in DataLoader(Subset(tiny.load(client), range(length)), BATCH_SIZE):
                if len(labels) != 4:
                    optimizer.param_groups[0]["lr"] = 0.05 * 0.8 ** steps[client]
                    optimizer.zero_grad()
                    torch.nn.functional.cross_entropy(local(inputs), labels).backward()
                    optimizer.step()
                    steps[client] += 1
            for name, tensor in local.state_dict().items():
                share = length / sum(lengths.values())
                total[name] = total[name] + share * tensor if tensor.is_floating_point() else total[name].max(tensor)
        model.load_state_dict(total)
    return model.state_dict()


@pytest.mark.system
def test_each_round_takes_the_lengths_as_they_are_and_the_schedule_goes_on_after_a_resume(tmp_path):
    job, out = write_job(tmp_path / "job", code=CODE), tmp_path / "out"
    job.with_name("rounds_done").write_text("0")
    pairs = ["data.load=tiny.py:Changing", "data.validate=tiny.py:four_more", 'train.callbacks=["tiny.py:Turn"]']
    pairs += ["train.step=tiny.py:whole_batches", "train.schedule=tiny.py:falling", "train.schedule_every=step"]
    for more in ([], ["--resume", *settings("train.rounds=3")]):
        result = splitrt("run", job, "--out", out, *settings(*pairs), *more)
        assert result.returncode == 0, result.stdout
    assert_weights(out, plainly())
    rounds = summary(out)["rounds"]
    assert [each["samples"] for each in rounds] == [{name: n for name, n in each.items() if n} for each in LENGTHS]
    assert [each["trained_samples"] for each in rounds] == [90, 37, 86]
    assert rounds[0]["validation"]["samples"] == 3 * 8
