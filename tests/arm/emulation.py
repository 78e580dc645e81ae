"""64-bit ARM on this machine: Debian's arm64 packages, run by QEMU's user mode. What is built is cached.

This shows that the packages install, use no instruction that the processor lacks, and agree with x86-64 on the weights.
It can hide a race, as x86-64 orders memory accesses more strictly. torch cannot read the processor's model here, so it
may choose other kernels on a board. And the system is Debian, without the further pip index of Raspberry Pi OS.
"""

import hashlib
import importlib.metadata
import os
import platform
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from filelock import FileLock
from packaging.requirements import Requirement

from splitrt._launch.installer import BOARD_TORCH
from tests.package.environments import DEPENDENCIES, run

QEMU = shutil.which("qemu-aarch64-static")
PI_3, PI_4 = "cortex-a53", "cortex-a72"
#: Emulation takes all the processor time that it can get.
NICE = ("nice", "-n", "10")
# Not XDG_CACHE_HOME, which the tests point at a new folder each time.
CACHE = Path.home() / ".cache/splitrt-tests/arm"

needs_qemu = pytest.mark.skipif(
    not (QEMU and shutil.which("apt-get") and platform.machine() == "x86_64"),
    reason="needs Debian on x86-64, with qemu-user-static",
)


def cached(name, inputs, build):
    """The folder that `build` fills. It is built anew when `inputs`, the system's release or this file change."""
    key = repr((inputs, Path("/etc/os-release").read_text(), Path(__file__).read_text()))
    folder = CACHE / f"{name}-{hashlib.sha256(key.encode()).hexdigest()[:12]}"
    CACHE.mkdir(parents=True, exist_ok=True)
    with FileLock(CACHE / f"{name}.lock"):
        if not (folder / ".complete").exists():
            for outdated in CACHE.glob(f"{name}-*"):
                shutil.rmtree(outdated)
            folder.mkdir()
            build(folder)
            (folder / ".complete").touch()
    return folder


def unpack_debian(root, packages):
    """Unpack these arm64 packages and all that they need, from this machine's apt sources, without touching its apt."""
    state = root / "apt-state"
    for folder in ("lists/partial", "archives/partial"):
        (state / folder).mkdir(parents=True)
    (state / "status").touch()
    options = {
        "APT::Architecture": "arm64",
        "APT::Architectures": "arm64",
        "APT::Sandbox::User": "root",
        "Dir::State": state,
        "Dir::State::status": state / "status",
        "Dir::Cache": state,
    }
    apt = [*NICE, "apt-get", "--quiet=2", *(f"--option={name}={value}" for name, value in options.items())]
    run(*apt, "update", cwd=root)
    run(*apt, "install", "--download-only", "--yes", "--no-install-recommends", *packages, cwd=root)
    for package in sorted(state.glob("archives/*.deb")):
        run(*NICE, "dpkg-deb", "--extract", package, root, cwd=root)
    shutil.rmtree(state)
    compile_natively(root / "usr/lib" / _python_in(root).name, _python_in(root).name)


def compile_natively(folder, python_name):
    """Bytecode is the same on every processor, and the emulated Python would take ten times as long over it."""
    if python_name == f"python{sys.version_info.major}.{sys.version_info.minor}":
        unused = r"/tests?/|/testing/_internal/|/torchgen/packaged/"
        # Its status is ignored, since packages ship files that only a newer Python can read.
        subprocess.run([*NICE, sys.executable, "-m", "compileall", "-qq", "-j0", "-x", unused, folder], check=False)


def board_python():
    """An aarch64 Python with what a device needs but splitrt itself. QEMU_CPU chooses its processor."""
    return cached("board", (DEPENDENCIES, BOARD_TORCH), _build_board) / "venv/bin/python"


def _build_board(folder):
    root, venv = folder / "root", folder / "venv"
    unpack_debian(root, ["python3", "libstdc++6"])
    python = _python_in(root)
    (venv / "bin").mkdir(parents=True)
    (venv / "pyvenv.cfg").write_text(f"home = {python.parent}\n")
    # Python takes this script for itself, so its children are emulated too, and the kernel need not know of QEMU.
    emulate = shlex.join([QEMU, "-L", str(root)])
    (venv / "bin/python").write_text(f'#!/bin/sh\nexec {emulate} -0 "$0" {shlex.quote(str(python))} "$@"\n')
    (venv / "bin/python").chmod(0o755)
    packages = venv / "lib" / python.name / "site-packages"
    # pip judges markers by this machine, for which torch would ask for NVIDIA's packages.
    install_wheels(packages, python.name, "--no-deps", BOARD_TORCH)
    install_wheels(packages, python.name, *_needed_beside_torch(packages, python.name))
    compile_natively(packages, python.name)


def install_wheels(target, python_name, *arguments):
    """Have this machine's pip put aarch64 wheels in the folder, for a Python such as "python3.11"."""
    pip = [*NICE, sys.executable, "-m", "pip", "install", "--quiet", "--no-compile", "--only-binary=:all:"]
    pip += ["--target", target, "--python-version", python_name.removeprefix("python")]
    pip += ["--platform", "manylinux_2_28_aarch64", "--platform", "manylinux2014_aarch64"]
    run(*pip, *arguments, cwd=CACHE)


def _needed_beside_torch(packages, python_name):
    (torch,) = importlib.metadata.distributions(name="torch", path=[os.fspath(packages)])
    board = {"platform_machine": "aarch64", "python_version": python_name.removeprefix("python"), "extra": ""}
    for requirement in map(Requirement, [*torch.requires, *DEPENDENCIES]):
        if requirement.name != "torch" and (not requirement.marker or requirement.marker.evaluate(board)):
            yield f"{requirement.name}{requirement.specifier}"


def _python_in(root):
    return (root / "usr/bin/python3").resolve()
