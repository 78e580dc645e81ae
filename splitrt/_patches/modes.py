"""The modes that torch keeps for each thread, so that two coroutines on one thread can each have their own.

torch has no public way to set aside its stack of function modes.
"""

from typing import Any, NamedTuple

import torch
from torch.overrides import _get_current_function_mode_stack, _pop_mode, _push_mode


class ThreadModes(NamedTuple):
    grad: bool
    cuda_autocast: bool
    cpu_autocast: bool
    function_modes: list[Any]

    @classmethod
    def current(cls) -> "ThreadModes":
        return cls(
            torch.is_grad_enabled(),
            torch.is_autocast_enabled(),
            is_cpu_autocast_on(),
            _get_current_function_mode_stack(),
        )

    def apply(self) -> None:
        for _ in _get_current_function_mode_stack():
            _pop_mode()
        torch.set_grad_enabled(self.grad)
        torch.set_autocast_enabled(self.cuda_autocast)
        _set_cpu_autocast(self.cpu_autocast)
        for mode in self.function_modes:
            _push_mode(mode)


def is_cpu_autocast_on() -> bool:
    try:
        return torch.is_autocast_enabled("cpu")
    except TypeError:  # Before torch 2.4.
        return torch.is_autocast_cpu_enabled()


def _set_cpu_autocast(enabled: bool) -> None:
    try:
        torch.set_autocast_enabled("cpu", enabled)
    except TypeError:  # Before torch 2.4.
        torch.set_autocast_cpu_enabled(enabled)
