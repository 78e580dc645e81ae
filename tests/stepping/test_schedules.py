"""Schedules give the rates of the owner's own scheduler, on every part and in every round."""

import math
from types import SimpleNamespace

import pytest
import torch
from torch.optim import lr_scheduler

from splitrt._api.python_job import PythonJob
from splitrt._coordinator.rounds.lr_schedule import settle_schedule
from splitrt._errors import InputError
from splitrt._job.code import Code
from splitrt._transport import messages as m
from splitrt._types.figures import BestAgain
from tests.stepping import nets
from tests.stepping.fleet import BOTH, Fleet, assert_same, job_of, named, owners_weights, sgd

pytestmark = pytest.mark.filterwarnings("ignore")

ONE_CYCLE = {"name": "OneCycleLR", "max_lr": 0.3, "total_steps": 10}
TEST = {"test": named("held_out")}


def one_cycle(optimizer):
    return lr_scheduler.OneCycleLR(optimizer, 0.3, total_steps=10)


def settled(job, **options):
    return settle_schedule(job, Code(job.folder, trusted=True), nets.build(), **options)


@pytest.mark.parametrize(("accumulate", "unsplit"), [(1, ()), (2, ("b",))])
def test_one_cycle_moves_rate_and_momentum_with_each_clients_own_steps(accumulate, unsplit):
    job = job_of(optimizer={"name": "SGD", "lr": 1}, schedule=ONE_CYCLE, accumulate=accumulate)
    expected = owners_weights(lambda model: torch.optim.SGD(model.parameters(), 1), one_cycle, accumulate=accumulate)
    fleet = Fleet(job, unsplit=unsplit)
    assert_same(fleet.run(), expected)
    assert fleet.job.train.optimizer["momentum"] == 0.95, "plans must count the memory of the momentum"


def test_each_group_has_its_own_cycle_of_rates_and_betas():
    def adam(model):
        biases = [each for each in model.parameters() if each.ndim == 1]
        weights = [each for each in model.parameters() if each.ndim == 2]
        return torch.optim.Adam([{"params": weights[:1]}, {"params": biases}, {"params": weights[1:]}], eps=1e-3)

    optimizer = {"name": "Adam", "eps": 1e-3, "groups": [{"match": "0.weight"}, {"match": "*.bias"}]}
    rates = [0.01, 0.1, 0.03]
    job = job_of(optimizer=optimizer, schedule=ONE_CYCLE | {"max_lr": rates})
    assert_same(Fleet(job).run(), owners_weights(adam, lambda each: lr_scheduler.OneCycleLR(each, rates, 10)))


@pytest.mark.parametrize("every", ["step", None])
def test_a_function_goes_on_where_a_client_that_sat_out_left_it(every):
    rounds = [("a",), ("b",), BOTH]
    job = job_of(rounds=3, schedule=named("warm_up"), **({"schedule_every": every} if every else {}))
    assert_same(Fleet(job).run(*rounds), owners_weights(sgd, nets.warm_up, every or "round", rounds))


def test_tables_nest():
    def nested(optimizer):
        warm_up = lr_scheduler.LinearLR(optimizer, 0.1, total_iters=3)
        in_turn = lr_scheduler.SequentialLR(optimizer, [warm_up, lr_scheduler.ExponentialLR(optimizer, 0.9)], [3])
        return lr_scheduler.ChainedScheduler([in_turn, lr_scheduler.StepLR(optimizer, 2, 0.5)])

    warm_up = {"name": "LinearLR", "start_factor": 0.1, "total_iters": 3}
    in_turn = {
        "name": "SequentialLR",
        "milestones": [3],
        "schedulers": [warm_up, {"name": "ExponentialLR", "gamma": 0.9}],
    }
    schedulers = [in_turn, {"name": "StepLR", "step_size": 2, "gamma": 0.5}]
    job = job_of(schedule={"name": "ChainedScheduler", "schedulers": schedulers}, schedule_every="step")
    assert_same(Fleet(job).run(), owners_weights(sgd, nested))


@pytest.mark.parametrize("mode", ["min", "max"])
def test_a_plateau_follows_the_test_figure(mode):
    def figure(model):
        inputs, labels = nets.held_out().tensors
        accuracy = (model(inputs).argmax(1) == labels).float().mean()
        return (nets.classify(model, (inputs, labels)) if mode == "min" else accuracy).item()

    arguments = {"mode": mode, "patience": 0, "factor": 0.3, "threshold": 0.5}
    job = job_of(data=TEST, rounds=3, schedule={"name": "ReduceLROnPlateau", **arguments})
    plateau = lambda optimizer: lr_scheduler.ReduceLROnPlateau(optimizer, **arguments)  # noqa: E731
    assert_same(Fleet(job).run(), owners_weights(sgd, plateau, "round", [BOTH] * 3, figure=figure))


@pytest.mark.parametrize(("mode", "expected"), [("min", [0.05, 0.05, 0.005]), ("max", [0.05, 0.005, 0.005])])
def test_a_plateau_gets_the_loss_or_the_accuracy_by_its_mode(mode, expected):
    _, schedule = settled(job_of(data=TEST, schedule={"name": "ReduceLROnPlateau", "mode": mode, "patience": 0}))
    figures = [(2.0, 0.5), (1.0, 0.4), (1.5, 0.6)]
    rounds = [finished(test_loss=loss, test_accuracy=accuracy) for loss, accuracy in figures]
    rates = [schedule.after(rounds[:count]).for_client(placement("a")) for count in (1, 2, 3)]
    assert [each[0].values[0] if each else 0.05 for each in rates] == pytest.approx(expected)


