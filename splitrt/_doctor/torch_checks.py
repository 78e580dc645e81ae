"""Whether torch trains on this machine's processor, and on the GPUs that it is asked to use."""

import re
import signal
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

import msgspec

from splitrt._doctor.finding import Finding
from splitrt._doctor.torch_probe import TorchTrial, named_gpus

_OLDEST_TORCH = [2, 3]
_PROBE_S = 300
#: One of these exists on a machine with NVIDIA's driver.
_GPU_SIGNS = ("/proc/driver/nvidia/gpus", "/etc/nv_tegra_release")
_TORCH_FIX = "Install torch 2.3 or later: the scripts in launch/ choose the build for a Pi, a Jetson or a server."
_DRIVER_FIX = "Install the driver, and a CUDA build of torch to match (NVIDIA's own on a Jetson); or use the cpu."
#: By a part of the GPU's error.
_GPU_FIXES = {
    "out of memory": "End what fills it, or choose another with --device.",
    "no kernel image": "This torch has no code for it. A V100 needs 'torch<2.11', and an older GPU 'torch<2.8'.",
}


def check_torch(devices: Sequence[str]) -> tuple[list[Finding], list[int]]:
    """The findings, and the indices of the GPUs that were tried and work."""
    trial = _run_probe(devices)
    if isinstance(trial, Finding):
        return [trial], []
    return [_check_version(trial), *judge_gpus(trial, devices)], sorted(trial.working)


def _run_probe(devices: Sequence[str]) -> TorchTrial | Finding:
    command = [sys.executable, "-m", "splitrt._doctor.torch_probe", *devices]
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
    return msgspec.json.decode(done.stdout.splitlines()[-1], type=TorchTrial)


def _check_version(trial: TorchTrial) -> Finding:
    release = [int(number) for number in re.findall(r"\d+", trial.version)[:2]]
    if release < _OLDEST_TORCH:
        return Finding("torch", "failed", f"{trial.version} is too old.", _TORCH_FIX)
    return Finding("torch", "ok", f"{trial.version} trains a step")


def judge_gpus(trial: TorchTrial, devices: Sequence[str]) -> list[Finding]:
    """A GPU that does not work is a failure if it was named, or if no other does."""
    if all(device == "cpu" for device in devices):
        return [Finding("GPU", "ok", "not tried, since the CPU is asked for")]
    named = named_gpus(devices)
    if named and max(named) >= trial.gpu_count:
        text = f"cuda:{max(named)} is asked for, and torch finds {trial.gpu_count}."
        return [Finding("GPU", "failed", text, _DRIVER_FIX)]
    if not trial.gpu_count:
        return [_explain_no_gpu(trial)]
    findings = []
    for index, error in trial.failing.items():
        fix = next((fix for sign, fix in _GPU_FIXES.items() if sign in error), _DRIVER_FIX)
        needed = index in named or not trial.working
        text = f"cuda:{index} does not run: {error.rstrip('.')}."
        findings.append(Finding("GPU", "failed" if needed else "note", text, fix))
    for index, name in trial.working.items():
        findings.append(Finding("GPU", "ok", f"cuda:{index} of {trial.gpu_count} trains a step: {name}"))
    return findings


def _explain_no_gpu(trial: TorchTrial) -> Finding:
    if any(Path(sign).exists() for sign in _GPU_SIGNS):
        build = f"built for CUDA {trial.cuda}" if trial.cuda else "a CPU build"
        return Finding("GPU", "note", f"There is one, but this torch, {build}, cannot use it.", _DRIVER_FIX)
    return Finding("GPU", "ok", "none, so the CPU is used")
