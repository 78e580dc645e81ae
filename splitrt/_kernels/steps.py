"""Optimizer steps that pass over the weights once, where torch has such a kernel for the CPU."""

import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import SGD, Adam, AdamW, Optimizer

from splitrt._kernels.contest import fastest
from splitrt._kernels.stock import STOCK

FUSED = "fused"
_CONTEST_WEIGHTS = 2**19


def can_fuse(optimizer: Optimizer) -> bool:
    """Whether it has a fused step, and the job has left the choice open."""
    kind = next((kind for kind in type(optimizer).__mro__ if kind in (SGD, Adam, AdamW)), None)
    if kind is None or "fused" not in inspect.signature(kind).parameters:
        return False
    return all(
        group["fused"] is None and group["foreach"] is None and not (group["differentiable"] or group.get("capturable"))
        for group in optimizer.param_groups
    )


def fuse_steps(optimizer: Optimizer) -> None:
    if can_fuse(optimizer):
        optimizer.register_step_pre_hook(_fuse_where_safe)


def _fuse_where_safe(optimizer: Optimizer, *_: Any) -> None:
    """The fused kernels read raw memory, and SGD's takes either all weights or none to be at their first step."""
    for group in optimizer.param_groups:
        stepped = [weight for weight in group["params"] if weight.grad is not None]
        are_dense = all(_is_dense(weight) and _is_dense(weight.grad) for weight in stepped)
        are_in_step = len({bool(optimizer.state.get(weight)) for weight in stepped}) == 1
        group["fused"] = (are_dense and are_in_step) or None


def _is_dense(tensor: Tensor) -> bool:
    is_plain = type(tensor) in (Tensor, nn.Parameter) and tensor.is_cpu and tensor.layout == torch.strided
    return is_plain and tensor.dtype in (torch.float32, torch.float64) and tensor.is_contiguous()


def step_contest(make: Callable[[list[nn.Parameter]], Optimizer]) -> str:
    gradient = torch.linspace(-1, 1, _CONTEST_WEIGHTS, dtype=torch.float32)

    def stepper(fused: bool) -> Callable[[], Tensor]:
        weight = nn.Parameter(torch.zeros_like(gradient))
        weight.grad, optimizer = gradient, make([weight])
        if fused:
            fuse_steps(optimizer)

        def step() -> Tensor:
            optimizer.step()
            return weight.detach()

        step()  # The first makes the optimizer's state.
        return step

    try:
        return fastest({STOCK: stepper(False), FUSED: stepper(True)})
    except (RuntimeError, NotImplementedError):  # Before torch 2.4, only GPUs have them.
        return STOCK
