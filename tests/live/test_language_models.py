"""Language models with LoRA on real processes, one of whose helpers dies in the second round."""

import shutil

import pytest
import torch
from safetensors.torch import load_file
from torch.utils.data import default_collate

from tests.live.harness import run_job, summary
from tests.own_code import language_models as models
from tests.own_code.harness import assert_same_weights
from tests.own_code.test_kinds import owners_model

JOB = """
model.build = "models.py:{kind}.build"
data = {{ load = "models.py:{kind}.load", test = "models.py:{kind}.load", validate = "models.py:{kind}.load" }}
fleet.dead_after_s = 4
clients = [{{ name = "a" }}, {{ name = "b" }}]
helpers = [{{ name = "h1" }}, {{ name = "h2" }}]

[train]
rounds = 2
batch_size = 8
shuffle = false
optimizer = {{ name = "SGD", lr = 0.1 }}
gradient_rule = "fault.py:Dying"
"""
FAULT = """
import os, pathlib, signal, splitrt

class Dying(splitrt.GradientRule):
    '''At these cuts only a helper has parameters to train. The first to step in round 2 dies.'''

    def start(self, round, parameters):
        self.is_due = round == 2 and bool(parameters)

    def apply(self, parameters):
        if self.is_due:
            try:
                pathlib.Path(__file__).with_name("died").touch(exist_ok=False)
            except FileExistsError:
                return
            os.kill(os.getpid(), signal.SIGKILL)
"""
#: The widest second cut, without and with the output layer.
SECOND_CUTS = {"Llama": (3, 5), "Qwen2": (3, 5), "GPT2": (3, 5), "T5": (7, 8)}


def cases():
    for name in SECOND_CUTS:
        for offload in (False, True):
            is_usual = (name, offload) in (("Llama", True), ("T5", False))
            yield pytest.param(name, offload, marks=pytest.mark.system if is_usual else pytest.mark.sweep)


@pytest.mark.timeout(400)
@pytest.mark.parametrize(("name", "offload"), list(cases()))
def test_a_language_model_equals_plain_fedavg_across_a_killed_helper(tmp_path, name, offload):
    kind, cuts = getattr(models, name), [1, SECOND_CUTS[name][offload]]
    shutil.copy(models.__file__, tmp_path / "models.py")
    (tmp_path / "fault.py").write_text(FAULT)
    (tmp_path / "job.toml").write_text(JOB.format(kind=name))
    settings = f"plan.offload_head={str(offload).lower()}", f"plan.cuts={cuts}"
    output = run_job(tmp_path / "job.toml", tmp_path / "run", *settings, timeout=380).stdout

    assert "starts round 2 again" in output
    assert ("can read every target token" in output) == offload
    model, last = owners_model(kind).eval(), summary(tmp_path / "run")["rounds"][-1]
    assert_same_weights(load_file(tmp_path / "run" / "model.safetensors"), model)
    with torch.no_grad():
        for client in "ab":
            loss = model(**default_collate(kind.load(client))).loss.item()
            assert last["validation"]["clients"][client]["loss"] == pytest.approx(loss, rel=1e-4)
