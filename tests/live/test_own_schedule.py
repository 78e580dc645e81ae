"""A plan file, a planner's own order and the paper's preset, in the job and in the measured spans."""

import json
import re
from pathlib import Path

import pytest

from splitrt import InputError
from splitrt._cli.comparison import paper_settings
from splitrt._job.combinations import approximations
from splitrt._job.load import load_job
from splitrt._job.plan_file import read_plan_file
from splitrt._planning.round.planner import plan_round
from splitrt._planning.round.single_cuts import best_single_cuts
from splitrt._runs.folder import RunFolder
from tests.live.harness import assert_weights, plain_fedavg, run_job, settings, splitrt, summary
from tests.planning.round.fleets import flat_fleet

BATCHES = {"a": 3, "b": 5, "c": 7}
#: No rule gives this: the helper idles through each T3 of c, while b is ready.
ORDER = [("c", "t2"), ("c", "t4"), ("b", "t2"), ("a", "t2"), ("a", "t4"), ("b", "t4")]
TASKS = [{"client": client, "task": task} for client, task in ORDER]
PLAN = {
    "cuts": {"a": [2, 9], "b": [3, 11], "c": [6, 10]},
    "assignment": dict.fromkeys("abc", "h2"),
    "schedule": {"h1": [], "h2": TASKS},
}
FILE, PAPER = "plan.file=plan.json", "train.preset=paper"
EQUID = f"plan.planner={Path(__file__).parents[2] / 'examples' / 'equid.py'}:EquiD"


def write_plan(job, **changes):
    plan = {key: value for key, value in (PLAN | changes).items() if value is not None}
    job.with_name("plan.json").write_text(json.dumps(plan))


def measured_order(out, number, helper):
    spans = sorted(RunFolder(out).record(number).spans, key=lambda span: span.start_ms)
    return [(s.client, s.kind) for s in spans if s.kind in ("t2", "t4") and s.device == helper and not s.deferred]


def repeated(order, clients="abc"):
    return [(name, task) for batch in range(7) for name, task in order if name in clients and batch < BATCHES[name]]


def test_a_plan_file_runs_to_the_letter_in_every_batch(job, out):
    write_plan(job)
    run_job(job, out, FILE)

    assert_weights(out, plain_fedavg(["abc", "abc"]))
    for number, finished in enumerate(summary(out)["rounds"], 1):
        assert (finished["cuts"], finished["assignment"]) == (PLAN["cuts"], PLAN["assignment"])
        assert finished["order"] == "given"
        assert measured_order(out, number, "h2") == repeated(ORDER)


@pytest.mark.system
def test_sampled_clients_follow_the_file_without_the_others(job, out):
    write_plan(job)
    run_job(job, out, FILE, PAPER, "train.clients_per_round=2", "train.rounds=3", "train.clip_grad_norm=1")
    for number, finished in enumerate(summary(out)["rounds"], 1):
        assert measured_order(out, number, "h2") == repeated(ORDER, finished["clients"])


@pytest.mark.system
def test_a_plan_file_that_overfills_a_helper_is_refused_before_training(job, out):
    write_plan(job)
    result = splitrt("run", job, "--out", out, *settings(FILE, "helpers.h2.max_clients=2"))
    assert result.returncode == 2 and not summary(out)["rounds"]
    assert "the file plan.json cannot run: c is client number 3 of h2" in " ".join(result.stdout.split())


@pytest.mark.system
def test_cuts_beyond_the_model_are_blamed_on_the_plan_file(job):
    write_plan(job, cuts=[3, 100])
    result = splitrt("estimate", job, *settings(FILE))
    assert result.returncode == 2
    assert "in plan.file, cuts.a = [3, 100] does not fit the model" in " ".join(result.stdout.split())


@pytest.mark.system
def test_auto_stands_in_only_for_a_later_sample_that_overfills_a_helper(job, out):
    write_plan(job)
    job.with_name("turns.py").write_text(
        "from splitrt.strategies import FedAvg\n"
        "class Turns(FedAvg):\n"
        "    def select(self, round, clients):\n"
        "        return list('abc' if round == 2 else 'ab')\n"
    )
    result = run_job(job, out, FILE, "helpers.h2.max_clients=2", "train.strategy=turns.py:Turns", "train.rounds=3")

    assert_weights(out, plain_fedavg(["ab", "abc", "ab"]))
    assert [finished["order"] == "given" for finished in summary(out)["rounds"]] == [True, False, True]
    assert summary(out)["rounds"][1]["cuts"] == PLAN["cuts"]
    assert re.search("Round 2 is planned by auto.*c is client number 3 of h2", " ".join(result.stdout.split()))


