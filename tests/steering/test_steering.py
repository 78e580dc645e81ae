"""A resume with another rate, schedule, batch size or sample of clients, and from an earlier round."""

import copy
import json
from types import SimpleNamespace

import pytest
import torch
from torch.utils.data import TensorDataset

import splitrt
from splitrt._coordinator.rounds.lr_schedule import Schedule, settle_schedule
from splitrt._data.batches import Batches
from splitrt._job.code import Code
from splitrt._job.load import load_job
from splitrt._job.settings import TrainSettings
from splitrt._training.schedules import ScheduleSource
from tests.live import tiny
from tests.live.harness import assert_weights, initial_model, run_job, settings, summary
from tests.live.harness import splitrt as command
from tests.speed_ups.plain import mean_of


def read(batches, number):
    return [batches.get(number, index).data[0].flatten().tolist() for index in range(2)]


@pytest.mark.parametrize(
    ("drop_last", "earlier", "size", "expected"),
    [
        (False, [(1, 4)], 2, [[8, 9], [10, 0]]),
        (False, [(1, 4)], 3, [[6, 7, 8], [9, 10, 0]]),
        (False, [(1, 4), (1, 2)], 3, [[1, 2, 3], [4, 5, 6]]),
        (True, [(1, 4)], 3, [[0, 1, 2], [3, 4, 5]]),
        (True, [(2, 3)], 1, [[3], [4]]),
        (True, [(1, 20)], 3, [[0, 1, 2], [3, 4, 5]]),
    ],
)
def test_rounds_of_a_fixed_length_read_on_where_those_of_another_batch_size_stopped(drop_last, earlier, size, expected):
    train = TrainSettings(batch_size=size, batches_per_round=2, shuffle=False, drop_last=drop_last)
    samples = TensorDataset(torch.arange(11.0), torch.zeros(11, dtype=torch.long))

    assert (
        read(Batches(samples, train, "a", earlier_sizes=earlier), sum(rounds for rounds, _ in earlier) + 1) == expected
    )


def test_a_schedule_that_is_made_for_the_runs_length_ends_with_the_run_after_another_batch_size(job):
    lengths = []

    def make(optimizer, steps):
        lengths.append(steps)
        return [torch.optim.lr_scheduler.OneCycleLR(optimizer, 0.1, total_steps=steps)]

    schedule = Schedule(
        load_job(job, ["train.rounds=5"]), ScheduleSource("own", make, reads_length=True), resized_after=2
    )
    rounds = [SimpleNamespace(steps={"a": steps}, assignment={"a": "h"}) for steps in (8, 8, 2)]
    schedule.after(rounds).for_client(SimpleNamespace(client="a", batches=2))

    assert lengths[-1] == 8 + 8 + 3 * 2


class PlainRun:
    """Each client reads on in its data, and steps a scheduler of its own. The server has momentum."""

    def __init__(self):
        self.model, self.velocity = initial_model(), {}
        self.read, self.steps = dict.fromkeys(tiny.SAMPLES, 0), dict.fromkeys(tiny.SAMPLES, 0)

    def train_round(self, clients, sizes, lr, gamma):
        trained = []
        for name in clients:
            local, data = copy.deepcopy(self.model), tiny.load(name)
            optimizer = torch.optim.SGD(local.parameters(), lr, momentum=0.9)
            for rows in ((self.read[name] + torch.arange(2 * sizes[name])) % len(data)).split(sizes[name]):
                optimizer.param_groups[0]["lr"] = lr * gamma ** self.steps[name]
                optimizer.zero_grad()
                inputs, labels = data[rows]
                torch.nn.functional.cross_entropy(local(inputs), labels).backward()
                optimizer.step()
                self.steps[name] += 1
            trained.append(SimpleNamespace(model=local, data=data))
        self.read = {name: count + 2 * sizes[name] for name, count in self.read.items()}
        mean = mean_of(trained)
        for key, before in self.model.named_parameters():
            self.velocity[key] = 0.5 * self.velocity.get(key, 0) + before.detach() - mean[key]
            mean[key] = before.detach() - self.velocity[key]
        self.model.load_state_dict(mean)


