"""Real processes under `wire.cache_frozen`, against plain PyTorch."""

import os
import shutil
from pathlib import Path

import pytest
from safetensors.torch import save_file

from tests.frozen import tokens
from tests.frozen.tokens import MATRIX_BYTES, initial
from tests.live.harness import assert_weights, plain_fedavg

CLIENTS = ["a", "b"]
#: Neither the table nor the output layer would fit.
SMALL = ("wire.cache_frozen=true", *(f"clients.{name}.memory={MATRIX_BYTES}" for name in CLIENTS), "plan.cuts=[2, 6]")
NEVER_WHOLE = """
from splitrt._model.parts.mapped_weight import MappedWeight

if ME in ("a", "b"):
    MappedWeight.load = None
"""
H1_DIES = """
def strike(module, inputs):
    if ME == "h1" and getattr(module, "out_features", 0) == 512 and this_round() == 2:
        die()

nn.modules.module.register_module_forward_pre_hook(strike)
"""
PAUSES = """
from splitrt.callbacks import Callback

class Pause(Callback):
    def on_round(self, finished):
        if first_time("pause"):
            pause()
"""
PREFERS_H1 = """
from splitrt.planners import Choice, Planner

class PrefersH1(Planner):
    def choose(self, fleet):
        helper = max(min(each.helper for each in fleet.options(client)) for client in fleet.clients)
        return dict.fromkeys(fleet.clients, Choice((2, 6), "none", helper))
"""


def start(site, *pairs, code="", helpers=("h1",), flags=()):
    site.write(
        *SMALL,
        *pairs,
        code=Path(tokens.__file__).read_text() + NEVER_WHOLE + code,
        clients=CLIENTS,
        helpers=list(helpers),
    )
    save_file(initial().state_dict(), site.job.with_name("start.safetensors"))
    site.coordinator(*flags)
    for name in (*helpers, *CLIENTS):
        site.device(name)


def received(spans):
    return {
        device: sum(span.size_bytes for span in spans if (span.kind, span.device) == ("weights", device))
        for device in (*CLIENTS, "h1")
    }


def test_small_clients_train_exactly_and_a_resume_sends_only_what_is_missing(site, folder):
    start(site, "train.rounds=1")
    site["coordinator"].ends_with(0)
    first = site.run.record(1)
    assert received(first.plans[0].spans)["a"] > 2 * MATRIX_BYTES
    assert received(first.spans)["a"] + received(first.spans)["b"] > 2 * MATRIX_BYTES

    os.truncate(next(path for path in folder.iterdir() if path.stat().st_size == 512 * 192 * 4), 100)
    start(site, "train.rounds=2", flags=["--resume"])
    site["coordinator"].ends_with(0)
    second = site.run.record(2)
    predicted, measured = received(second.plans[0].spans), received(second.spans)
    assert max(predicted["a"], measured["a"], measured["b"]) < 0.01 * MATRIX_BYTES
    assert measured["h1"] - predicted["h1"] == pytest.approx(512 * 192 * 4, rel=0.02)
    assert_weights(site.out, plain_fedavg([CLIENTS] * 2, initial(), tokens.load))


@pytest.mark.system
def test_a_killed_helper_and_a_damaged_table_change_nothing(site, folder):
    pairs = "train.rounds=2", "plan.planner=tiny.py:PrefersH1", 'train.callbacks=["tiny.py:Pause"]'
    start(site, *pairs, code=H1_DIES + PAUSES + PREFERS_H1, helpers=("h1", "h2"))
    site.paused("coordinator")
    for path in folder.iterdir():
        os.truncate(path, 100)
    site.go_on("coordinator")

    site["coordinator"].ends_with(0)
    assert [set(each.assignment.values()) for each in site.run.summary().rounds] == [{"h1"}, {"h2"}]
    assert_weights(site.out, plain_fedavg([CLIENTS] * 2, initial(), tokens.load))


@pytest.mark.system
def test_rounded_weights_are_mapped_too_and_serve_the_next_run(site, folder):
    model = initial()
    exact = {name: model.state_dict()[name].clone() for name in ("0.weight", "7.weight")}
    for name, weight in exact.items():
        scales = weight.abs().amax(1, keepdim=True) / 127
        model.get_parameter(name).copy_((weight / scales).round() * scales)
    expected = plain_fedavg([CLIENTS], model, tokens.load) | exact
    for most_bytes in (0.6 * MATRIX_BYTES, 0.01 * MATRIX_BYTES):
        shutil.rmtree(site.out, ignore_errors=True)
        code = PREFERS_H1.replace('"none"', '"none+int8-frozen"')
        start(site, "train.rounds=1", "wire.codec=lossy", "plan.planner=tiny.py:PrefersH1", code=code)
        site["coordinator"].ends_with(0)
        assert received(site.run.record(1).spans)["a"] < most_bytes
        assert_weights(site.out, expected, tolerance=1e-6)


NO_ROOM_AT_FIRST = """
from splitrt._coordinator.plans import round_planner
from splitrt._device.frozen_receiver import FrozenReceiver

round_planner._BACK_OFF = 2  # So that the same helper is asked again.

def gather(self, weight, pieces, real=FrozenReceiver._gather):
    if ME == "h1" and first_time("gather"):
        torch.empty(1 << 60, dtype=torch.uint8)
    return real(self, weight, pieces)

FrozenReceiver._gather = gather
"""


def test_a_helper_that_runs_out_of_memory_in_a_fetch_stays_and_nothing_is_lost(site):
    start(site, "train.rounds=1", code=NO_ROOM_AT_FIRST)
    assert "h1 ran out of memory. From now on it is given" in site["coordinator"].ends_with(0)
    assert_weights(site.out, plain_fedavg([CLIENTS], initial(), tokens.load))
