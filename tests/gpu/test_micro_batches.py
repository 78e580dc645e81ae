"""Micro-batches and deferred weight gradients on the stand-in GPU."""

import functools

import pytest
import torch

from tests.own_code.harness import OwnersLoop, assert_same_weights
from tests.pipelining import models
from tests.pipelining.devices import Pipelined, job_of
from tests.transport.test_repeats import TORCH_TELLS

pytestmark = pytest.mark.system


def train_in_micro_batches():
    kinds = ["wide", "batch norm", "in place", "wide"]
    run = Pipelined(job_of(args={"kinds": kinds}))
    run.device = torch.device("cuda", 0)
    expected = OwnersLoop(functools.partial(models.build, kinds), models.load, models.step).train()

    assert_same_weights(run.train(), expected)
    assert run.sent["h", 3]
    assert any(span.deferred for span in run.spans)

    run = Pipelined(job_of("stem"))
    run.device, run.cuts = torch.device("cuda", 0), models.AFTER_STEM
    assert_same_weights(run.train(), OwnersLoop(models.stem, models.load, models.step).train())
    assert ("pooled" in run.kept) == TORCH_TELLS


def test_micro_batches_on_a_gpu_give_plain_fedavg(stand_in):
    stand_in.call(train_in_micro_batches)
