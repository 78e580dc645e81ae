"""Run folders without frozen weights."""

import shutil

import pytest
import torch
from safetensors.torch import load, load_file, save_file

from splitrt import InputError, read_run
from splitrt._coordinator.aggregation.global_model import GlobalModel
from splitrt._model.building.stamp import Base, Stamp, checksums, read_stamp, stamped
from splitrt._model.building.weight_files import load_weights
from tests.frozen.test_coordinator_copy import Folds
from tests.live import tiny
from tests.live.harness import initial_model, plain_fedavg, run_job, settings, splitrt, write_job
from tests.own_code.harness import InProcess
from tests.own_code.test_kinds import job_of

JOB = """
model = {{ build = "tiny.py:build", weights = "start.safetensors", freeze = ["{frozen}"], save = "trained" }}
data = {{ load = "tiny.py:load", test = "tiny.py:test" }}
train = {{ rounds = 1, batch_size = 8, shuffle = false }}
plan = {{ time_limit_s = 1, kernels = "stock" }}
clients = [{{ name = "a" }}]
helpers = [{{ name = "h" }}]
"""
FROZEN = next(name for name, _ in tiny.build().named_parameters())


def after(rounds):
    model = initial_model()
    model.get_parameter(FROZEN).requires_grad_(False)
    return plain_fedavg([["a"]] * rounds, model)


def assert_holds_only_the_trained(file, expected):
    trained = {name: tensor for name, tensor in expected.items() if name != FROZEN}
    torch.testing.assert_close(load_file(file), trained, atol=1e-4, rtol=0)


@pytest.mark.system
def test_such_a_folder_resumes_and_gives_models_unless_its_base_has_changed(tmp_path):
    job, out = write_job(tmp_path / "job", JOB.format(frozen=FROZEN)), tmp_path / "out"
    run_job(job, out)
    assert_holds_only_the_trained(out / "model.safetensors", after(1))
    assert (out / "report.html").exists() and not (out / "adapter").exists()
    torch.testing.assert_close(read_run(out).best_model().state_dict(), after(1), atol=1e-4, rtol=0)

    base = job.with_name("start.safetensors")
    kept, changed = base.read_bytes(), initial_model().state_dict()
    changed[FROZEN].view(-1)[-1] += 1e-6
    save_file(changed, base)
    before = {file: file.read_bytes() for file in out.rglob("*") if file.is_file()}
    resume = ("run", job, "--out", out, "--resume", *settings("train.rounds=2"))
    refusal = splitrt(*resume)
    assert refusal.returncode == 2 and f"the frozen {FROZEN} changed" in refusal.stdout
    assert before == {file: file.read_bytes() for file in out.rglob("*") if file.is_file()}
    with pytest.raises(InputError, match=f"another base: the frozen {FROZEN}"):
        read_run(out).best_model()

    base.write_bytes(kept)
    resumed = splitrt(*resume)
    assert resumed.returncode == 0 and "judged on other data" not in resumed.stdout, resumed.stdout
    assert_holds_only_the_trained(out / "model.safetensors", after(2))

    model = tiny.build()  # As a warm start builds it, without the base.
    load_weights(model, shutil.copy(out / "model.safetensors", tmp_path / "moved.safetensors"))
    torch.testing.assert_close(model.state_dict(), after(2), atol=1e-4, rtol=0)


def test_a_resume_keeps_nothing_that_evaluation_has_folded_into_the_base():
    run = InProcess(job_of(Folds, {"save": "trained"}))
    model, expected = GlobalModel(run.whole, run.cutting), run.train(rounds=1)
    model.update({name: run.state[name] for name in model.trained()})
    saved, _ = model.saved()
    run.figures()  # A resume evaluates the best model before it restores the latest.
    model.restore(saved)
    torch.testing.assert_close(model.export(), expected, atol=0, rtol=0)


def save_trained(file, model, frozen, weights_file=None):
    state = model.state_dict()
    base = Base(checksums({name: state.pop(name) for name in frozen}), weights_file and str(weights_file))
    file.write_bytes(b"".join(stamped(state, Stamp(round=1, base=base))))
    return file


def test_a_chain_of_warm_starts_finds_each_frozen_weight(tmp_path):
    model, start = torch.nn.Sequential(torch.nn.Linear(2, 2), torch.nn.Linear(2, 2)), tmp_path / "start.pt"
    torch.save(model.state_dict(), start)
    model[0].bias.data += 1
    first = save_trained(tmp_path / "first", model, ["0.weight"], start)
    model[1].bias.data += 1
    second = save_trained(tmp_path / "second", model, ["0.weight", "0.bias"], first)

    fresh = torch.nn.Sequential(torch.nn.Linear(2, 2), torch.nn.Linear(2, 2))
    load_weights(fresh, second)
    torch.testing.assert_close(fresh.state_dict(), model.state_dict(), atol=0, rtol=0)


@pytest.mark.parametrize("source", [None, "gone", "trained"])
def test_a_warm_start_without_its_base_is_refused(tmp_path, source):
    file = save_trained(tmp_path / "trained", torch.nn.Linear(2, 2), ["weight"], source and tmp_path / source)
    with pytest.raises(InputError, match=r"^model.weights: \S+ holds only what was trained.* the frozen weight had"):
        load_weights(torch.nn.Linear(2, 2), file)


def test_safetensors_reads_what_is_written_in_pieces(tmp_path):
    tied = torch.randn(3, 5)
    state = {"ä": torch.tensor([True]), "b": tied, "c": tied, "d": tied.T, "e": torch.empty(0, 2), "f": torch.tensor(7)}
    state |= {"g": torch.randn(3).bfloat16(), "h": torch.randn(2, dtype=torch.complex64).real}
    stamp, file = Stamp(round=3, classes=["ü"]), tmp_path / "file"
    file.write_bytes(b"".join(stamped(state, stamp)))
    assert read_stamp(file) == stamp
    torch.testing.assert_close(load_file(file), state, atol=0, rtol=0)
    assert load(file.read_bytes()).keys() == state.keys()