@pytest.mark.system
def test_the_preset_takes_the_best_single_pair_and_the_example_runs_its_order_there(job, out):
    run_job(job, out, PAPER, EQUID, "train.rounds=1")

    assert_weights(out, plain_fedavg(["abc"]))
    (finished,), fleet = summary(out)["rounds"], RunFolder(out).fleet()
    (plan,) = RunFolder(out).record(1).plans
    assert plan.choices == plan_round(fleet, "equid", 10).choices
    for client in fleet.clients:
        client.allowed_cuts = None
    assert set(map(tuple, finished["cuts"].values())) == {best_single_cuts(fleet)}
    for helper, dispatch in plan.dispatch.items():
        assert measured_order(out, 1, helper) == repeated(dispatch.given)


def test_the_preset_is_the_papers_six_settings_and_is_exact(job):
    own = ["plan.unsplit=true", "wire.codec=int8", "train.preset=fast", "train.balance=true", "plan.order=fcfs"]
    for loaded in (load_job(job, [PAPER]), load_job(job, [*own, *paper_settings("equid", None)])):
        plan = loaded.plan
        assert (plan.planner, plan.same_cuts, plan.kernels, plan.pipeline) == ("equid", True, "stock", False)
        assert (loaded.train.pace, loaded.wire.codec, plan.order, plan.unsplit) == ("lockstep", "none", "auto", False)
        assert approximations(loaded) == []
    assert approximations(load_job(job, [PAPER, "wire.codec=int8"])) == ['wire.codec = "int8"']


@pytest.mark.parametrize(
    ("changes", "more", "words"),
    [
        ({"assignment": None}, [], "assignment is missing"),
        ({"assignment": {"a": "h2", "b": "h2"}}, [], "assignment lacks c"),
        ({"assignment": PLAN["assignment"] | {"a": "h3"}}, [], "'h3' is not among the job's helpers"),
        ({"assignment": PLAN["assignment"] | {"z": "h2"}}, [], "'z' is not among the job's clients"),
        ({"assignment": PLAN["assignment"] | {"a": "h1"}}, [], "the order of h1 lacks the T2 of a"),
        ({"assignment": PLAN["assignment"] | {"a": None}}, [], "a has cuts and no helper"),
        ({"cuts": None}, [], "cuts lacks a pair for a"),
        ({"cuts": PLAN["cuts"] | {"b": [5, 5]}}, [], "leave a part empty"),
        ({"schedule": {"h2": TASKS[:-1]}}, [], "the order of h2 lacks the T4 of b"),
        ({"schedule": {"h2": TASKS[::-1]}}, [], "the order of h2 would deadlock"),
        ({"schedule": {"h2": [TASKS[0], *TASKS]}}, [], r"has 2 T2\(s\) and 1 T4\(s\) of c"),
        ({"schedule": {"h2": [{"client": "a", "task": "t3"}]}}, [], r'schedule.h2\[0\].task cannot be "t3"'),
        ({"cuts": [3, 9]}, ["plan.cuts=[2, 9]"], "the job pins other cuts for a"),
        ({"schedule": None, "schedules": {}}, [], "Did you mean schedule"),
        ({}, ["plan.cuts=[2, 9]"], "the job pins other cuts for b"),
        ({}, ["clients.a.helpers=['h1']"], "a is given h2, which is not among its helpers"),
        ({}, ["plan.planner=equid"], "the file is the plan"),
        ({}, ["train.round_deadline_s=9"], "the order of tasks from plan.file.*wait for one late client"),
    ],
)
def test_a_plan_file_that_cannot_run_is_refused_when_the_job_is_read(job, changes, more, words):
    write_plan(job, **changes)
    with pytest.raises(InputError, match=words):
        load_job(job, [FILE, *more])


def test_a_plan_file_may_leave_its_cuts_to_the_job_and_is_held_to_the_helpers_memory(job):
    write_plan(job, cuts=None)
    file, fleet = read_plan_file(load_job(job, [FILE, "plan.cuts=[1, 2]"])), flat_fleet(clients=3, pace="lockstep")
    for device, name in zip((*fleet.clients, *fleet.helpers), (*"abc", "h2"), strict=True):
        device.name = name
    # After the T1s, c has the helper for 152 ms. Then come two T2s, the T3 of a, two T4s and a T5.
    assert plan_round(fleet, file, 10).predicted_ms == 11 + 152 + 2 * 20 + 92 + 2 * 40 + 21
    fleet.helpers[0].memory_bytes = 2
    with pytest.raises(InputError, match=r"plan.json cannot run: .*need 3 B of its memory, and it has 2 B"):
        plan_round(fleet, file, 10)
