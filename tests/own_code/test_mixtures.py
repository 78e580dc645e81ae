"""A random model is refused, or trains as plain FedAvg does: at whichever cuts, and with nothing bare on a helper."""

import functools

import pytest
from msgspec.structs import replace

from splitrt._errors import InputError
from tests.own_code import kinds, mixtures
from tests.own_code.harness import InProcess, OwnersLoop, assert_same_weights, leaks
from tests.own_code.test_kinds import job_of


def is_exact(seed):
    """False if it is refused."""
    job = job_of(kinds.LastBatchOfOne)
    model = replace(job.model, build=f"{mixtures.__name__}:Mixture", args={"seed": seed})
    try:
        run = InProcess(replace(job, model=model, train=replace(job.train, step=f"{mixtures.__name__}:step")))
    except InputError:
        return False
    loop = OwnersLoop(functools.partial(mixtures.Mixture, seed), kinds.vectors, mixtures.step, drop_last=True)
    try:
        assert_same_weights(run.train(seed, evaluates=True), loop.train(), tolerance=2e-4)
        run.train(cuts=max(run.outline.legal_cuts(), key=lambda cuts: cuts[1] - cuts[0]), rounds=1)
        assert leaks(run) == set()
    except Exception as error:
        raise AssertionError(f"seed {seed}, with the layers {run.layers}") from error
    return True


@pytest.mark.parametrize("seeds", [range(60), pytest.param(range(60, 1000), marks=pytest.mark.sweep)], ids=str)
def test_a_random_model_is_exact_or_refused_and_most_are_exact(seeds):
    assert sum(map(is_exact, seeds)) >= 0.75 * len(seeds)
