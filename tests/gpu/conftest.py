"""Two stand-in GPUs, whose memory is main memory.

torch's real CUDA tensors, caching allocator, out-of-memory errors, autocast and autograd threads run on them.
Operations are computed by CPU kernels, and those that mix devices are refused. They cannot show speed, cuDNN and
cuBLAS with their workspaces, TF32, CUDA's random numbers, asynchronous or custom kernels, or processes that compete
for memory, since each process has the stand-in to itself.
"""

import os
import secrets
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest
import torch

from tests.live.conftest import job, out, processes  # noqa: F401

_SOURCES = Path(__file__).parent / "stand_in"
_REPOSITORY = Path(__file__).parents[2]


class StandIn:
    """One machine with two GPUs. Keyword arguments are the settings that runtime.c lists, without `FAKE_`."""

    def __init__(self, library, log):
        self._library, self._log, self._machine = library, log, secrets.randbits(60)
        log.touch()

    def environment(self, **settings):
        settings = {"machine": self._machine, "log": self._log} | settings
        inherited = {name: value for name, value in os.environ.items() if name != "CUDA_VISIBLE_DEVICES"}
        return {
            **inherited,
            **{f"FAKE_{name.upper()}": str(value) for name, value in settings.items()},
            "LD_PRELOAD": str(self._library),
            "PYTHONPATH": os.pathsep.join([str(_SOURCES), str(_REPOSITORY)]),
        }

    def call(self, function, *arguments, **settings):
        """Run a test module's function in a process that has the GPUs. It fails the test by raising."""
        code = f"import runpy; runpy.run_path({function.__code__.co_filename!r})[{function.__name__!r}](*{arguments!r})"
        # Autograd's GPU threads can abort a Python that shuts down just after a backward pass.
        code += "; import os, sys; sys.stdout.flush(); sys.stderr.flush(); os._exit(0)"
        done = subprocess.run(
            [sys.executable, "-c", code], env=self.environment(**settings), capture_output=True, text=True, timeout=240
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout + done.stderr

    def contexts(self):
        """Each context opened so far, as (process id, GPU)."""
        return {(int(pid), int(gpu)) for pid, gpu, _ in map(str.split, self._log.read_text().splitlines())}


@pytest.fixture(scope="session")
def stand_in_library(tmp_path_factory):
    headers = Path(sysconfig.get_path("platlib"), "triton/backends/nvidia/include")
    if sys.platform != "linux" or not torch.version.cuda or not (headers / "driver_types.h").exists():
        pytest.skip("the stand-in GPU needs Linux and a CUDA build of torch, with triton for its headers")
    if torch.cuda.is_available():
        pytest.skip("the stand-in GPU cannot run beside a real driver")
    if not shutil.which("gcc"):
        pytest.skip("the stand-in GPU needs gcc")
    library = tmp_path_factory.mktemp("stand-in") / "libcuda.so.1"
    flags = ["-shared", "-fPIC", f"-I{headers}", f"-Wl,-soname,{library.name}"]
    subprocess.run(["gcc", *flags, "-o", library, _SOURCES / "runtime.c", "-ldl"], check=True)
    return library


@pytest.fixture
def stand_in(stand_in_library, tmp_path):
    return StandIn(stand_in_library, tmp_path / "contexts.log")
