"""How a helper decides on workers, and the threads that they are."""

import queue
import threading

import pytest
import torch

from splitrt._clock import Clock, monotonic_ms
from splitrt._device.recorder import Recorder
from splitrt._hardware.threads import can_divide_threads, start_workers
from splitrt._helper.workers import Workers
from splitrt._job.code import Code
from splitrt._job.load import load_job
from splitrt._model.parts.skeleton import Skeleton
from splitrt._profiling import workers as concurrency
from splitrt._profiling.workers import ConcurrencyProfiler, best_concurrency
from splitrt._training.objective import Objective
from splitrt._types.profiles import Concurrency, DeviceTimes
from tests.live.harness import write_job
from tests.own_code.harness import CPU, InProcess

MODEL = """
from torch.utils.checkpoint import checkpoint

class Odd(nn.Dropout):
    def forward(self, values):
        if self.training and torch.is_grad_enabled() and values.requires_grad:
            {}
        return values

plain_build = build

def build():
    model = plain_build(0.5)
    model[5] = Odd()
    return model

def blocks(model):
    return list(model)
"""


@pytest.fixture
def two_threads():
    torch.set_num_threads(2)
    try:
        if not can_divide_threads():
            pytest.skip("this build of torch has one thread count for the whole process")
        yield
    finally:
        torch.set_num_threads(1)


@pytest.mark.parametrize(
    ("slowdowns", "best"),
    [
        ({}, None),
        ({2: 1.9}, None),
        ({2: 1.5}, Concurrency(2, 1.5)),
        ({2: 0.8}, Concurrency(2, 1.0)),
        ({2: 1.5, 4: 2.9}, Concurrency(2, 1.5)),
        ({2: 2.0, 4: 2.5, 8: 6.0}, Concurrency(4, 2.5)),
    ],
)
def test_more_workers_must_win_clearly(slowdowns, best):
    assert best_concurrency(slowdowns) == best


def test_workers_divide_the_threads_and_leave_their_starter_all(two_threads):
    def threads_after_computing():
        torch.ones(1 << 20).sum()
        return torch.get_num_threads()

    assert [worker.submit(threads_after_computing).result() for worker in start_workers(2)] == [1, 1]
    assert threads_after_computing() == 2


def test_a_busy_worker_holds_up_its_own_clients_and_a_failure_names_its_client():
    events, may_end, recorder = queue.Queue(), threading.Event(), Recorder("h", CPU, Clock(), monotonic_ms)
    workers, assigned, error = Workers(2, recorder, events.put), {"a": 0, "b": 1, "c": 0}, MemoryError()

    def wait():
        with recorder.work("t2", "a"):
            may_end.wait(60)

    def fail():
        raise error

    workers.start(0, "a", wait)
    workers.start(1, "b", fail)
    events.get(timeout=60)
    assert workers.take_failures() == [("b", error)]
    assert workers.held_up(assigned) == {"a", "c"}
    may_end.set()
    workers.wait_until_idle()
    assert (workers.take_failures(), workers.held_up(assigned), len(recorder)) == ([], set(), 1)
    workers.close()


def profiler_for(folder, line, more=""):
    path = write_job(folder, code=MODEL.format(line) + more)
    path.write_text(path.read_text().replace("[model]", '[model]\nblocks = "tiny.py:blocks"'))
    job = load_job(path)
    outline, code = InProcess(job).outline, Code(job.folder, trusted=True)
    objective = Objective(job.train, code)

    def build():
        return Skeleton(job.model, code, objective, outline)

    ones = [1.0] * len(outline.layers)
    times = DeviceTimes(forward_ms=ones, backward_ms=ones, update_ms=ones)
    return ConcurrencyProfiler(build(), build, objective, job.plan, 1 << 30), times


@pytest.fixture
def measured(tmp_path, monkeypatch, two_threads):
    """The slowdowns of each measurement. Whatever they are, two workers win."""
    seen = []
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setattr(concurrency, "best_concurrency", lambda found: seen.append(found) or Concurrency(2, 1.5))
    return seen


def test_each_worker_gets_a_module_tree_and_the_finding_is_recalled(tmp_path, measured):
    profiler, times = profiler_for(tmp_path / "job", "pass")
    for _ in range(2):
        found, skeletons = profiler.profile(times)
        assert found == Concurrency(2, 1.5)
        assert skeletons[0].module is not skeletons[1].module
    assert [list(each) for each in measured] == [[2]]
    # Layer 5 is the user's own, and layer 8 is dropout.
    assert profiler._quiet_layers() == [1, 2, 3, 4, 6, 7, 9, 10]


def test_a_layer_of_torchs_that_draws_only_for_negative_values_is_not_quiet(tmp_path, measured):
    more = """
def build(odd=build):
    model = odd()
    model[10] = nn.Sequential(nn.Sigmoid(), nn.RReLU())
    return model
"""
    assert profiler_for(tmp_path / "job", "pass", more)[0]._quiet_layers() == [1, 2, 3, 4, 6, 7, 9]


@pytest.mark.parametrize(
    "line",
    [
        "values.register_hook(lambda gradient: gradient + 0 * torch.randn(()))",
        "values.register_hook(lambda gradient: torch.randn_like(gradient) if gradient.norm() > 1e9 else gradient)",
        "values = checkpoint(torch.sin, values, use_reentrant=False)",
    ],
)
def test_a_backward_pass_that_uses_the_generator_keeps_one_worker(tmp_path, measured, line):
    profiler, times = profiler_for(tmp_path / "job", line)
    assert profiler.profile(times) == (None, [])
    assert measured == []
