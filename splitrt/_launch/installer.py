"""Installs splitrt on a host. The launcher sends this file's text to a bare Python, so it imports nothing of ours.

It reads its order as one line on standard input, and stops what it has started if standard input then closes.
"""

import base64
import fcntl
import importlib.util
import json
import os
import platform
import select
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

#: On aarch64, these releases are CPU builds, and none is reported to die with an illegal instruction on a Pi.
BOARD_TORCH = "torch>=2.7,<2.10"
_VERSIONS = (
    "import importlib.metadata as m, json;"
    "print(json.dumps({d.name.lower(): d.version for d in reversed(list(m.distributions())) if d.name}))"
)


def constraints(installed: dict[str, str], *, jetson: bool, arm_without_gpu: bool) -> list[str]:
    """What keeps pip from replacing a host's own torch, or from fetching the wrong build."""
    kept = [f"{name}=={installed[name]}" for name in ("torch", "torchvision") if name in installed]
    if "torch" in installed:
        # A torch that was built against NumPy 1 does not work with NumPy 2.
        return kept + ["numpy<2"] * installed.get("numpy", "").startswith("1.")
    if jetson:
        sys.exit("This Jetson lacks NVIDIA's torch. Install that first, as launch/setup-jetpack.sh explains.")
    return [BOARD_TORCH] if arm_without_gpu else []


def main() -> None:
    order = json.loads(sys.stdin.readline())
    if sys.maxsize < 2**32:
        sys.exit("This is a 32-bit system, for which there is no torch. Install a 64-bit one.")
    home = Path.home() / ".splitrt"
    home.mkdir(exist_ok=True)
    with (home / "install.lock").open("w") as lock, tempfile.TemporaryDirectory(prefix="splitrt-") as scratch:
        fcntl.flock(lock, fcntl.LOCK_EX)  # Hosts may share a home.
        python = sys.executable
        if order["own_environment"]:
            python = str(home / "bin" / "python")
            if not (home / "bin" / "pip").exists():
                if importlib.util.find_spec("ensurepip") is None:
                    sys.exit("Its Python cannot make environments. Run there: sudo apt install python3-venv")
                _run(sys.executable, "-m", "venv", "--system-site-packages", str(home))
        wheel, pins = Path(scratch, order["wheel_name"]), Path(scratch, "constraints.txt")
        wheel.write_bytes(base64.b64decode(order["wheel"]))
        installed = json.loads(subprocess.check_output([python, "-c", _VERSIONS], stdin=subprocess.DEVNULL))
        jetson = Path("/etc/nv_tegra_release").exists()
        arm_without_gpu = platform.machine() == "aarch64" and not shutil.which("nvidia-smi")
        pins.write_text("\n".join(constraints(installed, jetson=jetson, arm_without_gpu=arm_without_gpu)))
        pip = (python, "-m", "pip", "install", "--quiet", "--disable-pip-version-check")
        # Forced, because a checkout changes while its version number does not.
        _run(*pip, "--force-reinstall", "--no-deps", str(wheel))
        _run(*pip, "--constraint", str(pins), "--", str(wheel), *order["packages"])


def _run(*command: str) -> None:
    child = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=sys.stderr, start_new_session=True)
    while child.poll() is None:
        if select.select([sys.stdin], [], [], 0.1)[0]:
            os.killpg(child.pid, signal.SIGINT)  # On this, pip undoes a half-made change.
            child.wait()
    if child.returncode:
        sys.exit(1)


if __name__ == "__main__":
    main()
