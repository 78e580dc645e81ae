"""Installs splitrt on a host, with the right torch. It runs on a bare Python, so it imports nothing of ours.

The launcher sends this file's text, and then a request as one line on standard input. If standard input then closes,
pip is stopped. The set-up scripts run the file itself:

    installer.py choose-torch             prints the requirement for a torch that suits this machine
    installer.py pip-install ARGUMENT...  is `pip install`, but never replaces the torch that is there
"""

import base64
import fcntl
import importlib.util
import json
import os
import platform
import re
import select
import shutil
import signal
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

#: On aarch64, these releases are CPU builds, and none is reported to die with an illegal instruction on a Pi.
BOARD_TORCH = "torch>=2.7,<2.10"
#: Compute capabilities. The default builds lost the GPUs before Volta in 2.8, and those before Turing in 2.11.
_VOLTA, _TURING = 7.0, 7.5
#: From 2.11 on, the default build is for CUDA 13, which needs this release of the driver.
_CUDA_13_DRIVER = 580
_NVIDIA_SMI_S = 60
_POLL_S = 0.1
_LIST_PACKAGES = """
import importlib.metadata, json
found = reversed(list(importlib.metadata.distributions()))  # The first on the path wins.
print(json.dumps({each.name.lower(): [each.version, each.requires or []] for each in found if each.name}))
"""


class InstalledPackage(NamedTuple):
    """What a package's metadata says."""

    version: str
    requires: list[str]


def choose_torch() -> str:
    """The requirement for a torch that this machine can run."""
    if Path("/etc/nv_tegra_release").exists():
        sys.exit("This Jetson lacks NVIDIA's torch. Install that first, as launch/setup-jetpack.sh explains.")
    if platform.machine() == "aarch64":
        return "torch" if shutil.which("nvidia-smi") else BOARD_TORCH
    gpus = _nvidia_gpus()
    if any(capability < _VOLTA for capability, _ in gpus):
        return "torch<2.8"
    if any(capability < _TURING or driver < _CUDA_13_DRIVER for capability, driver in gpus):
        return "torch<2.11"
    return "torch"


def _nvidia_gpus() -> list[tuple[float, int]]:
    """Each GPU's compute capability and driver release. Asking nvidia-smi opens no context."""
    command = ["nvidia-smi", "--query-gpu=compute_cap,driver_version", "--format=csv,noheader"]
    try:
        done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=_NVIDIA_SMI_S)
    except (OSError, subprocess.TimeoutExpired):
        return []
    rows = re.findall(r"^(\d+\.\d+), *(\d+)", done.stdout, re.MULTILINE)
    return [(float(capability), int(driver)) for capability, driver in rows]


def pip_install(python: str, arguments: Sequence[str], *, watch_input: bool = False) -> None:
    """Install for that Python. Its torch and torchvision stay, and if it has no torch it gets a suitable one."""
    before = _installed_packages(python)
    with tempfile.TemporaryDirectory(prefix="splitrt-") as scratch:
        pins = Path(scratch, "constraints.txt")
        pins.write_text("\n".join(_keep_torch(before, Path(scratch)) if "torch" in before else [choose_torch()]))
        path = os.pathsep.join(filter(None, [scratch, os.environ.get("PYTHONPATH")]))
        command = _pip(python, "install", "--constraint", str(pins), *arguments)
        _run(command, watch_input=watch_input, environment=os.environ | {"PYTHONPATH": path})
    if "torch" in before and "torchvision" not in before and "torchvision" in _installed_packages(python):
        _check_torchvision(python, before["torch"].version)


