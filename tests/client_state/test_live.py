"""Methods that keep something on each client, in real processes, against their plain definitions."""

import shutil
from functools import partial
from pathlib import Path

import pytest
import torch

import splitrt
from splitrt._runs.folder import RunFolder
from tests.client_state import plain
from tests.faults.site import at_step
from tests.faults.test_overlap import evaluating
from tests.live import tiny
from tests.live.harness import BATCH_SIZE, assert_weights, initial_model

pytestmark = pytest.mark.system

EXAMPLES = Path(__file__).parents[2] / "examples"
CLIENTS = ["a", "b", "c", "d"]
SGD = f'train.optimizer={{name = "SGD", lr = {plain.RATE}}}'
SCAFFOLD = ['train.strategy={name = "scaffold.py:Scaffold", clients = 4}', "train.gradient_rule=scaffold.py:Correction"]
#: Each of the two BatchNorms, 1 and 4, and the first linear layer, 9, changes sides for some client.
CUTS = {"a": [1, 11], "b": [3, 7], "c": [2, 10], "d": [3, 10]}
OTHER_CUTS = {"a": [5, 9], "b": [1, 11], "c": [7, 11], "d": [1, 5]}
VALIDATES = "data.validate=tiny.py:load"


def pinned(cuts):
    return [word for client, own in cuts.items() for word in ("--set", f"clients.{client}.cuts={own}")]


@pytest.mark.parametrize(
    ("pairs", "definition"),
    [
        pytest.param(["model.local=['1', '4']", VALIDATES], plain.fed_bn, id="FedBN"),
        pytest.param(["model.local=['9', '11.*']", VALIDATES], plain.fed_per, id="FedPer"),
        pytest.param(SCAFFOLD, partial(plain.scaffold, everyone=CLIENTS), id="SCAFFOLD"),
    ],
)
def test_a_method_equals_its_definition_across_a_killed_helper_and_a_resume_with_other_cuts(site, pairs, definition):
    spread = [f"clients.{client}.helpers=['h1']" for client in "ab"]
    code = at_step("h2", "die()")
    site.write(SGD, "train.clients_per_round=3", "train.rounds=2", *spread, *pairs, code=code, clients=CLIENTS)
    shutil.copy(EXAMPLES / "scaffold.py", site.job.parent)
    site.coordinator(*pinned(CUTS), "--set", "helpers.h1.max_clients=2")
    devices = [site.device(name) for name in ("h1", "h2", *CLIENTS)]
    assert "starts round 2 again" in site["coordinator"].ends_with(0)
    for device in devices:
        device.kill()
    site.run_here("--resume", "--set", "train.rounds=5", *pinned(OTHER_CUTS)).ends_with(0)

    run = splitrt.read_run(site.out)
    sampled = [each.clients for each in run.rounds]
    assert [len(each) for each in sampled] == [3] * 5
    assert any(set(sampled[n - 1]) & set(sampled[n + 1]) - set(sampled[n]) for n in (1, 2, 3)), "one must sit out"
    for finished, cuts in zip(run.rounds, [CUTS] * 2 + [OTHER_CUTS] * 3, strict=True):
        assert all(list(own) == cuts[client] for client, own in finished.cuts.items())
    model, own = definition(sampled)
    assert_weights(site.out, model)
    for client, expected in own.items():
        torch.testing.assert_close(run.local_weights(client), expected, atol=1e-4, rtol=0)
    for client in sampled[-1] if own else ():
        last = run.rounds[-1]
        losses = [each.clients[client].loss for each in (last.validation, last.global_validation)]
        assert losses == pytest.approx([plain.loss_on(each, client) for each in (model | own[client], model)], abs=1e-4)
        assert abs(losses[0] - losses[1]) > 1e-3


def test_a_late_client_and_a_coordinator_that_dies_beside_the_next_round_leave_no_trace_in_the_states(site):
    """Round 3 is under way, with the states of round 2, when that round's evaluation kills the coordinator."""
    code = evaluating("first_time('killed') and die()", 2) + at_step("b", "time.sleep(60)", round_number=3)
    site.launch(SGD, "model.local=['1', '4']", "train.rounds=4", "train.round_deadline_s=5", code=code)
    site["coordinator"].ends_with(-9)
    assert len(site.rounds()) == 1
    assert "b is left out" in site.coordinator("--resume").ends_with(0)

    run = splitrt.read_run(site.out)
    model, own = plain.fed_bn([each.clients for each in run.rounds])
    assert_weights(site.out, model)
    assert any(each.overlap_ms for each in run.rounds)
    torch.testing.assert_close({client: run.local_weights(client) for client in own}, own, atol=1e-4, rtol=0)


def test_one_instance_of_a_rule_from_python_serves_every_client_and_part(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    from scaffold import Correction, Scaffold

    settings = {
        "train": {
            "rounds": 3,
            "batch_size": BATCH_SIZE,
            "shuffle": False,
            "optimizer": {"name": "SGD", "lr": plain.RATE},
        },
        "plan": {"cuts": [3, 7]},
        "helpers": [{"name": "h"}],
    }
    run = splitrt.run(
        settings,
        model=initial_model(),
        data={client: tiny.load(client) for client in "ab"},
        settings={"train.strategy": Scaffold(2), "train.gradient_rule": Correction()},
        out=tmp_path / "out",
    )
    assert_weights(run.path, plain.scaffold(["ab"] * 3, "ab")[0])


def test_a_codec_whose_state_cannot_be_saved_trains_and_the_run_says_so(site):
    code = """
import splitrt

class Tally:
    calls = 0

class Counts(splitrt.Codec):
    def __init__(self):
        self.tally = Tally()

    def encode(self, tensor, info):
        self.tally.calls += 1
        return [tensor.numpy().tobytes()]

    def decode(self, sections, info):
        return torch.frombuffer(sections[0], dtype=info.dtype).view(info.shape)
"""
    site.write("wire.codec=tiny.py:Counts", "plan.cuts=[3, 7]", "train.rounds=1", code=code, clients=["a"])
    site.run_here().ends_with(0)
    (warning,) = RunFolder(site.out).info().warnings
    assert "cannot be saved, as self.tally holds a Tally" in warning
