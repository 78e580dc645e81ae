"""The limits of containers and batch systems, read from files laid out as the kernel does, and other systems' gaps."""

import errno
import os
import sys

import psutil
import pytest
import torch

from splitrt._hardware import allocator, cgroups
from splitrt._hardware.describe import usable_cores
from splitrt._hardware.device import available_bytes, is_out_of_memory

CPU = torch.device("cpu")
MIB = 2**20


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Lays out files on a machine with 16 cores and 8 GiB free. `{top}` in a file stands for their folder."""
    memory = psutil.virtual_memory()._replace(available=8192 * MIB)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: memory)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(16)), raising=False)
    monkeypatch.setattr(cgroups, "_OWN_PROCESS", tmp_path)

    def lay_out(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n".format(top=tmp_path))

    return lay_out


def test_a_slurm_jobs_limits_bind_its_tasks_and_its_page_cache_counts_as_free(machine):
    machine(
        {
            "cgroup": "0::/job/task",
            "mountinfo": "20 1 0:1 / /proc rw - proc proc rw\n30 1 0:2 / {top}/c\\040g rw shared:4 - cgroup2 none rw",
            "c g/job/memory.max": 1000 * MIB,
            "c g/job/memory.high": "max",
            "c g/job/memory.current": 900 * MIB,
            "c g/job/memory.stat": f"active_file {300 * MIB}\ninactive_file {300 * MIB}\nfile_mapped {100 * MIB}",
            "c g/job/cpu.max": "350000 100000",
            "c g/job/task/memory.max": "max",
            "c g/job/task/cpu.max": "max 100000",
            "c g/job/task/cgroup.procs": "11",
            "c g/job/other/cgroup.procs": "12\n13",
        }
    )
    assert (available_bytes(CPU), available_bytes(CPU, neighbours=2), usable_cores()) == (600 * MIB, 300 * MIB, 3)

    machine({"c g/job/task/memory.high": 200 * MIB, "c g/job/task/memory.current": 250 * MIB})
    assert available_bytes(CPU) == 0


def test_a_version_1_container_has_its_limit_to_itself(machine):
    machine(
        {
            "cgroup": "5:cpu,cpuacct:/docker/abc\n4:memory:/docker/abc\n1:name=systemd:/docker/abc\n0::/",
            "mountinfo": "31 1 0:3 /docker/abc {top}/cpu ro - cgroup cgroup rw,cpu,cpuacct\n"
            "32 1 0:4 /docker/abc {top}/memory ro - cgroup cgroup rw,memory",
            "memory/memory.limit_in_bytes": 512 * MIB,
            "memory/memory.usage_in_bytes": 312 * MIB,
            "memory/memory.stat": f"inactive_file 0\ntotal_inactive_file {100 * MIB}",
            "memory/cgroup.procs": "1",
            "cpu/cpu.cfs_quota_us": 50000,
            "cpu/cpu.cfs_period_us": 100000,
        }
    )
    assert (available_bytes(CPU, neighbours=4), usable_cores()) == (300 * MIB, 1)

    machine({"memory/memory.limit_in_bytes": 9223372036854771712, "cpu/cpu.cfs_quota_us": -1})
    assert (available_bytes(CPU, neighbours=4), usable_cores()) == (2048 * MIB, 16)


def test_a_system_without_proc_or_glibc_has_the_whole_machine(machine, monkeypatch):
    monkeypatch.setattr(sys, "platform", "win32")
    monkeypatch.setattr(allocator.ctypes, "CDLL", None)
    allocator.release_memory(CPU)
    assert (available_bytes(CPU), usable_cores()) == (8192 * MIB, 16)


@pytest.mark.parametrize(
    ("error", "expected"),
    [
        (RuntimeError('NVML_SUCCESS == r INTERNAL ASSERT FAILED at "CUDACachingAllocator.cpp":838'), True),
        (RuntimeError("cuDNN error: CUDNN_STATUS_INTERNAL_ERROR_DEVICE_ALLOCATION_FAILED"), True),
        (RuntimeError("CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling `cublasCreate(handle)`"), True),
        (OSError(errno.ENOMEM, "Cannot allocate memory"), True),
        (OSError(errno.ENOSPC, "No space left on device"), False),
        (RuntimeError("index < size INTERNAL ASSERT FAILED"), False),
    ],
)
def test_each_library_has_its_own_words_for_running_out_of_memory(error, expected):
    assert is_out_of_memory(error) == expected
