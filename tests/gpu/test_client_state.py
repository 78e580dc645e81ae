"""A client's state follows its parameters onto a GPU and back."""

import shutil

import pytest
import torch

import splitrt
from tests.client_state import plain
from tests.client_state.test_live import EXAMPLES, SGD
from tests.gpu.test_runs import MIXED_CUTS
from tests.live.harness import assert_weights, run_job

pytestmark = pytest.mark.system
SCAFFOLD = ['train.strategy={name = "scaffold.py:Scaffold", clients = 3}', "train.gradient_rule=scaffold.py:Correction"]


def test_scaffold_on_a_gpu_equals_its_definition(stand_in, job, out):
    shutil.copy(EXAMPLES / "scaffold.py", job.parent)
    run_job(job, out, SGD, *SCAFFOLD, *MIXED_CUTS, env=stand_in.environment())
    assert stand_in.contexts()
    assert_weights(out, plain.scaffold(["abc"] * 2, "abc")[0])


def test_fed_bn_on_a_gpu_equals_its_definition(stand_in, job, out):
    run_job(job, out, SGD, "model.local=['1', '4']", *MIXED_CUTS, env=stand_in.environment())
    assert stand_in.contexts()
    model, own = plain.fed_bn(["abc"] * 2)
    assert_weights(out, model)
    torch.testing.assert_close(splitrt.read_run(out).local_weights("b"), own["b"], atol=1e-4, rtol=0)
