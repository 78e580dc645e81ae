"""`splitrt.run` with real processes."""

import copy
import random
import signal
import sys
import tempfile

import numpy as np
import psutil
import pytest
import torch
from safetensors.torch import load_file
from torch import nn

import splitrt
from tests.live import tiny
from tests.live.harness import BATCH_SIZE, assert_weights, initial_model, plain_fedavg

QUICK = {"train.batch_size": BATCH_SIZE, "train.shuffle": False, "plan.kernels": "stock", "plan.time_limit_s": 1}


def random_state():
    return torch.get_rng_state().tolist(), np.random.get_state()[1].tolist(), random.getstate()


def test_a_module_datasets_and_a_lambda_give_plain_fedavg_and_leave_the_caller_alone(out, capsys):
    scale = 0.5

    class Net(nn.Module):
        def __init__(self):
            super().__init__()
            self.body = initial_model()

        def forward(self, images):
            return scale * self.body(images)

    class Mean(splitrt.strategies.FedAvg):
        pass

    model, data, seen = Net().eval(), {name: tiny.load(name) for name in "ab"}, []
    before, state, forward = copy.deepcopy(model.state_dict()), random_state(), Net.forward
    with torch.no_grad(), pytest.warns(UserWarning, match=r"callbacks\[0\] failed"):
        run = splitrt.run(
            model=model,
            data=data,
            test=tiny.test(),
            step=lambda net, batch: nn.functional.cross_entropy(net(batch[0]), batch[1]),
            settings=QUICK | {"train.rounds": 2, "train.strategy": Mean()},
            callbacks=[lambda _: 1 / 0, lambda each: seen.append((each.round, len(splitrt.read_run(out).rounds)))],
            progress=True,
            out=out,
        )

    assert random_state() == state and Net.forward is forward and not model.training
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
    assert_weights(out, plain_fedavg(["ab", "ab"], copy.deepcopy(model)))
    assert (run.status, run.warnings, seen) == ("finished", [], [(1, 1), (2, 2)])
    assert run == splitrt.read_run(out) and "Round 2/2: " in capsys.readouterr().out
    assert [row["test_loss"] for row in run.table()] == [each.test_loss for each in run.rounds]

    best = run.best_model()
    assert type(best) is Net and best is not model
    torch.testing.assert_close(best.state_dict(), load_file(run.best_model_path), rtol=0, atol=0)
    with pytest.raises(splitrt.InputError, match="Give a module like it"):
        splitrt.read_run(out).best_model()
    assert 'sandbox="allow-scripts"' in run._repr_html_()


def test_a_job_file_leaves_the_callers_generators_and_modules_alone(job, out, monkeypatch, capsys):
    monkeypatch.syspath_prepend(job.parent)
    monkeypatch.delitem(sys.modules, "tiny", raising=False)
    imported, state, seen = __import__("tiny"), random_state(), []
    alone = {"clients": [{"name": "a"}], "helpers": [{"name": "h"}], "train.rounds": 1}
    run = splitrt.run(job, out=out, settings=QUICK | alone, callbacks=[seen.append])
    best = splitrt.read_run(out).best_model()

    assert random_state() == state and sys.modules.pop("tiny") is imported
    assert seen == run.rounds and capsys.readouterr().out == ""
    torch.testing.assert_close(best.state_dict(), dict(plain_fedavg(["a"])), atol=1e-4, rtol=0)


@pytest.mark.system
def test_an_interrupt_leaves_no_process_and_no_pickle_and_the_run_resumes(out, tmp_path, monkeypatch):
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    earlier, started = set(psutil.Process().children(recursive=True)), []

    def interrupt(_):
        started.extend(set(psutil.Process().children(recursive=True)) - earlier)
        signal.raise_signal(signal.SIGINT)

    arguments = {"data": {"a": tiny.load("a")}, "out": out}
    with pytest.raises(KeyboardInterrupt):
        splitrt.run(model=initial_model(), settings=QUICK | {"train.rounds": 99}, callbacks=[interrupt], **arguments)
    assert len(started) == 4  # The coordinator, the spawner and two devices.
    assert [each for each in started if each.is_running() and each.status() != psutil.STATUS_ZOMBIE] == []
    stopped = splitrt.read_run(out)
    assert (stopped.status, stopped.live, list(scratch.glob("splitrt-*"))) == ("stopped", False, [])

    # As after a restart of the kernel, the module has other weights.
    rounds = len(stopped.rounds) + 1
    run = splitrt.run(model=tiny.build(), settings=QUICK | {"train.rounds": rounds}, resume=True, **arguments)
    assert run.warnings == []
    assert_weights(out, plain_fedavg(["a"] * rounds))
