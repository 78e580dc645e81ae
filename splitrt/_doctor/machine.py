"""Whether this machine can be a device: its Python, its packages, its memory and its data."""

import importlib.util
import os
import platform
import sys
from collections.abc import Sequence
from pathlib import Path

import psutil
from msgspec import Struct

from splitrt._doctor.finding import Finding
from splitrt._doctor.torch_checks import check_torch
from splitrt._hardware.cgroups import memory_limits
from splitrt._planning.solvers import what_auto_lacks
from splitrt._units import format_bytes

#: Dependencies that a device first imports once it is in a run. Without the others, no check would get this far.
_LATE_IMPORTS = ("cryptography", "filelock", "greenlet", "safetensors", "zstandard")
#: A device with a CPU build of torch holds about 165 MiB, beside mapped files that the kernel can drop.
_LEAST_MEMORY_BYTES = 192 << 20
#: Below this, torch leaves little for a model.
_AMPLE_MEMORY_BYTES = 512 << 20


class Checkup(Struct):
    """What the checks of one machine found."""

    findings: list[Finding]
    #: The indices of the GPUs that were tried and work.
    gpus: list[int]


def check_machine(devices: Sequence[str], data_paths: Sequence[str] = ()) -> Checkup:
    """`devices` are the --device values that will be used, or EVERY_GPU. No other GPU is touched."""
    torch_findings, gpus = check_torch(devices)
    findings = [check_python(), *torch_findings, check_packages(), check_curve(), check_memory()]
    return Checkup([*findings, *map(check_data, data_paths)], gpus)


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
    available_bytes = min([memory.available, *(limit.free_bytes for limit in memory_limits())])
    text = f"{format_bytes(available_bytes)} of {format_bytes(memory.total)} available"
    fix = "stop other programs, or boot without a desktop"
    if available_bytes < memory.available:
        text += " within the limit of this container, service or job"
        fix = "raise that limit"
    if available_bytes < _LEAST_MEMORY_BYTES:
        return Finding(
            "Memory", "failed", f"Only {text}.", f"Free at least {format_bytes(_LEAST_MEMORY_BYTES)}: {fix}."
        )
    if available_bytes < _AMPLE_MEMORY_BYTES:
        fix = "torch takes most of that, so only small parts and batches will fit. Swap helps."
        return Finding("Memory", "note", f"Only {text}.", fix)
    return Finding("Memory", "ok", text)


def check_packages() -> Finding:
    if missing := [name for name in _LATE_IMPORTS if importlib.util.find_spec(name) is None]:
        fix = f"Run `pip install {' '.join(missing)}`, or `splitrt launch --install`."
        return Finding("Packages", "failed", f"Not installed: {', '.join(missing)}.", fix)
    return Finding("Packages", "ok", "what a device needs is installed")


def check_solvers() -> Finding:
    if lack := what_auto_lacks():
        return Finding("Solvers", "note", "Only a coordinator can use them, so on a board leave them out.", lack)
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
