"""Folders of ordinary jobs, each with an `expect.py` that says how its owner's loop differs from the usual one.

They are looked for beside the checkout. The other files here cover the same kinds of code without them.
"""

import shutil
import sys
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file

from splitrt._job.code import Code
from splitrt._job.load import load_job
from tests.live.harness import settings, splitrt
from tests.own_code.harness import InProcess, OwnersLoop, assert_same_weights, classify, leaks

SHARED = Path(__file__).parents[3] / "shared"
FOLDERS = {
    path.parent.name: path.parent for kind in ("cases", "field") for path in sorted(SHARED.glob(f"{kind}/*/job.toml"))
}
#: With the words that the refusal must have. No setting makes these train.
REFUSED = {
    "loss_reads_model": "weights",
    "loss_parameters_untrained": "not the model's",
    "no_loss_in_eval_mode": "data.test",
    "private_weights_averaged": "users.weight",
    "quantized_base": "quantized",
}
#: Where the owner's loop is the usual one, but the job as it stands leaves a doubt.
USUAL_STEP = {"classes_equal_length", "pair_spread_into_option"}
#: They draw random numbers, so no loop repeats them.
RANDOM = {"blocks_skipped_at_random", "own_sampler"}

pytestmark = [pytest.mark.sweep, pytest.mark.skipif(not FOLDERS, reason="there are no job folders beside the checkout")]


def owners_loop(folder):
    job = load_job(folder / "job.toml")
    code = Code(folder, trusted=True)
    build, load = code.resolve(job.model.build, "model.build"), code.resolve(job.data.load, "data.load")
    loss = job.train.loss and code.resolve(job.train.loss, "train.loss")
    own_step = job.train.step and code.resolve(job.train.step, "train.step")
    code.resolve("expect.py:usual_step", "train.step")
    expect, options = sys.modules["expect"], dict(job.train.optimizer)
    kind = getattr(torch.optim, options.pop("name"))
    loop = OwnersLoop(
        build,
        load,
        step=getattr(
            expect, "step", own_step or ((lambda m, batch: loss(m(batch[0]), batch[1])) if loss else classify)
        ),
        collate=getattr(expect, "collate", None),
        drop_last=getattr(expect, "DROP_LAST", False),
        begin=getattr(expect, "begin", lambda model: model.train()),
        optimizer=lambda model: kind(getattr(expect, "groups", torch.nn.Module.parameters)(model), **options),
    )
    return loop.train(job.train.rounds, batch_size=job.train.batch_size), expect


def owners_settings(name, expect):
    step = "step" if hasattr(expect, "step") else "usual_step" if name in USUAL_STEP else None
    pairs = [f"train.step=expect.py:{step}", "train.loss="] if step else []
    pairs += ["data.collate=expect.py:collate"] * hasattr(expect, "collate")
    pairs += ["train.drop_last=true"] * hasattr(expect, "DROP_LAST")
    pairs += ["privacy.may_cross=[1]"] * (name == "edges_hold_layers_home")
    return pairs + ['model.keep_eval=["0.*"]'] * hasattr(expect, "begin")


@pytest.mark.parametrize("name", FOLDERS)
def test_a_job_is_exact_or_is_refused_until_it_has_its_owners_settings(name, tmp_path):
    folder = shutil.copytree(FOLDERS[name], tmp_path / name, copy_function=shutil.copyfile)
    folder.chmod(0o755)
    with (folder / "expect.py").open("a") as file:
        file.write("\nimport net, torch\n\ndef usual_step(model, batch):\n")
        file.write("    return getattr(net, 'loss', torch.nn.functional.cross_entropy)(model(batch[0]), batch[1])\n")

    out = tmp_path / "first"
    result = splitrt("run", folder / "job.toml", "--out", out)
    print(name, result.returncode, result.stdout.splitlines()[-1] * bool(result.returncode))
    if name in REFUSED:
        assert result.returncode == 2 and REFUSED[name] in result.stdout, result.stdout
        assert not (out / "model.safetensors").exists()
        return
    if name in RANDOM:
        assert result.returncode == 0, result.stdout
        return
    model, expect = owners_loop(folder)
    if result.returncode == 2:
        assert not (out / "model.safetensors").exists()
        out = tmp_path / "second"
        result = splitrt("run", folder / "job.toml", "--out", out, *settings(*owners_settings(name, expect)))
    assert result.returncode == 0, result.stdout
    assert_same_weights(load_file(out / "model.safetensors"), model, 1e-4)
    if hasattr(expect, "secret"):
        run = InProcess(load_job(folder / "job.toml"))
        for cuts in run.outline.legal_cuts():
            run.train(cuts=cuts, rounds=1)
        is_label = expect.secret(run.exchanges[0][0]).ndim == 1
        assert not (leaks(run, labels=expect.secret) if is_label else leaks(run, expect.secret, None))