def test_a_plateau_waits_for_an_owed_figure_and_compares_none_with_those_of_another_test_set():
    _, schedule = settled(job_of(data=TEST, rounds=9, schedule={"name": "ReduceLROnPlateau", "patience": 0}))
    rounds = [finished(test_loss=1.0), finished(test_loss=3.0, ranked_from=2), finished(evaluated=False)]
    assert schedule.after(rounds[:2]).for_client(placement("a")) == []
    schedule.after(rounds)
    (curve,) = schedule.after([*rounds[:2], finished(test_loss=4.0, ranked_from=2)]).for_client(placement("a"))
    assert curve.values == pytest.approx([0.005])


def test_a_plateau_keeps_its_own_best_loss_through_new_test_sets_where_the_best_model_has_a_higher_one():
    _, schedule = settled(job_of(data=TEST, rounds=9, schedule={"name": "ReduceLROnPlateau", "patience": 0}))
    rounds = [finished(test_loss=2.0), finished(test_loss=1.0)]
    rounds.append(finished(test_loss=1.9, best_again=BestAgain(1, None, 4.0)))  # All is twice as hard.
    assert schedule.after(rounds).for_client(placement("a")) == []
    rounds.append(finished(test_loss=1.0, best_again=BestAgain(1, None, 2.0)))  # Then 1.9 is as 0.95.
    (curve,) = schedule.after(rounds).for_client(placement("a"))
    assert curve.values == pytest.approx([0.005])


def finished(**fields):
    return SimpleNamespace(
        **{"steps": {}, "batches": {}, "assignment": {}, "evaluated": True, "ranked_from": 1, "best_again": None}
        | fields
    )


def placement(client, helper="h", batches=2):
    return m.Placement((1, 2), helper, client=client, batches=batches, samples=8 * batches)


def test_a_shared_part_with_one_client_gives_that_clients_rates():
    rounds = [("a",), ("a",)]
    job = job_of(schedule=ONE_CYCLE, variant="v2")
    assert_same(Fleet(job).run(*rounds), owners_weights(sgd, one_cycle, rounds=rounds))


def test_a_shared_part_counts_its_own_steps_and_a_new_helper_takes_up_its_clients():
    job = job_of(rounds=3, schedule=named("warm_up"), schedule_every="step", variant="v2")
    fleet = Fleet(job)
    fleet.run(BOTH, ("b",))
    assert [each.steps for each in fleet.rounds] == [{"a": 5, "b": 3, "h": 5}, {"b": 3, "h": 3}]
    schedule = settled(job)[1].after(fleet.rounds)
    for helper, before in (("h", 8), ("new", 6)):
        ((curve,),) = schedule.for_helper([placement("a", helper), placement("b", helper, 1)]).values()
        assert curve.values == pytest.approx([0.05 * (before + step) / 12 for step in (1, 2)])


def test_a_run_that_began_by_the_round_goes_on_so():
    job = job_of(rounds=4, schedule=ONE_CYCLE | {"total_steps": 4, "pct_start": 0.5, "cycle_momentum": False})
    (curve,) = settled(job, by_round=True)[1].after([finished()] * 2).for_client(placement("a"))
    least = 0.3 / 25 / 1e4
    assert curve.values == pytest.approx([least + (0.3 - least) * (1 + math.cos(math.pi / 2)) / 2])


def test_python_gives_a_function_or_classes():
    def schedule_of(schedule):
        return PythonJob(None, {"model.build": nets.build, "data.load": [nets.load("a")]}, {"train.schedule": schedule})

    given = schedule_of(nets.warm_up)
    assert given.objects[given.job.train.schedule] is nets.warm_up
    chained = {"name": lr_scheduler.ChainedScheduler, "schedulers": [{"name": lr_scheduler.LinearLR}]}
    assert schedule_of(chained).job.train.schedule == {"name": "ChainedScheduler", "schedulers": [{"name": "LinearLR"}]}
    with pytest.raises(InputError, match="a function of the optimizer"):
        schedule_of(nets.warm_up(sgd(nets.build())))


PLATEAU = {"name": "ReduceLROnPlateau"}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"schedule": {"name": "StepLR"}}, "step_size"),
        ({"schedule": {"name": "LambdaLR"}}, "a function of the optimizer"),
        ({"schedule": {"name": "ChainedScheduler", "schedulers": ["StepLR"]}}, "list of tables"),
        ({"schedule": {"name": "ChainedScheduler", "schedulers": [{"name": "Step"}]}}, r"schedulers\[0\].*StepLR"),
        ({"schedule": named("forgetful")}, "gave a NoneType"),
        ({"schedule": ONE_CYCLE | {"total_steps": 9}}, "after 9 steps.*a can take 10 steps.*total_steps"),
        ({"schedule": ONE_CYCLE, "rounds": 11, "schedule_every": "round"}, "after 10 steps.*11 rounds"),
        ({"schedule": named("four_rates"), "schedule_every": "step"}, "fails at its step 4: IndexError"),
        ({"schedule": ONE_CYCLE, "balance": True}, r"train\.balance = false"),
        ({"schedule_every": "step"}, "has no schedule"),
        ({"schedule": PLATEAU}, r"Set data\.test"),
        ({"schedule": PLATEAU, "data": TEST, "schedule_every": "step"}, "once a round"),
        ({"schedule": PLATEAU | {"mode": "max"}, "data": TEST, "step": named("hinge")}, r"Set train\.metric"),
    ],
)
def test_what_cannot_be_followed_is_refused_before_training(settings, message):
    with pytest.raises(InputError, match=message):
        Fleet(job_of(**settings))
