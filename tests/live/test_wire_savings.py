"""Real processes under each of the settings that save time on the wire or the processor, against plain PyTorch."""

import copy

import pytest
import torch
from safetensors.torch import load_file
from torch import nn

from splitrt._runs.folder import RunFolder
from tests.live.harness import assert_weights, initial_model, plain_fedavg, run_job, summary, write_job

CLIENTS = ["a", "b", "c"]

LOSSY = """
from splitrt.planners import Choice, Planner

class Mixed(Planner):
    def choose(self, fleet):
        return dict.fromkeys(fleet.clients, Choice((2, 4), "int4/int8/none/packed+int8-frozen", "h1"))

def build():
    return nn.Sequential(
        nn.Conv2d(1, 256, 8, padding=2), nn.ReLU(), nn.Conv2d(256, 4, 1), nn.Tanh(), nn.Flatten(), nn.Linear(100, 3)
    )
"""


def rounded(values, top, leading, scale_of=lambda scale: scale):
    groups = values.detach().flatten(leading)
    scales = scale_of(groups.abs().amax(-1, keepdim=True) / top).clamp(min=1e-37)
    return ((groups / scales).round() * scales).view_as(values)


def straight_through(values, *arguments):
    return rounded(values, *arguments) + (values - values.detach())


def test_each_send_and_the_frozen_weights_are_rounded_as_their_codec_says(tmp_path, out):
    namespace = {"nn": nn}
    exec(LOSSY, namespace)
    torch.manual_seed(7)
    model = namespace["build"]()
    job = write_job(tmp_path / "job", code=LOSSY, model=model)
    run_job(job, out, "wire.codec=lossy", "plan.planner=tiny.py:Mixed", 'model.freeze=["0.weight"]', "train.rounds=1")

    exact = model[0].weight.detach().clone()
    model[0].weight = nn.Parameter(rounded(exact, 127, 2), requires_grad=False)
    short_scale = lambda scale: (scale * (1 + 2**-8)).bfloat16().float()  # noqa: E731
    unrounded = plain_fedavg([CLIENTS], copy.deepcopy(model))
    model[1].register_forward_hook(lambda _, __, output: straight_through(output, 15, 2, short_scale))
    model[3].register_forward_hook(lambda _, __, output: straight_through(output, 127, 2))
    expected = plain_fedavg([CLIENTS], model) | {"0.weight": exact}
    assert_weights(out, expected, tolerance=1e-4)
    assert (expected["2.weight"] - unrounded["2.weight"]).abs().max() > 5e-4
    assert set(summary(out)["rounds"][0]["codecs"].values()) == {"int4/int8/none/packed+int8-frozen"}
    frozen = max(
        span.size_bytes for span in RunFolder(out).record(1).spans if (span.kind, span.device) == ("weights", "a")
    )
    assert frozen < 0.35 * exact.nbytes


FORCED_BFLOAT16 = """
from splitrt._hardware import precision

precision.cpu_has_bfloat16 = lambda: True
"""


class UnderAutocast(nn.Sequential):
    def forward(self, inputs):
        with torch.autocast("cpu", torch.bfloat16):
            return super().forward(inputs).float()


def test_cpus_that_are_taken_to_have_bfloat16_train_as_under_autocast(tmp_path, out):
    job = write_job(tmp_path / "job", code=FORCED_BFLOAT16)
    run_job(job, out, "train.cpu_bfloat16=true", "train.rounds=1", "plan.cuts=[1, 10]")

    expected = plain_fedavg([CLIENTS], UnderAutocast(*initial_model()))
    assert_weights(out, expected, tolerance=1e-5)
    assert (expected["0.weight"] - plain_fedavg([CLIENTS])["0.weight"]).abs().max() > 1e-4
    assert "in bfloat16" in (out / "run.json").read_text() + (out / "summary.json").read_text()


MOVING = """
from splitrt.planners import Choice, Planner

class Moving(Planner):
    '''In round 3, b changes its helper and c its first cut.'''

    rounds = 0

    def choose(self, fleet):
        self.rounds += 1
        late = self.rounds >= 3
        return {
            "a": Choice((3, 10), "packed", "h1"),
            "b": Choice((3, 10), "none", "h2" if late else "h1"),
            "c": Choice((1 if late else 2, 11), "none", "h2"),
        }
"""
FROZEN = ('model.freeze=["0.*", "1.*"]', 'model.keep_eval=["1"]')


class FrozenStart(nn.Sequential):
    def train(self, mode=True):
        super().train(mode)
        self[:2].requires_grad_(False)
        self[1].eval()
        return self


def sent_bytes(record):
    return {
        client: sum(span.size_bytes for span in record if (span.kind, span.client) == ("send1", client))
        for client in CLIENTS
    }


@pytest.mark.system
def test_kept_activations_go_with_the_fast_preset_and_shuffling(job, tmp_path):
    fast = ("train.preset=fast", "train.balance=false", "train.shuffle=true", "wire.codec=none", "plan.cuts=[3, 10]")
    alike = ('helpers=[{name = "h"}]', "plan.pipeline=false", "train.local_epochs=2")
    for keeps in ("true", "false"):
        run_job(job, tmp_path / keeps, f"wire.keep_activations={keeps}", *fast, *alike, *FROZEN)

    assert_weights(tmp_path / "true", load_file(tmp_path / "false" / "model.safetensors"), tolerance=1e-5)
    kept, sent = (sent_bytes(RunFolder(tmp_path / keeps).record(2).spans) for keeps in ("true", "false"))
    assert all(kept[client] < 0.1 * sent[client] for client in CLIENTS)


def test_kept_activations_give_plain_fedavg_and_are_sent_again_only_after_a_move(tmp_path, out):
    job = write_job(tmp_path / "job", code=MOVING)
    run_job(job, out, "wire.keep_activations=true", "plan.planner=tiny.py:Moving", "train.rounds=4", *FROZEN)

    assert_weights(out, plain_fedavg([CLIENTS] * 4, FrozenStart(*initial_model())))
    records = [RunFolder(out).record(number) for number in (1, 2, 3, 4)]
    for timelines in ([each.spans for each in records], [each.plans[0].spans for each in records]):
        sizes = list(map(sent_bytes, timelines))
        in_full = [[client for client in CLIENTS if each[client] > 0.25 * sizes[0][client]] for each in sizes]
        assert in_full == [CLIENTS, [], ["b", "c"], []]
    assert records[1].summary.codecs == {"a": "packed+kept", "b": "none+kept", "c": "none+kept"}
