"""The settings that trade exactness for speed, with real processes, against their rules in plain PyTorch."""

import json
import random
import re
from dataclasses import replace

import pytest
import torch

from splitrt._runs.folder import RunFolder
from tests.live.harness import assert_weights, initial_model, plain_fedavg, run_job, splitrt, summary, write_job
from tests.speed_ups.draws import seeded_draw
from tests.speed_ups.plain import Rules, train_round

PLAN = {"a": ("h1", (3, 11)), "b": ("h1", (4, 9)), "c": ("h1", (1, 10))}
PLANNER = """
from splitrt.planners import Choice, Planner

class Fixed(Planner):
    def __init__(self, plan, pieces=1):
        self.plan, self.pieces = plan, pieces

    def choose(self, fleet):
        def choice(client):
            if not self.plan[client]:
                return next(each for each in fleet.options(client) if each.is_unsplit)
            helper, cuts = self.plan[client]
            return Choice(tuple(cuts), "none", helper if helper in fleet.helpers else "h2", self.pieces)

        return {client: choice(client) for client in fleet.clients}
"""


def settings_for(rules, pieces=1):
    plan = ", ".join(f"{client} = {json.dumps(place or [])}" for client, place in rules.plan.items())
    return [
        f'plan.planner={{name = "tiny.py:Fixed", plan = {{{plan}}}, pieces = {pieces}}}',
        f"plan.unsplit={json.dumps(None in rules.plan.values())}",
        f"train.variant={'v2' if rules.shared else 'v1'}",
        f"train.tail_average={json.dumps(rules.tail_average)}",
        f"train.clip_spikes={json.dumps(rules.clip_spikes)}",
        f"train.sequential={json.dumps(rules.sequential)}",
        f"train.replay={rules.replay}",
        f"train.staleness={int(rules.stale)}",
        f"train.pace={'lockstep' if rules.lockstep else 'free'}",
        f"train.accumulate={rules.accumulate}",
        *([f"train.clip_grad_norm={rules.clip}"] if rules.clip else []),
    ]


def expected(out, rules, model=None, balance=False):
    model = model or initial_model()
    for each in summary(out)["rounds"]:
        train_round(
            model, replace(rules, balanced=each["batches"] if balance else {}, draw=seeded_draw()), each["round"]
        )
    return model.state_dict()


def test_a_shared_part_with_staleness_follows_its_rule_and_resumes(tmp_path, out):
    job, rules = write_job(tmp_path / "job", code=PLANNER), Rules(PLAN, shared=True, stale=True)
    printed = run_job(job, out, *settings_for(rules, pieces=2), "train.rounds=1").stdout
    assert re.search(r"^a +h1 +\[.* none +[\d.]+ .?i?B", printed, re.MULTILINE), "The plan names each client's codec."
    more = [word for each in settings_for(rules, pieces=2) for word in ("--set", each)]
    assert splitrt("run", job, "--out", out, "--resume", *more).returncode == 0

    assert_weights(out, expected(out, rules))
    for other in (replace(rules, shared=False), replace(rules, stale=False)):
        with pytest.raises(AssertionError):
            assert_weights(out, expected(out, other), tolerance=1e-3)
    record = RunFolder(out).record(2)
    for spans in (record.spans, record.plans[0].spans):
        assert sum(span.kind == "step" and span.device == "h1" for span in spans) == 7  # Not 3 + 5 + 7.
        starts = {(span.kind, span.batch): span.start_ms for span in spans if span.device == "c"}
        assert starts["t3", 0] < starts["t1", 1] < starts["t5", 0]


def test_replay_in_turns_follows_its_rule_across_a_resume_and_is_predicted_task_by_task(tmp_path, out):
    job = write_job(tmp_path / "job", code=PLANNER)
    rules = Rules(
        PLAN, shared=True, tail_average=True, clip_spikes=True, sequential=True, replay=2, stale=True, clip=0.5
    )
    printed = run_job(job, out, *settings_for(rules, pieces=2), "train.rounds=1").stdout
    assert "Replayed steps after each fresh batch: 2" in printed
    more = [word for each in settings_for(rules, pieces=2) for word in ("--set", each)]
    assert splitrt("run", job, "--out", out, "--resume", *more).returncode == 0

    assert_weights(out, expected(out, rules))
    for other in ({"sequential": False}, {"replay": 1}, {"kept": 1}, {"clip_spikes": False}):
        with pytest.raises(AssertionError):
            assert_weights(out, expected(out, replace(rules, **other)), tolerance=1e-3)
    record = RunFolder(out).record(2)
    assert (record.summary.order, record.summary.replay["c"], record.summary.steps["c"]) == ("sequential", (2, 7), 7)
    measured, predicted = (
        {(span.kind, span.batch) for span in spans if span.client == "a" and span.kind != "load"}
        for spans in (record.spans, record.plans[0].spans)
    )
    assert measured == predicted
    assert [max(batch for kind, batch in measured if kind == task) for task in ("send1", "t5", "t2", "t3")] == [
        2,
        2,
        8,
        8,
    ]


