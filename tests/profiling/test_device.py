import gc
import subprocess
import sys
import time
import weakref

import pytest
import torch
from torch import nn

from splitrt._clock import Clock, LoopbackClock
from splitrt._job.settings import TrainSettings
from splitrt._profiling import device as profiling
from splitrt._profiling.layers import describe_layers
from splitrt._training.objective import Objective
from tests.model.support import CODE, FOLDER, cut, vectors


class WorkClock(Clock):
    """Stands still, except that a linear layer takes `cost_ms` forward and twice that backward."""

    identity = "work"

    def __init__(self, monkeypatch, cost_ms=1.0):
        self.total_ms = self.began_ms = self.timed_ms = 0.0
        linear = nn.functional.linear

        def timed(layer, x):
            self.total_ms += cost_ms
            output = linear(x, layer.weight, layer.bias)
            if output.requires_grad:
                output.grad_fn.register_hook(lambda *_: setattr(self, "total_ms", self.total_ms + 2 * cost_ms))
            return output

        monkeypatch.setattr(nn.Linear, "forward", timed)

    def begin(self):
        self.began_ms = self.total_ms

    def elapsed_ms(self):
        return self.total_ms - self.began_ms

    def end(self):
        self.timed_ms += self.elapsed_ms()
        return 0.0


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    for policy in ("keep_freed_memory", "return_freed_memory"):  # Either would last through every later test.
        monkeypatch.setattr(profiling, policy, lambda: None)
    return tmp_path / "cache"


def profile(skeleton, clock, role="client", memory_bytes=10**9, train=None, **options):
    objective = Objective(train or TrainSettings(), CODE)
    return profiling.profile_device(
        skeleton, objective, role=role, device=torch.device("cpu"), memory_bytes=memory_bytes, clock=clock, **options
    )


def measured(result):
    return [index for index, ms in enumerate(result.forward_ms) if ms is not None]


def test_each_layer_gets_its_own_time_and_frozen_ones_no_backward(monkeypatch):
    _, skeleton = cut("Three", vectors, freeze=["a"])  # a, tanh, b, tanh, c, d
    result = profile(skeleton, WorkClock(monkeypatch))
    assert result.forward_ms == pytest.approx([1, 0, 1, 0, 1, 1])
    assert result.backward_ms == pytest.approx([0, 0, 2, 0, 2, 2])


def test_what_a_wait_costs_the_next_task_is_in_the_profile(monkeypatch):
    class Drowsy(WorkClock):
        waking_ms = 0.0

        def begin(self):
            super().begin()
            self.total_ms, self.waking_ms = self.total_ms + self.waking_ms, 0.0

    clock = Drowsy(monkeypatch)
    monkeypatch.setattr("splitrt._profiling.cold.rest", lambda _: setattr(clock, "waking_ms", 0.5))
    result = profile(cut("Three", vectors)[1], clock, role="helper")

    assert (result.task_ms, result.step_ms) == pytest.approx((0.5, 0.5))


def test_a_helper_measures_all_that_it_may_be_given(monkeypatch):
    _, skeleton = cut("wide", vectors)
    assert profile(skeleton, WorkClock(monkeypatch), "helper").backward_ms == pytest.approx([None, *[2] * 6, None])


def test_a_small_client_holds_and_measures_only_what_fits(monkeypatch):
    _, skeleton = cut("wide", vectors)
    held_bytes, parts = [], skeleton.parts

    def spy(ranges, state, device):
        held_bytes.append(3 * 4 * sum(tensor.numel() for tensor in state.values()))  # With gradients and momentum.
        return parts(ranges, state, device)

    monkeypatch.setattr(skeleton, "parts", spy)
    assert measured(profile(skeleton, WorkClock(monkeypatch), memory_bytes=1_300_000)) == [0, 1, 6, 7]
    assert max(held_bytes) <= 1_300_000


@pytest.mark.parametrize("build", ["wide", "InputSkip"])
def test_profiling_leaves_no_weights_behind(build, monkeypatch):
    _, skeleton = cut(build, vectors)
    held, parts = [], skeleton.parts

    def spy(*args):
        made = parts(*args)
        held.extend(map(weakref.ref, made[0].state.values()))
        return made

    monkeypatch.setattr(skeleton, "parts", spy)
    gc.disable()
    try:
        profile(skeleton, Clock())
        assert held and not [reference for reference in held if reference() is not None]
    finally:
        gc.enable()


def test_a_client_too_small_for_any_part_measures_nothing(monkeypatch):
    assert measured(profile(cut("wide", vectors)[1], WorkClock(monkeypatch), memory_bytes=1000)) == []


def test_a_slow_client_stops_early_but_covers_the_needed_cuts(monkeypatch):
    _, skeleton = cut("wide", vectors)
    assert measured(profile(skeleton, WorkClock(monkeypatch, 5000))) == [0, 7]
    assert measured(profile(skeleton, WorkClock(monkeypatch, 5000), needed=[(3, 6)])) == [0, 1, 2, 6, 7]


def test_a_slow_client_still_measures_the_layers_without_weights_that_follow(monkeypatch):
    _, skeleton = cut("Three", vectors)  # a, tanh, b, tanh, c, d
    assert measured(profile(skeleton, WorkClock(monkeypatch, 5000))) == [0, 1, 5]


def test_a_client_keeps_its_timed_passes_to_about_the_budget(monkeypatch):
    _, skeleton = cut("wide", vectors, args={"width": 8, "depth": 40})
    clock = WorkClock(monkeypatch, 100)
    assert 4 < len(measured(profile(skeleton, clock))) < 42
    assert clock.timed_ms < 23_000


