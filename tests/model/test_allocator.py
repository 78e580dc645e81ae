"""Each case runs in a process of its own, as the allocator's settings last."""

import platform
import subprocess
import sys

import pytest

ROUNDS = """
import resource, sys, torch
from splitrt._hardware import allocator

getattr(allocator, sys.argv[1])()
for _ in range(6):
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    tensors = [torch.ones(2**18) for _ in range(40)]
    del tensors
    allocator.tidy_memory(torch.device("cpu"))
print((resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before) * resource.getpagesize() / 2**20)
"""


def fresh_mib(policy):
    """How much of the 40 MiB that a later round uses comes from the system anew."""
    return float(subprocess.run([sys.executable, "-c", ROUNDS, policy], capture_output=True, check=True).stdout)


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc's allocator is configured")
def test_a_later_round_takes_its_memory_from_the_system_only_if_it_was_returned():
    assert fresh_mib("keep_freed_memory") < 10 < 30 < fresh_mib("return_freed_memory")
