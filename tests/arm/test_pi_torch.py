"""Which releases of torch run on a Pi 3's processor, against those that the set-up script allows."""

import os
import shutil
import subprocess

import pytest
from packaging.requirements import Requirement

from splitrt._launch.installer import BOARD_TORCH
from tests.arm.emulation import NICE, PI_3, board_python, compile_natively, install_wheels, needs_qemu
from tests.package.environments import ROOT

pytestmark = [pytest.mark.sweep, pytest.mark.timeout(1800), needs_qemu]


@pytest.mark.parametrize("release", ["2.7.1", "2.8.0", "2.9.1", "2.10.0"])
def test_the_allowed_releases_train_and_doctor_explains_the_next(release, tmp_path):
    python, torch = board_python(), tmp_path / "torch"
    (library,) = python.parents[1].glob("lib/python*")
    install_wheels(torch, library.name, "--no-deps", f"torch=={release}")
    compile_natively(torch, library.name)
    variables = {"QEMU_CPU": PI_3, "PYTHONPATH": os.pathsep.join([str(torch), str(ROOT)])}
    command = [*NICE, python, "-m", "splitrt", "doctor"]
    done = subprocess.run(command, cwd=tmp_path, env=os.environ | variables, capture_output=True, text=True)
    shutil.rmtree(torch)
    if release in Requirement(BOARD_TORCH).specifier:
        assert done.returncode == 0 and f"ok     torch: {release}" in done.stdout, done.stdout
    else:
        assert done.returncode == 1 and "illegal instruction" in done.stdout, done.stdout
