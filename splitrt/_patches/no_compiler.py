"""Keeps torch's compiler out of a process that never compiles.

Any optimizer imports it, only to tell it to look away. That costs about 150 MB, more than a small client's parts.
torchvision imports it for one question that only RoIAlign asks, which takes most of torchvision's time to load.
"""

import contextlib
import functools
import importlib
import sys
import threading
from collections.abc import Callable, Iterator
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from types import ModuleType
from typing import Any

from torch.optim import Optimizer

_COMPILER = "torch._dynamo"
_UTILS = f"{_COMPILER}.utils"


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


class _RoiAlignLoader(SourceFileLoader):
    """While it runs torchvision's file, `is_compile_supported` is one that imports the compiler when it is called."""

    @classmethod
    def find_spec(cls, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        if name != "torchvision.ops.roi_align" or _COMPILER in sys.modules:
            return None
        spec = PathFinder.find_spec(name, path)
        if spec is None or not isinstance(spec.loader, SourceFileLoader):
            return None
        spec.loader, source = cls(name, spec.loader.path), spec.loader.get_source(name) or ""
        # Older versions use more of the compiler, which must not meet the stand-in as it loads.
        uses = [line for line in source.splitlines() if "_dynamo" in line]
        return spec if uses == [f"from {_UTILS} import is_compile_supported"] else None

    def exec_module(self, module: ModuleType) -> None:
        utils = sys.modules[_UTILS] = ModuleType(_UTILS)
        vars(utils)["is_compile_supported"] = lambda *args: importlib.import_module(_UTILS).is_compile_supported(*args)
        try:
            super().exec_module(module)
        finally:
            del sys.modules[_UTILS]


@contextlib.contextmanager
def sparing_torchvision() -> Iterator[None]:
    """Whoever imports torchvision in here does not import the compiler with it."""
    sys.meta_path.insert(0, _RoiAlignLoader)
    try:
        yield
    finally:
        sys.meta_path.remove(_RoiAlignLoader)
