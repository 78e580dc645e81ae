"""A job, a script and a run folder of earlier releases, against today's code. The weights are the same bit for bit."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file

from tests.live.harness import run_job, write_job

ROOT = Path(__file__).parents[2]
SETTINGS = [
    "model.args={dropout = 0.3}",
    "train.shuffle=true",
    "clients.a.cuts=[2, 11]",
    "clients.b.cuts=[3, 7]",
    "clients.c.cuts=[7, 10]",
]
#: It uses the public API as it was released.
SCRIPT = f"""
import shutil, sys
import splitrt

job, out, *copy = sys.argv[1:]
if copy:
    splitrt.run(job, out=out, settings=[*{SETTINGS}, "train.rounds=1"], device="cpu")
    shutil.copytree(out, copy[0])
run = splitrt.run(job, out=out, resume=True, settings={SETTINGS}, device="cpu")
assert run == splitrt.read_run(out) and run.model_path.exists() and not run.live
print(splitrt.__file__)
print(run.status, run.error, run.emulated, [(each.round, each.clients, each.cuts) for each in run.rounds])
print([(round(each.test_accuracy, 5), round(each.train_loss, 5)) for each in run.rounds])
print(sorted(splitrt.plan(run.path / "fleet.json", planner="equid", time_limit_s=2).cuts.items()))
"""


def run_script(package_folder, *arguments):
    environment = os.environ | {"PYTHONPATH": str(package_folder)}
    command = [sys.executable, "-c", SCRIPT, *map(str, arguments)]
    done = subprocess.run(command, cwd=package_folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    package, *results = done.stdout.splitlines()
    assert Path(package).parents[1].samefile(package_folder)
    return results


@pytest.mark.system
@pytest.mark.parametrize("release", ["f3a4da2", "bb9d205"])
def test_a_released_job_script_and_run_folder_give_the_released_weights(tmp_path, release):
    archive = subprocess.run(f"git archive {release} splitrt", shell=True, cwd=ROOT, capture_output=True)
    if archive.returncode:
        pytest.skip(f"needs git, and the project's history back to {release}")
    (released := tmp_path / "released").mkdir()
    subprocess.run(["tar", "-x", "-C", released], input=archive.stdout, check=True)
    job = write_job(tmp_path / "job")

    printed = run_script(released, job, tmp_path / "then", tmp_path / "resumed")
    assert run_script(ROOT, job, tmp_path / "resumed") == printed
    run_job(job, tmp_path / "now", *SETTINGS)

    then, resumed, now = (load_file(tmp_path / name / "model.safetensors") for name in ("then", "resumed", "now"))
    torch.testing.assert_close([resumed, now], [then, then], rtol=0, atol=0)
