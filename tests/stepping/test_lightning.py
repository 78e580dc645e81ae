"""A LightningModule trains as its own methods say, or is refused."""

import pytest
import torch
from msgspec.structs import replace
from torch.optim import lr_scheduler

from splitrt._errors import InputError
from splitrt._training.lightning import adopt_lightning
from tests.stepping import nets
from tests.stepping.fleet import BOTH, Fleet, assert_same, job_of, named, owners_weights

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture
def lit():
    pytest.importorskip("lightning")
    from tests.stepping import lit

    return lit


def job(kind, **train):
    return job_of(f"{kind.__module__}:{kind.__name__}", **train)


def owners(kind, *arguments, step=lambda model, batch: model.training_step(batch, 0), **options):
    return owners_weights(*arguments, build=kind, step=step, **options)


def adam(lr=0.01):
    return lambda model: torch.optim.Adam(model.parameters(), lr=lr, eps=1e-3)


def halving(optimizer):
    return lr_scheduler.StepLR(optimizer, 1, 0.5)


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({}, (adam(), nets.warm_up)),
        ({"optimizer": {"lr": 0.1}}, (adam(0.1), nets.warm_up)),
        ({"optimizer": {"name": "SGD", "lr": 1}}, (lambda model: torch.optim.SGD(model.parameters(), 1), nets.warm_up)),
        ({"schedule": {"name": "StepLR", "step_size": 1, "gamma": 0.5}}, (adam(), halving, "round")),
    ],
)
def test_configure_optimizers_gives_what_the_job_does_not_name(lit, settings, expected):
    assert_same(Fleet(job(lit.Warmed, **settings)).run(), owners(lit.Warmed, *expected))


def test_its_groups_keep_their_options_and_a_parameter_in_none_is_not_trained(lit):
    expected = owners(lit.Grouped, lit.Grouped.optimizer, lit.Grouped().scheduler, "round")
    assert_same(Fleet(job(lit.Grouped)).run(), expected)


def test_a_schedule_that_asks_for_the_runs_length_gets_each_clients_own(lit):
    steps = iter([10, 6, 1])  # Of a and b, and for the global model, which takes none.
    expected = owners(lit.Fitted, adam(), lambda optimizer: lr_scheduler.OneCycleLR(optimizer, 0.1, next(steps)))
    assert_same(Fleet(job(lit.Fitted)).run(), expected)


def test_a_schedule_that_is_fitted_to_the_data_is_refused_if_that_may_change(lit):
    fitted = job(lit.Fitted)
    with pytest.raises(InputError, match=r"data\.reload = true.*set train\.batches_per_round"):
        Fleet(replace(fitted, data=replace(fitted.data, reload=True)))


def test_a_frequency_holds_the_rate_for_so_many_rounds(lit):
    def schedule(optimizer):
        return lr_scheduler.LambdaLR(optimizer, lambda epoch: 1 - epoch // 2 / 3)

    expected = owners(lit.EverySecondEpoch, adam(), schedule, "round", [BOTH] * 3)
    assert_same(Fleet(job(lit.EverySecondEpoch, rounds=3)).run(), expected)


def test_hooks_that_only_log_are_no_obstacle_and_those_on_the_batch_are_run(lit):
    expected = owners(lit.Logs, adam(), step=lambda model, batch: nets.classify(model.body, (batch[0] * 2, batch[1])))
    assert_same(Fleet(job(lit.Logs)).run(), expected)


@pytest.mark.parametrize(
    ("kind", "message", "settling"),
    [
        ("Shrinks", "on_train_batch_end can change its training", "step"),
        ("UnfreezesLater", "on_train_epoch_start can change", "step"),
        ("Cools", "on_train_epoch_end can change", "step"),
        ("Anneals", r"weight reads self\.global_step", "step"),
        ("Sharpens", r"training_step reads self\.current_epoch", "step"),
        ("ClampsAfterValidation", "on_validation_end can change", "step"),
        ("TunesAfterValidation", "on_validation_end can change", "step"),
        ("StepsItself", "its own optimizer_step", "step"),
        ("Manual", "steps its optimizers itself", "step"),
        ("Averages", "callback StochasticWeightAveraging", "step"),
        ("TwoOptimizers", r"2 optimizers.*train\.optimizer", "optimizer"),
        ("OwnOptimizer", r"Lion.*train\.optimizer", "optimizer"),
        ("AsksForItsLoader", r"self\.trainer\.datamodule.*train\.optimizer and train\.schedule", "optimizer schedule"),
        ("FollowsItsError", r"'val_mae'.*train\.schedule", "schedule"),
    ],
)
def test_what_only_a_trainer_can_run_is_refused_until_the_job_settles_it(lit, kind, message, settling):
    kind = getattr(lit, kind)
    with pytest.raises(InputError, match=message):
        adopt_lightning(job(kind), kind())
    values = {"step": named("classify"), "optimizer": {"name": "SGD"}, "schedule": {"name": "ConstantLR", "factor": 1}}
    settled, _ = adopt_lightning(job(kind, **{key: values[key] for key in settling.split()}), kind())
    assert settled.train.optimizer["name"] == ("SGD" if "optimizer" in settling else "Adam")
