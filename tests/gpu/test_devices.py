"""Choosing and using a GPU. Each `check_` function runs in a process of its own, on the stand-in."""

import ctypes
import os
import threading

import psutil
import pytest
import torch

from splitrt._errors import InputError
from splitrt._hardware import gpu_claims
from splitrt._hardware.allocator import release_memory
from splitrt._hardware.device import available_bytes, pick_device
from splitrt._hardware.precision import autocast

pytestmark = pytest.mark.system
MIB = 2**20


def step_bytes(device, **settings):
    """What a later AdamW step takes on top of 16 weights of 1 MiB, their gradients and its state."""
    weights = [torch.nn.Parameter(torch.ones(MIB // 4, device=device)) for _ in range(16)]
    optimizer = torch.optim.AdamW(weights, **settings)
    for weight in weights:
        weight.grad = torch.ones_like(weight)
    optimizer.step()
    torch.cuda.reset_peak_memory_stats(device)
    optimizer.step()
    return torch.cuda.max_memory_allocated(device) - torch.cuda.memory_allocated(device)


def backward_thread(device):
    threads, weight = [], torch.ones(2, device=device, requires_grad=True)
    weight.register_hook(lambda _: threads.append(threading.get_ident()))
    weight.sum().backward()
    return threads[0]


def check_a_server_whose_first_gpu_is_full():
    with pytest.raises(InputError, match=r"--device cuda:0 cannot be used: .*out of memory"):
        pick_device("cuda:0")
    with pytest.raises(InputError, match="Use cuda:0 to cuda:1"):
        pick_device("cuda:2")
    assert pick_device("auto", emulated=True).type == "cpu"
    device = pick_device("auto")
    assert device == torch.device("cuda:1")

    assert step_bytes(device) <= 3 * MIB < 16 * MIB <= step_bytes(device, foreach=True)

    with autocast(device, True):
        assert (torch.ones(2, 2, device=device) @ torch.ones(2, 2, device=device)).dtype == torch.bfloat16

    pinned_bytes = ctypes.CDLL(None).fake_pinned_bytes
    torch.empty(MIB, dtype=torch.uint8, pin_memory=True)
    assert pinned_bytes() >= MIB
    release_memory(device)
    assert pinned_bytes() < MIB

    assert backward_thread(device) != threading.get_ident()
    assert backward_thread(pick_device("cuda:1", emulated=True)) == threading.get_ident()

    os.environ["FAKE_MB1"] = "1"
    assert pick_device("auto").type == "cpu"


def test_a_server_whose_first_gpu_is_full(stand_in):
    output = stand_in.call(check_a_server_whose_first_gpu_is_full, mb0=1)
    assert "cuda:0 cannot be used" in output
    assert "No GPU can be used" in output


def check_sharing_older_gpus():
    others = []

    def another_process_starts():
        device = pick_device("auto")
        others.append(gpu_claims._claim)  # Kept open, as by a process that lives on.
        gpu_claims._claim = None
        return device.index

    assert [another_process_starts() for _ in range(3)] == [0, 1, 0]
    device = pick_device("cuda:0")
    assert available_bytes(device, neighbours=9) == pytest.approx(0.9 * 2048 * MIB / 3, rel=0.01)
    others.clear()
    assert available_bytes(device, neighbours=9) == pytest.approx(0.9 * 2048 * MIB, rel=0.01)

    os.environ["FAKE_TAKEN_MB0"] = "1950"
    assert pick_device("auto").index == 1
    os.environ["FAKE_TAKEN_MB1"] = "2000"
    assert pick_device("auto").index == torch.cuda.current_device() == 0

    with autocast(device, False):
        assert not torch.is_autocast_enabled()
    with pytest.raises(InputError, match=r"capability 7\.0\) only emulates. Set train.mixed_precision = false"):
        autocast(device, True)


def test_processes_spread_over_gpus_and_share_their_memory_and_emulated_bfloat16_is_refused(stand_in):
    stand_in.call(check_sharing_older_gpus, major=7)


def check_a_jetson():
    memory = psutil.virtual_memory()._replace(available=600 * MIB)
    psutil.virtual_memory = lambda: memory
    assert available_bytes(pick_device("auto"), neighbours=2) == pytest.approx(0.9 * 300 * MIB, rel=0.01)


def test_a_jetson_has_the_main_memory_that_the_page_cache_hides_from_cuda(stand_in):
    stand_in.call(check_a_jetson, integrated=1, taken_mb0=2000, taken_mb1=2000)