def test_balance_gives_the_fast_client_more_and_corrects_the_average_as_fednova_does(tmp_path, out):
    rules = Rules(PLAN | {"a": None, "b": ("h2", (4, 9))})
    slow = ["clients.c.link=0.5Mbit", "train.balance=true"]
    run_job(write_job(tmp_path / "job", code=PLANNER), out, *settings_for(rules), *slow)

    for each in summary(out)["rounds"]:
        assert sum(each["batches"].values()) == 3 + 5 + 7
        assert each["samples"] == {"a": 21, "b": 34, "c": 52}
    assert summary(out)["rounds"][1]["batches"]["c"] == 4  # Its slow link counts once the planner has split it.
    assert_weights(out, expected(out, rules, balance=True))
    assert {span.batch for span in RunFolder(out).record(2).plans[0].spans if span.device == "c"} == {-1, 0, 1, 2, 3}


CONSTRAINED = """
def constrain(module, _):
    module.weight.data = torch.renorm(module.weight.data, 2, 0, 0.3)

def constrained():
    model = build()
    for index in (0, 3):
        model[index].register_forward_pre_hook(constrain)
    return model
"""


@pytest.mark.system
def test_one_client_whose_first_part_stands_still_gives_plain_fedavg_even_if_it_constrains_its_weights(tmp_path, out):
    still = 'train.optimizer.groups=[{match = ["0", "1"], lr = 0}]'
    alone = ("clients=[{name = 'c'}]", "plan.cuts=[3, 11]", "model.build=tiny.py:constrained", still)
    run_job(write_job(tmp_path / "job", code=CONSTRAINED), out, *alone, "train.staleness=1")

    names = {"torch": torch, "build": initial_model}
    exec(CONSTRAINED, names)

    def optimizer(parameters, _):
        return torch.optim.SGD(parameters[4:], lr=0.05, momentum=0.9)

    assert_weights(out, plain_fedavg(["c", "c"], names["constrained"](), optimizer=optimizer))


FAULT = """
import os

def step(model, batch):
    loss = nn.functional.cross_entropy(model(batch[0]), batch[1])
    if batch[0].shape == MARK.shape and torch.equal(batch[0].cpu(), MARK):
        {fault}
    return loss

MARK = load("b").tensors[0][16:24]
"""


@pytest.mark.system
@pytest.mark.parametrize("fault", ["os._exit(1)", "return loss * torch.nan"])
@pytest.mark.parametrize("sequential", [False, True])
def test_a_client_that_fails_leaves_its_earlier_steps_in_a_shared_part_and_nothing_more(
    tmp_path, out, fault, sequential
):
    rules = Rules(PLAN, shared=True, sequential=sequential, lost=("b", 2))
    job = write_job(tmp_path / "job", code=PLANNER + FAULT.format(fault=fault))
    run_job(job, out, *settings_for(rules), "train.rounds=1", "train.step=tiny.py:step", "fleet.dead_after_s=3")

    assert list(summary(out)["rounds"][0]["left_out"]) == ["b"]
    assert_weights(out, expected(out, rules))


KILL_HELPER = """
import os, pathlib

def dies_once(module, _):
    mark = pathlib.Path(__file__ + ".died")
    dies_once.calls = getattr(dies_once, "calls", 0) + (module.training and os.path.exists(__file__ + ".armed"))
    if dies_once.calls == 12 and not mark.exists():
        mark.touch()
        os._exit(1)

class Arm(Callback):
    def on_round(self, finished):
        pathlib.Path(__file__ + ".armed").touch()

def mortal():
    model = build()
    model[6].register_forward_pre_hook(dies_once)
    return model
"""


@pytest.mark.system
def test_the_clients_of_a_lost_helper_replay_the_same_batches_on_another(tmp_path, out):
    rules = Rules(PLAN, shared=True, tail_average=True, clip_spikes=True, sequential=True, replay=1)
    job = write_job(tmp_path / "job", code=f"from splitrt import Callback\n{PLANNER}{KILL_HELPER}")
    mortal = "model.build=tiny.py:mortal", 'train.callbacks=["tiny.py:Arm"]', "fleet.dead_after_s=3"
    run_job(job, out, *settings_for(rules), *mortal, "train.rounds=3")

    assert [set(each["assignment"].values()) for each in summary(out)["rounds"]][::2] == [{"h1"}, {"h2"}]
    assert_weights(out, expected(out, rules))


@pytest.mark.parametrize(
    "seed", [pytest.param(seed, marks=[] if seed < 1 else pytest.mark.sweep) for seed in range(16)]
)
def test_a_sample_of_the_settings_together_follows_the_rules(tmp_path, out, seed):
    draw = random.Random(seed)
    lockstep = seed % 4 == 1
    rules = Rules(
        {name: (draw.choice(["h1", "h1", "h2"]), (draw.randint(1, 5), draw.randint(6, 11))) for name in "abc"},
        shared=seed % 4 != 3,
        stale=not lockstep and seed % 8 != 2,
        lockstep=lockstep,
        accumulate=1 + (seed % 3 == 0),
        clip=0.5 if seed < 2 or draw.random() < 0.4 else None,
    )
    balance = seed % 2 == 0
    slow = ["clients.c.link=1Mbit", "train.balance=true"] if balance else []
    run_job(write_job(tmp_path / "job", code=PLANNER), out, *settings_for(rules, draw.choice([1, 3])), *slow)

    assert_weights(out, expected(out, rules, balance=balance))
