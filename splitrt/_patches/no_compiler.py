"""Keeps torch's compiler out of a process that never compiles.

Any optimizer imports it, only to tell it to look away. That costs about 150 MB, more than a small client's parts.
"""

import functools
import importlib
import sys
import threading
from collections.abc import Callable
from types import ModuleType
from typing import Any

from torch.optim import Optimizer

_COMPILER = "torch._dynamo"


class _AbsentCompiler(ModuleType):
    """Answers the two calls that optimizers make, and steps aside for the real module at any other."""

    def __init__(self) -> None:
        super().__init__(_COMPILER)
        self._lock, self._calls = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            self._calls += 1
            sys.modules.setdefault(_COMPILER, self)

    def __exit__(self, *_: object) -> None:
        """It stays while another thread's optimizer still needs it."""
        with self._lock:
            self._calls -= 1
            if not self._calls:
                self.withdraw()

    def disable(self, function: Any, *args: Any, **kwargs: Any) -> Any:
        return function

    def graph_break(self) -> None:
        pass

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        self.withdraw()
        return getattr(importlib.import_module(_COMPILER), name)

    def withdraw(self) -> None:
        if sys.modules.get(_COMPILER) is self:
            del sys.modules[_COMPILER]


_stand_in = _AbsentCompiler()


def _without_compiler(method: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(method)
    def run(*args: Any, **kwargs: Any) -> Any:
        with _stand_in:
            return method(*args, **kwargs)

    return run


@functools.cache
def eager(kind: type[Optimizer]) -> type[Optimizer]:
    """The same optimizer, except that it does not import the compiler."""
    methods = {name: _without_compiler(getattr(kind, name)) for name in ("__init__", "step", "zero_grad")}
    return type(kind.__name__, (kind,), methods)
