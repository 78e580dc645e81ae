"""Real processes, with one helper that is made to serve three clients on two workers."""

import pytest
import torch
from safetensors.torch import load_file

from splitrt._runs.folder import RunFolder
from tests.live.harness import assert_weights, plain_fedavg, run_job, splitrt, write_job

PLANNER = """
from splitrt.planners import Choice, Planner

class OneHelper(Planner):
    def choose(self, fleet):
        return {
            "a": Choice((3, 11), "packed", "h1", micro_batches=2),
            "b": Choice((5, 10), "packed", "h1"),
            "c": Choice((2, 10), "packed", "h1"),
        }
"""

# Every process loads this with the model. It overrides the measurement and the least gain, and nothing else.
TWO_WORKERS = """
from splitrt._helper.session import HelperSession
from splitrt._profiling import workers as profiling
from splitrt._planning.round import improvement, workers
from splitrt._types.profiles import Concurrency

HelperSession._may_have_workers = lambda self: True
profiling.best_concurrency = lambda slowdowns: Concurrency(2, 1.0)
workers.WORKERS = improvement.ANY_LOSS
"""

# A hook in the model would be the user's own code with a condition, and no layer would take micro-batches.
NOTE_WORKERS = """
import threading
from pathlib import Path

from splitrt._device.recorder import Recorder

def noting(*arguments, work=Recorder.work, **options):
    if (name := threading.current_thread().name).startswith("worker"):
        (Path(NOTES) / name).touch()
    return work(*arguments, **options)

Recorder.work = noting
"""

# It pauses between being seeded and drawing, so that the other worker would get in between if it could.
SLOW_DROPOUT = """
import time

class SlowDropout(nn.Dropout):
    def forward(self, values):
        time.sleep(0.01)
        return super().forward(values)

plain_build = build

def build():
    model = plain_build()
    model[8] = SlowDropout(0.5)
    return model
"""


def run(folder, code, *settings, workers):
    noting = f"\nNOTES = {str(folder)!r}\n{NOTE_WORKERS}"
    job = write_job(folder / "job", code=PLANNER + code + noting + (TWO_WORKERS if workers else ""))
    run_job(job, folder / "out", "plan.planner=tiny.py:OneHelper", *settings)
    assigned = RunFolder(folder / "out").record(2).plans[0].dispatch["h1"].workers
    assert len(set(assigned.values())) == len(list(folder.glob("worker-*"))) == (2 if workers else 0)
    return folder / "out"


def test_two_workers_give_plain_fedavg_and_a_report(tmp_path):
    out = run(tmp_path, "", workers=True)

    assert_weights(out, plain_fedavg([["a", "b", "c"]] * 2))
    assert splitrt("report", out).returncode == 0


@pytest.mark.system
def test_two_workers_give_the_very_weights_of_one_with_dropout_clipping_and_lockstep(tmp_path):
    settings = "train.clip_grad_norm=0.5", "train.pace=lockstep"
    one, two = (run(tmp_path / str(workers), SLOW_DROPOUT, *settings, workers=workers) for workers in (False, True))

    torch.testing.assert_close(*(load_file(out / "model.safetensors") for out in (one, two)), atol=0, rtol=0)
