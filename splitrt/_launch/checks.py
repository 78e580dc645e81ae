"""Whether this machine can be a device. `splitrt doctor` prints these checks, and `splitrt launch` runs them."""

import importlib.util
import os
import platform
import re
import signal
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import msgspec
import psutil
from msgspec import Struct

from splitrt._launch.wheel import SOLVERS
from splitrt._units import format_bytes

#: A process that has imported torch takes about half of this.
_LEAST_MEMORY_BYTES = 512 << 20
DEVICE_PATTERN = r"auto|cpu|cuda(:[0-9]+)?"
_PROBE_S = 300
_GPU_SIGNS = ("/proc/driver/nvidia/gpus", "/etc/nv_tegra_release")
_TORCH_FIX = "Install torch 2.3 or later: the scripts in launch/ choose the build for a Pi, a Jetson or a server."


class Finding(Struct):
    subject: str
    #: A note is something that limits the machine, and stops nothing by itself.
    verdict: Literal["ok", "note", "failed"]
    text: str
    fix: str = ""


class _TorchReport(Struct):
    version: str
    cuda: str | None
    gpus: list[str]
    gpu_error: str | None


def check_machine(devices: Sequence[str] = ()) -> tuple[list[Finding], int]:
    """The findings, and how many GPUs work. `devices` are the --device values that will be asked for."""
    report = _probe_torch()
    if isinstance(report, Finding):
        return [check_python(), report, check_curve(), check_memory()], 0
    torch = [_check_torch_version(report), _check_gpus(report, devices)]
    return [check_python(), *torch, check_curve(), check_memory()], len(report.gpus)


def check_python() -> Finding:
    text = f"{platform.python_version()} on {platform.system()} {platform.machine()}, at {sys.executable}"
    if sys.maxsize < 2**32:
        return Finding("Python", "failed", f"{text}, is 32-bit.", "Install a 64-bit system: torch needs one.")
    if platform.system() != "Linux":
        return Finding("Python", "note", f"{text}.", "splitrt is made for Linux, and is untested here.")
    return Finding("Python", "ok", text)


def check_curve() -> Finding:
    fix = "Install pyzmq's own wheel: pip install --force-reinstall --only-binary pyzmq pyzmq"
    try:
        import zmq
    except ImportError as error:
        return Finding("CURVE", "failed", f"pyzmq cannot be imported: {error}.", fix)
    if not zmq.has("curve"):
        return Finding("CURVE", "failed", f"libzmq {zmq.zmq_version()} was built without encryption.", fix)
    return Finding("CURVE", "ok", f"libzmq {zmq.zmq_version()} can encrypt")


def check_memory() -> Finding:
    memory = psutil.virtual_memory()
    text = f"{format_bytes(memory.available)} of {format_bytes(memory.total)} available"
    if memory.available < _LEAST_MEMORY_BYTES:
        fix = f"Free at least {format_bytes(_LEAST_MEMORY_BYTES)}: stop other programs, or boot without a desktop."
        return Finding("Memory", "failed", f"Only {text}.", fix)
    return Finding("Memory", "ok", text)


def check_solvers() -> Finding:
    if missing := [name for name in SOLVERS if importlib.util.find_spec(name) is None]:
        fix = f"A client or helper needs none. To coordinate or plan here: pip install {' '.join(missing)}"
        return Finding("Solvers", "note", f"Not installed: {', '.join(missing)}.", fix)
    return Finding("Solvers", "ok", "installed")


def check_data(text: str) -> Finding:
    path = Path(os.path.expanduser(text))  # noqa: PTH111 (Path's own raises for an unknown user.)
    try:
        if path.is_dir():
            empty = next(path.iterdir(), None) is None
        else:
            with os.fdopen(os.open(path, os.O_RDONLY | os.O_NONBLOCK), "rb") as file:
                empty = not file.read(1)
    except (FileNotFoundError, NotADirectoryError):
        return Finding("Data", "failed", f"{path} does not exist.", "Put the data there, or correct its path.")
    except OSError as error:
        return Finding("Data", "failed", f"{path} cannot be read: {error.strerror}.", "Let this user read it.")
    if empty:
        return Finding("Data", "failed", f"{path} is empty.", "Put the data there, or mount the disk that holds it.")
    return Finding("Data", "ok", f"{path} can be read")


def _probe_torch() -> _TorchReport | Finding:
    command = [sys.executable, "-m", "splitrt._launch.torch_probe"]
    try:
        done = subprocess.run(
            command, stdin=subprocess.DEVNULL, capture_output=True, text=True, errors="replace", timeout=_PROBE_S
        )
    except subprocess.TimeoutExpired:
        return Finding("torch", "failed", f"One small step took over {_PROBE_S} s.", "Check the GPU's driver and swap.")
    if done.returncode == -signal.SIGILL:
        fix = (
            "This build is for a newer processor. On a Pi 3 or 4, avoid 2.4.0, 2.6.0 and 2.10.0: "
            "pip install 'torch>=2.7,<2.10'"
        )
        return Finding("torch", "failed", "It dies with an illegal instruction.", fix)
    if done.returncode < 0:
        fix = "Free some memory." if done.returncode == -signal.SIGKILL else _TORCH_FIX
        return Finding("torch", "failed", f"It dies of a signal: {signal.strsignal(-done.returncode)}.", fix)
    if done.returncode:
        error = done.stderr.strip().rpartition("\n")[2].rstrip(".")
        fix = "It needs an older NumPy: pip install 'numpy<2'" if "Numpy is not available" in error else _TORCH_FIX
        return Finding("torch", "failed", f"It does not run: {error}.", fix)
    return msgspec.json.decode(done.stdout.splitlines()[-1], type=_TorchReport)


def _check_torch_version(report: _TorchReport) -> Finding:
    if [int(number) for number in re.findall(r"\d+", report.version)[:2]] < [2, 3]:
        return Finding("torch", "failed", f"{report.version} is too old.", _TORCH_FIX)
    return Finding("torch", "ok", f"{report.version} trains a step")


def _check_gpus(report: _TorchReport, devices: Sequence[str]) -> Finding:
    needed = max((int(device.partition(":")[2] or 0) + 1 for device in devices if device.startswith("cuda")), default=0)
    fix = "Install the driver, and a CUDA build of torch that matches it (NVIDIA's own on a Jetson); or use the cpu."
    if report.gpu_error:
        unused = bool(devices) and all(device == "cpu" for device in devices)
        return Finding("GPU", "note" if unused else "failed", f"It does not run: {report.gpu_error}", fix)
    if needed > len(report.gpus):
        return Finding("GPU", "failed", f"cuda:{needed - 1} is asked for, and torch finds {len(report.gpus)}.", fix)
    if report.gpus:
        return Finding("GPU", "ok", ", ".join(report.gpus))
    if any(Path(sign).exists() for sign in _GPU_SIGNS):
        build = f"built for CUDA {report.cuda}" if report.cuda else "a CPU build"
        return Finding("GPU", "note", f"There is one, but this torch, {build}, cannot use it.", fix)
    return Finding("GPU", "ok", "none, so the CPU is used")