def _keep_torch(installed: dict[str, InstalledPackage], shown_to_pip: Path) -> list[str]:
    """Give the constraints under which pip leaves torch and torchvision alone, and describe both to it in the folder.

    NVIDIA's torch has a version such as 2.5.0a0+872d972e41.nv24.8, while torchvision insists on a release such as
    2.5.0. pip would find no answer, or replace torch. So it is shown the release that each of them stands for.
    """
    pins = []
    for name in ("torch", "torchvision"):
        if name not in installed:
            continue
        release = re.split(r"[^\d.]", installed[name].version)[0].rstrip(".")
        requires = [line for line in installed[name].requires if not re.match(r"torch(?![\w.-])", line)]
        lines = ["Metadata-Version: 2.1", f"Name: {name}", f"Version: {release}"]
        lines += [f"Requires-Dist: {line}" for line in requires]
        description = shown_to_pip / f"{name}-{release}.dist-info"
        description.mkdir()
        (description / "METADATA").write_text("\n".join(lines) + "\n")
        pins.append(f"{name}=={release}")
    if "numpy" in installed and installed["numpy"].version.startswith("1."):
        pins.append("numpy<2")  # A torch that was built against NumPy 1 does not work with NumPy 2.
    return pins


def _check_torchvision(python: str, torch_version: str) -> None:
    """Its compiled part may not load into a torch that someone else built. Left there, it would break timm too."""
    trial = subprocess.run([python, "-c", "import torchvision"], stdin=subprocess.DEVNULL, capture_output=True)
    if trial.returncode:
        _run(_pip(python, "uninstall", "--yes", "torchvision"))
        cause = trial.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        sys.exit(
            f"Error: the published torchvision does not load with this host's torch {torch_version} ({cause}), so it "
            "was removed again. Install the torchvision that was built with that torch: on a Jetson, NVIDIA's."
        )


def _installed_packages(python: str) -> dict[str, InstalledPackage]:
    listed = json.loads(subprocess.check_output([python, "-c", _LIST_PACKAGES], stdin=subprocess.DEVNULL))
    return {name: InstalledPackage(*fields) for name, fields in listed.items()}


def _pip(python: str, *arguments: str) -> list[str]:
    return [python, "-m", "pip", "--disable-pip-version-check", *arguments]


def _run(command: Sequence[str], *, watch_input: bool = False, environment: dict[str, str] | None = None) -> None:
    """Exit if the command fails. With `watch_input`, interrupt it when standard input closes."""
    child = subprocess.Popen(
        command, stdin=subprocess.DEVNULL, stdout=sys.stderr, env=environment, start_new_session=watch_input
    )
    while watch_input and child.poll() is None:
        if select.select([sys.stdin], [], [], _POLL_S)[0]:
            os.killpg(child.pid, signal.SIGINT)  # On this, pip undoes a half-made change.
            break
    if child.wait():
        sys.exit(1)


def install_for_launcher() -> None:
    request = json.loads(sys.stdin.readline())
    if sys.maxsize < 2**32:
        sys.exit("This is a 32-bit system, for which there is no torch. Install a 64-bit one.")
    home = Path.home() / ".splitrt"
    home.mkdir(exist_ok=True)
    with (home / "install.lock").open("w") as lock, tempfile.TemporaryDirectory(prefix="splitrt-") as scratch:
        fcntl.flock(lock, fcntl.LOCK_EX)  # Hosts may share a home.
        python = _own_environment(home) if request["own_environment"] else sys.executable
        wheel = Path(scratch, request["wheel_name"])
        wheel.write_bytes(base64.b64decode(request["wheel"]))
        # Forced, because pip goes by the version that it noted, and the files there may have been edited since.
        _run(_pip(python, "install", "--quiet", "--force-reinstall", "--no-deps", str(wheel)), watch_input=True)
        pip_install(python, ["--quiet", "--", str(wheel), *request["packages"]], watch_input=True)


def _own_environment(folder: Path) -> str:
    """The Python of an environment that also sees the system's packages, such as a Jetson's torch."""
    if not (folder / "bin" / "pip").exists():
        if importlib.util.find_spec("ensurepip") is None:
            sys.exit("Its Python cannot make environments. Run there: sudo apt install python3-venv")
        _run([sys.executable, "-m", "venv", "--system-site-packages", str(folder)], watch_input=True)
    return str(folder / "bin" / "python")


if __name__ == "__main__":
    match sys.argv[1:]:
        case []:
            install_for_launcher()
        case ["choose-torch"]:
            print(choose_torch())
        case ["pip-install", *pip_arguments]:
            pip_install(sys.executable, pip_arguments)
        case _:
            sys.exit(__doc__)
