"""Two things that torch's optimizers do on a machine with a GPU, and that a fleet cannot afford."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch.optim.optimizer import Optimizer, register_optimizer_step_pre_hook

#: The same method in older and in newer versions of torch.
_CAPTURE_CHECKS = ("_cuda_graph_capture_health_check", "_accelerator_graph_capture_health_check")


@functools.cache
def keep_cpu_steps_off_gpus() -> None:
    """Adam and its kin ask at each step whether a CUDA graph is being recorded, even with all weights on the CPU.

    Asking opens a context on GPU 0, which takes hundreds of MB there and fails if that GPU is full.
    """
    for name in _CAPTURE_CHECKS:
        if hasattr(Optimizer, name):
            setattr(Optimizer, name, _unless_on_cpu(getattr(Optimizer, name)))


def _unless_on_cpu(check: Callable[[Optimizer], None]) -> Callable[[Optimizer], None]:
    @functools.wraps(check)
    def checked(optimizer: Optimizer) -> None:
        if not all(weight.is_cpu for group in optimizer.param_groups for weight in group["params"]):
            check(optimizer)

    return checked


@functools.cache
def step_one_tensor_at_a_time() -> None:
    """On a GPU, torch steps all tensors at once, which takes about the weights' size again.

    Plans count one tensor's temporaries, as on a CPU. A job that sets `foreach` or `fused` keeps its choice.
    """
    register_optimizer_step_pre_hook(_choose_loop)


def _choose_loop(optimizer: Optimizer, *_: Any) -> None:
    for group in optimizer.param_groups:
        works_in_place = isinstance(optimizer, torch.optim.SGD) and not (group["weight_decay"] or group["maximize"])
        if group.get("foreach", False) is None and not group.get("fused") and not works_in_place:
            group["foreach"] = False