def test_a_run_that_goes_back_and_is_steered_equals_the_plain_loop(job, out):
    common = {
        "train.batches_per_round": 2,
        "train.snapshot_every": 2,
        "train.strategy": {"name": "FedOpt", "optimizer": {"name": "SGD", "lr": 1.0, "momentum": 0.5}},
        "plan.kernels": "stock",
        "plan.cuts": [3, 7],
    }
    splitrt.run(job, out=out, settings=common | {"train.rounds": 3})
    steered = {
        "train.optimizer.lr": 0.02,
        "train.schedule": {"name": "ExponentialLR", "gamma": 0.8},
        "train.schedule_every": "step",
        "train.batch_size": 4,
        "train.clients_per_round": 2,
        "clients.c.batch_size": 16,
    }

    run = splitrt.run(job, out=out, resume=True, from_round=2, settings=common | steered | {"train.rounds": 5})

    plain = PlainRun()
    for each in run.rounds[:2]:
        plain.train_round(each.clients, dict.fromkeys("abc", 8), 0.05, 1)
    for each in run.rounds[2:]:
        plain.train_round(each.clients, {"a": 4, "b": 4, "c": 16}, 0.02, 0.8)
    assert_weights(out, plain.model.state_dict())
    assert [len(each.clients) for each in run.rounds] == [3, 3, 2, 2, 2]
    assert [each.new_settings for each in run.rounds] == [{}, {}, steered, {}, {}]
    report = (out / "report.html").read_text()
    assert "From round 3 on: " in report and "train.optimizer.lr was 0.05 and is now 0.02" in report
    assert "went back to round 2" in report
    assert len(splitrt.read_run(out / "set-aside" / "1").rounds) == 3


@pytest.mark.system
def test_going_back_repeats_the_later_rounds_with_personal_frozen_and_scheduled_weights(job, out):
    given = ['model.local=["1", "11"]', 'model.freeze=["9"]', "plan.cuts=[3, 7]", "plan.pipeline=false"]
    given += ['train.schedule={name = "ReduceLROnPlateau", patience = 0, threshold = 0.5}', "train.shuffle=true"]
    given += ["train.clients_per_round=2", "train.snapshot_every=2", "train.rounds=6"]
    run_job(job, out, *given)

    result = command("run", job, "--out", out, "--resume", "--from-round", 4, *settings(*given))

    assert result.returncode == 0 and (out / "snapshots" / "0004" / "model.changes").exists(), result.stdout
    again, first = splitrt.read_run(out), splitrt.read_run(out / "set-aside" / "1")
    assert [each.test_loss for each in again.rounds] == [each.test_loss for each in first.rounds]
    for name in "abc":
        torch.testing.assert_close(again.local_weights(name), first.local_weights(name), atol=0, rtol=0)


def test_a_run_of_the_first_release_is_steered_by_the_steps_that_its_batches_were(job):
    halving = [
        'train.schedule={name = "ExponentialLR", gamma = 0.5}',
        "train.schedule_every=step",
        "train.accumulate=2",
    ]
    _, schedule = settle_schedule(load_job(job, halving), Code(None), tiny.build(), by_round=True)
    old = SimpleNamespace(steps={}, batches={"a": 5}, assignment={"a": "h"})

    (curve,) = schedule.after([old]).for_client(SimpleNamespace(client="a", batches=2))

    assert curve.values == pytest.approx([0.05 / 8])


@pytest.mark.system
def test_going_back_returns_no_privacy(job, out):
    private = 'train.strategy={name = "DPFedAvg", clip = 1, noise = 2}', "train.snapshot_every=1", "train.rounds=3"
    private += "privacy.label_epsilon=2", "train.shuffle=true"
    run_job(job, out, *private)
    before = json.loads((out / "privacy.json").read_text())

    steered = settings(*private, "train.clients_per_round=2")
    result = command("run", job, "--out", out, "--resume", "--from-round", 1, *steered)

    assert result.returncode == 0, result.stdout
    spent, rounds = json.loads((out / "privacy.json").read_text()), summary(out)["rounds"]
    assert spent["exposure"] == {name: (3 + sum(name in each["clients"] for each in rounds[1:])) / 4 for name in "abc"}
    assert (spent["models"], spent["label_draws"]) == (5, before["label_draws"])
    assert summary(out)["privacy"]["epsilon"] > before["guarantees"]["epsilon"]
    aside = command("run", job, "--out", out / "set-aside" / "1", "--resume", *settings(*private, "train.rounds=4"))
    assert aside.returncode == 2 and "privacy.json is missing" in " ".join(aside.stdout.split())


def test_from_round_needs_a_resume_and_a_number(job, out):
    with pytest.raises(splitrt.InputError, match="Add --resume"):
        splitrt.run(job, out=out, from_round=2)
    with pytest.raises(splitrt.InputError, match="number of a round"):
        splitrt.run(job, out=out, resume=True, from_round="2")
