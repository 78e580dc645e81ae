import numpy as np
import pytest
import torch

from splitrt._hardware.allocator import allocated_bytes
from splitrt._hardware.peak import PeakMemory

pytestmark = pytest.mark.skipif(not allocated_bytes(), reason="this C library does not say what is allocated")


def test_memory_that_is_reused_counts_as_used():
    blocks = [np.ones(32_768, np.uint8) for _ in range(512)]
    del blocks[::2]  # The holes stay resident, between the blocks that are left.
    memory = PeakMemory(torch.device("cpu"))
    memory.reset()
    blocks += [np.ones(32_768, np.uint8) for _ in range(256)]
    memory.sample()
    del blocks[256:]
    assert memory.peak_bytes() == pytest.approx(8 * 2**20, rel=0.15)
