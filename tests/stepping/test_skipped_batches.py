"""A step that returns None passes its batch over."""

import pytest
import torch

from tests.stepping import nets
from tests.stepping.fleet import Fleet, assert_same, job_of, named, owners_weights

pytestmark = [
    pytest.mark.filterwarnings("ignore"),
    pytest.mark.parametrize("step", [nets.skip_late, nets.skip_early, nets.skip_before_the_layers]),
]

#: Its momentum and its decay would both move weights in a step on zeros.
DECAYING = {"lr": 0.3, "momentum": 0.9, "weight_decay": 0.1}


def gapped(step, **train):
    data = {"load": named("with_gaps"), "test": named("held_out_with_gaps")}
    optimizer, schedule = {"name": "SGD", **DECAYING}, {"schedule": named("warm_up"), "schedule_every": "step"}
    return job_of(data=data, step=named(step.__name__), optimizer=optimizer, **schedule, **train)


def owners(step, **options):
    optimizer = lambda model: torch.optim.SGD(model.parameters(), **DECAYING)  # noqa: E731
    return owners_weights(optimizer, nets.warm_up, load=nets.with_gaps, step=step, **options)


def test_no_part_steps_and_no_figure_counts_the_batch(step):
    fleet = Fleet(gapped(step), micro_batches=2)
    weights = fleet.run()
    assert_same(weights, owners(step))
    assert fleet.outcomes[0].trained_samples() == {"a": 16, "b": 16}
    assert [len(losses) for losses in fleet.outcomes[0].averaged_losses().values()] == [2, 2]
    model = nets.build()
    model.load_state_dict(weights)
    assert fleet.figures().loss == pytest.approx(nets.classify(model, nets.held_out()[:8]).item())


def test_accumulated_batches_are_clipped_and_stepped_unless_all_were_passed_over(step):
    fleet = Fleet(gapped(step, accumulate=2, clip_grad_norm=0.2), unsplit=("b",))
    assert_same(fleet.run(), owners(step, accumulate=2, clip=0.2))
    assert fleet.rounds[0].steps == {"a": 2, "b": 1}


def test_a_shared_part_passes_it_over_too(step):
    # Each of a's batches that count follows one that does not, so none is stale.
    rounds = [("a",), ("a",)]
    fleet = Fleet(gapped(step, variant="v2", staleness=1))
    assert_same(fleet.run(*rounds), owners(step, rounds=rounds))
    fleet.run(("a", "b"))
    assert fleet.rounds[-1].steps == {"a": 2, "b": 2, "h": 3}
