"""Folders of ordinary jobs, each with an `expect.py` that says how its owner's loop differs from the usual one.

They are looked for beside the checkout. `test_kinds.py` covers the same kinds of code without them.
"""

import shutil
import sys
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file

from splitrt._job.code import Code
from splitrt._job.load import load_job
from tests.live.harness import settings, splitrt, summary
from tests.own_code.harness import OwnersLoop, assert_same_weights, classify

CASES = Path(__file__).parents[3] / "shared" / "cases"
#: Their state is kept outside the model.
MAY_BE_REFUSED = {"loss_reads_model", "carried_state_dropped", "loss_parameters_untrained"}
#: Where the owner's loop is the usual one, but the job as it stands leaves a doubt.
USUAL_STEP = {"classes_equal_length", "list_of_labels", "pair_spread_into_option"}

pytestmark = pytest.mark.sweep


def owners_loop(folder):
    job = load_job(folder / "job.toml")
    code = Code(folder, trusted=True)
    build, load = code.resolve(job.model.build, "model.build"), code.resolve(job.data.load, "data.load")
    loss = job.train.loss and code.resolve(job.train.loss, "train.loss")
    code.resolve("expect.py:usual_step", "train.step")
    expect, options = sys.modules["expect"], dict(job.train.optimizer)
    kind = getattr(torch.optim, options.pop("name"))
    loop = OwnersLoop(
        build,
        load,
        step=getattr(expect, "step", (lambda model, batch: loss(model(batch[0]), batch[1])) if loss else classify),
        collate=getattr(expect, "collate", None),
        drop_last=getattr(expect, "DROP_LAST", False),
        begin=getattr(expect, "begin", lambda model: model.train()),
        optimizer=lambda model: kind(getattr(expect, "groups", torch.nn.Module.parameters)(model), **options),
    )
    return loop.train(job.train.rounds), expect


def owners_settings(name, expect):
    step = "step" if hasattr(expect, "step") else "usual_step" if name in USUAL_STEP else None
    pairs = [f"train.step=expect.py:{step}", "train.loss="] if step else []
    pairs += ["data.collate=expect.py:collate"] * hasattr(expect, "collate")
    pairs += ["train.drop_last=true"] * hasattr(expect, "DROP_LAST")
    return pairs + ['model.keep_eval=["0.*"]'] * hasattr(expect, "begin")


@pytest.mark.skipif(not CASES.is_dir(), reason="there are no case folders beside the checkout")
@pytest.mark.parametrize("name", sorted(path.parent.name for path in CASES.glob("*/job.toml")))
def test_a_case_is_exact_with_its_owners_settings_and_never_wrong_in_silence(name, tmp_path):
    folder = shutil.copytree(CASES / name, tmp_path / name, copy_function=shutil.copyfile)
    folder.chmod(0o755)
    with (folder / "expect.py").open("a") as file:
        file.write("\nimport net, torch\n\ndef usual_step(model, batch):\n")
        file.write("    return getattr(net, 'loss', torch.nn.functional.cross_entropy)(model(batch[0]), batch[1])\n")
    model, expect = owners_loop(folder)

    as_it_stands = splitrt("run", folder / "job.toml", "--out", tmp_path / "first")
    assert as_it_stands.returncode in (0, 2), as_it_stands.stdout
    if as_it_stands.returncode == 0 and not summary(tmp_path / "first")["warnings"]:
        return assert_same_weights(load_file(tmp_path / "first/model.safetensors"), model, 1e-4)
    print(as_it_stands.stdout.splitlines()[-1] if as_it_stands.returncode else summary(tmp_path / "first")["warnings"])
    if name in MAY_BE_REFUSED:
        if as_it_stands.returncode == 0:
            assert_same_weights(load_file(tmp_path / "first/model.safetensors"), model, 1e-4)
        return
    result = splitrt(
        "run", folder / "job.toml", "--out", tmp_path / "second", *settings(*owners_settings(name, expect))
    )
    assert result.returncode == 0, result.stdout
    assert_same_weights(load_file(tmp_path / "second/model.safetensors"), model, 1e-4)