def test_a_pinned_client_measures_only_its_own_parts(monkeypatch):
    assert measured(profile(cut("wide", vectors)[1], WorkClock(monkeypatch), needed=[(2, 7)], pinned=True)) == [0, 1, 7]


def test_layers_that_run_out_of_memory_stay_unmeasured_and_uncached(monkeypatch, cache):
    _, skeleton = cut("wide", vectors)
    monkeypatch.setattr(nn.Linear, "forward", lambda *_: torch.empty(2**60, dtype=torch.uint8))
    assert measured(profile(skeleton, Clock())) == []
    assert not cache.exists()


def test_a_profile_is_recalled_until_something_that_it_depends_on_changes(monkeypatch):
    _, skeleton = cut("wide", vectors)
    larger = cut("wide", lambda _: vectors(9))[1]
    clock = WorkClock(monkeypatch)

    def measures(skeleton=skeleton, **options):
        before_ms = clock.total_ms
        profile(skeleton, clock, **options)
        return clock.total_ms > before_ms

    assert measures()
    assert not measures()
    assert not measures(memory_bytes=2 * 10**9)
    assert measures(memory_bytes=1_300_000)
    assert measures(larger)
    assert measures(train=TrainSettings(optimizer={"name": "Adam"}))
    clock.identity = "slower"
    assert measures()


def test_a_device_that_waits_for_no_link_has_a_profile_of_its_own_with_shorter_rests(monkeypatch):
    skeleton, rests = cut("wide", vectors)[1], {Clock: [], LoopbackClock: []}
    for clock, taken in rests.items():
        monkeypatch.setattr("splitrt._profiling.cold.rest", taken.append)
        profile(skeleton, clock())
    assert 0 < max(rests[LoopbackClock]) < min(rests[Clock])


def test_a_profile_of_a_busy_machine_is_recalled_only_while_it_is_busy(monkeypatch):
    _, skeleton = cut("wide", vectors)
    clock = WorkClock(monkeypatch)
    monkeypatch.setattr("splitrt._hardware.cache._BUSY_SHARE", 0.2)

    def measures(*, waiting):
        before_ms = clock.total_ms
        monkeypatch.setattr("splitrt._clock._queued_ms", lambda: waiting * 1e3 * time.thread_time())
        profile(skeleton, clock)
        return clock.total_ms > before_ms

    assert [measures(waiting=share) for share in (1, 1, 0.05, 0.05, 1)] == [True, False, True, False, False]


@pytest.mark.parametrize(
    "damage",
    [
        lambda text: text[:20],
        lambda text: b"\xff\xfe",
        lambda text: text.replace(b'"forward_ms":[', b'"forward_ms":[9,'),
    ],
)
def test_a_damaged_cache_is_measured_anew(damage, monkeypatch, cache):
    _, skeleton = cut("wide", vectors)
    first = profile(skeleton, WorkClock(monkeypatch))
    (file,) = cache.rglob("*.json")
    file.write_bytes(damage(file.read_bytes()))
    assert profile(skeleton, WorkClock(monkeypatch)) == first


def test_an_unwritable_cache_does_no_harm(monkeypatch, cache):
    cache.write_text("a file where the folder should be")
    assert len(measured(profile(cut("wide", vectors)[1], WorkClock(monkeypatch)))) == 8


@pytest.mark.parametrize(
    ("optimizer", "copies"), [({"name": "SGD"}, 2), ({"name": "SGD", "momentum": 0.9}, 3), ({"name": "Adam"}, 4)]
)
def test_memory_counts_weights_gradients_and_optimizer_state(optimizer, copies):
    whole, skeleton = cut("wide", vectors, freeze=["2"])
    layers = describe_layers(whole, skeleton.outline, TrainSettings(optimizer=optimizer))
    size_bytes = 4 * (256 * 256 + 256)
    assert (layers[1].weight_bytes, layers[1].memory_bytes) == (size_bytes, copies * size_bytes)
    assert (layers[2].weight_bytes, layers[2].frozen_bytes, layers[2].memory_bytes) == (0, size_bytes, size_bytes)


def test_memory_counts_a_saved_activation_once():
    whole, skeleton = cut("Three", lambda _: vectors(1000), freeze=["b"])
    layers = describe_layers(whole, skeleton.outline, TrainSettings())
    # The second tanh keeps its output, which is also what layer c keeps as its input.
    assert (layers[3].output_bytes, layers[3].memory_bytes) == (24_000, 24_000)
    assert layers[4].memory_bytes == 3 * 4 * 42


def test_building_and_training_a_part_imports_neither_the_compiler_nor_sympy():
    script = """
import sys, torch.utils.checkpoint
unavoidable = {"sympy"} & set(sys.modules) if torch.__version__ < "2.4" else set()
from tests.profiling.test_device import Clock, TrainSettings, cut, profile, vectors
profile(cut("Skips", vectors)[1], Clock(), train=TrainSettings(optimizer={"name": "AdamW"}))
print({"torch._dynamo", "sympy"} & set(sys.modules) - unavoidable)
import torch._dynamo
print(torch._dynamo.config.__name__)
"""
    result = subprocess.run([sys.executable, "-c", script], cwd=FOLDER.parents[1], capture_output=True)
    assert result.stdout.split() == [b"set()", b"torch._dynamo.config"], result.stderr
