"""The modes that torch keeps for each thread, so that two coroutines on one thread can each have their own.

torch has no public way to set aside its stack of function modes.
"""

import functools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch.overrides import _get_current_function_mode_stack, _pop_mode, _push_mode

from splitrt._patches.replacing import replaced


class Autocast(NamedTuple):
    """For one type of device."""

    enabled: bool
    dtype: torch.dtype

    @classmethod
    def on(cls, device_type: str) -> "Autocast":
        if hasattr(torch, "get_autocast_dtype"):
            device_type = "cuda" if device_type == "cuda" else "cpu"
            return cls(torch.is_autocast_enabled(device_type), torch.get_autocast_dtype(device_type))
        if device_type == "cuda":  # Before torch 2.4.
            return cls(torch.is_autocast_enabled(), torch.get_autocast_gpu_dtype())
        return cls(torch.is_autocast_cpu_enabled(), torch.get_autocast_cpu_dtype())

    def apply(self, device_type: str) -> None:
        if hasattr(torch, "set_autocast_dtype"):
            torch.set_autocast_enabled(device_type, self.enabled)
            torch.set_autocast_dtype(device_type, self.dtype)
        elif device_type == "cuda":
            torch.set_autocast_enabled(self.enabled)
            torch.set_autocast_gpu_dtype(self.dtype)
        else:
            torch.set_autocast_cpu_enabled(self.enabled)
            torch.set_autocast_cpu_dtype(self.dtype)


class ThreadModes(NamedTuple):
    grad: bool
    cuda_autocast: Autocast
    cpu_autocast: Autocast
    function_modes: list[Any]

    @classmethod
    def current(cls) -> "ThreadModes":
        return cls(torch.is_grad_enabled(), Autocast.on("cuda"), Autocast.on("cpu"), _get_current_function_mode_stack())

    def apply(self) -> None:
        for _ in _get_current_function_mode_stack():
            _pop_mode()
        torch.set_grad_enabled(self.grad)
        self.cuda_autocast.apply("cuda")
        self.cpu_autocast.apply("cpu")
        for mode in self.function_modes:
            _push_mode(mode)


def is_cpu_autocast_on() -> bool:
    return Autocast.on("cpu").enabled


def autocast_dtype(device: torch.device) -> torch.dtype | None:
    """None where autocast is off."""
    state = Autocast.on(device.type)
    return state.dtype if state.enabled else None


@functools.cache
def remember_gpu_autocasts() -> None:
    """Without a GPU, an autocast forgets that it was to be on. A decorator is made on import, so this is for good."""
    original: Any = torch.autocast.__init__

    @functools.wraps(original)
    def init(self: Any, device_type: str, dtype: Any = None, enabled: bool = True, *args: Any, **kwargs: Any) -> None:
        original(self, device_type, dtype, enabled, *args, **kwargs)
        self.is_for_gpu = enabled and device_type != "cpu"

    torch.autocast.__init__ = init  # type: ignore[method-assign]


@contextmanager
def watching_gpu_autocasts() -> Iterator[list[Any]]:
    """Lists those that are entered."""
    entered: list[Any] = []
    original = torch.autocast.__enter__

    def enter(self: Any) -> Any:
        entered.extend([self] if getattr(self, "is_for_gpu", False) else [])
        return original(self)

    with replaced(torch.autocast, "__enter__", enter):
        yield entered
