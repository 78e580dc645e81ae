"""The installer with the real pip, on made-up packages in place of an index."""

import os
import platform
import subprocess
import sys
import zipfile

import pytest
from packaging.requirements import Requirement

from splitrt._launch import installer
from tests.package.environments import ROOT, make_environment, run

NVIDIAS_TORCH = "2.5.0a0+872d972e41.nv24.8"


def package_files(name, version, *requires, code=""):
    metadata = ["Metadata-Version: 2.1", f"Name: {name}", f"Version: {version}"]
    metadata += [f"Requires-Dist: {line}" for line in requires]
    return {
        f"{name}.py": f"version = {version!r}\n{code}",
        f"{name}-{version}.dist-info/METADATA": "\n".join(metadata) + "\n",
        f"{name}-{version}.dist-info/WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
        f"{name}-{version}.dist-info/RECORD": "",
    }


class Jetson:
    """An environment whose system has NVIDIA's torch and NumPy 1, and an index with the published releases."""

    def __init__(self, folder):
        self._folder, self._python = folder, make_environment(folder / "env", [])
        self._variables = {"PIP_CONFIG_FILE": os.devnull, "PIP_NO_INDEX": "1", "PIP_FIND_LINKS": str(folder / "index")}
        self._variables["PYTHONPATH"] = str(folder / "system")
        (folder / "index").mkdir()
        self.has("torch", NVIDIAS_TORCH)
        self.has("numpy", "1.21.5")
        for torch, torchvision in (("2.5.0", "0.20.0"), ("2.9.1", "0.24.1")):
            self.publish("torch", torch)
            self.publish("torchvision", torchvision, f"torch=={torch}", "numpy", "pillow")
        self.publish("numpy", "2.2.0")
        self.publish("pillow", "11.0")
        self.publish("timm", "1.0", "torch", "torchvision")

    def has(self, *package):
        for name, text in package_files(*package).items():
            (self._folder / "system" / name).parent.mkdir(parents=True, exist_ok=True)
            (self._folder / "system" / name).write_text(text)

    def publish(self, name, version, *requires, code=""):
        with zipfile.ZipFile(self._folder / f"index/{name}-{version}-py3-none-any.whl", "w") as wheel:
            for path, text in package_files(name, version, *requires, code=code).items():
                wheel.writestr(path, text)

    def install(self, *requirements):
        command = [self._python, installer.__file__, "pip-install", *requirements]
        return subprocess.run(command, env=os.environ | self._variables, capture_output=True, text=True)

    def added(self):
        return {path.stem for path in self._folder.glob("env/lib/*/site-packages/*.dist-info")}


@pytest.fixture
def jetson(tmp_path):
    return Jetson(tmp_path)


def test_a_jetson_gets_the_torchvision_for_its_torch_and_keeps_that_torch_and_numpy(jetson):
    done = jetson.install("torch>=2.5", "timm")
    assert done.returncode == 0, done.stderr
    assert jetson.added() == {"timm-1.0", "torchvision-0.20.0", "pillow-11.0"}


def test_a_jetson_keeps_its_own_torchvision_whatever_torch_that_asks_for(jetson):
    jetson.has("torchvision", "0.20.0a0+afc54f7", "torch (==2.5.1)", "pillow")
    done = jetson.install("torchvision", "timm")
    assert done.returncode == 0, done.stderr
    assert jetson.added() == {"timm-1.0", "pillow-11.0"}


def test_a_package_that_needs_another_torch_is_refused(jetson):
    assert jetson.install("torchvision>=0.24").returncode == 1
    assert jetson.added() == set()


def test_a_torchvision_that_does_not_load_is_removed_and_the_fix_is_named(jetson):
    jetson.publish("torchvision", "0.20.0", "torch==2.5.0", code="raise RuntimeError('no operator nms')")
    done = jetson.install("torchvision")
    assert done.returncode == 1 and "no operator nms" in done.stderr and "on a Jetson, NVIDIA's" in done.stderr
    assert jetson.added() == set()


def test_a_jetson_without_torch_is_not_given_a_wrong_one(monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(SystemExit, match="NVIDIA's torch"):
        patch.setattr(installer.Path, "exists", lambda path: path.name == "nv_tegra_release")
        installer.choose_torch()


def test_a_pi_gets_a_cpu_build_that_it_can_run(monkeypatch, tmp_path):
    monkeypatch.setattr(platform, "machine", lambda: "aarch64")
    monkeypatch.setenv("PATH", str(tmp_path))
    releases = ["2.4.0", "2.6.0", "2.7.0", "2.9.1", "2.10.0", "2.11.0"]
    assert list(Requirement(installer.choose_torch()).specifier.filter(releases)) == ["2.7.0", "2.9.1"]


def write_program(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"#!/bin/sh\n{text}\n")
    path.chmod(0o755)


@pytest.mark.parametrize(
    ("nvidia_smi", "newest"),
    [
        ("8.0, 580.65.06", "2.14.1"),
        ("7.5, 590.44", "2.14.1"),
        ("8.0, 550.54.15", "2.10.0"),
        ("7.0, 580.65.06", "2.10.0"),
        ("8.6, 580.65.06\n6.1, 580.65.06", "2.7.1"),
        ("No devices were found", "2.14.1"),
    ],
)
def test_a_server_gets_the_newest_torch_that_all_its_gpus_can_run(monkeypatch, tmp_path, nvidia_smi, newest):
    monkeypatch.setattr(platform, "machine", lambda: "x86_64")
    monkeypatch.setenv("PATH", str(tmp_path))
    write_program(tmp_path / "nvidia-smi", f"echo '{nvidia_smi}'")
    releases = ["2.14.1", "2.11.0", "2.10.0", "2.8.0", "2.7.1"]
    assert next(iter(Requirement(installer.choose_torch()).specifier.filter(releases))) == newest


@pytest.mark.skipif(platform.machine() != "x86_64", reason="only x86-64 servers have such GPUs")
@pytest.mark.parametrize(
    ("arguments", "asked"), [(["torchmetrics"], {"torch<2.11", "torchmetrics"}), (["torch==2.12"], {"torch==2.12"})]
)
def test_the_servers_script_asks_pip_for_a_v100s_torch_unless_it_is_given_one(tmp_path, arguments, asked):
    write_program(tmp_path / "bin/nvidia-smi", "echo '7.0, 580.65.06'")
    write_program(tmp_path / ".splitrt/bin/splitrt", "")
    python = tmp_path / ".splitrt/bin/python"
    write_program(python, f'case $2 in venv) ;; pip) shift 4; echo "$@" ;; *) exec "{sys.executable}" "$@" ;; esac')
    variables = {"HOME": str(tmp_path), "PYTHON": str(python), "PATH": f"{tmp_path / 'bin'}:{os.environ['PATH']}"}
    output = run(ROOT / "launch/setup-server.sh", *arguments, cwd=tmp_path, env=variables)
    assert set(output.splitlines()[0].split()) == asked
